"""The likelihood polish in NumPy: the network proposes, and the exact likelihood refines.

It fits one plane wave, and says whether the frame holds more, which `runtime.estimators.resolve` then takes up.
This is the reference for the C form, and runs where that was not compiled.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from runtime.common.arrays import Array, join_rows
from runtime.common.blas import one_blas_thread
from runtime.common.stages import Conditioning, Room
from runtime.estimators.leftover import LeftoverTest
from runtime.estimators.likelihood import ModeSearch, fitted_away
from runtime.estimators.posterior import Quadrature, covering_radius, timing_deviation
from runtime.estimators.symbols import bit_logits
from runtime.estimators.tuning import TUNING
from runtime.frontend.reference import frame_level
from runtime.scene import Scene
from runtime.scene.lattice import Lattice


class Polished(NamedTuple):
    position: Array  # (groups, 2)
    bit_logits: Array  # (frames, symbols - 1)
    snr_db: Array  # (groups,)
    log_bayes_factor: Array  # (groups,) for a tag over noise alone
    radius95: Array  # (groups,)
    fit: Any = None  # (groups,) the share of the tag's energy that the path explains
    more: Any = None  # (groups,) 1 where there is more to the frames than one path of one tag, and otherwise 0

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

    def whole_lattice_order(self) -> Array:
        """Every site of the whole lattice, as it numbers them: these sites in their order, and then the rest."""
        searched = self.window.full_index[self.sites]
        return np.concatenate([searched, np.setdiff1d(np.arange(math.prod(self.window.full_shape)), searched)])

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
    by_delay = (scene.normalised_delay(probe)[:, None] - delays) * scene.pilot_span
    return np.bincount(np.hypot(by_sine, by_delay).argmin(axis=1), minlength=len(sines)) / len(probe)


class ReferencePolish:
    def __init__(self, lattice: Lattice, conditioning: Conditioning) -> None:
        self._scene, self._correction = lattice.scene, conditioning.correction
        self._area = area = SearchArea(lattice)
        self._search = ModeSearch(lattice.scene, conditioning.suppressed)
        self._leftover = LeftoverTest(area.window, area.sites, conditioning.suppressed)
        self._quadrature = Quadrature(lattice.scene, conditioning.gain_known)

    @one_blas_thread()
    def __call__(
        self, frames: Array, proposals: Array | None, group: int = 1, room: Room | None = None, scans: None = None
    ) -> Polished:
        """Each `group` consecutive frames share a tag and a row of `proposals`, a posterior over the valid sites."""
        parts = []
        for index, first in enumerate(range(0, len(frames), group)):
            rows, proposal = slice(first, first + group), None if proposals is None else proposals[index]
            parts.append(self._polish(frames[rows], proposal, room and room.rows(rows)))
        position, logits, *rest = (np.array(column, np.float32) for column in zip(*parts, strict=True))
        return Polished(position, logits.reshape(len(frames), -1), *rest)

    def _seeds(self, strength: Array, proposal: Array | None) -> list[tuple[float, float]]:
        area = self._area
        sites = [] if proposal is None else area.peaks(proposal, TUNING.proposed_seeds, [])
        sites = area.peaks(strength, TUNING.scanned_seeds, sites)
        return [(area.window.spatial_sine[site], area.window.delay[site]) for site in sites]

    def _polish(self, frames: Array, proposal: Array | None, room: Room | None) -> tuple[Array | float, ...]:
        scene, area, count = self._scene, self._area, len(frames)
        frames = frames * self._correction
        levels = frame_level(frames)
        level = max(math.sqrt(np.mean(levels**2)), 1e-37)
        frames = (frames.astype(complex) / level).astype(np.complex64)
        energies = np.maximum((levels / level) ** 2, 1e-12) * math.prod(scene.frame_shape)
        removed = np.zeros((count, 2, scene.antennas * scene.pilots), complex)
        if room:
            removed[:] = [fitted_away(scene, static * self._correction) for static in room.static]

        projected = area.window.project(frames)[:, area.sites]
        site_energies = np.sum(np.abs(projected) ** 2, axis=2)
        # Energy, plus the part of it that lies along one axis of the complex plane, as BPSK does.
        strength = (site_energies + np.abs(np.sum(projected**2, axis=2))).sum(axis=0)
        frames = frames.reshape(count, scene.symbols, -1)
        modes = self._search(frames, energies, self._seeds(strength, proposal), removed)
        match = self._search.filters(modes[0])[:, 0]
        tests = zip(frames, site_energies, removed, [match] * count, modes[0].fits, strict=True)
        explained, unexplained, blur, more = np.array([self._leftover(*each) for each in tests]).T

        timing = np.array([0, timing_deviation(scene, room.mismatch) if room else 0])
        nodes = [
            self._quadrature(mode, count, level, np.diag(mode.deviations(scene) ** 2 * blur.max() + timing**2))
            for mode in modes
        ]
        positions, logs = map(np.array, zip(*nodes, strict=True))
        log_factor = float(np.logaddexp.reduce(logs, axis=None))
        # A path that no place in the region can give leaves far less evidence than its own.
        misplaced = log_factor < modes[0].log_evidence + np.log(modes[0].deviations(scene)).sum() - 9
        more = more.any() or (misplaced and modes[0].log_evidence > TUNING.sure_evidence)
        total = np.logaddexp(log_factor, math.log(TUNING.unseen_evidence))
        weights, unseen = np.exp(logs - total), math.exp(math.log(TUNING.unseen_evidence) - total)
        shares = weights.sum(axis=1)

        points = np.concatenate([positions.reshape(-1, 2), area.valid_positions])
        mass = np.concatenate([weights.ravel(), unseen * (area.prior if proposal is None else proposal)])
        position = mass @ points / mass.sum()
        signs = np.array([mode.signs for mode in modes])
        logits = bit_logits(np.tensordot(shares, signs[..., 1:] * signs[..., :-1], axes=1))
        snr_db = 10 * math.log10(modes[shares.argmax()].amplitude ** 2 / (scene.antennas * scene.pilots))
        fit = 1 - unexplained.sum() / max(explained.sum() + unexplained.sum(), 1e-30)
        return position, logits, snr_db, log_factor, covering_radius(points, mass, position), fit, float(more)

    def close(self) -> None:
        """Nothing is held."""
