"""The C structures that the kernels share, and how arrays are laid out for them."""

import ctypes
import weakref
from ctypes import Structure, c_void_p
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import BackendError
from runtime.models.architecture import NORM_EPSILON
from runtime.models.weights import Dense, Norm
from runtime.native.declarations import constant, declared
from runtime.scene import Scene
from runtime.scene.lattice import Lattice

PAD = constant("PAD")
CDense, CNorm, CProjector, CGeometry = map(declared, ("Dense", "Norm", "Projector", "Geometry"))


def struct(name: str, **fields: Any) -> Any:
    """A ctypes structure with these fields, in order. The kernels' own are read from C, by `declared`."""
    return type(name, (Structure,), {"_fields_": list(fields.items()), "__slots__": ()})


def address(array: Array | None) -> int | None:
    if array is None:
        return None
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError, BufferError):  # a read-only, strided or empty array must go the slow way
        return int(array.__array_interface__["data"][0])


def pad_columns(matrix: Array) -> Array:
    return np.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(0, -matrix.shape[-1] % PAD)])


def real_matrix(matrix: Array) -> Array:
    """A complex (inputs, outputs) matrix as a real one from (inputs, 2) to (2, padded outputs)."""
    real, imaginary = pad_columns(matrix.real), pad_columns(matrix.imag)
    return np.stack([np.hstack([real, imaginary]), np.hstack([-imaginary, real])], axis=1).reshape(2 * len(matrix), -1)


def in_panels(weight: Array) -> Array:
    """(inputs, outputs) as (outputs / PAD, inputs, PAD), so that a register tile reads its weights in one run."""
    return pad_columns(weight).reshape(len(weight), -1, PAD).swapaxes(0, 1)


class Packer:
    """Copies arrays into aligned memory that lives as long as this object does."""

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def keep(self, item: Any) -> int:
        self._kept.append(item)
        return ctypes.addressof(item)

    def array(self, values: Array, dtype: type = np.float32) -> int:
        content = np.ascontiguousarray(values, dtype).tobytes()
        start = self.keep(ctypes.create_string_buffer(len(content) + 64))
        start += -start % 64
        ctypes.memmove(start, content, len(content))
        return start

    def dense(self, weight: Array, bias: Array | None = None) -> Any:
        biases = None if bias is None else self.array(pad_columns(bias))
        return CDense(self.array(in_panels(weight)), biases, *pad_columns(weight).shape)

    def layers(self, layers: list[Dense]) -> tuple[Any, ...]:
        return tuple(self.dense(*layer) for layer in layers)

    def norm(self, norm: Norm) -> Any:
        return CNorm(self.array(norm.scale), self.array(norm.shift), NORM_EPSILON)

    def projector(self, lattice: Lattice, correction: Array) -> Any:
        scene, by_delay, (centred, phases) = lattice.scene, lattice.matched_filters()[1], lattice.mirrored_filters()
        return CProjector(
            *scene.frame_shape,
            *lattice.shape,
            lattice.wraps,
            self.array(np.array([in_panels(real_matrix(panel)) for panel in in_panels(by_delay.T)])),
            self.array(np.hstack([centred.real, centred.imag])),
            self.array(phases, np.complex64),
            self.array(correction, np.complex64),
        )


def geometry(scene: Scene) -> Any:
    vectors = (scene.receiver, scene.axis, scene.broadside, scene.source_in_array_axes)
    return CGeometry(*((x, y) for x, y in np.array(vectors)), scene.baseline_m, scene.unambiguous_path_m)


class Handle:
    """The threads or scratch memory behind `<prefix>_create`, released on close or collection."""

    def __init__(self, library: ctypes.CDLL, prefix: str, *arguments: Any) -> None:
        create = library[f"{prefix}_create"]
        create.restype = c_void_p
        self.pointer = c_void_p(create(*arguments))
        if not self.pointer:
            raise BackendError("out of memory or threads while starting the CPU kernels: lower `threads`")
        self.close = weakref.finalize(self, library[f"{prefix}_destroy"], self.pointer)
        self.close.atexit = False  # a daemon thread may still be inside a call


class Threads(Handle):
    """The workers that the kernels share, so that one hands over to the other while they are awake."""

    def __init__(self, library: ctypes.CDLL, count: int) -> None:
        super().__init__(library, "threads", count)
        self.library, self.count = library, count

    def copy(self, target: Array, source: Array, alone: bool = False) -> None:
        """Between C-contiguous batches of one shape and type. With `alone`, any thread may call it."""
        pool, size = None if alone or len(source) < 4 else self.pointer, ctypes.c_size_t(source.nbytes // len(source))
        self.library.threads_copy(pool, c_void_p(address(target)), c_void_p(address(source)), size, len(source))

    def prepare(self, prefix: str, settings: Any, mirrors: tuple[Any, ...]) -> Handle:
        """Scratch memory for these threads. `mirrors` are the structures that cross, whose size shows a stale build."""
        size = getattr(self.library, f"{prefix}_struct_size", None)
        if not size or size() != sum(map(ctypes.sizeof, mirrors)):
            raise BackendError("the compiled CPU kernels are from another version of geoframe: reinstall it")
        return Handle(self.library, prefix, ctypes.byref(settings), self.pointer)
