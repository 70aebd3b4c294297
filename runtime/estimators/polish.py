"""The likelihood polish in NumPy: the network proposes, and the exact likelihood refines.

This is the reference for the C form, and runs where that was not compiled.
"""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array, join_rows
from runtime.common.stages import Conditioning
from runtime.estimators.likelihood import ModeSearch
from runtime.estimators.posterior import Quadrature
from runtime.estimators.tuning import TUNING
from runtime.frontend.reference import frame_level
from runtime.scene import Scene
from runtime.scene.lattice import Lattice

#: Bounds a bit logit at about 12, beyond which float32 signs carry no more information.
_SURE = 1e-5


class Polished(NamedTuple):
    position: Array  # (groups, 2)
    bit_logits: Array  # (frames, symbols - 1)
    snr_db: Array  # (groups,)
    log_bayes_factor: Array  # (groups,) for a tag over noise alone
    radius95: Array  # (groups,)

    @classmethod
    def join(cls, parts: list["Polished"]) -> "Polished":
        return cls(*join_rows(parts))


class SearchArea:
    """The sites that may seed a search: the valid ones, then their neighbours, on the lattice window."""

    def __init__(self, lattice: Lattice) -> None:
        scene = lattice.scene
        self.window = window = Lattice(scene, window=True)
        # The valid sites go in the order of the caller's lattice, which is that of its posterior.
        valid = window.sites_of(lattice.full_index[lattice.valid])
        self.sites = np.concatenate([valid, window.halo(diagonal=True)[len(valid) :]])
        self.valid_positions = window.position[valid]
        self.prior = _area_shares(scene, window.spatial_sine[valid], window.delay[valid])

    def peaks(self, values: Array, count: int, seeds: list[int]) -> list[int]:
        """`seeds`, and up to `count` more: the best sites that are not next to an earlier choice."""
        row, column = np.divmod(self.sites[: len(values)], self.window.shape[1])
        values, chosen = values.astype(float), list(seeds)
        for index in range(len(seeds) + count):
            if index == len(chosen):
                if values.max() == -np.inf:
                    break
                chosen.append(int(self.sites[values.argmax()]))
            near = divmod(chosen[index], self.window.shape[1])
            values[(abs(row - near[0]) <= 1) & (abs(column - near[1]) <= 1)] = -np.inf
        return chosen


def _area_shares(scene: Scene, sines: Array, delays: Array) -> Array:
    """The share of the region that is nearest to each site, in resolution cells."""
    probe = scene.probe_points()
    probe = probe[scene.admits(probe)]
    by_sine = (scene.spatial_sine(probe)[:, None] - sines) * scene.antennas * scene.spacing_wavelengths
    by_delay = (scene.normalised_delay(probe)[:, None] - delays) * scene.pilots
    return np.bincount(np.hypot(by_sine, by_delay).argmin(axis=1), minlength=len(sines)) / len(probe)


class ReferencePolish:
    def __init__(self, lattice: Lattice, conditioning: Conditioning) -> None:
        self._scene, self._correction = lattice.scene, conditioning.correction
        self._area = SearchArea(lattice)
        self._search = ModeSearch(lattice.scene)
        self._quadrature = Quadrature(lattice.scene, conditioning.gain_known)

    def __call__(self, frames: Array, proposals: Array | None, group: int = 1) -> Polished:
        """Each `group` consecutive frames share a tag and a row of `proposals`, a posterior over the valid sites."""
        parts = [
            self._polish(frames[first : first + group], None if proposals is None else proposals[first // group])
            for first in range(0, len(frames), group)
        ]
        position, logits, *rest = (np.array(column, np.float32) for column in zip(*parts, strict=True))
        return Polished(position, logits.reshape(len(frames), -1), *rest)

    def _seeds(self, frames: Array, proposal: Array | None) -> list[tuple[float, float]]:
        area = self._area
        projected = area.window.project(frames)[:, area.sites]
        # Energy, plus the part of it that lies along one axis of the complex plane, as BPSK does.
        strength = (np.sum(np.abs(projected) ** 2, axis=2) + np.abs(np.sum(projected**2, axis=2))).sum(axis=0)
        sites = [] if proposal is None else area.peaks(proposal, TUNING.proposed_seeds, [])
        sites = area.peaks(strength, TUNING.scanned_seeds, sites)
        return [(area.window.spatial_sine[site], area.window.delay[site]) for site in sites]

    def _polish(self, frames: Array, proposal: Array | None) -> tuple[Array, Array, float, float, float]:
        scene, count = self._scene, len(frames)
        frames = frames * self._correction
        levels = frame_level(frames)
        level = max(math.sqrt(np.mean(levels**2)), 1e-30)
        frames = (frames * np.float32(1 / level)).astype(np.complex64)
        energies = np.maximum((levels / level) ** 2, 1e-12) * math.prod(scene.frame_shape)
        modes = self._search(frames.reshape(count, scene.symbols, -1), energies, self._seeds(frames, proposal))

        positions, logs = map(np.array, zip(*(self._quadrature(mode, count, level) for mode in modes), strict=True))
        log_factor = float(np.logaddexp.reduce(logs, axis=None))
        total = np.logaddexp(log_factor, math.log(TUNING.unseen_evidence))
        weights, unseen = np.exp(logs - total), math.exp(math.log(TUNING.unseen_evidence) - total)
        shares = weights.sum(axis=1)

        points = np.concatenate([positions.reshape(-1, 2), self._area.valid_positions])
        mass = np.concatenate([weights.ravel(), unseen * (self._area.prior if proposal is None else proposal)])
        mass /= mass.sum()
        position = mass @ points
        distance = np.linalg.norm(points - position, axis=1)
        order = distance.argsort()
        radius = distance[order[np.searchsorted(mass[order].cumsum(), TUNING.coverage)]]

        signs = np.array([mode.signs for mode in modes])
        same = np.clip(np.tensordot(shares, signs[..., 1:] * signs[..., :-1], axes=1), -1, 1)
        logits = np.log((1 - same + _SURE) / (1 + same + _SURE))
        snr_db = 10 * math.log10(modes[shares.argmax()].amplitude ** 2 / (scene.antennas * scene.pilots))
        return position, logits, snr_db, log_factor, radius

    def close(self) -> None:
        """Nothing is held."""
