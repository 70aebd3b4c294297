"""Check the frames that a caller hands in, and convert them to the complex64 batches that backends take."""

import math
from typing import Any

import numpy as np

from runtime.common.arrays import Array, Frames
from runtime.errors import InputError

#: DLPack's device type for a GPU's own memory (kDLCUDA).
_DLPACK_CUDA = 2
#: DLPack's device type for CUDA's managed memory (kDLCUDAManaged).
_DLPACK_CUDA_MANAGED = 13
#: The cause that a `FrameError` gives for a frame that is not finite.
NOT_FINITE = "holds NaN or infinity, or values too large for complex64"


class FrameError(InputError):
    """One frame of a batch cannot be used. `frame` is its index, and `cause` ends the sentence "frame 3 ..."."""

    def __init__(self, frame: int, cause: str) -> None:
        super().__init__(frame, cause)
        self.frame = frame
        self.cause = cause

    def __str__(self) -> str:
        return f"frame {self.frame} {self.cause}"


def _on_gpu(frames: Any) -> bool:
    """Whether an array of any library is in CUDA memory."""
    if hasattr(frames, "__dlpack_device__"):
        device_type = frames.__dlpack_device__()[0]
        return device_type in (_DLPACK_CUDA, _DLPACK_CUDA_MANAGED)
    return hasattr(frames, "__cuda_array_interface__")


def _as_array(frames: Any, takes_gpu_arrays: bool) -> Any:
    """Convert a list, a tensor or any other array to a NumPy array, or to a CuPy array if it is on a GPU."""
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

        if hasattr(frames, "__dlpack__"):
            return cupy.from_dlpack(frames)
        return cupy.asarray(frames)
    except (TypeError, ValueError, BufferError) as error:
        raise InputError(
            f"frames must be one complex array, but this {type(frames).__name__} is not: {error}"
        ) from error


def as_batch(frames: Any, shape: tuple[int, int, int], takes_gpu_arrays: bool) -> tuple[Any, bool]:
    """Check that `frames` is one complex frame of `shape`, which is (symbols, antennas, pilots), or a batch of them.

    Returns the frames as (batch, symbols, antennas, pilots), and whether they were a single frame with no batch axis.
    An array is not copied, and keeps its precision and strides. Raises `InputError` for anything else.
    """
    array = frames if type(frames) is np.ndarray else _as_array(frames, takes_gpu_arrays)
    if array.ndim in (1, 4) and not len(array):  # an empty list has one axis, and an empty batch four
        raise InputError("there are no frames: the batch or group is empty")
    if array.dtype.kind != "c":
        kind = "real-valued " if array.dtype.kind in "fiub" else ""  # float, int, unsigned or bool
        hint = ". If its last axis is (re, im), pass x[..., 0] + 1j * x[..., 1]" if array.shape[-1:] == (2,) else ""
        raise InputError(f"frames must be complex, but this array is {kind}{array.dtype}{hint}")
    if array.ndim not in (3, 4) or array.shape[-3:] != shape:
        axes_are_swapped = array.ndim == 3 and sorted(array.shape) == sorted(shape)
        hint = ": transpose it" if axes_are_swapped else ""
        raise InputError(
            f"a frame must have shape (symbols, antennas, pilots) = {shape}, with an optional leading axis of frames, "
            f"but this array has shape {array.shape}{hint}"
        )
    if array.ndim == 3:
        return array[None], True
    return array, False


def contiguous(batch: Any, aligned: bool = True) -> Frames:
    """Convert a batch on the host to C-ordered complex64, with a copy only if it needs one.

    A batch on a GPU is returned as it is, since a GPU backend converts it while copying it in.

    `aligned=False` also accepts samples at a misaligned address, as those behind a packet's header often are. That
    saves a copy of a frame that is only being queued.
    """
    if not isinstance(batch, np.ndarray):
        return batch
    if batch.dtype == np.complex64 and batch.flags.c_contiguous and (batch.flags.aligned or not aligned):
        return batch
    # A value that overflows becomes infinite. Its frame is refused later, when its level is measured.
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array(batch, np.complex64, order="C")


def on_host(batch: Any, aligned: bool = True) -> Array:
    """Convert a batch as `contiguous` does, after copying it to the host if it is on a GPU."""
    if not isinstance(batch, np.ndarray):
        batch = batch.get()
    return contiguous(batch, aligned)


def check_finite(level: Array) -> None:
    """Raise `FrameError` for the first frame whose RMS, in `level` (batch,), is NaN or infinite."""
    if not math.isfinite(sum(level.tolist())):
        first_bad = int(np.isfinite(level).argmin())
        raise FrameError(first_bad, NOT_FINITE)
