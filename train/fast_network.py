"""The same network with the same weights, arranged to train many times faster."""

import torch
from torch import Tensor

from runtime.models.architecture import VARIANCE_FLOOR, Architecture, Scaler
from runtime.scene import Scene
from train.geometry import Sites
from train.layers import AxialBlock
from train.network import Control, GeoFrameNet, pick

KNOTS = 48


class FastGeoFrameNet(GeoFrameNet):
    """Reads the evidence encoder from a table, and scores the valid sites only."""

    def __init__(
        self, scene: Scene, architecture: Architecture, scaler: Scaler, control: Control | None = None
    ) -> None:
        super().__init__(scene, architecture, scaler, control)
        self.scored_sites = Sites(self.lattice, self.lattice.valid)

    def project(self, scaled: Tensor) -> Tensor:
        with torch.autocast(scaled.device.type, enabled=False):
            frames = torch.view_as_complex(scaled).permute(0, 2, 3, 1).contiguous()
            by_delay = torch.view_as_complex(self.by_delay) @ frames
            projected = torch.view_as_complex(self.by_sine) @ by_delay.flatten(2)
            return torch.view_as_real(projected.reshape(len(frames), self.lattice.size, -1))

    def evidence_statistics(self, magnitude: Tensor, level: Tensor) -> Tensor:
        """Within a frame the encoder is a function of |r| alone, so it is evaluated on knots.

        A sample in interval i at fraction f has evidence T[i] + f D[i]. Its moments over symbols
        then follow from each site's histograms of 1, f and f^2, which need no gradient.
        """
        top = magnitude.amax(dim=(1, 2), keepdim=True).clamp_min(1e-12)
        knots = top * torch.linspace(0, 1, KNOTS + 1, device=magnitude.device) ** 2
        table = self.encode_evidence(knots, level)[:, 0]
        start, step = table[:, :-1], table.diff(dim=1)

        place = torch.sqrt(magnitude / top) * (KNOTS - 1e-3)
        interval, fraction = place.long(), place.frac()
        histograms = magnitude.new_zeros(3, *magnitude.shape[:2], KNOTS)
        for histogram, values in zip(histograms, (torch.ones_like(fraction), fraction, fraction**2), strict=True):
            histogram.scatter_add_(2, interval, values)
        count, first, second = histograms / magnitude.shape[2]
        moments = count @ torch.cat([start, start**2], -1) + first @ torch.cat([step, 2 * start * step], -1)
        mean, square = moments.chunk(2, dim=-1)
        square = square + second @ step**2
        deviation = torch.sqrt((square - mean**2).clamp_min(0) + VARIANCE_FLOOR)
        return torch.cat([mean, square, _maximum(table, place.amin(dim=2), place.amax(dim=2)), deviation], dim=-1)

    def mix(self, features: Tensor) -> Tensor:
        *early, last = self.blocks
        assert isinstance(last, AxialBlock)
        for block in early:
            features = block(features)
        return last.mix_channels(last.mix_sites(features).flatten(1, 2).index_select(1, self.scored_sites.index))


def _maximum(table: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The table's greatest value between each site's lowest and highest place in it."""
    with torch.no_grad():
        knot = torch.arange(KNOTS + 1, device=table.device)
        from_knot = table[:, None].masked_fill((knot[:, None] > knot)[..., None], -torch.inf)
        peak = pick(from_knot.cummax(dim=2).indices.flatten(1, 2), low.long() * (KNOTS + 1) + high.long())
        # The best place is the best knot, held inside the range, or else the range's upper end.
        peak = torch.maximum(peak, low[..., None])
        upper = high[..., None].expand_as(peak)
        place = torch.where(_interpolate(table, upper) > _interpolate(table, peak), upper, peak)
    return _interpolate(table, place)


def _interpolate(table: Tensor, place: Tensor) -> Tensor:
    interval = place.long()
    return torch.lerp(table.gather(1, interval), table.gather(1, interval + 1), place.frac())
