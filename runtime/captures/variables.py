"""Which of a file's named arrays is the capture."""

import math
import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from runtime.captures.blocks import Blocks, Wanted, in_slices
from runtime.captures.layout import Layout, Shape, as_complex, infer_layout, possible_layouts, with_streams
from runtime.common.arrays import Array
from runtime.errors import GeoframeWarning, InputError

#: NumPy's kinds of number that can be frames: complex, float and signed integer.
FRAME_KINDS = "cfi"
#: How the name of a real part becomes that of its imaginary part.
_PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("i", "q"), ("r", "i"))


class Variable(NamedTuple):
    #: As the user's own tool shows it.
    shape: Shape
    is_complex: bool
    #: Opens it, and returns what gives a slice of it.
    open: Callable[[], Callable[[tuple[slice, ...]], Array]]

    @property
    def samples(self) -> float:
        return math.prod(self.shape) / (1 if self.is_complex else 2)


def _imaginary_names(name: str) -> list[str]:
    return [
        (name[: match.start()] + imaginary + name[match.end() :]).lower()
        for real, imaginary in _PART_NAMES
        for match in re.finditer(real, name, re.IGNORECASE)
    ]


def _joined(real: Variable, imaginary: Variable) -> Variable:
    def open_both() -> Callable[[tuple[slice, ...]], Array]:
        first, second = real.open(), imaginary.open()
        return lambda index: as_complex(first(index), second(index))

    return Variable(real.shape, True, open_both)


def part_pairs(variables: dict[str, Variable], asked: str | None) -> list[tuple[str, str]]:
    """Real variables of one shape that are named as the parts of a complex one, or asked for as "REAL,IMAGINARY"."""
    reals = {name: each for name, each in variables.items() if not each.is_complex}
    by_lower = {name.lower(): name for name in reals}
    pairs = [(name, by_lower[other]) for name in reals for other in _imaginary_names(name) if other in by_lower]
    parts = [each.strip() for each in (asked or "").split(",")]
    if len(parts) == 2:
        pairs.append((parts[0], parts[1]))
    return [
        (real, imaginary)
        for real, imaginary in pairs
        if real != imaginary and {real, imaginary} <= reals.keys() and reals[real].shape == reals[imaginary].shape
    ]


def listing_of(variables: dict[str, Variable]) -> str:
    """The first few names and shapes, for a message."""
    return ", ".join(f"{name!r} {each.shape}" for name, each in list(variables.items())[:20]) or "no numeric array"


def asked_name(offered: dict[str, Variable], asked: str, listing: str) -> str:
    """The name that --variable means. It may part the levels of a struct or a group with dots or with slashes."""
    spelt = {re.sub(r"[/.]", ".", name): name for name in offered} | {name: name for name in offered}
    tidied = re.sub(r"\s*,\s*", ",", asked.strip("/"))
    name = spelt.get(tidied) or spelt.get(tidied.replace("/", "."))
    if not name:
        raise InputError(f"it has no numeric variable {asked!r}: it holds {listing}")
    return name


def choose_variable(variables: dict[str, Variable], wanted: Wanted) -> tuple[str, Variable]:
    listing = listing_of(variables)
    offered = dict(variables)
    for real_part, imaginary_part in part_pairs(variables, wanted.variable):
        offered[f"{real_part},{imaginary_part}"] = _joined(variables[real_part], variables[imaginary_part])
    if wanted.variable is not None:
        name = asked_name(offered, wanted.variable, listing)
        return name, offered[name]

    def layouts(name: str, axes: str | None = None) -> list[Layout]:
        return possible_layouts(*offered[name][:2], wanted.frame_shape, axes)

    paired = {part for name in offered.keys() - variables.keys() if layouts(name) for part in name.split(",")}
    fitting = [name for name in offered if layouts(name) and name not in paired]
    # A table of channels at other places is not a run of packets, when there are whole frames that outweigh it.
    framed = max((offered[name].samples for name in fitting if not layouts(name)[0].run), default=0)
    fitting = [name for name in fitting if not layouts(name)[0].run or offered[name].samples > framed]
    if len(fitting) > 1 and wanted.axes:
        fitting = [name for name in fitting if layouts(name, wanted.axes)] or fitting
    if len(fitting) > 1:
        names = " and ".join(map(repr, fitting[:8]))
        raise InputError(f"{names} could each be the capture: choose one with --variable")
    if not fitting:
        streams = [name for name, each in offered.items() if with_streams(*each[:2], wanted.frame_shape)]
        if len(streams) == 1:
            return streams[0], offered[streams[0]]
        real = [name for name, each in variables.items() if possible_layouts(each.shape, True, wanted.frame_shape)]
        if len(variables) == 1 or len(real) == 1:
            name = (real or list(variables))[0]
            return name, variables[name]
        raise InputError(
            f"no variable has complex frames of (symbols, antennas, pilots) = {wanted.frame_shape}: it holds {listing}"
        )
    name = fitting[0]
    largest = max(offered, key=lambda each: offered[each].samples)
    if offered[largest].samples > offered[name].samples:
        warnings.warn(
            f"{name!r} is read, since only it fits the scene, but {largest!r} {offered[largest].shape} is larger and "
            "may be the capture. To be sure, pass --variable",
            GeoframeWarning,
            stacklevel=2,
        )
    return name, offered[name]


def choose_by_shape(variables: dict[str, tuple[Shape, bool]], wanted: Wanted) -> str:
    """The capture's name, from nothing but each variable's shape and whether it is complex."""
    unopened = {name: Variable(*kind, lambda: np.zeros(0).__getitem__) for name, kind in variables.items()}
    return choose_variable(unopened, wanted)[0]


def read_variable(variables: dict[str, Variable], wanted: Wanted) -> Blocks:
    _, variable = choose_variable(variables, wanted)
    layout = infer_layout(variable.shape, variable.is_complex, wanted.frame_shape, wanted.axes, wanted.stream)
    return in_slices(variable.open(), layout, wanted.skip)


def in_memory(array: Array) -> Variable:
    return Variable(array.shape, array.dtype.kind == "c", lambda: array.__getitem__)
