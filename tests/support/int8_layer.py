"""One INT8 layer in C, and inputs for it on which the result is exact."""

import ctypes

import numpy as np

from runtime.models.int8 import GELU_SHIFT
from runtime.native.declarations import declared
from runtime.native.structs import Packer, address

Call = declared("Call", "int8.c")
#: As `Finish` in layers.h.
FINISHES = ("plain", "gelu", "add")


class NativeInt8Layer:
    def __init__(self, layer, threads, may_use_dot):
        self._library, self._pack = threads.library, Packer()
        self._settings = self._pack.int8_dense(layer, may_use_dot)
        self._handle = threads.prepare("int8", self._settings, (type(self._settings), Call))
        self.used_dot = np.full(1, -1, np.intc)

    def __call__(self, x, out, finish):
        out = out.copy()
        call = Call(
            self._handle.pointer, address(x), address(out), len(x), FINISHES.index(finish), address(self.used_dot)
        )
        assert self._library.int8_run(ctypes.byref(call)) == 0
        return out


def rows_off_ties(rng, count, width, follows_gelu):
    """Rows of many sizes, with no value near the middle of two levels, so that rounding cannot tip one either way.

    The first row is all at the top level, which is the worst case for 16-bit sums. The last is all zeros.
    """
    top = 255 if follows_gelu else 127
    levels = rng.integers(1 if follows_gelu else -top + 1, top, (count, width)) + rng.uniform(-0.4, 0.4, (count, width))
    levels[np.arange(count), rng.integers(0, width, count)] = top if follows_gelu else rng.choice([-top, top], count)
    levels[0] = top
    rows = levels / top * rng.uniform(0.3, 30, (count, 1)) - follows_gelu * GELU_SHIFT
    rows[-1] = 0
    return rows.astype(np.float32)
