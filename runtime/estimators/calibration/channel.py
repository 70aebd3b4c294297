"""Measure a place from a tag's channel that is already known, as the channel of its messages is.

That channel is y = P H + noise, with H as in `place.py`, where P projects out some known directions: its nulls. They
may hold much of the tag, so the direct path is fitted through P. For each delay, the antennas' gains and each place's
own gain are fitted by alternating least squares, and only the delay is searched. That is variable projection.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.calibration.place import Place, best_delay, check_little_lost, ideal_shape, radio_response
from runtime.estimators.paths import energy_of, without
from runtime.scene import Scene

#: The ridge of the least squares, as a share of an antenna's energy. It bounds a gain that the nulls hide altogether.
_RIDGE = 1e-4
#: The rounds of alternating least squares.
_ROUNDS = 8
#: The nulls may hide at most this share of what one place says of the antennas, for that share to be put back.
_MOST_LOST = 0.95


class KnownChannel(NamedTuple):
    """A tag's channel at one place."""

    #: (antennas, pilots) y, scaled so that the noise in each entry is 1.
    channel: Array
    #: (count, entries) the orthonormal directions that have been taken out of it.
    nulls: Array
    #: (antennas, pilots) the room's static response, on the same timing. It is None without suppression.
    static: Array | None


class DirectFit(NamedTuple):
    """The one radio through which the direct paths of some places best explain their channels."""

    delay: float
    #: (antennas,) the antennas' gains, with unit norm.
    antennas: Array
    #: (places,) each direct path's complex gain, where its channel has unit energy.
    gains: Array
    #: The mean share of a channel's energy that its direct path explains.
    share: float
    #: (antennas, antennas) the matrix of the normal equations for the antennas' gains.
    normal: Array


class DirectPaths:
    """Fits direct paths alone to the channels of tags at known positions. The places all count alike."""

    def __init__(self, known: Sequence[KnownChannel], positions: Sequence[Array], scene: Scene) -> None:
        self._known = known
        self._scene = scene
        #: (places, antennas, pilots) the free-space channels, with about unit energy on each antenna.
        self._ideals = np.array([ideal_shape(scene, position) for position in positions]) / math.sqrt(scene.pilots)
        #: (places, antennas) that energy.
        self._energies = np.sum(np.abs(self._ideals) ** 2, axis=2)
        channels = np.array([each.channel / np.linalg.norm(each.channel) for each in known])
        #: (places, antennas, pilots) the channels at unit energy, with their free-space phases undone.
        self._undone = channels * self._ideals.conj()
        #: For each place, (count, antennas, pilots): the same of its nulls.
        self._undone_nulls = [
            each.nulls.reshape(-1, *ideal.shape) * ideal.conj() for each, ideal in zip(known, self._ideals, strict=True)
        ]

    def _fit_at(self, delay: float) -> DirectFit:
        advance = self._scene.pilot_response(np.array(delay)).conj()
        matched = self._undone @ advance  # (places, antennas)
        normals = []
        for energies, nulls in zip(self._energies, self._undone_nulls, strict=True):
            hidden = nulls @ advance  # (count, antennas)
            normals.append(np.diag((1 + _RIDGE) * energies) - hidden.T @ hidden.conj())
        each_normal = np.array(normals)

        def gains_for(antennas: Array) -> Array:
            return (matched @ antennas.conj()) / (each_normal @ antennas @ antennas.conj()).real

        antennas = np.linalg.svd(matched, full_matrices=False)[2][0]  # the fit if there were no nulls
        for _ in range(_ROUNDS):
            gains = gains_for(antennas)
            weights = np.abs(gains) ** 2
            normal = np.tensordot(weights / weights.sum(), each_normal, axes=1)
            antennas = np.linalg.solve(normal, gains.conj() @ matched)
            antennas /= np.linalg.norm(antennas)
        gains = gains_for(antennas)
        share = float(np.mean(gains.conj() * (matched @ antennas.conj())).real)
        return DirectFit(math.remainder(delay, 1), antennas, gains, share, normal)

    def fit(self) -> DirectFit:
        """The fit at the delay that explains most."""
        return self._fit_at(best_delay(lambda delay: -self._fit_at(delay).share, self._scene))

    def filled(self, fit: DirectFit) -> list[Array]:
        """Each channel (antennas, pilots), with what its nulls took put back from its fitted direct path."""
        response = radio_response(self._scene, fit.antennas, fit.delay)
        channels = []
        for known, ideal, gain in zip(self._known, self._ideals, fit.gains, strict=True):
            path = (gain * np.linalg.norm(known.channel) * response * ideal).ravel()
            taken = path - without(path, known.nulls)
            channels.append(known.channel + taken.reshape(response.shape))
        return channels


class ChannelObservation:
    """The `Observation` of a known channel. The level of its place means nothing."""

    def __init__(self, known: KnownChannel, position: Array, scene: Scene) -> None:
        self._paths = DirectPaths([known], [position], scene)
        self._fit = self._paths.fit()
        direct_energy = self._fit.share * energy_of(known.channel)
        self.static = known.static
        self.place = Place(
            position=position,
            channel=known.channel,
            noise_rms=1.0,
            nulls=known.nulls,
            antennas=self._fit.antennas,
            delay=self._fit.delay,
            phase_error=math.sqrt(scene.antennas / (2 * direct_energy)),
        )

    def restored(self) -> Place:
        """The place, with its channel filled in along the nulls from the fitted direct path."""
        noise_gain = float(np.mean(1 / np.linalg.eigvalsh(self._fit.normal)))
        check_little_lost(1 - 1 / noise_gain, _MOST_LOST)
        (channel,) = self._paths.filled(self._fit)
        return self.place._replace(channel=channel)
