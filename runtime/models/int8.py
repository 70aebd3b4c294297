"""A dense layer in 8-bit integers: symmetric per-channel weights, and dynamic per-row activations.

For y = x W + b, each output's column of W is rounded to whole multiples of a step of its own, once, as the model opens.
Each row of x, which is one lattice site, is rounded to a step of its own as it comes. Then

    y[site, output] = x_step[site] * w_step[output] * sum(x_levels[site, :] * w_levels[:, output]) + b[output],

and the sum is exact, in 32-bit integers. Since the steps follow the data, no calibration set is needed, and no level of
frame can overflow. This file quantises the weights, and is the reference for `int8.h`, which does the rest.
"""

from typing import NamedTuple

import numpy as np

from runtime.common.arrays import Array
from runtime.models.weights import Dense

#: GELU's least value is just above minus this. So its outputs, shifted up by this, can use all 256 levels of a byte.
GELU_SHIFT = 0.17
_TOP_SIGNED = 127
_TOP_UNSIGNED = 255
#: A row or a column of zeros is given this range, so that its step has an inverse.
_LEAST_RANGE = 1e-30


class Int8Dense(NamedTuple):
    #: (inputs, outputs) int8.
    weight_levels: Array
    #: (outputs,) what a level of 1 stands for.
    weight_steps: Array
    #: (outputs,). After a GELU, it also takes away what the shift of the inputs adds.
    bias: Array
    #: Whether the inputs are a GELU's outputs.
    follows_gelu: bool

    def __call__(self, x: Array) -> Array:
        """The layer on rows (count, inputs), in plain integer arithmetic."""
        if self.follows_gelu:
            ranges = np.maximum(x.max(axis=1, keepdims=True), 0) + GELU_SHIFT
            steps = ranges / _TOP_UNSIGNED
            levels = np.rint((x + GELU_SHIFT) / steps)
        else:
            ranges = np.abs(x).max(axis=1, keepdims=True) + _LEAST_RANGE
            steps = ranges / _TOP_SIGNED
            levels = np.rint(x / steps)
        sums = levels.astype(np.int32) @ self.weight_levels.astype(np.int32)
        return sums * steps * self.weight_steps + self.bias


def quantised(layer: Dense, follows_gelu: bool) -> Int8Dense:
    """Round a layer's weights to bytes. It must have an even number of inputs.

    A processor with no dot-product instruction adds the products of two neighbouring inputs in 16 bits (`vpmaddubsw`).
    Activations reach 255, so two neighbouring weights of one sign must not pass 128 together. The step is chosen for
    that, which costs about half a bit, and lets every processor use the same weights.
    """
    weight = layer.weight.astype(float)
    neighbours = weight.reshape(-1, 2, weight.shape[1])
    upward = np.maximum(neighbours, 0).sum(axis=1)
    downward = np.maximum(-neighbours, 0).sum(axis=1)
    ranges = np.maximum(upward, downward).max(axis=0) + _LEAST_RANGE
    steps = ranges / _TOP_SIGNED  # rounding each of a pair can add 1 to their sum, and so reach 128
    levels = np.rint(weight / steps)
    bias = layer.bias.astype(float)
    if follows_gelu:
        bias -= GELU_SHIFT * steps * levels.sum(axis=0)
    return Int8Dense(levels.astype(np.int8), steps.astype(np.float32), bias.astype(np.float32), follows_gelu)
