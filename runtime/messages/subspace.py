"""The few directions in which a window is searched, out of all the entries of an estimate."""

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.estimators.paths import without
from runtime.estimators.separate.nulls import orthonormal
from runtime.messages.run import Steady

#: Beams are chosen from this many with most energy, and are no more alike than this.
_BEAMS_TRIED, _ALIKE_BEAMS = 96, 0.7
#: A direction with this many times the median one's power is strong. Up to this share of the directions may be such.
_STRONG, _STRONG_SHARE = 4.0, 0.25


def _strongest_beams(beams: Beams, energies: Array, count: int) -> Array:
    rows = np.argsort(-energies)[:_BEAMS_TRIED]
    alike, free = beams.likenesses(rows) > _ALIKE_BEAMS, np.ones(len(rows), bool)
    chosen: list[int] = []
    while len(chosen) < count and free.any():
        chosen.append(int(free.argmax()))
        free &= ~alike[chosen[-1]]
    return beams.filters(rows[chosen]).conj()


def subspace(beams: Beams, samples: Array, energies: Array, run: Steady, count: int) -> tuple[Array, Array]:
    """Up to `count` orthonormal channels for samples (samples, entries), and the samples' outputs on them.

    They span the region's beams with most of `energies`. Something strong would fill them all with its side lobes, so
    its own channel is taken instead, and the beams are chosen by what it leaves. A tag beside the antennas has the
    static response's own channel, so that is taken too, unless suppression has removed it.
    """
    nulls, static = run.nulls, np.zeros((0, samples.shape[1])) if run.static is None or count < 2 else run.static[None]
    if samples.shape[1] <= count:
        basis = orthonormal(without(np.eye(samples.shape[1], dtype=np.complex64), nulls))
        return basis, samples @ basis.conj().T
    basis = orthonormal(without(np.vstack([static, _strongest_beams(beams, energies, count - len(static))]), nulls))
    outputs = samples @ basis.conj().T
    powers, directions = np.linalg.eigh(outputs.T @ outputs.conj())
    if not (strong := min(np.sum(powers > _STRONG * np.median(powers)), int(_STRONG_SHARE * count))):
        return basis, outputs
    channels = (outputs @ directions[:, -strong:].conj() / np.sqrt(powers[-strong:])).conj().T @ samples
    region = beams.scanned[: beams.region]
    left = energies - sum(np.abs(beams.spectrum(each).ravel()[region]) ** 2 for each in channels)
    basis = orthonormal(
        without(np.vstack([channels, static, _strongest_beams(beams, left, count - strong - len(static))]), nulls)
    )
    return basis, samples @ basis.conj().T
