"""Whether a capture's first frames were read rightly. Another reading is never taken, only named, with its flag.

A tag or a direct path is a plane wave, which a wrong type, axis order, start or pilot order breaks up. So a reading is
doubted only when another one makes far more of the same samples.
"""

import math
from collections.abc import Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np

from runtime.captures.apart import AXES
from runtime.captures.blocks import Flat
from runtime.captures.layout import Layout
from runtime.captures.samples import DATATYPES, decode, part_type
from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.estimators.tuning import energy_threshold
from runtime.scene import Scene
from runtime.scene.response import phasor

#: The frames that are looked at.
MOST_FRAMES = 8
_APART = f"they fit far better with each antenna stored whole before the next: try --axes {AXES}"
_ROLES = ("symbol", "antenna", "pilot")


class Doubt(NamedTuple):
    #: The option that would cure it: "datatype", "axes", "skip" or "fft_order".
    option: str
    message: str


class Wave(NamedTuple):
    """The strongest plane wave in a frame. Energies are in units of the mean power of the frame's samples."""

    matched: Array  # (symbols,)
    #: Above what noise alone gives to one beam.
    energy: float
    #: Whether it stands clear of the noise, and whether it is all that those symbols hold.
    clear: bool
    alone: bool
    #: The noise power, and the share of the tag's channel that the wave leaves.
    noise: float
    left: float


def _is_garbled(frames: Array) -> bool:
    """Bytes read as the wrong kind of float give magnitudes that span tens of decades, or that are denormal.

    Doubles that hold a converter's counts end in zeros, so that read as floats one of their two parts is always zero.
    """
    samples = frames.ravel()[:: max(frames.size // 1000, 1) | 1]
    parts = np.abs(np.stack([samples.real, samples.imag]))
    if (parts == 0).all(axis=1).any() and len(np.unique(parts)) > 16:
        return True
    parts = parts[np.isfinite(parts) & (parts > 0)].astype(float)
    if len(parts) < 32:
        return False
    low, middle, high = np.percentile(parts, [10, 50, 90])
    return bool(high > 1e9 * low or not 1e-36 < middle < 1e38)


class Plausibility:
    def __init__(self, scene: Scene) -> None:
        self._scene, self._indices = scene, (np.arange(scene.antennas), scene.pilot_offsets)
        self._cells = (scene.antennas, scene.pilot_span)
        self._beams = [
            self._filters(axis, np.arange(2 * cells) / (2 * cells)) for axis, cells in enumerate(self._cells)
        ]
        self._threshold = energy_threshold(scene.symbols, 4000 * math.prod(self._cells))

    def _filters(self, axis: int, turns: Array) -> Array:
        return phasor(2 * math.pi * np.outer(turns, self._indices[axis])) / math.sqrt(len(self._indices[axis]))

    def wave(self, frame: Array) -> Wave:
        with np.errstate(all="ignore"):
            frame = np.nan_to_num(frame.astype(complex), nan=0, posinf=0, neginf=0)
            frame = frame / max(np.abs(frame).max(), 1e-300)
        frame = (frame / max(math.sqrt(np.vdot(frame, frame).real / frame.size), 1e-30)).astype(np.complex64)
        filters, turns = self._beams, [np.arange(2 * cells) / (2 * cells) for cells in self._cells]
        for closer in (4, 16, 64, 0):
            outputs = filters[0] @ (frame @ filters[1].T)
            best = np.unravel_index(np.sum(outputs.real**2 + outputs.imag**2, axis=0).argmax(), outputs.shape[1:])
            if closer:
                turns = [
                    t[b] + np.arange(-2, 3) / (2 * closer * c) for t, b, c in zip(turns, best, self._cells, strict=True)
                ]
                filters = [self._filters(axis, each) for axis, each in enumerate(turns)]
        matched = outputs[:, best[0], best[1]].astype(complex)
        seen, (count, entries) = np.vdot(matched, matched).real, (len(frame), frame[0].size)
        channel = matched.conj() @ frame.reshape(count, -1) / math.sqrt(max(seen, 1e-30))
        whole = np.vdot(channel, channel).real
        noise = max((frame.size - whole) / (entries * max(count - 1, 1)), 1e-5)
        rest = whole - seen - noise * entries
        alone = rest < 4 * noise * math.sqrt(entries) + 0.02 * seen and self._is_rank_one(frame, whole, noise)
        return Wave(
            matched / math.sqrt(noise),
            seen - count * noise,
            seen > self._threshold * noise,
            alone,
            noise,
            max(rest, 0) / max(whole, 1e-30),
        )

    def _is_rank_one(self, frame: Array, whole: float, noise: float) -> bool:
        """Whether nothing else in the frame is a tenth as strong as the wave's symbols, beyond chance."""
        flat = frame.reshape(len(frame), -1)
        second = np.linalg.eigvalsh(flat @ flat.conj().T)[-2]
        return bool(second < 1.15 * noise * (math.sqrt(len(flat)) + math.sqrt(flat.shape[1])) ** 2 + 0.003 * whole)

    def _far_better(self, other: Wave, ours: Wave) -> bool:
        gain = (other.energy - ours.energy) / other.noise
        if not other.clear or gain < 25 + 0.02 * other.energy / other.noise:
            return False
        # An array that is not calibrated has no plane wave, and a wrong order can make a little more of it by chance.
        return other.alone or (
            other.energy > 3 * ours.energy and other.left < 0.75 and other.noise < 1.01 * ours.noise and ours.left < 0.3
        )

    def _is_stored_apart(self, apart: Wave, ours: Wave) -> bool:
        """A radio's jitter spoils any plane wave, but only the right reading has one waveform on all its antennas."""
        return apart.clear and apart.energy > 2 * ours.energy and apart.noise < 0.9 * ours.noise

    def _phase_break(self, waves: list[Wave]) -> int:
        """The symbol at which every frame changes its phase or its channel, or 0 if there is none."""
        count, window = self._scene.symbols, 4
        if len(waves := [wave for wave in waves if wave.clear]) < 2 or count < 4 * window:
            return 0
        squares = np.array([wave.matched**2 for wave in waves])
        squares /= np.abs(squares).mean(axis=1, keepdims=True)
        sums, at = np.pad(squares.cumsum(axis=1), ((0, 0), (1, 0))), np.arange(1, count)
        before, after = np.minimum(at, window), np.minimum(count - at, window)
        steps = (sums[:, at + after] - sums[:, at]) / after - (sums[:, at] - sums[:, at - before]) / before
        jumps = np.abs(steps) ** 2 / (1 / before + 1 / after)
        jumps = np.mean(jumps / np.maximum(np.median(jumps, axis=1, keepdims=True), 1e-4), axis=0)
        return int(at[jumps.argmax()]) if jumps.max() > 3.5 + 26 / len(waves) else 0

    def _other_start(self, samples: Array, flat: Flat, ours: Wave) -> int:
        """How many more samples to skip. Each axis of the file is searched in turn, the fastest first."""
        size, shift, best = math.prod(self._scene.frame_shape), 0, ours
        lengths, roles = flat.layout.shape[:0:-1], flat.layout.roles[:0:-1]
        steps = [math.prod(lengths[:axis]) for axis in range(len(lengths))]

        def frame_at(start: int) -> Array:
            taken = np.take(samples, np.arange(start, start + size), mode="wrap")
            return flat.layout.arrange(taken.reshape(flat.layout.shape))[0]

        if ours.clear and not ours.alone:
            # Whole symbols of another frame are still a plane wave, so they are found below, by their phase.
            searched = list(zip(steps, lengths, strict=True))[: -1 if roles[-1] == "symbol" else None]
            for step, count in searched * 2:
                first = shift - shift // step % count * step
                starts = range(first, first + step * count, step * -(-count // 64))
                shift, best = max(((at, self.wave(frame_at(at))) for at in starts), key=lambda trial: trial[1].energy)
                if best.alone and roles[-1] == "symbol":
                    break
            chance = 4 * best.noise * math.sqrt(size / len(best.matched)) / max(best.energy, 1e-30)
            if best.energy - ours.energy < 25 * best.noise + 0.02 * best.energy or best.left > 0.1 + chance:
                shift = 0
        waves = [self.wave(frame_at(start)) for start in range(shift, len(samples) - size + 1, size)]
        return shift + self._phase_break(waves) * steps[roles.index("symbol")]

    def _readings(self, samples: Array, flat: Flat) -> Iterator[tuple[Doubt, Array]]:
        lengths = dict(zip(_ROLES, self._scene.frame_shape, strict=True))
        for roles in permutations(_ROLES):
            layout = Layout((1, *(lengths[role] for role in roles)), ("frame", *roles))
            flag = (
                ",".join(roles)
                if roles[0] != "symbol" or roles[1] == "antenna"
                else f"{','.join(roles)} (which MATLAB shows as --axes {','.join(roles[::-1])},frame)"
            )
            yield (
                Doubt("axes", f"they fit far better in another order: try --axes {flag}"),
                layout.arrange(samples[: math.prod(layout.shape)].reshape(layout.shape))[0],
            )

    def _other_types(self, content: bytes, flat: Flat) -> Iterator[tuple[Doubt, Array]]:
        for datatype in DATATYPES:
            size = 2 * (part := part_type(datatype)).itemsize * math.prod(self._scene.frame_shape)
            with np.errstate(all="ignore"):
                frame = decode((content * 8)[:size] if len(content) < size else content[:size], part, flat.layout)[0]
                garbled = part.kind == "f" and (_is_garbled(frame) or not np.isfinite(frame).all())
            if part != part_type(flat.datatype) and not garbled:
                # Bytes of one type read as another have a mean that repeats, which would pass for a plane wave.
                frame = frame.astype(complex) - frame.mean(axis=(0, 1), dtype=complex)
                yield Doubt("datatype", f"they fit far better as another type: try --datatype {datatype}"), frame

    @one_blas_thread()
    def __call__(
        self, frames: list[Array], flat: Flat | None, content: bytes, apart: Array | None = None
    ) -> Doubt | None:
        """`frames` follow one another. `content` is the bytes of the first, for samples that have no axes.

        `apart` is that frame as it would be if the antennas were stored apart.
        """
        if flat and _is_garbled(frames[0]):
            others = [(self.wave(frame).energy, doubt) for doubt, frame in self._other_types(content, flat)]
            guess = max(others, default=(0, Doubt("", "--datatype")))[1].message.partition("try ")[2]
            return Doubt("datatype", f"they are not plausible as {flat.datatype}: try {guess or '--datatype'}")
        if not np.isfinite(frames[0]).all() or not frames[0].any():
            return None
        ours, doubts = self.wave(frames[0]), []
        samples = np.concatenate([_flattened(frame, flat.layout) for frame in frames]) if flat else frames[0]
        if not (ours.clear and ours.alone):
            if apart is not None and self._is_stored_apart(self.wave(apart), ours):
                return Doubt("axes", _APART)
            shifted = np.fft.fftshift(frames[0], axes=-1)
            doubts = [(Doubt("fft_order", "their pilots seem to be in FFT order: try --fft-order"), shifted)]
            doubts += [] if apart is None else [(Doubt("axes", _APART), apart)]
            doubts += self._readings(samples, flat) if flat else []
            if flat and part_type(flat.datatype).kind != "f":  # floats of a wrong type would have been garbled
                doubts += self._other_types(content, flat)
        better = [(wave.energy, doubt) for doubt, frame in doubts if self._far_better(wave := self.wave(frame), ours)]
        if better:
            return max(better)[1]
        if flat and "reim" not in flat.layout.roles and (shift := self._other_start(samples, flat, ours)):
            skip = (flat.skipped + shift) % frames[0].size
            return Doubt("skip", f"they seem to start in the middle of a frame: try --skip {skip}")
        return None


def _flattened(frame: Array, layout: Layout) -> Array:
    """A frame's samples in the order that the file has them."""
    return frame.transpose([_ROLES.index(role) for role in layout.roles if role in _ROLES]).ravel()
