"""The few beams in which a window is searched, out of all the entries of an estimate, and their whitening."""

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.paths import without
from runtime.estimators.separate.nulls import orthonormal
from runtime.messages.run import Steady

#: Beams are chosen from this many with the most energy.
_BEAMS_TRIED = 96
#: No two that are chosen have a higher correlation coefficient than this.
_ALIKE_BEAMS = 0.7
#: A direction is strong if it has this many times the median one's power.
_STRONG = 4.0
#: Up to this share of the beams may be given to strong directions.
_STRONG_SHARE = 0.25
#: Whitening takes no direction to have less than this share of the strongest one's power.
_LEAST_POWER = 1e-8


def _strongest_beams(beams: Beams, energies: Array, count: int) -> Array:
    """(count, entries) the channels of the beams with the most energy, passing over those like one already taken."""
    rows = np.argsort(-energies)[:_BEAMS_TRIED]
    alike = beams.likenesses(rows) > _ALIKE_BEAMS
    is_free = np.ones(len(rows), bool)
    chosen: list[int] = []
    while len(chosen) < count and is_free.any():
        chosen.append(int(is_free.argmax()))
        is_free &= ~alike[chosen[-1]]
    return beams.filters(rows[chosen]).conj()


def subspace(beams: Beams, samples: Array, energies: Array, run: Steady, count: int) -> tuple[Array, Array]:
    """Up to `count` orthonormal channels (beams, entries) for the samples, and the samples' outputs on them.

    They span the region's beams that have most of `energies`. A tag beside the antennas has the static response's own
    channel, so that is taken too, unless suppression has removed it. Something strong would fill all the beams with its
    side lobes. So its own channel is taken in their place, and the other beams are chosen by what it leaves.
    """

    def projected(*channels: Array) -> tuple[Array, Array]:
        basis = orthonormal(without(np.vstack(channels), run.nulls))
        return basis, samples @ basis.conj().T

    entries = samples.shape[1]
    if entries <= count:
        return projected(np.eye(entries, dtype=np.complex64))
    static = np.zeros((0, entries)) if run.static is None or count < 2 else run.static[None]
    basis, outputs = projected(static, _strongest_beams(beams, energies, count - len(static)))

    powers, directions = np.linalg.eigh(outputs.T @ outputs.conj())
    strong = min(np.sum(powers > _STRONG * np.median(powers)), int(_STRONG_SHARE * count))
    if not strong:
        return basis, outputs
    strong_waveforms = outputs @ directions[:, -strong:].conj() / np.sqrt(powers[-strong:])
    strong_channels = strong_waveforms.conj().T @ samples
    region = beams.scanned[: beams.region]
    left = energies - sum(np.abs(beams.spectrum(each).ravel()[region]) ** 2 for each in strong_channels)
    return projected(strong_channels, static, _strongest_beams(beams, left, count - strong - len(static)))


def unwhitened(channel: Array, whitener: Array) -> Array:
    """A channel in the beams, from the same in the whitened beams. It has no part along those that were nulled."""
    # The whitener's columns are orthogonal, so each is undone by its conjugate over its energy.
    return whitener.conj() @ (channel / np.sum(np.abs(whitener) ** 2, axis=0))


def whitener_for(covariance: Array, nulled: Array) -> Array:
    """(beams, fewer) what outputs of this covariance are multiplied by, to give their principal components unit power.

    The channels `nulled` (count, beams) are left out: nothing along them passes. The columns are orthogonal.
    """
    passed = np.eye(len(covariance))
    if len(nulled):
        passed = np.linalg.qr(nulled.T, mode="complete")[0][:, len(nulled) :]
    powers, directions = np.linalg.eigh(passed.conj().T @ covariance @ passed)
    powers = np.maximum(powers, _LEAST_POWER * powers[-1] + 1e-30)
    return ((passed @ directions).conj() / np.sqrt(powers)).astype(np.complex64)
