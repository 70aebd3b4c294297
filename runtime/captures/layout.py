"""Which axis of a stored array is which."""

import math
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations, product

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning, InputError

Shape = tuple[int, ...]
ROLES = ("frame", "symbol", "antenna", "pilot", "reim")
#: The role of an axis of length 1.
UNUSED = "_"
#: The role of an axis of transmit antennas or spatial streams. Each is a channel of its own, and one is read.
STREAM, _MOST_STREAMS = "stream", 8
_SYNONYMS = {"batch": "frame", "time": "symbol", "subcarrier": "pilot", "iq": "reim", "1": UNUSED, "packet": "symbol"}
_SYNONYMS |= {"tx": STREAM, "transmit": STREAM, "rx": "antenna"}


@dataclass(frozen=True)
class Layout:
    """A role for each axis of `shape`. With no "frame" axis the array is one frame, or a run of packets."""

    shape: Shape
    roles: tuple[str, ...]
    #: For a long run of packets on the "symbol" axis, how many make a frame.
    run: int = 0
    #: Which is read along the "stream" axis.
    stream: int = 0

    @property
    def frame_axis(self) -> int | None:
        """The axis along which frames follow one another."""
        return self.roles.index("frame") if "frame" in self.roles else self.roles.index("symbol") if self.run else None

    @property
    def frames(self) -> int:
        return 1 if self.frame_axis is None else self.shape[self.frame_axis] // (self.run or 1)

    def reversed(self) -> "Layout":
        return Layout(self.shape[::-1], self.roles[::-1], self.run, self.stream)

    @cached_property
    def _selection(self) -> tuple[list[int], tuple[int, ...]]:
        """The axes in order, after those that are not used; and the place to take along each of those."""
        used = [self.roles.index(role) for role in ROLES if role in self.roles]
        unused = [axis for axis in range(len(self.roles)) if axis not in used]
        return unused + used, tuple(self.stream if self.roles[axis] == STREAM else 0 for axis in unused)

    def arrange(self, block: Array) -> Array:
        """Some frames of the stored array, as complex (frames, symbols, antennas, pilots).

        Packets of a run that are not whole frames are given as one short frame.
        """
        axes, index = self._selection
        block = block.transpose(axes)[index]
        if "reim" in self.roles:
            block = as_complex(block[..., 0], block[..., 1])
        for axis, role in enumerate(("antenna", "pilot"), 1 + ("frame" in self.roles)):
            block = block if role in self.roles else np.expand_dims(block, axis)
        if self.run and len(block) % self.run:
            return block[None]
        if self.run:
            return block.reshape(-1, self.run, *block.shape[1:])
        return block[None] if self.frame_axis is None else block

    def __str__(self) -> str:
        return ",".join(role for role in self.roles if role != UNUSED)


def as_complex(real: Array, imaginary: Array) -> Array:
    values = np.empty(real.shape, np.result_type(real.dtype, np.complex64))
    values.real, values.imag = real, imaginary
    return values


def parse_axes(text: str) -> list[str]:
    """Names such as "antenna,pilot,symbol,frame", or their initials, as in "apsf"."""
    initials = {role[0]: role for role in ROLES}
    words = [word for word in re.split(r"[\s,]+", text.lower()) if word]
    if len(words) == 1 and set(words[0]) <= {*initials, UNUSED}:
        words = list(words[0])
    roles = [initials.get(word) or _SYNONYMS.get(word.removesuffix("s"), word.removesuffix("s")) for word in words]
    named = [role for role in roles if role != UNUSED]
    if not set(ROLES[1:4]) <= set(named) <= {*ROLES, STREAM} or len(set(named)) != len(named):
        raise InputError(
            f"--axes must name symbol, antenna and pilot once each, and may name frame, reim (real and imaginary "
            f"parts), stream (transmit antennas) and {UNUSED} (an axis of length 1), as in "
            f"antenna,pilot,symbol,frame. It is {text!r}"
        )
    return roles


def _sized(shape: Shape, roles: tuple[str, ...], frame_shape: Shape) -> Layout | None:
    lengths = dict(zip(ROLES[1:4], frame_shape, strict=True)) | {"reim": 2, UNUSED: 1}
    sizes = dict(zip(roles, shape, strict=True))
    run = frame_shape[0] if "frame" not in roles and sizes["symbol"] > frame_shape[0] else 0
    free = "symbol" if run else "frame"
    fits = all(role in (free, STREAM) or lengths[role] == size for role, size in zip(roles, shape, strict=True))
    return Layout(shape, roles, run) if fits else None


def possible_layouts(shape: Shape, is_complex: bool, frame_shape: Shape, axes: str | None = None) -> list[Layout]:
    """Every reading of the shape that agrees with `axes`. The order of `ROLES` comes first, if it is one.

    Real and imaginary parts are on the last axis if they can be, and frames are preferred to a run of packets.
    """
    long_axes = [axis for axis, size in enumerate(shape) if size != 1]
    roles = list(ROLES[:4]) if axes is None else [role for role in parse_axes(axes) if role != UNUSED]
    single = [role for role, size in zip(ROLES[2:4], frame_shape[1:], strict=True) if size == 1]
    roles = [role for role in roles if role not in single]
    is_complex = is_complex or (len(single) == 2 and 2 not in shape)  # one detector's real output gives bits too
    parts = [] if is_complex or "reim" in roles else ["reim"]
    if len(long_axes) < len(roles + parts):
        roles = [role for role in roles if role != "frame"]
    if len(long_axes) != len(roles + parts) or (is_complex and "reim" in roles):
        return []
    orders = list(permutations(roles)) if axes is None else [tuple(roles)]
    for places in ([len(roles)], range(len(roles) * len(parts))):
        layouts = []
        for order, place in product(orders, places):
            role_of = dict(zip(long_axes, [*order[:place], *parts, *order[place:]], strict=True))
            layouts.append(_sized(shape, tuple(role_of.get(axis, UNUSED) for axis in range(len(shape))), frame_shape))
        if found := [layout for layout in layouts if layout]:
            return found
    return []


def with_streams(shape: Shape, is_complex: bool, frame_shape: Shape) -> list[Layout]:
    """The readings of a run of packets in which one more short axis is of transmit antennas."""
    orders = (",".join(order) for order in permutations((*ROLES[1:4], STREAM)))
    layouts = (layout for axes in orders for layout in possible_layouts(shape, is_complex, frame_shape, axes))
    return [each for each in layouts if STREAM in each.roles and shape[each.roles.index(STREAM)] <= _MOST_STREAMS]


def _choose_stream(layout: Layout, stream: int | None) -> Layout:
    count = layout.shape[layout.roles.index(STREAM)] if STREAM in layout.roles else 1
    if (stream or 0) >= count:
        raise InputError(f"it has {count} transmit streams, counted from 0, so there is no --stream {stream}")
    if stream is None and count > 1:
        message = f"the capture has {count} transmit streams, and the first is read: choose another with --stream"
        warnings.warn(message, GeoframeWarning, stacklevel=3)
    return replace(layout, stream=stream or 0)


def infer_layout(
    shape: Shape, is_complex: bool, frame_shape: Shape, axes: str | None = None, stream: int | None = None
) -> Layout:
    if 0 in shape:
        raise InputError(f"it holds no frames: its array has shape {shape}")
    layouts = possible_layouts(shape, is_complex, frame_shape, axes)
    if not layouts and axes is None and is_complex and (streams := with_streams(shape, is_complex, frame_shape)):
        if len(streams) > 1:
            choices = " or ".join(f"--axes {layout}" for layout in streams[:4])
            raise InputError(f"its array of shape {shape} has a transmit axis, but which is ambiguous: pass {choices}")
        layouts = streams
    if not layouts:
        fits_but_for_length = not Counter(size for size in frame_shape[1:] if size > 1) - Counter(shape)
        if not is_complex and (possible_layouts(shape, True, frame_shape) or (fits_but_for_length and 2 not in shape)):
            raise InputError(
                f"its array of shape {shape} is real-valued, so it holds magnitudes or only one part of each sample. "
                "A tag's bits and position are in the phase: save the complex values"
            )
        spans = (shape[first:last] for first, last in combinations(range(len(shape) + 1), 2))
        if split := next((each for each in spans if math.prod(each) == frame_shape[1] > max(each)), None):
            raise InputError(
                f"its array of shape {shape} seems to have the antennas on axes of {split}, as boards, rows and "
                "columns: reshape those into one axis, in the order of the scene's antennas"
            )
        kind = "complex" if is_complex else "real-valued (so it needs an axis of 2, for real and imaginary parts)"
        raise InputError(
            f"its array is {kind} of shape {shape}, which does not fit {f'--axes {axes} and ' if axes else ''}"
            f"frames of (symbols, antennas, pilots) = {frame_shape}"
        )
    first = layouts[0]
    if len(layouts) > 1:
        cause = f"axes of equal length make shape {shape} ambiguous"
        choices = " or ".join(f"--axes {layout}" for layout in layouts[:4])
        usual = str(first).removeprefix("frame,").startswith("symbol,antenna,pilot")
        # Frames and symbols are swapped so often, and with so little sign of it, that this is never guessed.
        if not usual or (first.frames == frame_shape[0] and not first.run):
            raise InputError(f"{cause}: settle it with {choices}")
        warnings.warn(f"{cause}, and it is read as {first}. To be sure, pass {choices}", GeoframeWarning, stacklevel=2)
    return _choose_stream(first, stream)
