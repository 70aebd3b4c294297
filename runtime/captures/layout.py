"""Which axis of a stored array is which.

Each axis is given a role, by matching its length with those of the scene's frames: (symbols, antennas, pilots). An
array may hold one frame, an axis of frames, or a run of packets on its symbol axis, which is then cut into frames.
"""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations, product

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning, InputError

Shape = tuple[int, ...]
#: The roles of a frame's own axes, in the receiver's order.
FRAME_ROLES = ("symbol", "antenna", "pilot")
#: The roles of the axes that are read, in that order. A "reim" axis holds a real part and then an imaginary one.
ROLES = ("frame", *FRAME_ROLES, "reim")
#: The role of an axis of length 1.
UNUSED = "_"
#: The role of an axis of transmit antennas or spatial streams. Each is a channel of its own, and one is read.
STREAM = "stream"
#: The longest axis that is taken for one of streams, unless the user names it.
_MOST_STREAMS = 8
#: The most layouts that a message offers.
_MOST_CHOICES = 4
#: The other names that --axes takes for the roles.
_SYNONYMS = {
    "batch": "frame",
    "time": "symbol",
    "packet": "symbol",
    "rx": "antenna",
    "subcarrier": "pilot",
    "iq": "reim",
    "tx": STREAM,
    "transmit": STREAM,
    "1": UNUSED,
}


@dataclass(frozen=True)
class Layout:
    """A role for each axis of `shape`. With no "frame" axis the array is one frame, or a run of packets."""

    shape: Shape
    roles: tuple[str, ...]
    #: For a run of packets on the "symbol" axis, how many make a frame. Otherwise 0.
    run: int = 0
    #: The index that is read along the "stream" axis.
    stream: int = 0

    @property
    def frame_axis(self) -> int | None:
        """The axis along which frames follow one another, or None if the array is one frame."""
        if "frame" in self.roles:
            return self.roles.index("frame")
        if self.run:
            return self.roles.index("symbol")
        return None

    @property
    def frames(self) -> int:
        """The number of whole frames."""
        if self.frame_axis is None:
            return 1
        return self.shape[self.frame_axis] // (self.run or 1)

    def reversed(self) -> "Layout":
        """The layout of the transposed array."""
        return Layout(self.shape[::-1], self.roles[::-1], self.run, self.stream)

    @cached_property
    def _selection(self) -> tuple[list[int], tuple[int, ...]]:
        """A transposition, and then an index, which together leave only the axes of `ROLES`, in that order."""
        kept = [self.roles.index(role) for role in ROLES if role in self.roles]
        dropped = [axis for axis in range(len(self.roles)) if axis not in kept]
        index = tuple(self.stream if self.roles[axis] == STREAM else 0 for axis in dropped)
        return dropped + kept, index

    def arrange(self, block: Array) -> Array:
        """Some frames of the stored array, as complex (frames, symbols, antennas, pilots).

        Packets of a run that are not whole frames are given as one short frame.
        """
        axes, index = self._selection
        block = block.transpose(axes)[index]
        if "reim" in self.roles:
            block = as_complex(block[..., 0], block[..., 1])

        # A single antenna or pilot has no axis of its own yet.
        antenna_axis = 2 if "frame" in self.roles else 1
        if "antenna" not in self.roles:
            block = np.expand_dims(block, antenna_axis)
        if "pilot" not in self.roles:
            block = np.expand_dims(block, antenna_axis + 1)

        if self.run and len(block) % self.run:
            return block[None]
        if self.run:
            return block.reshape(-1, self.run, *block.shape[1:])
        return block[None] if self.frame_axis is None else block

    def __str__(self) -> str:
        """The roles, as --axes takes them."""
        return ",".join(role for role in self.roles if role != UNUSED)


def as_complex(real: Array, imaginary: Array) -> Array:
    """Join two parts, as complex64 or as a wider type if `real` needs one."""
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real = real
    values.imag = imaginary
    return values


def parse_axes(text: str) -> list[str]:
    """The roles that --axes names: in words, as in "antenna,pilot,symbol,frame", or by initials, as in "apsf"."""
    initials = {role[0]: role for role in ROLES}
    words = [word for word in re.split(r"[\s,]+", text.lower()) if word]
    if len(words) == 1 and set(words[0]) <= {*initials, UNUSED}:
        words = list(words[0])
    roles = []
    for word in words:
        singular = word.removesuffix("s")
        roles.append(initials.get(word) or _SYNONYMS.get(singular, singular))

    named = [role for role in roles if role != UNUSED]
    has_required = set(FRAME_ROLES) <= set(named)
    all_known = set(named) <= {*ROLES, STREAM}
    each_once = len(set(named)) == len(named)
    if not (has_required and all_known and each_once):
        raise InputError(
            f"--axes must name symbol, antenna and pilot once each, and may name frame, reim (real and imaginary "
            f"parts), stream (transmit antennas) and {UNUSED} (an axis of length 1), as in "
            f"antenna,pilot,symbol,frame. It is {text!r}"
        )
    return roles


def _layout_if_fits(shape: Shape, roles: tuple[str, ...], frame_shape: Shape) -> Layout | None:
    """The layout with these roles, or None unless each axis has the length that its role needs."""
    needed = dict(zip(FRAME_ROLES, frame_shape, strict=True)) | {"reim": 2, UNUSED: 1}
    lengths = dict(zip(roles, shape, strict=True))
    symbols = frame_shape[0]
    is_run = "frame" not in roles and lengths["symbol"] > symbols
    of_any_length = ("symbol" if is_run else "frame", STREAM)
    for role, length in zip(roles, shape, strict=True):
        if role not in of_any_length and length != needed[role]:
            return None
    return Layout(shape, roles, run=symbols if is_run else 0)


def _fitting_layouts(shape: Shape, orders: Iterable[tuple[str, ...]], frame_shape: Shape) -> list[Layout]:
    """The layouts of those `orders` that fit. An order has a role for each axis whose length is not 1."""
    layouts = []
    for order in orders:
        remaining = iter(order)
        roles = tuple(UNUSED if length == 1 else next(remaining) for length in shape)
        layout = _layout_if_fits(shape, roles, frame_shape)
        if layout:
            layouts.append(layout)
    return layouts


def possible_layouts(shape: Shape, is_complex: bool, frame_shape: Shape, axes: str | None = None) -> list[Layout]:
    """Every layout of the shape that agrees with `axes`. The order of `ROLES` comes first, if it is one of them.

    Real and imaginary parts are on the last axis if they can be, and frames are preferred to a run of packets.
    """
    roles = ["frame", *FRAME_ROLES] if axes is None else [role for role in parse_axes(axes) if role != UNUSED]
    # Axes of length 1 are ignored, so a single antenna or pilot needs none.
    single = [role for role, length in zip(("antenna", "pilot"), frame_shape[1:], strict=True) if length == 1]
    roles = [role for role in roles if role not in single]

    # One detector's real output gives bits too, so it is read as it is, unless an axis could be of parts.
    is_one_detector = len(single) == 2
    has_whole_samples = is_complex or (is_one_detector and 2 not in shape)
    if has_whole_samples and "reim" in roles:
        return []
    must_find_parts = not has_whole_samples and "reim" not in roles

    axes_for_roles = sum(length != 1 for length in shape)
    if must_find_parts:
        axes_for_roles -= 1
    if axes_for_roles < len(roles):
        roles = [role for role in roles if role != "frame"]
    if axes_for_roles != len(roles):
        return []

    orders = list(permutations(roles)) if axes is None else [tuple(roles)]
    if not must_find_parts:
        return _fitting_layouts(shape, orders, frame_shape)
    parts_last = ((*order, "reim") for order in orders)
    parts_earlier = ((*order[:at], "reim", *order[at:]) for order, at in product(orders, range(len(roles))))
    return _fitting_layouts(shape, parts_last, frame_shape) or _fitting_layouts(shape, parts_earlier, frame_shape)


def with_streams(shape: Shape, is_complex: bool, frame_shape: Shape) -> list[Layout]:
    """The layouts of a run of packets in which one more short axis is of transmit antennas."""
    layouts = []
    for order in permutations((*FRAME_ROLES, STREAM)):
        for layout in possible_layouts(shape, is_complex, frame_shape, ",".join(order)):
            if STREAM in layout.roles and shape[layout.roles.index(STREAM)] <= _MOST_STREAMS:
                layouts.append(layout)
    return layouts


def _choose_stream(layout: Layout, stream: int | None) -> Layout:
    """The layout that reads this stream. None reads the first, with a warning if there are others."""
    count = layout.shape[layout.roles.index(STREAM)] if STREAM in layout.roles else 1
    chosen = stream or 0
    if chosen >= count:
        raise InputError(f"it has {count} transmit streams, counted from 0, so there is no --stream {stream}")
    if stream is None and count > 1:
        message = f"the capture has {count} transmit streams, and the first is read: choose another with --stream"
        warnings.warn(message, GeoframeWarning, stacklevel=3)
    return replace(layout, stream=chosen)


def _choices(layouts: list[Layout]) -> str:
    """The flags that would choose among the layouts."""
    return " or ".join(f"--axes {layout}" for layout in layouts[:_MOST_CHOICES])


def _lacks_phase(shape: Shape, frame_shape: Shape) -> bool:
    """Whether a real array has the shape of complex estimates, so that it holds one real number for each."""
    if possible_layouts(shape, True, frame_shape):
        return True
    needed_lengths = Counter(length for length in frame_shape[1:] if length > 1)
    has_antennas_and_pilots = needed_lengths <= Counter(shape)
    return has_antennas_and_pilots and 2 not in shape


def _split_antennas(shape: Shape, antennas: int) -> Shape | None:
    """The lengths of several neighbouring axes whose product is the number of antennas, if there are such."""
    for first, last in combinations(range(len(shape) + 1), 2):
        lengths = shape[first:last]
        if math.prod(lengths) == antennas and max(lengths) < antennas:
            return lengths
    return None


def _misfit(shape: Shape, is_complex: bool, frame_shape: Shape, axes: str | None) -> InputError:
    """The error for an array that no layout fits, which names the likeliest cause."""
    if not is_complex and _lacks_phase(shape, frame_shape):
        return InputError(
            f"its array of shape {shape} is real-valued, so it holds magnitudes or only one part of each sample. "
            "A tag's bits and position are in the phase: save the complex values"
        )
    split = _split_antennas(shape, frame_shape[1])
    if split:
        return InputError(
            f"its array of shape {shape} seems to have the antennas on axes of {split}, as boards, rows and "
            "columns: reshape those into one axis, in the order of the scene's antennas"
        )
    kind = "complex" if is_complex else "real-valued (so it needs an axis of 2, for real and imaginary parts)"
    stated = f"--axes {axes} and " if axes else ""
    return InputError(
        f"its array is {kind} of shape {shape}, which does not fit {stated}"
        f"frames of (symbols, antennas, pilots) = {frame_shape}"
    )


def infer_layout(
    shape: Shape, is_complex: bool, frame_shape: Shape, axes: str | None = None, stream: int | None = None
) -> Layout:
    """The layout of an array of `shape`, for frames of `frame_shape`. `axes` and `stream` are the user's flags.

    If several layouts fit, the receiver's own order is taken with a warning, and any other tie is refused.
    """
    if 0 in shape:
        raise InputError(f"it holds no frames: its array has shape {shape}")
    layouts = possible_layouts(shape, is_complex, frame_shape, axes)
    if not layouts and axes is None and is_complex:
        layouts = with_streams(shape, is_complex, frame_shape)
        if len(layouts) > 1:
            choices = _choices(layouts)
            raise InputError(f"its array of shape {shape} has a transmit axis, but which is ambiguous: pass {choices}")
    if not layouts:
        raise _misfit(shape, is_complex, frame_shape, axes)

    first = layouts[0]
    if len(layouts) > 1:
        cause = f"axes of equal length make shape {shape} ambiguous"
        choices = _choices(layouts)
        is_usual_order = str(first).removeprefix("frame,").startswith("symbol,antenna,pilot")
        # Frames and symbols are swapped so often, and with so little sign of it, that this is never guessed.
        as_many_frames_as_symbols = first.frames == frame_shape[0] and not first.run
        if not is_usual_order or as_many_frames_as_symbols:
            raise InputError(f"{cause}: settle it with {choices}")
        warnings.warn(f"{cause}, and it is read as {first}. To be sure, pass {choices}", GeoframeWarning, stacklevel=2)
    return _choose_stream(first, stream)
