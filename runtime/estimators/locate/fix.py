"""What locating gives, and what a locator does."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.paths import energy_of, without
from runtime.estimators.separate.tags import TagChannel, lone_peak
from runtime.estimators.tuning import TUNING
from runtime.scene import Scene

#: A tag that could be anywhere is spread over this many points each way.
_POINTS_ACROSS = 12


class Fix(NamedTuple):
    x: float
    y: float
    radius95: float
    #: The share of the tag's energy that the model behind the position explains.
    fit: float
    #: Whether the fit is poor beyond doubt.
    poor: bool = False
    #: Whether the channel is one path from the region, and nothing else.
    one_path: bool = False
    #: Whether the tag seems to be outside the region. If not, the position is in it.
    outside: bool = False
    #: For a tag over noise alone, given where it could be. A level that fits the path loss there adds to it.
    log_evidence: float = -math.inf

    @property
    def position(self) -> Array:
        return np.array([self.x, self.y])


#: For a scene that cannot give a position.
NO_POSITION = Fix(math.nan, math.nan, math.nan, math.nan)


class Locator(Protocol):
    #: Whether a position comes from the direct path, so that it moves as that path does.
    geometric: bool

    def __call__(self, tags: list[TagChannel]) -> list[Fix]: ...

    def close(self) -> None: ...


def sure_channel(channel: Array, nulls: Array, unknowns: int) -> TagChannel:
    """What a locator takes, for a channel (entries,) with unit noise that is known to be a tag's.

    The level is left out, since how deeply that tag switches is not known.
    """
    peak = lone_peak(max(energy_of(channel) - len(channel), TUNING.sure_evidence), 0.0, np.full(unknowns, np.nan))
    return TagChannel(without(channel, nulls), nulls.astype(np.complex64), peak)


def covering_radius(points: Array, mass: Array, centre: Array) -> float:
    """The least radius about `centre` that holds the stated coverage of the mass on points (count, 2)."""
    distances = np.hypot(*(points - centre).T)
    nearest_first = distances.argsort()
    last_needed = np.searchsorted(mass[nearest_first].cumsum(), TUNING.coverage * mass.sum())
    return float(distances[nearest_first[last_needed]])


def anywhere(scene: Scene) -> Array:
    """Points (count, 2) that stand for anywhere in the region."""
    probes = scene.probe_points(_POINTS_ACROSS)
    is_admitted = scene.admits(probes)
    return probes[is_admitted] if is_admitted.any() else probes


def nowhere(scene: Scene) -> Fix:
    """What is known of a tag that was not placed: it is somewhere in the region."""
    points = anywhere(scene)
    centre = points.mean(axis=0)
    return Fix(centre[0], centre[1], covering_radius(points, np.ones(len(points)), centre), fit=0.0)
