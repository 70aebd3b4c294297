"""How arrays and layers are laid out for the C kernels, and the handles to the kernels' threads and scratch memory."""

import ctypes
import weakref
from ctypes import Structure, c_void_p
from typing import Any

import numpy as np

from runtime.common.arrays import Array
from runtime.errors import BackendError
from runtime.models.architecture import NORM_EPSILON
from runtime.models.int8 import GELU_SHIFT, Int8Dense
from runtime.models.weights import Dense, Norm
from runtime.native.declarations import CStruct, constant, declared
from runtime.scene import Scene
from runtime.scene.lattice import Lattice

#: The rows of every matrix are padded to a multiple of this many values, which is whole vectors in any build.
PAD = constant("PAD")
_CACHE_LINE_BYTES = 64
#: A dot-product instruction takes this many neighbouring inputs at a time.
_INPUTS_A_DOT = 4
#: To wake the workers for a copy of fewer frames than this would cost more than it saves.
_LEAST_SHARED_COPY = 4


def struct(name: str, **fields: Any) -> type[CStruct]:
    """A ctypes structure with these fields, in order. The kernels' own structures are read from C, by `declared`."""
    return type(name, (Structure,), {"_fields_": list(fields.items()), "__slots__": ()})


def address(array: Array | None) -> int | None:
    """Where an array's data starts, for a pointer in C. None gives a null pointer."""
    if array is None:
        return None
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError, BufferError):  # a read-only, strided or empty array must go the slow way
        return int(array.__array_interface__["data"][0])


def pad_columns(matrix: Array) -> Array:
    """Add zeros along the last axis, up to a multiple of PAD."""
    padding = [(0, 0)] * matrix.ndim
    padding[-1] = (0, -matrix.shape[-1] % PAD)
    return np.pad(matrix, padding)


def real_matrix(matrix: Array) -> Array:
    """A complex (inputs, outputs) matrix as a real one, from (inputs, (re, im)) to ((re, im), padded outputs)."""
    real = pad_columns(matrix.real)
    imaginary = pad_columns(matrix.imag)
    from_real = np.hstack([real, imaginary])
    from_imaginary = np.hstack([-imaginary, real])
    return np.stack([from_real, from_imaginary], axis=1).reshape(2 * len(matrix), -1)


def in_panels(weight: Array) -> Array:
    """(inputs, outputs) as (outputs / PAD, inputs, PAD), so that a register tile reads its weights in one run."""
    return pad_columns(weight).reshape(len(weight), -1, PAD).swapaxes(0, 1)


class Packer:
    """Makes the kernels' structures. It copies their arrays into aligned memory, which lives as long as it does."""

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def keep(self, item: CStruct) -> int:
        """Keep a ctypes object alive, and give its address."""
        self._kept.append(item)
        return ctypes.addressof(item)

    def include(self, other: "Packer") -> None:
        """Keep alive all that another has packed."""
        self._kept.extend(other._kept)

    def array(self, values: Array, dtype: type = np.float32) -> int:
        """The address of a C-ordered copy, which starts on a cache line."""
        content = np.ascontiguousarray(values, dtype).tobytes()
        start = self.keep(ctypes.create_string_buffer(len(content) + _CACHE_LINE_BYTES))
        start += -start % _CACHE_LINE_BYTES
        ctypes.memmove(start, content, len(content))
        return start

    def dense(self, weight: Array, bias: Array | None = None) -> CStruct:
        """A `Dense` of layers.h, from a weight (inputs, outputs)."""
        inputs, outputs = pad_columns(weight).shape
        return declared("Dense")(
            weight=self.array(in_panels(weight)),
            bias=None if bias is None else self.array(pad_columns(bias)),
            inputs=inputs,
            outputs=outputs,
        )

    def layers(self, layers: list[Dense]) -> tuple[CStruct, ...]:
        return tuple(self.dense(layer.weight, layer.bias) for layer in layers)

    def int8_dense(self, layer: Int8Dense, may_use_dot: bool) -> CStruct:
        """An `Int8Dense` of int8.h. The layer's inputs and outputs must each be a multiple of PAD."""
        inputs, outputs = layer.weight_levels.shape
        in_fours = in_panels(layer.weight_levels).reshape(outputs // PAD, -1, _INPUTS_A_DOT, PAD)
        return declared("Int8Dense")(
            weight=self.array(in_fours.swapaxes(2, 3), np.int8),
            weight_sums=self.array(layer.weight_levels.sum(axis=0, dtype=np.int32), np.int32),
            weight_steps=self.array(layer.weight_steps),
            bias=self.array(layer.bias),
            inputs=inputs,
            outputs=outputs,
            follows_gelu=layer.follows_gelu,
            gelu_shift=GELU_SHIFT,
            may_use_dot=may_use_dot,
        )

    def norm(self, norm: Norm) -> CStruct:
        return declared("Norm")(self.array(norm.scale), self.array(norm.shift), NORM_EPSILON)

    def projector(self, lattice: Lattice, correction: Array) -> CStruct:
        """A `Projector` of projection.h: the lattice's matched filters, behind the radio's correction."""
        _, by_delay = lattice.matched_filters()
        by_sine, phases = lattice.mirrored_filters()
        delay_panels = [in_panels(real_matrix(panel)) for panel in in_panels(by_delay.T)]
        rows, columns = lattice.shape
        return declared("Projector")(
            symbols=lattice.scene.symbols,
            antennas=lattice.scene.antennas,
            pilots=lattice.scene.pilots,
            rows=rows,
            columns=columns,
            whole=lattice.wraps,
            by_delay=self.array(np.array(delay_panels)),
            by_sine=self.array(np.hstack([by_sine.real, by_sine.imag])),
            phases=self.array(phases, np.complex64),
            correction=self.array(correction, np.complex64),
        )


def geometry(scene: Scene) -> CStruct:
    """A `Geometry` of geometry.h, by which C turns a direction and a delay into a position."""
    vectors = np.array([scene.receiver, scene.axis, scene.broadside, scene.source_in_array_axes])
    return declared("Geometry")(*map(tuple, vectors), scene.baseline_m, scene.unambiguous_path_m)


class Handle:
    """What the C function `<prefix>_create` makes. `<prefix>_destroy` frees it, on `close` or on collection."""

    def __init__(self, library: ctypes.CDLL, prefix: str, *arguments: Any) -> None:
        create = library[f"{prefix}_create"]
        create.restype = c_void_p
        self.pointer = c_void_p(create(*arguments))
        if not self.pointer:
            raise BackendError("out of memory or threads while starting the CPU kernels: lower `threads`")
        self.close = weakref.finalize(self, library[f"{prefix}_destroy"], self.pointer)
        self.close.atexit = False  # a daemon thread may still be inside a call


class Threads(Handle):
    """A pool of `count` threads, counting the caller. The kernels share it, so one finds it awake after another."""

    def __init__(self, library: ctypes.CDLL, count: int) -> None:
        super().__init__(library, "threads", count)
        self.library = library
        self.count = count

    def copy(self, target: Array, source: Array, alone: bool = False) -> None:
        """Copy between C-ordered batches of one shape and type. With `alone`, any thread may call it."""
        pool = None if alone or len(source) < _LEAST_SHARED_COPY else self.pointer
        frame_bytes = ctypes.c_size_t(source.nbytes // len(source))
        self.library.threads_copy(pool, c_void_p(address(target)), c_void_p(address(source)), frame_bytes, len(source))

    def prepare(self, prefix: str, settings: CStruct, mirrors: tuple[type[CStruct], ...]) -> Handle:
        """Make a kernel's scratch memory for these threads.

        `mirrors` are the structures that Python passes to it. If their size is not what C has, the build is stale.
        """
        size_in_c = getattr(self.library, f"{prefix}_struct_size", None)
        if not size_in_c or size_in_c() != sum(map(ctypes.sizeof, mirrors)):
            raise BackendError("the compiled CPU kernels are from another version of geoframe: reinstall it")
        return Handle(self.library, prefix, ctypes.byref(settings), self.pointer)
