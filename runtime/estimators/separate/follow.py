"""Follow a tag from frame to frame, by decision-directed channel tracking.

A frame Y is (symbols, entries), where an entry is one antenna at one pilot, and Y[n] = a w[n] h + noise. The channel h
changes slowly, so its running estimate serves as the matched filter, and no search is needed.

One pass over a frame filters it, and gives the tag's waveform w. A second correlates the frame with w, which measures h
afresh. That goes into an exponential average, whose memory shortens when the tag moves. How the phases of the average
have turned since a template was taken tells how far the tag has moved.

This is the reference for `track.c`, which takes the same steps.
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

#: A track's numbers, as a record that the C code shares. The order of the fields must stay as it is.
STATE = np.dtype(
    [
        # The running mean of the tag's amplitude, over the noise's RMS.
        ("amplitude", "f8"),
        # The running mean of its carrier frequency offset, in radians a symbol.
        ("cfo", "f8"),
        # How many frames the running channel averages.
        ("memory", "f8"),
        # The noise power in each entry of the running channel.
        ("variance", "f8"),
        # (2,): the running mean of how far fresh channels lead the filter along each slope, in standard deviations.
        ("lag", "2f8"),
        # How many times as long the filter averages as the running channel does.
        ("slowness", "f8"),
    ]
)

#: A frame is followed only if its energy is above this, so that float32 can hold its squares.
_LEAST_ENERGY = 1e-25
#: Its energy must also be below this, for the same reason.
_MOST_ENERGY = 1e30
#: A jump loses the track only if it may average more than this many frames. A shorter average catches up by itself.
_SHORT_MEMORY = 2
#: The filter starts with no noise, so it counts as this many more frames than the running channel has averaged.
_FILTER_HEAD_START = 4
#: The floor of a divisor that may be zero.
_TINY = 1e-30


@dataclass
class Track:
    """What is remembered of one tag. Its channels are complex64, as the radio measures them, and of about unit norm."""

    #: One `STATE` record.
    state: Array
    #: (entries,): the running channel, which is an average of those measured in the latest frames.
    channel: Array
    #: (entries,): the matched filter. It is a slower average, which starts from a channel with no noise.
    filter: Array
    #: (entries,): the channel when the position was last solved for.
    template: Array
    #: (2, entries): two uncorrelated ways in which the channel's phases turn as the tag moves, in radians a unit shift.
    slopes: Array

    def shift(self) -> Array:
        """How far the running channel leads the template along each slope: (2,)."""
        shift, _ = shifts(self.slopes, self.template, self.channel)
        return shift


class Followed(NamedTuple):
    """The results of following, with a row for each frame before the first in which the tag was lost."""

    #: (frames, symbols - 1): the posterior mean of each product of neighbouring signs.
    agreement: Array
    #: (frames, symbols) complex: the constellation, with unit noise and with the tag on the real axis.
    points: Array
    #: (frames, 4): the tag's amplitude, the running channel's variance, and the two values of `Track.shift`.
    measures: Array
    #: (frames,): the share of the static response that its anchor does not explain, or zeros without suppression.
    mismatch: Array


class Follower(Protocol):
    """Follows a tag, in NumPy or in C."""

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """Follow a tag until it is lost, and update `track`. Each of `frames` is a C-contiguous complex64 batch."""

    def close(self) -> None:
        """Release whatever is held."""


def shifts(slopes: Array, earlier: Array, later: Array) -> tuple[Array, Array]:
    """How far one channel (entries,) leads another along each of `slopes` (2, entries), whatever their common phase.

    It is a least-squares fit of small phase differences, weighted by each entry's power. Returns the shifts (2,), and
    the Fisher information (2,) about each at unit noise.
    """
    power = np.abs(earlier.astype(complex)) ** 2
    total_power = power.sum()
    # The weighted sum of squares of each slope, about its weighted mean.
    spread = np.maximum(slopes**2 @ power - (slopes @ power) ** 2 / total_power, _TINY)
    products = earlier.conj() * later.astype(complex)
    common = products.sum()  # its angle is the common phase
    phase_moments = (slopes @ products * common.conj()).imag / max(abs(common) ** 2, _TINY)
    return phase_moments * total_power / spread, 2 * spread


def _update(track: Track, fresh: Array, fit: Symbols, variance: float) -> bool:
    """Average a `fresh` channel (entries,), with noise of `variance` in each entry, into the track.

    Returns False, and leaves the track as it was, if the channel has jumped.
    """
    state = track.state
    # The innovation is the fresh channel's shift from the filter, in standard deviations.
    shift, information = shifts(track.slopes, track.filter, fresh)
    innovation = shift * np.sqrt(information / (energy_of(track.filter) * (variance + state["variance"])))
    frames_for_snr = TUNING.track_snr * variance * len(fresh)
    longest_memory = min(max(frames_for_snr, 1), TUNING.track_frames)
    if innovation @ innovation > TUNING.track_surprise and longest_memory > _SHORT_MEMORY:
        return False

    # Innovations that keep to one side show that the tag is moving, and the memory is then halved.
    state["lag"] += (innovation - state["lag"]) / TUNING.track_inertia
    lagging = state["lag"] @ state["lag"] > TUNING.track_lag
    memory = max(state["memory"] / 2, 1) if lagging else min(state["memory"] + 1, longest_memory)
    state["memory"] = memory
    filter_memory = state["slowness"] * min(memory + _FILTER_HEAD_START, longest_memory)

    # BPSK leaves the channel's sign in doubt, so it is given that of the running channel.
    fresh = fresh * math.copysign(1, np.vdot(track.channel, fresh).real)
    track.channel += (fresh - track.channel) / memory
    track.filter += (fresh - track.filter) / filter_memory
    state["variance"] = (1 - 1 / memory) ** 2 * state["variance"] + variance / memory**2
    state["amplitude"] += (fit.amplitude - state["amplitude"]) / TUNING.track_inertia
    state["cfo"] += (fit.cfo - state["cfo"]) / TUNING.track_inertia
    return True


def _is_the_same_tag(track: Track, fit: Symbols, matched: Array) -> bool:
    """Whether a frame's fit is of a detected tag, with about the track's usual amplitude, and is clean BPSK."""
    usual = stabilised(track.state["amplitude"])
    allowed_change = TUNING.deviations / math.sqrt(2 * len(matched)) + TUNING.amplitude_share * usual
    if fit.log_evidence < DETECTED or abs(stabilised(fit.amplitude) - usual) > allowed_change:
        return False
    return fit.constellation(matched) == Constellation.TWO_POINTS


class ReferenceFollow:
    """`Follower` in NumPy. If `suppress` is given, it first takes the static response out of each frame."""

    def __init__(self, scene: Scene, suppress: Suppressor | None) -> None:
        self._suppress = suppress
        self._fit = SymbolFit(scene.symbols, mean_removed=bool(suppress))

    def __call__(self, track: Track, frames: Sequence[Array]) -> Followed:
        """Follow a tag through batches of frames, until it is lost or a frame cannot be suppressed."""
        rows = []
        for frame in (frame for batch in frames for frame in batch):
            mismatch = 0.0
            if self._suppress:
                try:
                    suppressed, room = self._suppress(frame[None])
                except FrameError:
                    break
                frame = suppressed[0]
                mismatch = room.mismatch[0]
            row = self._follow(track, frame)
            if row is None:
                break
            rows.append((*row, mismatch))
        columns = [np.array([row[column] for row in rows]) for column in range(len(Followed._fields))]
        return Followed(*columns)

    def _follow(self, track: Track, frame: Array) -> tuple[Array, Array, Array] | None:
        """One frame's `agreement`, `points` and `measures`, as in `Followed`. None if the tag is lost in it."""
        frame = frame.reshape(len(frame), -1).astype(complex)
        count, entries = frame.shape
        energy = energy_of(frame)
        if not _LEAST_ENERGY < energy < _MOST_ENERGY:
            return None

        # The first pass is the matched filter. The noise is measured in the dimensions that are orthogonal to it.
        matched = frame @ track.filter.conj() / np.linalg.norm(track.filter)
        noise_energy = max(energy - energy_of(matched), TUNING.least_noise * energy)
        free_symbols = count - 1 if self._suppress else count
        noise_rms = math.sqrt(noise_energy / (free_symbols * (entries - 1)))
        matched /= noise_rms
        fit = self._fit.from_cfo(matched, float(track.state["cfo"]))
        if not _is_the_same_tag(track, fit, matched):
            return None

        # The second pass gives the least-squares channel for that waveform, at about unit norm.
        waveform = fit.waveform
        waveform_energy = energy_of(waveform)
        fresh = waveform.conj() @ frame / (waveform_energy * fit.amplitude * noise_rms)
        variance = 1 / (waveform_energy * fit.amplitude**2)
        if not _update(track, fresh, fit, variance):
            return None
        measures = np.array([fit.amplitude, track.state["variance"], *track.shift()])
        return agreement(fit.signs), fit.points(matched), measures

    def close(self) -> None:
        """Nothing is held."""
