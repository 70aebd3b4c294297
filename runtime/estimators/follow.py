"""Following a tag from frame to frame, with its running channel as the matched filter. This is the C form's reference.

One pass over a frame gives its symbols. A second sums the frame with their signs, which measures the channel afresh,
and that is averaged into the running channel. The running channel's shift from a template moves the position.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Room
from runtime.estimators.leftover import is_odd
from runtime.estimators.symbols import SymbolFit, bit_logits, stabilised
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import FrameError
from runtime.scene import Scene
from runtime.scene.response import centred, centred_pilots

#: A row of these is `Track.state`: the tag's usual amplitude and carrier offset; how many frames the running channel
#: averages; the noise power in each of its entries; how far it has been lagging, over antennas and over pilots; and how
#: many times as long the filter averages.
STATE = ("amplitude", "offset", "memory", "variance", "antenna_lag", "pilot_lag", "patience")


@dataclass
class Track:
    """Channels are complex64 (entries,) as the radio measures them, and of about unit norm."""

    state: Array
    channel: Array
    #: A slower average, which starts from a channel with no noise.
    filter: Array
    #: The direct path, when the position was last solved for.
    template: Array


class Followed(NamedTuple):
    """A row for each frame before the first in which the tag was lost."""

    bit_logits: Array
    #: The amplitude, the running channel's variance, and its phase step from the template over antennas and pilots.
    measures: Array


def entry_indices(scene: Scene) -> Array:
    """Each entry's antenna and pilot, counted from the middle: (2, entries)."""
    return np.stack(np.meshgrid(centred(scene.antennas), centred_pilots(scene), indexing="ij")).reshape(2, -1)


def shifts(indices: Array, earlier: Array, later: Array) -> tuple[Array, Array]:
    """The small phase steps by which one channel leads another, and the information about them at unit noise."""
    power, products = np.abs(earlier.astype(complex)) ** 2, earlier.conj() * later.astype(complex)
    spread = np.maximum(indices**2 @ power - (indices @ power) ** 2 / power.sum(), 1e-30)
    common = products.sum()
    return (indices @ products * common.conj()).imag / max(abs(common) ** 2, 1e-30) * power.sum() / spread, 2 * spread


class ReferenceFollow:
    def __init__(self, scene: Scene, suppress: Callable[[Array], tuple[Array, Room]] | None) -> None:
        self._indices, self._suppress, self._fit = (
            entry_indices(scene),
            suppress,
            SymbolFit(scene.symbols, bool(suppress)),
        )

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """Each of `frames` is a C-contiguous complex64 batch. `track` is brought up to date."""
        rows = []
        for frame in (frame for batch in frames for frame in batch):
            try:
                row = self._follow(track, self._suppress(frame[None])[0][0] if self._suppress else frame)
            except FrameError:
                break
            if row is None:
                break
            rows.append(row)
        return Followed(*(np.array([row[column] for row in rows], np.float32) for column in range(2)))

    def _follow(self, track: Track, frame: Array) -> tuple[Array, Array] | None:
        frame, suppressed = frame.reshape(len(frame), -1).astype(complex), bool(self._suppress)
        (count, entries), (amplitude, offset, memory, variance, *lag, patience) = frame.shape, track.state
        norm, energy = np.linalg.norm(track.filter), np.vdot(frame, frame).real
        if not 1e-25 < energy < 1e30:
            return None
        matched = frame @ track.filter.conj() / norm
        noise = max(energy - np.vdot(matched, matched).real, TUNING.least_noise * energy)
        matched /= (noise_rms := math.sqrt(noise / ((count - suppressed) * (entries - 1))))
        fit, usual = self._fit.from_offset(matched, offset), stabilised(amplitude)
        changed = abs(stabilised(fit.amplitude) - usual) > 4.5 / math.sqrt(2 * count) + 0.3 * usual
        if changed or fit.log_evidence < math.log(TUNING.detection_factor) or is_odd(fit, matched, suppressed):
            return None

        weight = np.vdot(fit.waveform, fit.waveform).real
        fresh = fit.waveform.conj() @ frame / (weight * fit.amplitude * noise_rms)
        fresh *= math.copysign(1, np.vdot(track.channel, fresh).real)  # the signs are known only up to one
        own_variance = 1 / (weight * fit.amplitude**2)
        shift, information = shifts(self._indices, track.filter, fresh)
        score = shift * np.sqrt(information / norm**2 / (own_variance + variance))
        # Long enough to bring each entry of the channel 16 dB above its noise, and no longer.
        longest = min(max(20 * own_variance * entries, 1), 128)
        if score @ score > 40 and longest > 2:
            return None

        trend = lag + (score - lag) / 8
        memory = max(memory / 2, 1) if trend @ trend > 1.6 else min(memory + 1, longest)
        track.channel += (fresh - track.channel) / memory
        track.filter += (fresh - track.filter) / (patience * min(memory + 4, longest))
        variance = (1 - 1 / memory) ** 2 * variance + own_variance / memory**2
        offset += (fit.offset - offset) / 8
        track.state[:] = amplitude + (fit.amplitude - amplitude) / 8, offset, memory, variance, *trend, patience
        measures = [fit.amplitude, variance, *shifts(self._indices, track.template, track.channel)[0]]
        return bit_logits(fit.signs[1:] * fit.signs[:-1]), np.array(measures)

    def close(self) -> None:
        """Nothing is held."""
