"""Scaling for the separation graph on a GPU: the kernels of scale.cu. Work goes to CuPy's current stream."""

from pathlib import Path

import numpy as np

from runtime.common.arrays import Array
from runtime.frontend.cuda import THREADS, CudaKernels, Cupy, DeviceArray, cuda_source
from runtime.scene import Scene

#: The kernels that scale.cu defines.
KERNELS = ("measure_level", "to_unit_level", "put_back")
#: A frame whose RMS is below this, or above its inverse, is scaled to zeros and left to the host, which has more range.
LEAST_LEVEL = 1e-30


def scale_source(scene: Scene) -> str:
    """The source of scale.cu, specialised for one scene's frame shape."""
    return cuda_source(Path(__file__).with_name("scale.cu"), scene, integers={}, reals={"LEAST_LEVEL": LEAST_LEVEL})


class CudaScale(CudaKernels):
    """Corrects frames for the radio and brings them to unit RMS, as the separation graph takes them.

        unit_frames = frames * correction / level
        unit_static = static * correction / level

    `frames` (max_batch, symbols, antennas, pilots) and `static` (max_batch, antennas, pilots) are complex64 buffers on
    the GPU. `static` is what suppression took out of each frame, or zeros. `correction` is (antennas, pilots).
    """

    def __init__(self, cupy: Cupy, scene: Scene, correction: Array, frames: DeviceArray, static: DeviceArray) -> None:
        super().__init__(cupy, scale_source(scene), KERNELS, len(frames))
        symbols, antennas, pilots = scene.frame_shape
        self._frames = frames
        self._static = static
        self._correction = self._constant(correction, np.complex64)
        self._samples_per_frame = frames.size // len(frames)
        #: The scaled frames, as (re, im).
        self.unit_frames = self._rows(symbols, antennas, pilots, 2)
        #: Each frame's static response, scaled by the same factor, as (re, im).
        self.unit_static = self._rows(antennas, pilots, 2)
        #: Each frame's RMS after correction.
        self.level = self._rows(dtype=np.float64)

    def enqueue(self, batch: int) -> None:
        """Queue the kernels that fill `level`, `unit_frames` and `unit_static` for the first `batch` frames."""
        self._launch(
            "measure_level",
            batch * THREADS,  # a block for each frame
            self._frames,
            self._correction,
            self.level,  # output
        )
        self._launch(
            "to_unit_level",
            batch * self._samples_per_frame,  # a thread for each sample
            self._frames,
            self._static,
            self._correction,
            self.level,
            self.unit_frames,  # output
            self.unit_static,  # output
            np.int32(batch),
        )

    def put_back(self, waveforms: DeviceArray, channels: DeviceArray, batch: int) -> None:
        """Queue the kernel that returns to each of `frames` the part of its tag that suppression took away.

        That part is waveform[symbol] * channel[entry], on the scale of `unit_frames`, so the kernel undoes the scaling.
        `waveforms` is (max_batch, symbols, 2) and `channels` is (max_batch, antennas * pilots, 2), both as (re, im).
        """
        self._launch(
            "put_back",
            batch * self._samples_per_frame,  # a thread for each sample
            self._frames,  # changed in place
            waveforms,
            channels,
            self._correction,
            self.level,
            np.int32(batch),
        )
