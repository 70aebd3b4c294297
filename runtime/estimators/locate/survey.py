"""From a tag's channel to its position, by a network that was trained on a survey of the site."""

import math
from collections.abc import Callable

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.locate.fix import Fix, nowhere
from runtime.estimators.separate.tags import PEAK_EVIDENCE, Placed, TagChannel
from runtime.estimators.tuning import TUNING
from runtime.models.fingerprint import ExpectedSpectra, Fingerprints, own_radius
from runtime.models.folder import SITE_OUTPUTS, Model

#: The radius starts to grow midway from `usual_fit` to `poor_fit`. It is the region's this far below `poor_fit`.
_FIT_RANGE = 0.1
#: A warning needs the tag's energy to be at least this far above the noise, since a weak tag's fit is itself noisy.
_SURE_ENERGY = 150.0
#: An error in the path's length moves a position by about this many times as much, at 95%.
_RADIUS_PER_METRE = 1.4


class SurveyLocator:
    """`network` goes from fingerprints (batch, size) to `SITE_OUTPUTS`, by name."""

    geometric = False

    def __init__(self, model: Model, network: Callable[[Array], dict[str, Array]], tolerance_m: float = 0.0) -> None:
        assert model.site
        self._tolerance_m = tolerance_m
        self._site, self._scene, self._network = model.site, model.scene, network
        self._fingerprints = Fingerprints(model.scene)
        self._expected = ExpectedSpectra(model.site, model.scene, model.tensors()["expected"])
        self._nowhere = nowhere(model.scene)

    def _fix(self, seen: TagChannel, placed: Placed) -> Fix:
        site, scene, (x, y, radius, fit, energy) = self._site, self._scene, placed
        x, y = min(max(x, scene.region_x[0]), scene.region_x[1]), min(max(y, scene.region_y[0]), scene.region_y[1])
        across_m = seen.direction_error * math.dist((x, y), scene.receiver)
        radio_m = math.hypot(seen.delay_error * scene.unambiguous_path_m, across_m, self._tolerance_m)
        radius = math.hypot(site.radius_scale * radius, _RADIUS_PER_METRE * radio_m)
        anywhere = self._nowhere.radius95 + math.dist((x, y), self._nowhere[:2])
        lost, trusted = site.poor_fit - _FIT_RANGE, (site.usual_fit + site.poor_fit) / 2
        faint = seen.peaks[0, PEAK_EVIDENCE] < TUNING.sure_evidence / 2
        doubt = 1.0 if faint else min(max((trusted - fit) / (trusted - lost), 0), 1)
        poor = fit < site.poor_fit - _FIT_RANGE / 2 and energy > _SURE_ENERGY
        return Fix(x, y, radius + doubt * max(anywhere - radius, 0), fit, poor)

    def place(self, channels: Array) -> list[Placed]:
        """From (count, entries) with unit noise."""
        prints = self._fingerprints
        spectra = prints.spectra(channels.reshape(-1, *self._scene.frame_shape[1:]))
        out = self._network(prints.features(spectra))
        fits = prints.explained(spectra, self._expected(out["position"]))
        columns = out["position"], own_radius(*(out[name] for name in SITE_OUTPUTS)), fits, prints.energies(spectra)
        return list(map(Placed._make, np.column_stack(columns).tolist()))

    def __call__(self, tags: list[TagChannel]) -> list[Fix]:
        channels = [seen.channel for seen in tags if not seen.placed]
        placed = iter(self.place(np.array(channels)) if channels else ())
        return [self._fix(seen, seen.placed or next(placed)) for seen in tags]

    def close(self) -> None:
        """The network belongs to whoever opened it."""
