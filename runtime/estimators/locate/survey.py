"""Locate a tag by fingerprinting: a network that was trained on a survey of the site maps its channel to a position.

The fingerprint comes from the channel's power spectrum over direction and delay. The network gives a position and a 95%
radius. The fit is the share of the tag's energy that lies where the survey had energy at that position. A low fit means
that the channel is not like any that was surveyed, and the radius is then widened towards that of the whole region.
"""

import math
from collections.abc import Callable

import numpy as np

from runtime.common.arrays import Array
from runtime.estimators.locate.fix import Fix, nowhere
from runtime.estimators.separate.tags import PEAK_EVIDENCE, Placed, TagChannel
from runtime.estimators.tuning import TUNING
from runtime.models.fingerprint import ExpectedSpectra, Fingerprints, own_radius
from runtime.models.folder import SITE_OUTPUTS, Model

#: At a fit this far below the site's `poor_fit`, the position says nothing, and the radius covers the whole region.
_FIT_RANGE = 0.1
#: A fit is reported as poor if it is more than this far below the site's `poor_fit`.
_POOR_MARGIN = _FIT_RANGE / 2
#: The tag's energy must also be more than this many times the noise power, since a weak tag's fit is itself noisy.
_SURE_ENERGY = 150.0
#: With a log Bayes factor below this, a tag is too faint for its position to be trusted at all.
_FAINT_EVIDENCE = TUNING.sure_evidence / 2
#: An error in the path's length moves a position by about this many times as much, at 95%.
_RADIUS_PER_METRE = 1.4


class SurveyLocator:
    """Calling it locates tags from their channels.

    `network` maps fingerprints (batch, size) to the arrays named in `SITE_OUTPUTS`. `tolerance_m` is how far the
    scene's stated places may be off, which widens every radius.
    """

    #: Positions do not come from the geometry of a direct path.
    geometric = False

    def __init__(self, model: Model, network: Callable[[Array], dict[str, Array]], tolerance_m: float = 0.0) -> None:
        assert model.site
        self._tolerance_m = tolerance_m
        self._site = model.site
        self._scene = model.scene
        self._network = network
        self._fingerprints = Fingerprints(model.scene)
        self._expected = ExpectedSpectra(model.site, model.scene, model.tensors()["expected"])
        # The fix that is given when nothing is known, whose radius is the region's.
        self._nowhere = nowhere(model.scene)

    def _radius(self, seen: TagChannel, placed: Placed, position: tuple[float, float]) -> float:
        """The 95% radius in metres if the fit is good: the network's and the radio's errors, added in quadrature."""
        along_m = seen.delay_error * self._scene.unambiguous_path_m
        across_m = seen.direction_error * math.dist(position, self._scene.receiver)
        radio_m = math.hypot(along_m, across_m, self._tolerance_m)
        return math.hypot(self._site.radius_scale * placed.radius, _RADIUS_PER_METRE * radio_m)

    def _doubt(self, seen: TagChannel, fit: float) -> float:
        """How far the radius is widened towards the region's, from 0 to 1. It rises linearly as the fit falls."""
        if seen.peaks[0, PEAK_EVIDENCE] < _FAINT_EVIDENCE:
            return 1.0
        trusted_fit = (self._site.usual_fit + self._site.poor_fit) / 2
        lost_fit = self._site.poor_fit - _FIT_RANGE
        return min(max((trusted_fit - fit) / (trusted_fit - lost_fit), 0), 1)

    def _fix(self, seen: TagChannel, placed: Placed) -> Fix:
        """The network's answer for a tag, clipped to the region, with a radius that allows for every error."""
        scene = self._scene
        x = min(max(placed.x, scene.region_x[0]), scene.region_x[1])
        y = min(max(placed.y, scene.region_y[0]), scene.region_y[1])
        radius = self._radius(seen, placed, (x, y))
        region_radius = self._nowhere.radius95 + math.dist((x, y), (self._nowhere.x, self._nowhere.y))
        radius += self._doubt(seen, placed.fit) * max(region_radius - radius, 0)
        poor = placed.fit < self._site.poor_fit - _POOR_MARGIN and placed.energy > _SURE_ENERGY
        return Fix(x, y, radius, placed.fit, poor)

    def place(self, channels: Array) -> list[Placed]:
        """Run the network on channels (count, antennas * pilots), which have unit noise."""
        fingerprints = self._fingerprints
        spectra = fingerprints.spectra(channels.reshape(-1, *self._scene.frame_shape[1:]))
        outputs = self._network(fingerprints.features(spectra))
        positions = outputs["position"]
        fits = fingerprints.explained(spectra, self._expected(positions))
        radii = own_radius(*(outputs[name] for name in SITE_OUTPUTS))
        rows = np.column_stack([positions, radii, fits, fingerprints.energies(spectra)])
        return list(map(Placed._make, rows.tolist()))

    def __call__(self, tags: list[TagChannel]) -> list[Fix]:
        """A fix for each tag. The network is run, in one batch, on those that a GPU has not placed already."""
        unplaced = [seen.channel for seen in tags if not seen.placed]
        newly_placed = iter(self.place(np.array(unplaced)) if unplaced else ())
        return [self._fix(seen, seen.placed or next(newly_placed)) for seen in tags]

    def close(self) -> None:
        """The network belongs to whoever opened it."""
