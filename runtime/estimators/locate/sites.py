"""The places that a result's `posterior` is over."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.result import PosteriorLayout
from runtime.scene.lattice import Lattice


@dataclass(frozen=True)
class Sites(PosteriorLayout):
    #: For each site that a tag may be at: its position, and its row of the scan.
    positions: Array
    rows: Array
    #: The lattice of a network's scans.
    lattice: Lattice | None = None

    @classmethod
    def of_network(cls, beams: Beams, lattice: Lattice) -> "Sites":
        return cls(
            lattice.full_shape,
            lattice.valid_full_index,
            lattice.position[lattice.valid],
            beams.rows_of(lattice),
            lattice,
        )

    @classmethod
    def of_grid(cls, beams: Beams) -> "Sites":
        if beams.window and beams.scene.is_flat:
            return cls.of_network(beams, beams.window)
        shape = (len(beams.fronts), len(beams.delays))
        return cls(shape, beams.scanned[beams.site_rows], beams.site_positions, beams.site_rows)

    @cached_property
    def _half_squares(self) -> Array:
        return np.sum(self.positions**2, axis=1) / 2

    def at(self, position: Array) -> Array:
        """For each of (count, 2), a posterior that is one at the nearest site."""
        nearest = (self._half_squares - position @ self.positions.T).argmin(axis=1)
        posterior = np.zeros((len(position), *self.shape), np.float32)
        posterior.reshape(len(position), -1)[np.arange(len(position)), self.cells[nearest]] = 1
        return posterior
