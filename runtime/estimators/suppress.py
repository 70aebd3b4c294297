"""Suppression in NumPy: from the frame that a radio measured to the tag and the noise alone.

The radio measures symbol n as X[n] = g[n] d(tau[n]) (S + tag + noise), where S is the static response of the direct
path and the room, g a complex gain, and d the pilots' response to a timing offset. There are three steps:

1. Lock. g and tau are fitted and undone (`lock.py`), which leaves one unknown gain and delay for the whole frame.
2. Subtract. The mean of the locked symbols is S, and is taken away.
3. Restore. That last gain and delay are found by matching S to an anchor, which is a static response that is known: the
   direct path, or a calibration's. The tag's own delay and level, which locate it, then have their true values.

This is the reference for `suppress.h` and `suppress.cu`, which take the same steps.
"""

import math
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array, row_energies
from runtime.common.blas import one_blas_thread
from runtime.estimators.lock import QUARTER_TURN, Locked, SymbolLock
from runtime.estimators.tuning import TUNING
from runtime.frontend.checks import NOT_FINITE, FrameError
from runtime.frontend.reference import frame_level
from runtime.scene import Scene
from runtime.scene.response import Waves

#: A frame's static share must be this many times the share that noise alone would seem to have.
_OVER_NOISE = 2.5
#: A static share of this much is always enough. For a small frame, the rule above could ask for more than all of it.
_ENOUGH_SHARE = 0.7
#: The floor of the unit anchor's norm on one antenna, which is a divisor, and is zero for a dead antenna.
LEAST_ANTENNA_NORM = 1e-15
#: The floor of any other divisor that may be zero, within float32's range.
_TINY = 1e-30
#: The same, for a divisor in double precision.
_TINY_DOUBLE = 1e-300
#: The cause given for a frame with no static response, with a place for how that showed.
_NO_STATIC = (
    "has no static response to lock to: {}. Suppression needs the direct path or the room in the frame. If they have "
    "been taken out already, leave `suppress` off; if not, check the capture's axis order"
)


class Refusal(IntEnum):
    """Why a frame cannot be suppressed. The C kernel reports the same numbers."""

    #: It holds NaN or infinity.
    NOT_FINITE = 1
    #: Too little of its energy is static.
    NOTHING_IN_COMMON = 2
    #: What its symbols share keeps changing sign, so it is a tag and not a static response.
    ONLY_REVERSES = 3

    def error(self, frame: int) -> FrameError:
        """The error for the frame of this index."""
        causes = {
            Refusal.NOT_FINITE: NOT_FINITE,
            Refusal.NOTHING_IN_COMMON: _NO_STATIC.format("its symbols have almost nothing in common"),
            Refusal.ONLY_REVERSES: _NO_STATIC.format("its strongest part reverses as a tag does"),
        }
        return FrameError(frame, causes[self])


class StaticChannel(NamedTuple):
    """What suppression took out of each frame of a batch. Any part of a tag that looked static has gone with it."""

    #: (batch, antennas, pilots) complex64: the response that does not change, at the anchor's timing and level.
    static: Array
    #: (batch, antennas) bool: the antennas that were given a gain of their own in each symbol.
    own_gains: Array
    #: (batch,) float32: the share of the energy of `static` that the anchor does not explain, from 0 to 1.
    mismatch: Array

    def rows(self, index: slice | Array) -> "StaticChannel":
        """Select some of the batch's frames."""
        return StaticChannel(self.static[index], self.own_gains[index], self.mismatch[index])


class Anchor(NamedTuple):
    """The known static response from which a frame's timing and level are restored."""

    #: (antennas, pilots) complex: as the radio would measure it, before any correction.
    response: Array
    #: Whether it was measured in a calibration, reflections and all. If not, it is the direct path alone.
    measured: bool

    @property
    def rms(self) -> float:
        """The response's RMS over the antennas and pilots."""
        return math.sqrt(np.mean(np.abs(self.response) ** 2))

    @classmethod
    def direct_path(cls, scene: Scene, correction: Array) -> "Anchor":
        """The free-space path from the source, as measured by a radio that `correction` (antennas, pilots) corrects."""
        return cls(Waves(scene).source_channel() / correction, measured=False)


class Suppressor(Protocol):
    """The stage that takes the static response out of frames, in NumPy or in C."""

    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        """Suppress complex64 frames (batch, symbols, antennas, pilots).

        Returns what is left of them, in the same shape, and what was taken out. Raises `FrameError` for a frame that
        cannot be suppressed.
        """

    def close(self) -> None: ...


def _least_share(symbols: int, entries: int) -> float:
    """The least static share that can be told from noise, if each gain is fitted to `entries` values.

    Locking is close to a rank-one fit. In a (symbols, entries) matrix of noise, the best such fit explains a share of
    about (1 / sqrt(entries) + 1 / sqrt(symbols))^2, which is the upper edge of the Marchenko-Pastur law.
    """
    noise_share = (entries**-0.5 + symbols**-0.5) ** 2
    return min(_OVER_NOISE * noise_share, _ENOUGH_SHARE)


def least_shares(scene: Scene) -> tuple[float, float]:
    """The least share of a frame that must be static: with one gain for all the antennas, and if they jumped."""
    symbols, antennas, pilots = scene.frame_shape
    return _least_share(symbols, antennas * pilots), _least_share(symbols, pilots)


def empty_outputs(frames: Array) -> tuple[Array, StaticChannel]:
    """Allocate what a `Suppressor` returns for these frames, for it to fill."""
    count, _, antennas, pilots = frames.shape
    removed = StaticChannel(
        static=np.empty((count, antennas, pilots), np.complex64),
        own_gains=np.zeros((count, antennas), bool),
        mismatch=np.zeros(count, np.float32),
    )
    return np.empty_like(frames), removed


def _only_reverses(gains: Array) -> bool:
    """Whether the symbols' fitted gains (symbols,) are nothing but a tag's reversals, on a carrier that may drift.

    For a tag, the step of phase from one symbol to the next is the carrier's drift plus 0 or pi. The steps then
    disagree, but agree once they are squared, as squaring removes BPSK. For a static response they agree both ways if
    the radio's phase is steady, and neither way if it is random.
    """
    steps = gains[1:] * gains[:-1].conj()
    steps = steps / np.maximum(np.abs(steps), _TINY)
    agreement = abs(steps.mean())
    squared_agreement = abs(np.mean(steps**2))
    reverses = agreement < TUNING.reversal_agreement < squared_agreement
    enough_symbols = len(gains) >= TUNING.reversal_symbols
    return bool(enough_symbols and reverses)


def _antenna_phasors(locked: Locked, correlations: Array) -> Array:
    """The phasors (antennas,) that undo the phase which jumps have left in doubt on each antenna.

    `correlations` (antennas,) are the static response's with the anchor. Each antenna's lead over the strongest one is
    undone in full if it has a gain of its own, to the nearest quarter turn if any antenna jumped, and else not at all.
    """
    strongest = np.abs(correlations).argmax()
    leads = np.angle(correlations * correlations[strongest].conj())
    whole_quarters = np.round(leads / QUARTER_TURN) * QUARTER_TURN if locked.jumped else np.zeros_like(leads)
    return np.exp(-1j * np.where(locked.own_gains, leads, whole_quarters))


class ReferenceSuppress:
    """The `Suppressor` in NumPy, for one scene and one anchor."""

    def __init__(self, scene: Scene, anchor: Anchor) -> None:
        self._scene = scene
        self._anchor = anchor
        self._lock = SymbolLock(scene)

    @one_blas_thread()
    def __call__(self, frames: Array) -> tuple[Array, StaticChannel]:
        """Suppress frames (batch, symbols, antennas, pilots). Returns what is left of them, and what was taken out."""
        suppressed, removed = empty_outputs(frames)
        for index, frame in enumerate(frames):
            locked, _ = self.lock(frame, index)
            factor, matched_share = self._match_anchor(locked)
            suppressed[index] = (locked.symbols - locked.static) * factor
            removed.static[index] = locked.static * factor
            removed.own_gains[index] = locked.own_gains
            removed.mismatch[index] = 1 - matched_share
        return suppressed, removed

    def lock(self, frame: Array, index: int) -> tuple[Locked, float]:
        """Bring one frame to unit RMS and lock its symbols. Returns the locked frame, and the RMS that it had.

        Raises `FrameError`, with `index` as the frame's number, if it is not finite or has no static response.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            level = float(frame_level(frame))
        if not math.isfinite(level):
            raise Refusal.NOT_FINITE.error(index)
        unit_frame = (frame.astype(complex) / max(level, _TINY_DOUBLE)).astype(np.complex64)
        locked = self._lock(unit_frame)
        if not locked.jumped and _only_reverses(locked.gains):
            raise Refusal.ONLY_REVERSES.error(index)
        least_if_steady, least_if_jumped = least_shares(self._scene)
        least_share = least_if_jumped if locked.jumped else least_if_steady
        if locked.share < least_share:
            raise Refusal.NOTHING_IN_COMMON.error(index)
        return locked, level

    def _match_anchor(self, locked: Locked) -> tuple[Array, float]:
        """Fit the delay, phases and level that lay a frame's static response on the anchor.

        Returns the factor (antennas, pilots) that applies them, and the share of the static response's energy that the
        anchor explains, from 0 to 1.
        """
        unit_anchor = self._anchor.response / self._anchor.rms
        entries = unit_anchor.size
        antenna_norms = np.maximum(np.sqrt(row_energies(unit_anchor)), LEAST_ANTENNA_NORM)
        products = locked.static * unit_anchor.conj()

        # All the antennas share one delay, whatever their phases.
        normalised_products = products / antenna_norms[:, None]
        delay = self._lock.delays(normalised_products[None])[0]
        advance = self._lock.advance(delay)
        correlations = products @ advance  # (antennas,)

        phasors = _antenna_phasors(locked, correlations)
        total_correlation = correlations @ phasors
        level = self._anchor.rms * entries / max(np.abs(correlations).sum(), _TINY)
        gain = level * np.exp(-1j * np.angle(total_correlation))
        factor = gain * np.outer(phasors, advance)

        if self._anchor.measured:
            matched_energy = abs(total_correlation) ** 2 / entries
        else:
            # With no calibration the antennas' phases are unknown, so each antenna is matched on its own.
            matched_energy = np.sum(np.abs(correlations / antenna_norms) ** 2)
        # The mean of the symbols still holds some noise, which no anchor could explain. It is not counted as mismatch.
        noise_over_static = (1 / locked.share - 1) / self._scene.symbols
        matched_share = matched_energy * (1 + noise_over_static) / row_energies(locked.static).sum()
        return factor, min(float(matched_share), 1.0)

    def close(self) -> None:
        """Do nothing, since this suppressor holds no resources."""
