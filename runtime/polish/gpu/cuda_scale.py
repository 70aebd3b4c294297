"""Scaling for the separation graph on a GPU: the kernels of scale.cu. Work goes to CuPy's current stream."""

from pathlib import Path
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.frontend.cuda import THREADS, CudaKernels, cuda_source
from runtime.scene import Scene

KERNELS = ("measure_level", "to_unit_level", "put_back")
#: Frames whose level is beyond this or its inverse are left to the host, which has more range.
LEAST_LEVEL = 1e-30


def scale_source(scene: Scene) -> str:
    return cuda_source(Path(__file__).with_name("scale.cu"), scene, {}, {"LEAST_LEVEL": LEAST_LEVEL})


class CudaScale(CudaKernels):
    """Turns the first rows of `frames` and `static` into those of `unit_frames`, `unit_static` and `level`."""

    def __init__(self, cupy: Any, scene: Scene, correction: Array, frames: Any, static: Any) -> None:
        super().__init__(cupy, scale_source(scene), KERNELS, len(frames))
        self._frames, self._static, self._correction = frames, static, self._constant(correction, np.complex64)
        self._samples = frames.size // len(frames)
        self.unit_frames, self.unit_static = self._rows(*scene.frame_shape, 2), self._rows(*scene.frame_shape[1:], 2)
        self.level = self._rows(dtype=np.float64)

    def enqueue(self, batch: int) -> None:
        self._launch("measure_level", batch * THREADS, self._frames, self._correction, self.level)
        arrays = self._frames, self._static, self._correction, self.level, self.unit_frames, self.unit_static
        self._launch("to_unit_level", batch * self._samples, *arrays, np.int32(batch))

    def put_back(self, waveforms: Any, channels: Any, batch: int) -> None:
        """Add a waveform times a channel, which are on the scale of `unit_frames`, to each of `frames`."""
        arrays = self._frames, waveforms, channels, self._correction, self.level
        self._launch("put_back", batch * self._samples, *arrays, np.int32(batch))
