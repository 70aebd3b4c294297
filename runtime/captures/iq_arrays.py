"""Raw IQ in an array: which variable holds it, and which of its axes is time, the antennas, or I and Q.

Time is the longest axis. A real array with an axis of 2 is I and Q. Any other real array is an envelope, or I alone,
unless --datatype names a complex type: then I and Q alternate along its one axis.
"""

import logging
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.datatypes import SampleType, sample_type
from runtime.captures.streams import MOST_ANTENNAS, Chunk, IqReading, SampleStream, Stated
from runtime.captures.variables import Variable, asked_name, listing_of, part_pairs
from runtime.common.arrays import Array
from runtime.errors import InputError

#: NumPy's kinds of number that can be samples.
IQ_KINDS = "cfiu"
#: What a variable or an attribute that holds the sample rate is called.
RATE_NAME = re.compile(r"(.*[./])?(fs|samp(le|ling)?_?(rate|freq|frequency))(_?hz)?", re.IGNORECASE)
#: A variable is the obvious one if it has this many times the values of any other.
_FAR_LARGER = 4
#: What states an array's type.
BY_THE_ARRAY = "its array"


class _Axes(NamedTuple):
    time: int
    #: None where the array has no such axis.
    antenna: int | None
    part: int | None


def _stacked(in_phase: Variable, quadrature: Variable) -> Variable:
    """Two real variables as one with a last axis of 2. Unlike a complex variable, it keeps their type."""

    def open_both() -> Callable[[tuple[slice, ...]], Array]:
        takes = (in_phase.open(), quadrature.open())

        def take_both(index: tuple[slice, ...]) -> Array:
            parts = np.stack([take(index[:-1]) for take in takes], axis=-1)
            if parts.dtype.kind == "c":
                raise InputError("two variables that are named as I and Q are complex: choose one with --variable")
            return parts

        return take_both

    return Variable((*in_phase.shape, 2), False, open_both)


def _choose(variables: dict[str, Variable], asked: str | None) -> tuple[str, Variable]:
    pairs = part_pairs(variables, asked)
    offered = variables | {f"{i},{q}": _stacked(variables[i], variables[q]) for i, q in pairs}
    if asked is not None:
        name = asked_name(offered, asked, listing_of(variables))
        return name, offered[name]
    paired = {name for pair in pairs for name in pair}
    sizes = {name: math.prod(each.shape) for name, each in offered.items() if name not in paired}
    largest = max(sizes.values(), default=0)
    if largest < 2:
        raise InputError(f"no variable holds samples: it holds {listing_of(variables)}")
    large = [name for name, size in sizes.items() if size * _FAR_LARGER > largest]
    if len(large) > 1:
        names = " and ".join(map(repr, large[:8]))
        raise InputError(f"{names} could each be the IQ: choose one with --variable")
    return large[0], offered[large[0]]


def _stated_rate(variables: dict[str, Variable]) -> Stated | None:
    """The sample rate, if just one is given."""
    rates = {}
    for name, variable in variables.items():
        if RATE_NAME.fullmatch(name) and math.prod(variable.shape) == 1:
            value = variable.open()((slice(None),) * len(variable.shape))
            rates[value.item()] = f"its {name!r}"
    return Stated(*rates.popitem()) if len(rates) == 1 else None


def _axes(variable: Variable, reading: IqReading) -> _Axes:
    shape = variable.shape
    if not shape or not math.prod(shape):
        raise InputError(f"it holds no samples: its shape is {shape}")
    time = int(np.argmax(shape))
    others = [axis for axis, length in enumerate(shape) if axis != time and length > 1]
    pairs = [axis for axis in others if shape[axis] == 2]
    said_real = reading.datatype is not None and not sample_type(reading.datatype).is_complex
    said_two_antennas = reading.antennas == 2 and len(others) == 1
    part = None
    if pairs and not (variable.is_complex or said_real or said_two_antennas):
        part = pairs[-1]
        others.remove(part)
    if len(others) > 1 or any(shape[axis] > MOST_ANTENNAS for axis in others):
        raise InputError(
            f"IQ must be of shape (samples,) or (antennas, samples), with at most {MOST_ANTENNAS} antennas, but this "
            f"is of shape {shape}"
        )
    return _Axes(time, others[0] if others else None, part)


def _part_type(stored: Any, datatype: str | None) -> Any:
    """The type in which the values are passed on."""
    said = sample_type(datatype).part.newbyteorder("=") if datatype else None
    if said is not None and said.kind != "f":
        if stored.kind == "c":
            raise InputError(f"it is an array of {stored}, so --datatype {datatype} does not apply")
        return said
    if stored.kind in "iu" and stored.itemsize <= 4:
        return stored.newbyteorder("=")
    return np.dtype(np.float32)  # no converter has 64 bits, so such integers are counts, and are not scaled


def _converted(values: Array, part: Any) -> Array:
    """C-contiguous values of the type `part`. Integers of the same width keep their bits, which cures a wrong sign."""
    with np.errstate(all="ignore"):
        if values.dtype.kind == "c":
            return np.ascontiguousarray(values, np.complex64).view(np.float32)
        converted = np.ascontiguousarray(values, part)
    keeps_bits = values.dtype.kind in "iu" and values.itemsize == part.itemsize
    if part.kind != "f" and not keeps_bits and not np.array_equal(converted, values):
        raise InputError(f"its values are {values.dtype} that do not fit {part}: correct --datatype")
    return converted


def stream_of_array(variable: Variable, reading: IqReading) -> SampleStream:
    """The array is read a chunk at a time. The stream's type already allows for --datatype."""
    take = variable.open()
    stored = take((slice(0, 1),) * len(variable.shape)).dtype
    if stored.kind not in IQ_KINDS:
        raise InputError(f"IQ must be numbers, but this is {stored}")
    variable = variable._replace(is_complex=stored.kind == "c")
    axes = _axes(variable, reading)
    is_complex = variable.is_complex or axes.part is not None
    antennas: int | None = 1 if axes.antenna is None else variable.shape[axes.antenna]
    if reading.datatype and sample_type(reading.datatype).is_complex != is_complex:
        if is_complex or antennas != 1:
            raise InputError(
                f"it is an array of {stored} of shape {variable.shape}, so --datatype {reading.datatype} does not apply"
            )
        is_complex = True
        antennas = None  # they too may alternate along the one axis
    part = _part_type(stored, reading.datatype)
    order = [axis for axis in axes if axis is not None]
    order += [axis for axis in range(len(variable.shape)) if axis not in order]
    length = variable.shape[axes.time]
    row_bytes = math.prod(variable.shape) // length * part.itemsize * (2 if variable.is_complex else 1)

    def chunks(size: int) -> Iterator[Chunk]:
        index = [slice(None)] * len(variable.shape)
        rows = max(size // row_bytes, 1)
        for first in range(0, length, rows):
            index[axes.time] = slice(first, min(first + rows, length))
            values = _converted(take(tuple(index)).transpose(order), part)
            yield Chunk(first * row_bytes, values.reshape(-1).view(np.uint8))

    other_types: tuple[SampleType, ...] = ()
    if part.kind != "f":
        other_sign = np.dtype(f"{'u' if part.kind == 'i' else 'i'}{part.itemsize}")
        other_types = (SampleType(other_sign, is_complex),)
    datatype = Stated(SampleType(part, is_complex), BY_THE_ARRAY)
    return SampleStream(chunks, datatype, antennas=antennas, other_types=other_types)


def stream_of_variables(variables: dict[str, Variable], reading: IqReading) -> SampleStream:
    """The variable that was asked for, or the obvious one; with the sample rate, if another variable holds that."""
    name, variable = _choose(variables, reading.variable)
    if reading.variable is None:
        logging.getLogger("geoframe").info("reading the variable %r, of shape %s", name, variable.shape)
    return replace(stream_of_array(variable, reading), rate_hz=_stated_rate(variables))
