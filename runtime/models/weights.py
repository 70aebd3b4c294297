"""A GeoFrameNet's weights, ready for inference: constants are folded, and matrices are (inputs, outputs)."""

import math
from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import ModelError
from runtime.models.architecture import DETECTOR_CHANNELS, NORM_EPSILON
from runtime.models.folder import Model
from runtime.scene.lattice import Lattice

#: The error function over an array, which NumPy lacks. It returns an array of Python objects.
_erf = np.frompyfunc(math.erf, 1, 1)


def gelu(x: Array) -> Array:
    """The Gaussian error linear unit, in its exact form: x times the standard normal distribution function of x."""
    return 0.5 * x * (1 + np.asarray(_erf(x / math.sqrt(2)), x.dtype))


class Dense(NamedTuple):
    """A fully connected layer: x @ weight + bias."""

    weight: Array  # (inputs, outputs)
    bias: Array  # (outputs,)

    def __call__(self, x: Array) -> Array:
        return x @ self.weight + self.bias


class Norm(NamedTuple):
    """A normalisation's learned scale and shift. Calling it applies layer normalisation, over the last axis."""

    scale: Array  # (channels,)
    shift: Array  # (channels,)

    def __call__(self, x: Array) -> Array:
        centred = x - x.mean(-1, keepdims=True)
        return centred / np.sqrt(x.var(-1, keepdims=True) + NORM_EPSILON) * self.scale + self.shift


class Weights:
    """A GeoFrameNet's layers as NumPy arrays, looked up by the names of the PyTorch modules in `train.network`."""

    def __init__(self, model: Model) -> None:
        if model.site:
            raise ModelError(f"model {model.folder} is a site's network, and this needs a GeoFrameNet")
        self.model = model
        #: Every stored array, by its name in PyTorch's state dict.
        self.tensors = model.tensors()
        self.lattice = Lattice(model.scene, model.architecture.window)
        if not self._matches_architecture():
            raise ModelError(
                f"model {model.folder} is damaged: its weights do not fit the architecture in its manifest"
            )
        #: The number of sites at which bits are detected.
        self.candidates = min(model.architecture.candidates, len(self.lattice.valid))

    def _matches_architecture(self) -> bool:
        """Whether the weights have as many blocks and channels as the manifest says."""
        architecture = self.model.architecture
        last_scale = self.tensors.get(f"blocks.{architecture.blocks - 1}.norm.weight", ())
        has_more_blocks = f"blocks.{architecture.blocks}.norm.weight" in self.tensors
        return len(last_scale) == architecture.channels and not has_more_blocks

    def dense(self, name: str) -> Dense:
        """A Linear layer, or a convolution as a matrix over its (tap, channel) inputs."""
        weight = self.tensors[f"{name}.weight"]
        channels_last = np.moveaxis(weight, 1, -1)  # PyTorch's order is (outputs, channels, taps...)
        matrix = channels_last.reshape(len(weight), -1).T
        return Dense(matrix, self.tensors[f"{name}.bias"])

    def mlp(self, name: str, layers: int) -> list[Dense]:
        """The Linear layers of a multilayer perceptron. They have the even numbers, as activations lie between."""
        return [self.dense(f"{name}.{2 * layer}") for layer in range(layers)]

    def norm(self, name: str) -> Norm:
        """The scale and shift of a LayerNorm or a GroupNorm."""
        return Norm(self.tensors[f"{name}.weight"], self.tensors[f"{name}.bias"])

    def _embed_descriptors(self, name: str, sites: Array | slice) -> Array:
        """Run the descriptors of some sites through a two-layer perceptron and its normalisation: (sites, outputs)."""
        first, second = self.mlp(name, 2)
        norm = self.norm(f"{name}.3")
        descriptors = self.lattice.descriptors()[sites]
        hidden = gelu(first(descriptors))
        return norm(second(hidden)).astype(np.float32)

    def site_geometry(self) -> Array:
        """The paper's kappa: each site's embedded descriptor, which no frame changes: (sites, evidence channels)."""
        return self._embed_descriptors("descriptor_encoder", slice(None))

    def axial(self, block: int) -> tuple[Array, Array, Dense]:
        """One axial block's convolutions.

        Returns the depthwise taps along sine and along delay, each (taps, channels), and the pointwise layer that
        follows their sum. The depthwise biases are folded into the pointwise layer's bias.
        """
        sine = self.dense(f"blocks.{block}.along_sine")
        delay = self.dense(f"blocks.{block}.along_delay")
        pointwise = self.dense(f"blocks.{block}.pointwise")
        folded_bias = pointwise(sine.bias + delay.bias)
        return sine.weight, delay.weight, Dense(pointwise.weight, folded_bias)

    def detector_head(self) -> tuple[Array, Array, Array]:
        """The first layer of the bit detector's head, split by what its inputs depend on.

        Its input joins three vectors: the features of a transition between symbols, the site's geometry, and the
        candidate's embedding. No frame changes the geometry, so its term is worked out here.

        Returns the matrix for transitions and the matrix for the candidate, each (inputs, outputs), and the geometry's
        term with the bias: (valid sites, outputs).
        """
        layer = self.dense("detector.head.0")
        geometry = self._embed_descriptors("detector.geometry", self.lattice.valid)
        geometry_end = DETECTOR_CHANNELS + geometry.shape[1]
        by_transition, by_geometry, by_candidate = np.split(layer.weight, [DETECTOR_CHANNELS, geometry_end])
        return by_transition, by_candidate, geometry @ by_geometry + layer.bias
