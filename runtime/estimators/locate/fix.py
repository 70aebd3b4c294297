"""What locating gives, and what a locator does."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.separate.tags import TagChannel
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


#: For a scene with one antenna, or one pilot.
NO_POSITION = Fix(math.nan, math.nan, math.nan, math.nan)


class Locator(Protocol):
    #: Whether a position comes from the direct path, so that it moves as that path does.
    geometric: bool

    def __call__(self, tags: list[TagChannel]) -> list[Fix]: ...

    def close(self) -> None: ...


def covering_radius(points: Array, mass: Array, centre: Array) -> float:
    """The least radius about `centre` that holds the stated coverage of the mass on points (count, 2)."""
    distance = np.hypot(*(points - centre).T)
    order = distance.argsort()
    return float(distance[order[np.searchsorted(mass[order].cumsum(), TUNING.coverage * mass.sum())]])


def anywhere(scene: Scene) -> Array:
    """Points that stand for anywhere in the region: (points, 2)."""
    probes = scene.probe_points(_POINTS_ACROSS)
    return probes[scene.admits(probes)] if scene.admits(probes).any() else probes


def nowhere(scene: Scene) -> Fix:
    """What is known of a tag that was not placed: it is somewhere in the region."""
    points = anywhere(scene)
    centre = points.mean(axis=0)
    return Fix(centre[0], centre[1], covering_radius(points, np.ones(len(points)), centre), fit=0.0)
