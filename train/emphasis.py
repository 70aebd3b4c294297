"""What the finishing recipe gives more weight to: the frames and the losses that decide RMSE and BER.

Under the paper's weights, the lattice loss and the weakest frames' bits outweigh everything else. Yet nearly all
the squared error comes from the few tags near the source-receiver line. And for some of those the sites that
are nearest in metres receive none of the signal, so the site that does never becomes a candidate.
"""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.scene.lattice import Lattice
from runtime.simulate import random_positions

#: The share of the lattice target that moves to the valid site with the most signal.
STRONGEST_SHARE = 0.05
_POOL = 32
#: (SNRs in dB, factors) for the paper's scene. A loss counts for more where it is already small.
_FACTORS = {"position": ((-30, -27.5, -24), (5, 12, 25)), "bits": ((-27, -22), (1, 6))}


class Tags(NamedTuple):
    position: Array
    #: Undoes the uneven sampling, so that the expected loss is that of evenly spread tags.
    weight: Array
    #: The place among the valid sites of the one with the most signal.
    loudest: Array

    @property
    def strongest_site(self) -> Array:
        """A plainer name for `loudest`."""
        return self.loudest


def captured_share(lattice: Lattice, position: Array) -> Array:
    """The share of each tag's power that each valid site receives: (tags, valid sites)."""
    scene, (by_sine, by_delay) = lattice.scene, lattice.matched_filters()
    sine = np.abs(scene.antenna_response(scene.spatial_sine(position)) @ by_sine.T) ** 2 / scene.antennas
    delay = np.abs(scene.pilot_response(scene.normalised_delay(position)) @ by_delay.T) ** 2 / scene.pilots
    row, column = np.divmod(lattice.valid, lattice.shape[1])
    return sine[:, row] * delay[:, column]


def hard_tags(lattice: Lattice, rng: np.random.Generator, count: int) -> Tags:
    """A tag is drawn more often the less of its signal the nearest valid site receives."""
    pool = random_positions(lattice.scene, rng, _POOL * count)
    captured = captured_share(lattice, pool)
    nearest = np.linalg.norm(pool[:, None] - lattice.position[lattice.valid], axis=-1).argmin(axis=1)
    odds = 0.1 + (1 - captured[np.arange(len(pool)), nearest]) ** 2
    chosen = rng.choice(len(pool), count, p=odds / odds.sum())
    return Tags(pool[chosen], odds.mean() / odds[chosen], captured[chosen].argmax(axis=1))


def loss_factors(snr_db: Array) -> dict[str, Array]:
    return {name: np.interp(snr_db, *curve) for name, curve in _FACTORS.items()}


def crowded_out(lattice: Lattice, rng: np.random.Generator, candidates: int, pool: int = 60_000) -> Array:
    """Positions (count, 2) whose nearest valid sites, which would fill the candidates, get little of their signal."""
    found = []
    for position in np.array_split(random_positions(lattice.scene, rng, pool), pool // 2000 + 1):
        captured = captured_share(lattice, position)
        distance = np.linalg.norm(position[:, None] - lattice.position[lattice.valid], axis=-1)
        nearest = np.take_along_axis(captured, distance.argsort(axis=1)[:, : candidates // 2 + 1], axis=1)
        found.append(position[nearest.max(axis=1) < 0.5 * captured.max(axis=1)])
    return np.concatenate(found)
