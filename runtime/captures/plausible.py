"""Whether a capture's first frames were read rightly. Another reading is never taken, only named, with its flag.

A tag or a direct path is a plane wave, which a wrong type, axis order, start or pilot order breaks up. So the same
samples are read in other ways, and a plane wave is fitted to each reading. Our own reading is doubted only when another
one fits far better.
"""

import math
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from runtime.captures.apart import AXES
from runtime.captures.blocks import Flat
from runtime.captures.layout import FRAME_ROLES, Layout
from runtime.captures.plane_wave import TINY, PlaneWaveFit, Wave
from runtime.captures.samples import DATATYPES, decode, part_type
from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.scene import Scene

#: The most frames that are looked at.
MOST_FRAMES = 8

# Floats that were read as the wrong type.
#: About this many of a frame's samples are looked at.
_PROBED_SAMPLES = 1000
#: A part that is always zero counts only if the samples have more than this many distinct magnitudes of parts.
_FEW_LEVELS = 16
#: Magnitudes are judged only if at least this many are finite and not zero.
_FEWEST_MAGNITUDES = 32
#: The largest plausible ratio of the magnitudes' 90th percentile to their 10th.
_WIDEST_SPREAD = 1e9
#: Their median must be above this, which is near float32's denormals.
_LEAST_MEDIAN = 1e-36
#: Their median must be below this, which is near float32's largest value.
_MOST_MEDIAN = 1e38
#: The size of the widest type of sample, cf64, over that of the narrowest, ci8.
_MOST_SIZE_RATIO = 8

# Another reading that fits better than ours.
#: Its wave must gain this much energy on ours, in units of the noise power,
_LEAST_GAIN = 25
#: plus this share of its own energy.
_LEAST_GAIN_SHARE = 0.02
#: If its wave is not alone, that must have more than this many times the energy of ours,
_ENERGY_RATIO = 3
#: with less than this many times our noise power,
_NOISE_RATIO = 1.01
#: and leave less than this share of its channel unexplained,
_MOST_UNEXPLAINED = 0.75
#: while our wave leaves less than this share of ours.
_MOST_UNEXPLAINED_OURS = 0.3
#: Read with the antennas stored apart, the wave need only have more than this many times the energy of ours,
_APART_ENERGY_RATIO = 2
#: with less than this many times our noise power.
_APART_NOISE_RATIO = 0.9

# A capture that starts in the middle of a frame.
#: The most starts that are tried along one axis.
_MOST_STARTS = 64
#: How many times each axis is searched.
_START_PASSES = 2
#: At a better start, the wave may leave this share of its channel unexplained,
_START_UNEXPLAINED = 0.1
#: plus this many standard deviations of what noise adds to that share.
_START_DEVIATIONS = 4
#: A break in phase is measured between the means of this many symbols on each side of it.
_BREAK_WINDOW = 4
#: A break is looked for only in frames of at least this many symbols.
_FEWEST_BREAK_SYMBOLS = 4 * _BREAK_WINDOW
#: The floor of a frame's median jump, by which its jumps are divided.
_LEAST_MEDIAN_JUMP = 1e-4
#: A break's jump, as a mean over the frames, is more than this many times the median jump,
_BREAK_THRESHOLD = 3.5
#: plus this over the number of frames.
_BREAK_MARGIN = 26


class Doubt(NamedTuple):
    """A reason to think that a capture was read wrongly."""

    #: The option that would cure it: "datatype", "axes", "skip" or "fft_order".
    option: str
    #: The reason and the flag to try, in words that follow "its samples are doubtful, as".
    message: str


#: Another way to read the first frame: the doubt to raise if it fits far better, and the frame as it is then read.
_Reading = tuple[Doubt, Array]

_STORED_APART = Doubt("axes", f"they fit far better with each antenna stored whole before the next: try --axes {AXES}")
_IN_FFT_ORDER = Doubt("fft_order", "their pilots seem to be in FFT order: try --fft-order")


def _is_garbled(frame: Array) -> bool:
    """Whether the samples look like bytes that were read as the wrong kind of float.

    Those have magnitudes that span tens of decades, or that are denormal. Doubles that hold a converter's counts are a
    special case: they end in zero bytes, so when they are read as floats, one part of every sample is zero.
    """
    stride = max(frame.size // _PROBED_SAMPLES, 1) | 1  # made odd
    samples = frame.ravel()[::stride]
    parts = np.abs(np.stack([samples.real, samples.imag]))  # (2, samples)
    one_part_is_zero = (parts == 0).all(axis=1).any()
    if one_part_is_zero and len(np.unique(parts)) > _FEW_LEVELS:
        return True
    magnitudes = parts[np.isfinite(parts) & (parts > 0)].astype(float)
    if len(magnitudes) < _FEWEST_MAGNITUDES:
        return False
    low, median, high = np.percentile(magnitudes, [10, 50, 90])
    return bool(high > _WIDEST_SPREAD * low or not _LEAST_MEDIAN < median < _MOST_MEDIAN)


def _is_far_better(other: Wave, ours: Wave) -> bool:
    """Whether another reading's wave is so much better than ours that ours is in doubt."""
    gain = (other.energy - ours.energy) / other.noise
    least_gain = _LEAST_GAIN + _LEAST_GAIN_SHARE * other.energy / other.noise
    if not other.clear or gain < least_gain:
        return False
    if other.alone:
        return True
    # An array that is not calibrated has no plane wave, and a wrong order can fit it a little better by chance.
    return (
        other.energy > _ENERGY_RATIO * ours.energy
        and other.noise < _NOISE_RATIO * ours.noise
        and other.unexplained < _MOST_UNEXPLAINED
        and ours.unexplained < _MOST_UNEXPLAINED_OURS
    )


def _is_stored_apart(apart: Wave, ours: Wave) -> bool:
    """Whether the reading with each antenna stored whole is the right one.

    A radio's jitter spoils the plane wave in any reading. But only the right one has the same waveform on all of its
    antennas, which shows as less noise.
    """
    return (
        apart.clear
        and apart.energy > _APART_ENERGY_RATIO * ours.energy
        and apart.noise < _APART_NOISE_RATIO * ours.noise
    )


def _is_better_start(other: Wave, ours: Wave, frame_samples: int) -> bool:
    """Whether the wave from another start is far stronger than ours, and explains nearly all of its channel."""
    least_gain = _LEAST_GAIN * other.noise + _LEAST_GAIN_SHARE * other.energy
    if other.energy - ours.energy < least_gain:
        return False
    entries = frame_samples / len(other.matched)
    by_chance = _START_DEVIATIONS * other.noise * math.sqrt(entries) / max(other.energy, TINY)
    return other.unexplained <= _START_UNEXPLAINED + by_chance


def _phase_break(waves: list[Wave], symbols: int) -> int:
    """The symbol at which every frame changes its phase or its channel, or 0 if there is none.

    Squaring a waveform removes its BPSK. A change point is then sought by a moving-sum (MOSUM) test: the jump at a
    symbol is the squared difference between the means of the windows after and before it, over its variance.
    """
    waves = [wave for wave in waves if wave.clear]
    if len(waves) < 2 or symbols < _FEWEST_BREAK_SYMBOLS:
        return 0
    squares = np.array([wave.matched**2 for wave in waves])  # (frames, symbols)
    squares /= np.abs(squares).mean(axis=1, keepdims=True)
    sums = np.pad(squares.cumsum(axis=1), ((0, 0), (1, 0)))  # column n is the sum of the first n symbols

    at = np.arange(1, symbols)
    count_before = np.minimum(at, _BREAK_WINDOW)
    count_after = np.minimum(symbols - at, _BREAK_WINDOW)
    mean_before = (sums[:, at] - sums[:, at - count_before]) / count_before
    mean_after = (sums[:, at + count_after] - sums[:, at]) / count_after
    jumps = np.abs(mean_after - mean_before) ** 2 / (1 / count_before + 1 / count_after)

    median_jumps = np.maximum(np.median(jumps, axis=1, keepdims=True), _LEAST_MEDIAN_JUMP)
    scores = np.mean(jumps / median_jumps, axis=0)
    threshold = _BREAK_THRESHOLD + _BREAK_MARGIN / len(waves)
    return int(at[scores.argmax()]) if scores.max() > threshold else 0


def _in_file_order(frames: list[Array], layout: Layout) -> Array:
    """The frames' samples (samples,), in the order that the file has them."""
    axes = [FRAME_ROLES.index(role) for role in layout.roles if role in FRAME_ROLES]
    return np.concatenate([frame.transpose(axes).ravel() for frame in frames])


def _frame_at(samples: Array, start: int, layout: Layout, frame_samples: int) -> Array:
    """The frame that starts at sample `start`. One that runs past the last sample goes on from the first."""
    taken = np.take(samples, np.arange(start, start + frame_samples), mode="wrap")
    return layout.arrange(taken.reshape(layout.shape))[0]


class Plausibility:
    """Judges the first frames of a capture, for one scene. Calling it gives a `Doubt`, or None if there is none."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._frame_samples = math.prod(scene.frame_shape)
        self._fit = PlaneWaveFit(scene)

    def _strongest_start(self, samples: Array, layout: Layout, ours: Wave) -> tuple[int, Wave]:
        """The start at which a frame has the strongest wave, and that wave.

        This is coordinate ascent: the start is moved along each axis of the file in turn, the fastest first.
        """
        lengths = layout.shape[:0:-1]  # fastest first, and without the axis of frames
        axes = [(math.prod(lengths[:axis]), length) for axis, length in enumerate(lengths)]
        symbols_are_slowest = layout.roles[1] == "symbol"
        if symbols_are_slowest:
            axes.pop()  # whole symbols of another frame are still a plane wave, so `_phase_break` must find those

        start = 0
        best = ours
        for stride, length in axes * _START_PASSES:
            place_on_axis = (start // stride) % length
            first = start - place_on_axis * stride
            spacing = stride * math.ceil(length / _MOST_STARTS)
            waves = {
                trial: self._fit(_frame_at(samples, trial, layout, self._frame_samples))
                for trial in range(first, first + stride * length, spacing)
            }
            start, best = max(waves.items(), key=lambda item: item[1].energy)
            if best.alone and symbols_are_slowest:
                break
        return start, best

    def _other_start(self, samples: Array, layout: Layout, ours: Wave) -> int:
        """How many more samples to skip before a frame starts, which is 0 if our start seems right."""
        size = self._frame_samples
        shift = 0
        if ours.clear and not ours.alone:
            start, wave = self._strongest_start(samples, layout, ours)
            if _is_better_start(wave, ours, size):
                shift = start

        starts = range(shift, len(samples) - size + 1, size)
        waves = [self._fit(_frame_at(samples, start, layout, size)) for start in starts]
        symbol_stride = math.prod(layout.shape[layout.roles.index("symbol") + 1 :])
        return shift + _phase_break(waves, self._scene.symbols) * symbol_stride

    def _other_orders(self, samples: Array) -> Iterator[_Reading]:
        """The first frame's samples, read in every order of the axes."""
        lengths = dict(zip(FRAME_ROLES, self._scene.frame_shape, strict=True))
        for roles in permutations(FRAME_ROLES):
            layout = Layout((1, *(lengths[role] for role in roles)), ("frame", *roles))
            frame = layout.arrange(samples[: self._frame_samples].reshape(layout.shape))[0]
            axes = ",".join(roles)
            if roles == ("symbol", "pilot", "antenna"):
                axes += f" (which MATLAB shows as --axes {','.join(roles[::-1])},frame)"
            yield Doubt("axes", f"they fit far better in another order: try --axes {axes}"), frame

    def _other_types(self, content: bytes, flat: Flat) -> Iterator[tuple[str, Array]]:
        """Each other datatype in which the first frame's bytes are not garbled, and the frame as it is then read."""
        for datatype in DATATYPES:
            part = part_type(datatype)
            size = 2 * part.itemsize * self._frame_samples
            enough = content * _MOST_SIZE_RATIO if len(content) < size else content  # repeated, for a wider type
            with np.errstate(all="ignore"):
                frame = decode(enough[:size], part, flat.layout)[0]
                garbled = part.kind == "f" and (_is_garbled(frame) or not np.isfinite(frame).all())
            if part != part_type(flat.datatype) and not garbled:
                # Bytes of one type read as another have a mean that repeats, which would pass for a plane wave.
                yield datatype, frame.astype(complex) - frame.mean(axis=(0, 1), dtype=complex)

    def _garbled_doubt(self, content: bytes, flat: Flat) -> Doubt:
        """The doubt for garbled samples. It suggests the type that gives the strongest wave, if any is plausible."""
        others = [(self._fit(frame).energy, datatype) for datatype, frame in self._other_types(content, flat)]
        flag = "--datatype"
        if others:
            _, datatype = max(others)
            flag += f" {datatype}"
        return Doubt("datatype", f"they are not plausible as {flat.datatype}: try {flag}")

    def _readings(
        self, frames: list[Array], flat: Flat | None, content: bytes, apart: Array | None
    ) -> Iterator[_Reading]:
        """The other ways to read the first frame from the same start. The arguments are those of `__call__`."""
        yield _IN_FFT_ORDER, np.fft.fftshift(frames[0], axes=-1)
        if apart is not None:
            yield _STORED_APART, apart
        if not flat:
            return
        yield from self._other_orders(_in_file_order(frames[:1], flat.layout))
        if part_type(flat.datatype).kind != "f":  # floats of a wrong type would have been garbled
            for datatype, frame in self._other_types(content, flat):
                yield Doubt("datatype", f"they fit far better as another type: try --datatype {datatype}"), frame

    @one_blas_thread()
    def __call__(
        self, frames: list[Array], flat: Flat | None, content: bytes, apart: Array | None = None
    ) -> Doubt | None:
        """Judge `frames`, which follow one another, and are each (symbols, antennas, pilots).

        For samples that have no axes of their own, `flat` says how they were read, and `content` is the first frame's
        bytes. `apart` is the first frame as it would be if the antennas were stored apart.
        """
        first = frames[0]
        if flat and _is_garbled(first):
            return self._garbled_doubt(content, flat)
        if not np.isfinite(first).all() or not first.any():
            return None

        ours = self._fit(first)
        if not (ours.clear and ours.alone):
            if apart is not None and _is_stored_apart(self._fit(apart), ours):
                return _STORED_APART
            better = []
            for doubt, frame in self._readings(frames, flat, content, apart):
                wave = self._fit(frame)
                if _is_far_better(wave, ours):
                    better.append((wave.energy, doubt))
            if better:
                _, strongest = max(better)
                return strongest

        if flat and "reim" not in flat.layout.roles:
            shift = self._other_start(_in_file_order(frames, flat.layout), flat.layout, ours)
            if shift:
                skip = (flat.skipped + shift) % first.size
                return Doubt("skip", f"they seem to start in the middle of a frame: try --skip {skip}")
        return None
