"""A model's weights as deployment wants them: constants folded, and matrices as (inputs, outputs)."""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import ModelError
from runtime.models.architecture import DETECTOR_CHANNELS, NORM_EPSILON
from runtime.models.folder import Model
from runtime.scene.lattice import Lattice

_erf = np.frompyfunc(math.erf, 1, 1)


def gelu(x: Array) -> Array:
    return 0.5 * x * (1 + np.asarray(_erf(x / math.sqrt(2)), x.dtype))


class Dense(NamedTuple):
    weight: Array
    bias: Array

    def __call__(self, x: Array) -> Array:
        return x @ self.weight + self.bias


class Norm(NamedTuple):
    scale: Array
    shift: Array

    def __call__(self, x: Array) -> Array:
        centred = x - x.mean(-1, keepdims=True)
        return centred / np.sqrt(x.var(-1, keepdims=True) + NORM_EPSILON) * self.scale + self.shift


class Weights:
    """Names are those of the PyTorch modules in `train.network`."""

    def __init__(self, model: Model) -> None:
        if model.site:
            raise ModelError(f"model {model.folder} is a site's network, and this needs a GeoFrameNet")
        self.model, self.tensors = model, model.tensors()
        self.lattice = Lattice(model.scene, model.architecture.window)
        last_block = self.tensors.get(f"blocks.{model.architecture.blocks - 1}.norm.weight", ())
        if (
            len(last_block) != model.architecture.channels
            or f"blocks.{model.architecture.blocks}.norm.weight" in self.tensors
        ):
            raise ModelError(
                f"model {model.folder} is damaged: its weights do not fit the architecture in its manifest"
            )
        self.candidates = min(model.architecture.candidates, len(self.lattice.valid))

    def dense(self, name: str) -> Dense:
        """A Linear layer, or a convolution as a matrix over its (tap, channel) inputs."""
        weight = self.tensors[f"{name}.weight"]
        return Dense(np.moveaxis(weight, 1, -1).reshape(len(weight), -1).T, self.tensors[f"{name}.bias"])

    def mlp(self, name: str, layers: int) -> list[Dense]:
        return [self.dense(f"{name}.{2 * layer}") for layer in range(layers)]

    def norm(self, name: str) -> Norm:
        return Norm(self.tensors[f"{name}.weight"], self.tensors[f"{name}.bias"])

    def _embed_descriptors(self, name: str, sites: Array | slice) -> Array:
        first, second = self.mlp(name, 2)
        return self.norm(f"{name}.3")(second(gelu(first(self.lattice.descriptors()[sites])))).astype(np.float32)

    def site_geometry(self) -> Array:
        """kappa(xi), which no frame changes: (sites, evidence channels)."""
        return self._embed_descriptors("descriptor_encoder", slice(None))

    def axial(self, block: int) -> tuple[Array, Array, Dense]:
        """Sine taps and delay taps (taps, channels), and the pointwise layer with their biases in its own."""
        sine, delay, pointwise = (self.dense(f"blocks.{block}.{n}") for n in ("along_sine", "along_delay", "pointwise"))
        return sine.weight, delay.weight, Dense(pointwise.weight, pointwise(sine.bias + delay.bias))

    def detector_head(self) -> tuple[Array, Array, Array]:
        """The first layer of the detector's head, split by what its inputs depend on.

        Returns the matrix for transitions, the matrix for the candidate embedding, and the whole
        geometry term with the bias, a row for each valid site.
        """
        layer = self.dense("detector.head.0")
        geometry = self._embed_descriptors("detector.geometry", self.lattice.valid)
        transition, by_geometry, candidate = np.split(layer.weight, np.cumsum([DETECTOR_CHANNELS, geometry.shape[1]]))
        return transition, candidate, geometry @ by_geometry + layer.bias
