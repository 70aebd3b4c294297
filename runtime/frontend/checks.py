"""Check what a caller hands in, and bring it to the form that backends take."""

import math
from typing import Any

import numpy as np

from runtime.common.arrays import Array, Frames
from runtime.errors import InputError

_DLPACK_CUDA, _DLPACK_CUDA_MANAGED = 2, 13
NOT_FINITE = "holds NaN or infinity, or values too large for complex64"


class FrameError(InputError):
    """One frame of a batch cannot be used."""

    def __init__(self, frame: int, cause: str) -> None:
        super().__init__(frame, cause)
        self.frame, self.cause = frame, cause

    def __str__(self) -> str:
        return f"frame {self.frame} {self.cause}"


def _on_gpu(frames: Any) -> bool:
    if hasattr(frames, "__dlpack_device__"):
        return frames.__dlpack_device__()[0] in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED)
    return hasattr(frames, "__cuda_array_interface__")


def _as_array(frames: Any, takes_gpu_arrays: bool) -> Any:
    if isinstance(frames, np.ma.MaskedArray) and np.ma.is_masked(frames):
        raise InputError("frames must not have masked entries: fill them, with zero if they are missing")
    on_gpu = not isinstance(frames, np.ndarray) and _on_gpu(frames)
    if on_gpu and not takes_gpu_arrays:
        raise InputError("these frames are on a GPU, but this receiver runs on the CPU: copy them to the host")
    if hasattr(frames, "resolve_conj"):  # a torch tensor may carry a gradient, or a conjugation not yet applied
        frames = frames.detach().resolve_conj().resolve_neg()
    try:
        if not on_gpu:
            return np.asarray(frames)
        import cupy

        return cupy.from_dlpack(frames) if hasattr(frames, "__dlpack__") else cupy.asarray(frames)
    except (TypeError, ValueError, BufferError) as error:
        raise InputError(
            f"frames must be one complex array, but this {type(frames).__name__} is not: {error}"
        ) from error


def as_batch(frames: Any, shape: tuple[int, int, int], takes_gpu_arrays: bool) -> tuple[Any, bool]:
    """A view of the frames with a leading axis, and whether they were a single frame without one."""
    array = frames if type(frames) is np.ndarray else _as_array(frames, takes_gpu_arrays)
    if array.ndim in (1, 4) and not len(array):
        raise InputError("there are no frames: the batch or group is empty")
    if array.dtype.kind != "c":
        kind = "real-valued " if array.dtype.kind in "fiub" else ""
        hint = ". If its last axis is (re, im), pass x[..., 0] + 1j * x[..., 1]" if array.shape[-1:] == (2,) else ""
        raise InputError(f"frames must be complex, but this array is {kind}{array.dtype}{hint}")
    if array.ndim not in (3, 4) or array.shape[-3:] != shape:
        hint = ": transpose it" if array.ndim == 3 and sorted(array.shape) == sorted(shape) else ""
        raise InputError(
            f"a frame must have shape (symbols, antennas, pilots) = {shape}, with an optional leading axis of frames, "
            f"but this array has shape {array.shape}{hint}"
        )
    return (array[None], True) if array.ndim == 3 else (array, False)


def contiguous(batch: Any, aligned: bool = True) -> Frames:
    """A host batch as C-ordered complex64. A GPU backend converts a device batch as it copies it in.

    Samples that follow a message's header are seldom aligned. A frame that only waits need not be copied for that.
    """
    if not isinstance(batch, np.ndarray):
        return batch
    if batch.dtype == np.complex64 and batch.flags.c_contiguous and (batch.flags.aligned or not aligned):
        return batch
    with np.errstate(over="ignore", invalid="ignore"):  # what overflows is reported with its frame, by its level
        return np.array(batch, np.complex64, order="C")


def on_host(batch: Any, aligned: bool = True) -> Array:
    return contiguous(batch if isinstance(batch, np.ndarray) else batch.get(), aligned)


def check_finite(level: Array) -> None:
    """Refuses the first frame whose level shows that it is not finite."""
    if not math.isfinite(sum(level.tolist())):
        raise FrameError(int(np.isfinite(level).argmin()), NOT_FINITE)
