"""Which type some bytes are, by minimum description length (Rissanen, 1978).

Read as the right type, samples are a signal, and a linear predictor codes them in few bits. Read as a wrong one they
jump about, and need many. By the Kolmogorov-Szego formula, the best predictor leaves an error whose power is the
geometric mean of the spectrum S(f). So with values that are `step` apart,

    bits a value = mean over f of log2(1 + 2 pi e S(f) / step^2) / 2

in which the 1 keeps the count from going below zero. Readings are compared in bits a byte. All are given the same
stretches of bytes, and each stretch has a spectrum of its own, so a level that changes does no harm.
"""

import math
import zlib
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from runtime.captures.datatypes import DATATYPES, as_float32, sample_type
from runtime.captures.lost_samples import LARGEST_FLOAT
from runtime.common.arrays import Array

#: The bytes of one antenna in a stretch.
STRETCH_BYTES = 1024
#: A stretch has so many bytes more, so that it can be read from any offset within the widest value.
SPARE_BYTES = 8
#: No sample but zero is smaller than this. Small integers, read as floats, are.
SMALLEST_FLOAT = 1e-30
#: The types that are tried, as NumPy types of one part.
PARTS = tuple(sample_type(name).part for name in (*DATATYPES, "cu16_le"))
#: The bits a byte that are charged for a float which cannot be a sample.
_ABSURD_BITS = 16.0
#: Floats that need more bits a byte than this are surely not floats: the bytes as they stand take 8.
_GARBLED_BITS = 10.0
#: A stretch is spoilt if more than this share of its floats are absurd.
_ABSURD_SHARE = 0.05
#: Floats are garbled too if more than this share of the stretches are spoilt.
_NEARLY_ALL = 0.9
#: Floats with no more levels than this were made from 8-bit samples, or from symbols, and are not doubted.
_FEW_LEVELS = 256
#: With more than this share of the values on their two extremes, the predictor's counts mean little.
_MOSTLY_CLIPPED = 0.7
#: A saving, in bits a byte, that a reading of another width does not make by chance.
_WIDE_MARGIN_BITS = 0.8
#: Another reading is far better if it saves so many bits a byte.
_FAR_BETTER_BITS = 0.3
#: A reading explains the bytes if it needs at most so many more bits a byte than Deflate, which knows of no types.
_DEFLATE_SLACK_BITS = 0.5
#: What a reading is charged, in bits a byte, for each way in which it is the less likely. It settles near ties.
_UNLIKELY_BITS = 0.05
#: A float counts as no smaller than this share of the RMS, since what is left of a rounded zero says nothing.
_LEAST_SHARE_OF_RMS = 2.0**-12
#: The geometric mean of an average of two periodograms is too low by this factor, which is 2 / exp(digamma(2)).
_PERIODOGRAM_BIAS = 1.31
#: Real samples are suspected, or complex ones, if taking them so saves this many bits a value.
_SUSPECT_BITS = 0.1


class Reading(NamedTuple):
    """One way to take the bytes."""

    #: The NumPy type of a value.
    part: Any
    #: The bytes before the first whole value.
    offset: int = 0


@cache
def _window(length: int) -> Array:
    """Hann cubed, of unit energy. Its sidelobes fall so fast that a strong carrier does not hide the noise floor."""
    window = np.hanning(length) ** 3
    return window / np.linalg.norm(window)


def _values(stretches: Array, reading: Reading, antennas: int) -> Array:
    """(stretches, antennas, 2, samples): I and Q, or for real samples the even and the odd ones."""
    content = np.ascontiguousarray(stretches[:, reading.offset : reading.offset + STRETCH_BYTES * antennas])
    values = content.view(reading.part).astype(reading.part.newbyteorder("="))
    return np.ascontiguousarray(values.reshape(len(stretches), -1, antennas, 2).transpose(0, 2, 3, 1))


def is_absurd(values: Array) -> Array:
    """Which floats cannot be samples."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values)
        return (sizes != 0) & ~((sizes > SMALLEST_FLOAT) & (sizes < LARGEST_FLOAT))


def _lowest_bits(integers: Array) -> Array:
    """For each stretch and antenna, the value of the lowest bit that is set in any of the integers, or 1 if none is."""
    used = np.bitwise_or.reduce(integers, axis=(2, 3)).astype(np.int64)
    return np.maximum(used & -used, 1)


def _float_steps(values: Array) -> Array:
    """The geometric mean spacing of the floats of each stretch and antenna. Mantissa bits that none uses widen it."""
    one = 1 << np.finfo(values.dtype).nmant  # the mantissa's leading bit, which is not stored
    lowest = _lowest_bits(values.view(f"u{values.itemsize}") | one)
    relative_step = lowest / one / math.sqrt(2)  # a mantissa is sqrt(2) on average
    sizes = np.abs(values, dtype=float)
    rms = np.sqrt((sizes**2 @ _window(values.shape[-1]) ** 2).mean(axis=2))[..., None, None]
    sizes = np.where(sizes == 0, rms, np.maximum(sizes, _LEAST_SHARE_OF_RMS * rms))
    return relative_step * np.exp2(np.log2(sizes + SMALLEST_FLOAT).mean(axis=(2, 3)))


def _integer_steps(values: Array) -> Array:
    """The greatest power of two that divides the values' differences: 16 for 12 bits at the top of 16."""
    return _lowest_bits(values ^ values[..., :1])


def bits_a_byte(stretches: Array, reading: Reading, antennas: int) -> float:
    """The description length of the stretches, each of which is a row of bytes."""
    values = _values(stretches, reading, antennas)
    absurd_share = 0.0
    if reading.part.kind == "f":
        absurd = is_absurd(values)
        absurd_share = float(absurd.mean())
        values[absurd] = 0
        steps = _float_steps(values)[..., None]
    else:
        steps = _integer_steps(values)[..., None]
    signals = values - values.mean(axis=-1, keepdims=True, dtype=float)
    spectra = np.fft.rfft(signals * _window(values.shape[-1]))
    # One part costs nothing if it is pinned at the converter's limit, or is the Q of a real signal. An I that is always
    # zero gets no such credit: it is the low half of a wider type.
    is_constant = (values == values[..., :1]).all(axis=-1)
    is_constant[:, :, 0] &= values[:, :, 0, 0] != 0
    coded_parts = np.where(is_constant.any(axis=-1, keepdims=True), 1, 2)
    # I and Q share one spectrum, since a radio treats them alike.
    power = (spectra.real**2 + spectra.imag**2).sum(axis=2) / coded_parts
    bits = np.log2(1 + 2 * math.pi * math.e * _PERIODOGRAM_BIAS * power / steps**2.0) / 2 * coded_parts / 2
    return (1 - absurd_share) * float(bits.mean()) / reading.part.itemsize + absurd_share * _ABSURD_BITS


def _prior_bits(stretches: Array, reading: Reading, antennas: int, size: int | None) -> float:
    """The charge for what is rare among recordings."""
    part = reading.part
    oddities = 0
    if part.str.startswith(">"):
        oddities += 1
    if reading.offset != (size or 0) % part.itemsize:  # the file would end within a value
        oddities += 1 if size is None else 4
    if part.kind != "f":
        values = as_float32(_values(stretches[-1:], reading, antennas))
        if part.itemsize == 4:
            oddities += 1
        if np.abs(values.mean(axis=-1)).mean() > 0.5:  # a DC of over half the full scale
            oddities += 1
        if not np.ptp(values, axis=-1).all():  # a constant I or Q
            oddities += 2
    return _UNLIKELY_BITS * oddities


def _is_garbled(floats: Array, bits: float) -> bool:
    """Whether they are surely not floats of this type."""
    if floats.itemsize == 4 and not floats[:, :, 0].any():
        return True  # doubles that hold a converter's counts have a low half of zero, which is taken for I
    # A fault in the radio spoils some stretches, and a wrong type spoils all.
    has_absurd = (is_absurd(floats) & np.isfinite(floats)).mean(axis=(1, 2, 3)) > _ABSURD_SHARE
    return bits > _GARBLED_BITS or bool(has_absurd.mean() > _NEARLY_ALL)


def far_better_reading(
    stretches: Array, part: Any, antennas: int, rivals: list[Reading], size: int | None
) -> Reading | None:
    """The best of the rivals, if it is far better than values of the type `part`. `size` is the file's, if known."""
    ours = bits_a_byte(stretches, Reading(part), antennas)
    values = _values(stretches, Reading(part), antennas)
    is_garbled = part.kind == "f" and _is_garbled(values, ours)
    if part.kind == "f" and not is_garbled:
        if len(np.unique(values)) <= _FEW_LEVELS:
            return None
        # A float's bits, read as an integer, are its logarithm, which is as good a signal as the float.
        rivals = [each for each in rivals if each.part.kind == "f" or each.part.itemsize != part.itemsize]
    costs = {each: bits_a_byte(stretches, each, antennas) for each in rivals if each != Reading(part)}
    if not costs:
        return None
    best = min(costs, key=lambda each: costs[each] + _prior_bits(stretches, each, antennas, size))
    if is_garbled:
        return best
    if costs[best] > ours - _FAR_BETTER_BITS:
        return None
    deflated = 8 * len(zlib.compress(stretches.tobytes())) / stretches.size
    if costs[best] < deflated + _DEFLATE_SLACK_BITS:
        return best
    # Deflate beats the rival, so values repeat, as they do in samples that clip or have no noise. A linear predictor
    # is blind to that, and the rival may have won by chance: the other sign, for one, folds both limits onto zero.
    if part.kind == "f" or np.isin(values, [values.min(), values.max()]).mean() > _MOSTLY_CLIPPED:
        return None
    has_other_width = best.part.itemsize != part.itemsize
    is_enough = costs[best] < ours / 2 or (has_other_width and costs[best] < ours - _WIDE_MARGIN_BITS)
    return best if is_enough else None


def _mean_log_spectrum(signals: Array) -> float:
    """Bits a real value, but for a constant."""
    power = np.abs(np.fft.fft(signals * _window(signals.shape[-1]))) ** 2
    floor = 1e-9 * power.mean() + SMALLEST_FLOAT**2
    return float(np.log2(power + floor).mean()) / 2


def seems_complex(stretches: Array, reading: Reading) -> bool | None:
    """Whether one antenna's values are better described as I and Q than as one real signal. None if neither is.

    Taken the wrong way, each line of the spectrum gains an image, which costs bits.
    """
    values = _values(stretches, reading, antennas=1)[:, 0]
    if reading.part.kind == "f":
        values[is_absurd(values)] = 0
    signals = values - values.mean(axis=-1, keepdims=True, dtype=float)
    as_complex = _mean_log_spectrum((signals[:, 0] + 1j * signals[:, 1]) / math.sqrt(2))
    as_real = _mean_log_spectrum(signals.transpose(0, 2, 1).reshape(len(signals), -1))
    if abs(as_complex - as_real) < _SUSPECT_BITS:
        return None
    return as_complex < as_real
