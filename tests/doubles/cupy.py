"""CuPy. Work waits on its stream until that stream is synchronised, and streams never wait for each other unasked."""

import ctypes
import threading
import weakref
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np

from tests.doubles import device
from tests.doubles.device import counts, local, require

_DTYPES = {"float": "f4", "float2": "c8 f4", "Scale": "f4", "double": "f8", "Energy": "f8", "Mode": "f8", "int": "i4"}
state = SimpleNamespace(free_bytes=0)
_streams = weakref.WeakValueDictionary()
_turn = threading.RLock()  # the kernels' shared memory is static, so one runs at a time


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self.ptr, self._queue, self._recording = 0 if null else id(self), [], None
        _streams[self.ptr] = self

    def _add(self, work):
        (self._queue if self._recording is None else self._recording).append(work)

    def _drain(self, until=None):
        with _turn:
            while self._queue and (until is None or until in self._queue):
                self._queue.pop(0)()

    def synchronize(self):
        require(self._recording is None, "a stream may not be synchronised during its capture")
        counts["synchronisations"] += 1
        self._drain()

    def record(self, event=None):
        self._add(mark := lambda: None)
        event._wait = lambda: self._drain(mark)

    def wait_event(self, event):
        self._add(event._wait)

    def begin_capture(self):
        require(self.ptr, "the default stream cannot be captured")
        self._recording, local.capturing = [], True

    def end_capture(self):
        graph, self._recording, local.capturing = Graph(self._recording), None, False
        if counts["captures to fail"]:
            raise RuntimeError("cudaErrorStreamCaptureInvalidated")
        return graph

    def __enter__(self):
        local.streams = [*getattr(local, "streams", []), self]
        return self

    def __exit__(self, *_):
        local.streams.pop()


def get_current_stream():
    """Each thread has a default stream of its own, so nothing is ordered between threads unasked."""
    if not hasattr(local, "default"):
        local.default = Stream(null=True)
    return (getattr(local, "streams", None) or [local.default])[-1]


class Event:
    def __init__(self, block=False, disable_timing=False):
        self._wait = lambda: None

    def synchronize(self):
        counts["synchronisations"] += 1
        self._wait()


class Graph:
    def __init__(self, work):
        self._work = work

    def launch(self, stream=None):
        counts["graph launches"] += 1
        for work in self._work:
            (stream or get_current_stream())._add(work)


class Device:
    id = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


class ndarray:
    def __init__(self, values):
        self._values = values

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))
    device = property(lambda self: Device())

    def __len__(self):
        return len(self._values)

    def __getitem__(self, index):
        return ndarray(self._values[index])

    def __iter__(self):
        return map(ndarray, self._values)

    def copy(self):
        copyto(result := ndarray(device.allocate("device", self.shape, self.dtype)), self)
        return result

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __dlpack_device__(self):
        return (2, 0)

    def __dlpack__(self, **_):
        return self

    def set(self, arr):
        require((arr.shape, arr.dtype) == (self.shape, self.dtype), "set() converts nothing")
        get_current_stream()._add(lambda values=arr.copy(): np.copyto(self._values, values))  # noqa: B008

    def get(self):
        get_current_stream().synchronize()
        counts["bytes to the host"] += self._values.nbytes
        return self._values.copy()


def asarray(a, dtype=None):
    a = a.astype(dtype or a.dtype)
    result = ndarray(device.allocate("device", a.shape, a.dtype))
    counts["bytes left in CuPy's pool"] += 0 if getattr(local, "unpooled", False) else a.nbytes
    result.set(a)
    return result


def asfortranarray(a):
    result = ndarray(device.allocate("device", a.shape[::-1], a.dtype).T)
    copyto(result, a)
    return result


class MemoryPool:
    def free_all_blocks(self):
        counts["bytes left in CuPy's pool"] = 0

    def total_bytes(self):
        return counts["bytes left in CuPy's pool"]


def get_default_memory_pool():
    return MemoryPool()


def zeros(shape, dtype=float):
    return asarray(np.zeros(shape, dtype))


@contextmanager
def using_allocator(allocator=None):
    require(allocator is None, "only the driver's own allocator is doubled")
    before, local.unpooled = getattr(local, "unpooled", False), True
    try:
        yield
    finally:
        local.unpooled = before


class PinnedMemoryPool:
    """Like the real one, it keeps what it has given out until it is told to free it, or goes itself."""

    def __init__(self):
        self._kept = []

    def malloc(self, size):
        self._kept.append(device.allocate("pinned", (size,), "u1"))
        return self._kept[-1]

    def free_all_blocks(self):
        self._kept.clear()


def memGetInfo():
    return state.free_bytes, 2 * state.free_bytes


def from_dlpack(array):
    return array.__dlpack__()


def copyto(dst, src):
    get_current_stream()._add(lambda: np.copyto(dst._values, src._values))


def memcpyAsync(dst, src, size, kind, stream):
    kinds = {1: ("device", "pinned"), 2: ("pinned", "device"), 3: ("device", "device")}[kind]
    counts["bytes to the device"] += size * (kind == 1)
    counts["bytes to the host"] += size * (kind == 2)
    _streams[stream]._add(
        lambda: np.copyto(*(device.view(k, at, (size,), "u1") for k, at in zip(kinds, (dst, src), strict=True)))
    )


class RawModule:
    def __init__(self, code=None, *, options=()):
        self._library, self._signatures = device.compile_for_cpu(code), device.signatures(code)

    def get_function(self, name):
        return RawKernel(self._library[f"launch_{name}"], self._signatures[name])


class RawKernel:
    def __init__(self, launch, signature):
        self._launch, self._signature = launch, signature

    def __call__(self, grid, block, args):
        """A real kernel would misread a wrong type or stride in silence. Only addresses are kept, as in a graph."""
        counts["kernel launches"] += 1
        require(len(args) == len(self._signature) and grid[0] > 0 and block[0] <= 1024, "a launch must fit its kernel")
        values = []
        for argument, (kind, is_pointer) in zip(args, self._signature, strict=True):
            require(isinstance(argument, ndarray if is_pointer else np.generic), f"a {kind}{is_pointer} was expected")
            require(argument.dtype.str[1:] in _DTYPES[kind].split(), f"{argument.dtype} is no {kind}")
            require(not is_pointer or argument._values.flags.c_contiguous, "a raw kernel ignores strides")
            values.append(ctypes.c_void_p(argument.data.ptr) if is_pointer else ctypes.c_int(int(argument)))

        def work():
            for value in values:
                if isinstance(value, ctypes.c_void_p):
                    device.view("device", value.value, (1,))
            self._launch(*grid, *block, (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values)))

        get_current_stream()._add(work)


cuda = SimpleNamespace(
    Stream=Stream,
    Event=Event,
    Graph=Graph,
    Device=Device,
    PinnedMemoryPool=PinnedMemoryPool,
    get_current_stream=get_current_stream,
    using_allocator=using_allocator,
    runtime=SimpleNamespace(
        memcpyAsync=memcpyAsync,
        memGetInfo=memGetInfo,
        memcpyHostToDevice=1,
        memcpyDeviceToHost=2,
        memcpyDeviceToDevice=3,
    ),
)
_FUNCTIONS = ("asarray", "asfortranarray", "zeros", "from_dlpack", "copyto", "get_default_memory_pool")
#: What the double of the module `cupy` offers.
CUPY = SimpleNamespace(**{name: globals()[name] for name in (*_FUNCTIONS, "cuda", "ndarray", "RawModule", "RawKernel")})


def stream_at(pointer):
    return _streams[pointer]
