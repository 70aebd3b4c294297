"""GeoFrameNet's front end in NumPy: from frames to the network's inputs. Tests hold the C and CUDA kernels equal to it.

1. Scale. The frame is corrected for the radio, standardised by the training set's mean and deviation, and multiplied by
   a factor that brings its RMS within `rms_limits`.
2. Project. Each symbol X[n] goes through the matched filter of each lattice site g, which is one angle and one delay:
   r[n, g] = v(g)^H X[n] d(g)* / sqrt(antennas * pilots), where v and d are the antennas' and the pilots' responses.
3. Encode. A small MLP, the evidence encoder, maps (|r|, |r|^2, the frame's log RMS) to 12 channels of evidence. Only
   |r| varies within a frame, so the MLP is tabulated once for each frame, and the table is interpolated linearly.
4. Pool. Each channel's mean, second moment, maximum and standard deviation are taken over the symbols.
"""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.models.architecture import NORMALISED_RMS, VARIANCE_FLOOR
from runtime.models.folder import Model
from runtime.models.weights import Weights, gelu

#: Intervals in the evidence table. Knots are evenly spaced in sqrt(|r|), since most sites hold only noise.
INTERVALS = 511
#: A frame more than this far above the strongest training frame is scaled down to there, which keeps float32 finite.
HEADROOM_DB = 25.0
#: The evidence table reaches at least this |r|, so that a scaled frame of zeros causes no division by zero.
_LEAST_TABLE_TOP = 1e-12


class Evidence(NamedTuple):
    """The network's inputs, and each frame's level."""

    #: (batch, sites, 48): the means of the 12 evidence channels, then their second moments, maxima and deviations.
    statistics: Array
    #: (batch, valid sites, symbols, 2): the real and imaginary parts of r, from the scaled frame.
    projections: Array
    #: (batch,): the RMS after correction and before scaling. It is not finite if the frame is not.
    level: Array


def rms_limits(model: Model) -> tuple[float, float]:
    """The least and greatest RMS of a scaled frame. A self-normalising model brings every frame to one RMS."""
    if model.architecture.self_normalising:
        return NORMALISED_RMS, NORMALISED_RMS
    greatest_in_training = model.level_range[1] / min(model.scaler.deviation)
    return 0.0, greatest_in_training * 10 ** (HEADROOM_DB / 20)


def frame_level(corrected: Array) -> Array:
    """The RMS of each frame of (..., symbols, antennas, pilots), in double precision."""
    power = np.square(corrected.real, dtype=float) + np.square(corrected.imag, dtype=float)
    return np.sqrt(power.mean(axis=(-3, -2, -1)))


def _interpolate(table: Array, top: float, projections: Array) -> Array:
    """Look up each |r| of (sites, symbols) in a table that ends at |r| = `top`. Returns (symbols, sites, channels)."""
    place = np.sqrt(np.abs(projections.T) / np.float32(top)) * INTERVALS
    interval = np.minimum(place.astype(np.intp), INTERVALS - 1)
    fraction = (place - interval).astype(np.float32)
    evidence = np.diff(table, axis=0).take(interval, axis=0)
    evidence *= fraction[..., None]
    evidence += table.take(interval, axis=0)
    return evidence


def _pool(evidence: Array) -> Array:
    """The statistics of (symbols, sites, channels) over the symbols: (sites, 4 * channels)."""
    mean = evidence.mean(axis=0)
    variance = evidence.var(axis=0)
    second_moment = variance + mean**2
    deviation = np.sqrt(variance + VARIANCE_FLOOR)
    return np.hstack([mean, second_moment, evidence.max(axis=0), deviation])


class ReferenceFrontEnd:
    """Computes a GeoFrameNet's inputs from frames, for one model and one radio."""

    def __init__(self, weights: Weights, conditioning: Conditioning) -> None:
        self._model = weights.model
        self._lattice = weights.lattice
        self._conditioning = conditioning
        self._encoder = weights.mlp("evidence_encoder", layers=3)

    def __call__(self, frames: Array) -> Evidence:
        """Process complex64 (batch, symbols, antennas, pilots). A frame that is not finite is processed as zeros."""
        with np.errstate(invalid="ignore", over="ignore"):
            corrected = frames * self._conditioning.correction
        level = frame_level(corrected)
        corrected[~np.isfinite(level)] = 0
        per_frame = [self._network_inputs(frame) for frame in corrected]
        statistics, projections = zip(*per_frame, strict=True)
        return Evidence(np.stack(statistics), np.stack(projections), level)

    def _network_inputs(self, frame: Array) -> tuple[Array, Array]:
        """One corrected frame's `statistics` and `projections`, as `Evidence` describes them."""
        scaler = self._model.scaler
        parts = frame.view(np.float32).reshape(*frame.shape, 2)
        standardised = (parts - scaler.mean) / scaler.deviation
        symbol_energies = np.square(standardised).sum(axis=(1, 2, 3))
        power = symbol_energies.sum() / frame.size
        rms = np.sqrt(max(power, self._model.architecture.power_floor))
        factor = np.clip(rms, *rms_limits(self._model)) / rms
        scaled = (factor * standardised).astype(np.float32).view(np.complex64)[..., 0]

        projections = self._lattice.project(scaled)
        # The matched filters have unit norm, so no |r| exceeds the norm of its symbol (Cauchy-Schwarz).
        top = max(factor * np.sqrt(symbol_energies.max()), _LEAST_TABLE_TOP)
        table = self._tabulate(top, self._level_inputs(rms, factor))
        statistics = _pool(_interpolate(table, top, projections))
        valid = projections[self._lattice.valid]
        return statistics, np.stack([valid.real, valid.imag], axis=-1)

    def _level_inputs(self, rms: float, factor: float) -> list[float]:
        """The encoder's inputs that describe the level of a standardised frame, which is scaled by `factor`.

        The paper's model takes the log RMS after scaling. A self-normalising model takes the log RMS before scaling,
        and a flag that says whether the radio's gain is known. If it is not, the level tells nothing, and both are 0.
        """
        if not self._model.architecture.self_normalising:
            return [np.log(rms * factor)]
        if self._conditioning.gain_known:
            return [np.log(rms), 1.0]
        return [0.0, 0.0]

    def _tabulate(self, top: float, level_inputs: list[float]) -> Array:
        """The evidence encoder's output at each knot, from |r| = 0 to `top`: (INTERVALS + 1, channels)."""
        knots = top * np.linspace(0, 1, INTERVALS + 1) ** 2
        level_columns = np.tile(level_inputs, (len(knots), 1))
        inputs = np.column_stack([knots, knots**2, level_columns]).astype(np.float32)
        first, second, third = self._encoder
        hidden = gelu(first(inputs))
        hidden = gelu(second(hidden))
        return third(hidden)
