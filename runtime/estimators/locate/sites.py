"""The sites: the places on the floor that a result's `posterior` is over.

A posterior is a grid of directions by delays. A site is a cell of that grid whose position a tag may be at.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.beams import Beams
from runtime.result import PosteriorLayout
from runtime.scene.lattice import Lattice


@dataclass(frozen=True)
class Sites(PosteriorLayout):
    """Where each site is: in a posterior, which `PosteriorLayout` says, on the floor, and in the scan of the beams."""

    #: (sites, 2): each site's x and y, in metres.
    positions: Array
    #: (sites,): the row of `Beams.scanned` whose matched filter points at each site.
    rows: Array
    #: The lattice of directions and delays that a network scans. None if the sites are not those of a lattice.
    lattice: Lattice | None = None

    @classmethod
    def of_network(cls, beams: Beams, lattice: Lattice) -> "Sites":
        """The valid sites of a network's lattice."""
        return cls(
            shape=lattice.full_shape,
            cells=lattice.valid_full_index,
            positions=lattice.position[lattice.valid],
            rows=beams.rows_of(lattice),
            lattice=lattice,
        )

    @classmethod
    def of_grid(cls, beams: Beams) -> "Sites":
        """The sites without a network: the paper's lattice in a flat scene that has one, or else the beams' own."""
        if beams.window and beams.scene.is_flat:
            return cls.of_network(beams, beams.window)
        return cls(
            shape=(len(beams.fronts), len(beams.delays)),
            cells=beams.scanned[beams.site_rows],
            positions=beams.site_positions,
            rows=beams.site_rows,
        )

    @cached_property
    def _half_squares(self) -> Array:
        """|s|^2 / 2 for each site's position s: (sites,)."""
        return np.sum(self.positions**2, axis=1) / 2

    def at(self, position: Array) -> Array:
        """For each position (count, 2), a posterior that is 1 at the nearest site: (count, directions, delays)."""
        count = len(position)
        # |s - p|^2 / 2 = |s|^2 / 2 - p . s + |p|^2 / 2, and the last term is the same for every site s.
        nearest = (self._half_squares - position @ self.positions.T).argmin(axis=1)
        posterior = np.zeros((count, *self.shape), np.float32)
        flat_view = posterior.reshape(count, -1)
        flat_view[np.arange(count), self.cells[nearest]] = 1
        return posterior
