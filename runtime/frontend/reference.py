"""The front end in NumPy. The CPU and CUDA kernels are held equal to it."""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.common.stages import Conditioning
from runtime.models.architecture import NORMALISED_RMS, VARIANCE_FLOOR
from runtime.models.folder import Model
from runtime.models.weights import Weights, gelu

#: Intervals in the evidence table. Knots are even in sqrt(|r|), since most sites hold only noise.
INTERVALS = 511
#: A frame this far above every training frame is turned down to there, which keeps float32 finite.
HEADROOM_DB = 25.0


class Evidence(NamedTuple):
    """The network's inputs, and each frame's level."""

    statistics: Array  # (batch, sites, 48)
    projections: Array  # (batch, valid sites, symbols, (re, im))
    level: Array  # (batch,) RMS after correction; not finite if the frame is not


def rms_limits(model: Model) -> tuple[float, float]:
    """The range that a scaled frame's RMS is brought into. Self-normalising is a range of one value."""
    if model.architecture.self_normalising:
        return NORMALISED_RMS, NORMALISED_RMS
    return 0.0, model.level_range[1] / min(model.scaler.deviation) * 10 ** (HEADROOM_DB / 20)


def frame_level(corrected: Array) -> Array:
    """The RMS of each frame of (..., symbols, antennas, pilots)."""
    power = np.square(corrected.real, dtype=float) + np.square(corrected.imag, dtype=float)
    return np.sqrt(power.mean(axis=(-3, -2, -1)))


class ReferenceFrontEnd:
    def __init__(self, weights: Weights, conditioning: Conditioning) -> None:
        self._model, self._lattice, self._conditioning = weights.model, weights.lattice, conditioning
        self._encoder = weights.mlp("evidence_encoder", 3)

    def __call__(self, frames: Array) -> Evidence:
        with np.errstate(invalid="ignore", over="ignore"):
            corrected = frames * self._conditioning.correction
        level = frame_level(corrected)
        corrected[~np.isfinite(level)] = 0
        statistics, projections = zip(*map(self._evidence, corrected), strict=True)
        return Evidence(np.stack(statistics), np.stack(projections), level)

    def _evidence(self, frame: Array) -> tuple[Array, Array]:
        model = self._model
        parts = (frame.view(np.float32).reshape(*frame.shape, 2) - model.scaler.mean) / model.scaler.deviation
        energy = np.square(parts).sum(axis=(1, 2, 3))
        rms = np.sqrt(max(energy.sum() / frame.size, model.architecture.power_floor))
        factor = np.clip(rms, *rms_limits(model)) / rms
        known = float(self._conditioning.gain_known)
        level = [known * np.log(rms), known] if model.architecture.self_normalising else [np.log(rms * factor)]
        projections = self._lattice.project((factor * parts).astype(np.float32).view(np.complex64)[..., 0])

        top = max(factor * np.sqrt(energy.max()), 1e-12)  # no |r| exceeds the norm of its symbol
        knots = top * np.linspace(0, 1, INTERVALS + 1) ** 2
        inputs = np.column_stack([knots, knots**2, np.tile(level, (len(knots), 1))]).astype(np.float32)
        first, second, third = self._encoder
        table = third(gelu(second(gelu(first(inputs)))))

        place = np.sqrt(np.abs(projections.T) / np.float32(top)) * INTERVALS
        interval = np.minimum(place.astype(np.intp), INTERVALS - 1)
        evidence = np.diff(table, axis=0).take(interval, axis=0)  # (symbols, sites, channels)
        evidence *= (place - interval).astype(np.float32)[..., None]
        evidence += table.take(interval, axis=0)
        mean, variance = evidence.mean(axis=0), evidence.var(axis=0)
        statistics = np.hstack([mean, variance + mean**2, evidence.max(axis=0), np.sqrt(variance + VARIANCE_FLOOR)])
        valid = projections[self._lattice.valid]
        return statistics, np.stack([valid.real, valid.imag], axis=-1)
