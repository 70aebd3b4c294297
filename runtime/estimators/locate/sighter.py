"""From a tag's channel to its sighting.

A reflection is always later than the direct path, and often stronger. So each path in turn, earliest first, takes a
chance of being the direct one that grows with its energy. What is left is the chance that this receiver is blocked.
"""

from functools import cached_property, partial

import numpy as np

from runtime.common.arrays import Array
from runtime.common.blas import one_blas_thread
from runtime.common.sighting import CHANCE, MOST_PATHS, Sighting, Site, View
from runtime.estimators.beams import Beams
from runtime.estimators.locate.geometry import middle_delay
from runtime.estimators.paths import PathFitter, energy_of, without
from runtime.estimators.separate.tags import TagChannel
from runtime.estimators.tuning import TUNING

#: An early path with this share of the strongest one's energy is direct with half of the greatest chance.
_CREDIBLE_SHARE, _GREATEST_CHANCE = 0.06, 0.9
#: No path is known better than this, in resolution cells of length and of direction.
_LEAST_ERRORS = (0.01, 0.005)
#: The shift by unresolved paths, in the same cells, if they hold all the energy.
_SHIFTS = (0.1, 0.05)


def _numbers(values: Array) -> tuple:
    return tuple(np.round(values, 6).tolist())


class Sighter:
    def __init__(self, beams: Beams) -> None:
        self._beams, self._waves, scene = beams, beams.waves, beams.scene
        self._view = View(
            Site(_numbers(scene.source_point), scene.region_x, scene.region_y),
            _numbers(scene.receiver_point),
            tuple(map(_numbers, self._waves.axes)),
            scene.tag_heights,
            scene.tolerance_m,
            scene.unambiguous_path_m * (scene.pilots > 1),
        )

    @cached_property
    def _lobes(self) -> Array:
        """As `Beams.side_lobes`, after the main one."""
        return np.vstack([[*np.zeros(self._waves.rank), 1], self._beams.side_lobes()])

    def __call__(self, seen: TagChannel, has_timing: bool = True) -> Sighting:
        view = self._view if has_timing else self._view._replace(unambiguous_path_m=0.0)
        return Sighting(view, partial(self._paths, seen))

    def _deviations(self, seen: TagChannel, variances: Array, fits: Array) -> Array:
        kinds = np.minimum(np.arange(variances.shape[1]), 1)
        cells, radio = self._waves.cells[: len(kinds)], np.take([seen.delay_error, seen.direction_error], kinds)
        model = np.take(_LEAST_ERRORS, kinds) ** 2 + (1 - fits[:, None]) * np.take(_SHIFTS, kinds) ** 2
        return np.sqrt(variances / seen.certainty**2 + radio**2 + model * cells**2)

    def _by_lobe(self, row: Array, energy: float, fit: float) -> Array:
        """One path's row, shared among the directions that the array confuses with its own."""
        rank, rows = self._waves.rank, np.tile(row, (len(self._lobes), 1))
        rows[:, 2 : 2 + rank] += self._lobes[:, :-1]
        trusted = energy / (1 + (1 - fit + TUNING.model_error) * energy * TUNING.direction_shift)
        beyond = np.maximum(np.abs(rows[:, 2 : 2 + rank]) - self._waves.cells[self._waves.cosines] / 2, 0)
        odds = np.exp(trusted * np.minimum(self._lobes[:, -1] - 1, 0)) * (np.linalg.norm(beyond, axis=1) <= 1)
        rows[:, CHANCE] *= odds / max(odds.sum(), 1)
        return rows

    @one_blas_thread()
    def _paths(self, seen: TagChannel) -> Array:
        scene, width, fitter = self._beams.scene, 1 + self._waves.rank, PathFitter(self._beams)
        if len(seen.channel) < 2:  # one entry tells nothing, and a site's network may have kept the channel on a GPU
            return np.zeros((0, 1 + 2 * width))
        channel = without(seen.channel.astype(complex), seen.nulls)
        paths = fitter.resolve(channel, seen.nulls, fitter.strongest(channel)[0])
        energies, diffuse = paths.energies, max(energy_of(channel - paths.parts.sum(axis=0)) - len(channel), 0)
        fits = energies / max(energies.sum() + diffuse, 1e-30)
        values, deviations = paths.values[:, :width].copy(), self._deviations(seen, paths.variances[:, :width], fits)
        values[:, 0] -= np.round(values[:, 0] - middle_delay(scene))
        rows = np.column_stack([np.zeros(len(values)), values, deviations])
        rows[:, [1, 1 + width]] *= scene.unambiguous_path_m
        order = values[:, 0].argsort() if scene.pilots > 1 else (-energies).argsort()
        claims = _GREATEST_CHANCE / (1 + (_CREDIBLE_SHARE * energies.max() / np.maximum(energies[order], 1e-30)) ** 2)
        rows[order, CHANCE] = claims * np.cumprod([1, *(1 - claims[:-1])])
        rows = np.vstack([self._by_lobe(rows[index], energies[index], fits[index]) for index in order])
        return rows[rows[:, CHANCE] >= TUNING.least_chance][:MOST_PATHS]
