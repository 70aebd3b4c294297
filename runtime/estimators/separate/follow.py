"""Following a tag from frame to frame, with its running channel as the matched filter. This is the C form's reference.

One pass over a frame gives its symbols. A second sums the frame with their signs, which measures the channel afresh,
and that is averaged into the running channel. The running channel's shift from a template moves the position.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.paths import energy_of
from runtime.estimators.separate.symbols import Constellation, SymbolFit, Symbols, agreement, stabilised
from runtime.estimators.suppress import Suppressor
from runtime.estimators.tuning import DETECTED, TUNING
from runtime.frontend.checks import FrameError
from runtime.scene import Scene

#: The tag's usual amplitude and carrier offset; how many frames the running channel averages; the noise power in each
#: of its entries; how far it has been lagging along each slope; and how many times as long the filter averages.
STATE = np.dtype(
    [("amplitude", "f8"), ("cfo", "f8"), ("memory", "f8"), ("variance", "f8"), ("lag", "2f8"), ("slowness", "f8")]
)


@dataclass
class Track:
    """Channels are complex64 (entries,) as the radio measures them, and of about unit norm."""

    #: One `STATE`.
    state: Array
    channel: Array
    #: A slower average, which starts from a channel with no noise.
    filter: Array
    #: The channel when the position was last solved for.
    template: Array
    #: (2, entries): two uncorrelated ways in which the channel's phases turn as the tag moves.
    slopes: Array

    def shift(self) -> Array:
        """How far the running channel leads the template along each slope."""
        return shifts(self.slopes, self.template, self.channel)[0]


class Followed(NamedTuple):
    """A row for each frame before the first in which the tag was lost."""

    #: The posterior mean of each product of neighbouring signs.
    agreement: Array
    #: As `Symbols.points`.
    points: Array
    #: The amplitude, the running channel's variance, and its shift from the template along each slope.
    measures: Array
    #: As `StaticChannel.mismatch`, or zeros.
    mismatch: Array


class Follower(Protocol):
    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """Each of `frames` is a C-contiguous complex64 batch. `track` is brought up to date."""

    def close(self) -> None: ...


def shifts(slopes: Array, earlier: Array, later: Array) -> tuple[Array, Array]:
    """How far one channel leads another along each slope, and the information about that at unit noise."""
    power, products = np.abs(earlier.astype(complex)) ** 2, earlier.conj() * later.astype(complex)
    spread = np.maximum(slopes**2 @ power - (slopes @ power) ** 2 / power.sum(), 1e-30)
    common = products.sum()
    return (slopes @ products * common.conj()).imag / max(abs(common) ** 2, 1e-30) * power.sum() / spread, 2 * spread


def _update(track: Track, fresh: Array, fit: Symbols, variance: float) -> bool:
    """Averages a fresh channel, whose noise is `variance`, into the track, unless it has jumped."""
    state = track.state
    shift, information = shifts(track.slopes, track.filter, fresh)
    score = shift * np.sqrt(information / (energy_of(track.filter) * (variance + state["variance"])))
    longest = min(max(TUNING.track_snr * variance * len(fresh), 1), TUNING.track_frames)
    if score @ score > TUNING.track_surprise and longest > 2:
        return False
    state["lag"] += (score - state["lag"]) / TUNING.track_inertia
    lagging = state["lag"] @ state["lag"] > TUNING.track_lag
    state["memory"] = memory = max(state["memory"] / 2, 1) if lagging else min(state["memory"] + 1, longest)
    fresh = fresh * math.copysign(1, np.vdot(track.channel, fresh).real)  # the signs are known only up to one
    track.channel += (fresh - track.channel) / memory
    track.filter += (fresh - track.filter) / (state["slowness"] * min(memory + 4, longest))
    state["variance"] = (1 - 1 / memory) ** 2 * state["variance"] + variance / memory**2
    state["amplitude"] += (fit.amplitude - state["amplitude"]) / TUNING.track_inertia
    state["cfo"] += (fit.cfo - state["cfo"]) / TUNING.track_inertia
    return True


class ReferenceFollow:
    def __init__(self, scene: Scene, suppress: Suppressor | None) -> None:
        self._suppress, self._fit = suppress, SymbolFit(scene.symbols, mean_removed=bool(suppress))

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        rows = []
        for frame in (frame for batch in frames for frame in batch):
            try:
                (frame,), room = self._suppress(frame[None]) if self._suppress else ((frame,), None)
            except FrameError:
                break
            if not (row := self._follow(track, frame)):
                break
            rows.append((*row, room.mismatch[0] if room else 0.0))
        return Followed(*(np.array([row[column] for row in rows]) for column in range(len(Followed._fields))))

    def _follow(self, track: Track, frame: Array) -> tuple[Array, Array, Array] | None:
        frame = frame.reshape(len(frame), -1).astype(complex)
        (count, entries), energy = frame.shape, energy_of(frame)
        if not 1e-25 < energy < 1e30:
            return None
        matched = frame @ track.filter.conj() / np.linalg.norm(track.filter)
        left = max(energy - energy_of(matched), TUNING.least_noise * energy)
        matched /= (noise_rms := math.sqrt(left / ((count - bool(self._suppress)) * (entries - 1))))
        fit, usual = self._fit.from_cfo(matched, float(track.state["cfo"])), stabilised(track.state["amplitude"])
        allowed = TUNING.deviations / math.sqrt(2 * count) + TUNING.amplitude_share * usual
        if fit.log_evidence < DETECTED or abs(stabilised(fit.amplitude) - usual) > allowed:
            return None
        if fit.constellation(matched) != Constellation.TWO_POINTS:
            return None

        weight = energy_of(fit.waveform)
        fresh = fit.waveform.conj() @ frame / (weight * fit.amplitude * noise_rms)
        if not _update(track, fresh, fit, 1 / (weight * fit.amplitude**2)):
            return None
        measures = np.array([fit.amplitude, track.state["variance"], *track.shift()])
        return agreement(fit.signs), fit.points(matched), measures

    def close(self) -> None:
        """Nothing is held."""
