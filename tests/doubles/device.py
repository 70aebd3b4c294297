"""The state of a pretend GPU: its memory, the streams' queues, and counts of what a hot path must not do."""

import ctypes
import os
import re
import subprocess
import tempfile
import threading
import weakref
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np

_libc = ctypes.CDLL(None)
counts = Counter()
#: For "device" and "pinned", the start of each live allocation and its size.
memory = {"device": {}, "pinned": {}}
local = threading.local()


class Violation(BaseException):
    """A rule was broken. It is no Exception, so that the code under test cannot catch it and carry on."""


def require(condition, rule):
    if not condition:
        raise Violation(rule)


def _free(kind, address):
    del memory[kind][address]
    _libc.free(ctypes.c_void_p(address))


def allocate(kind, shape, dtype):
    """Exactly the size asked for, so that AddressSanitizer sees its end, and full of NaN."""
    require(not getattr(local, "capturing", False), "nothing may be allocated during a capture")
    counts["allocations"] += 1
    size, pointer = int(np.prod(shape)) * np.dtype(dtype).itemsize, ctypes.c_void_p()
    assert not _libc.posix_memalign(ctypes.byref(pointer), ctypes.c_size_t(256), ctypes.c_size_t(size))
    ctypes.memset(pointer, 0xFF, size)
    memory[kind][pointer.value] = size
    content = (ctypes.c_char * size).from_address(pointer.value)
    weakref.finalize(content, _free, kind, pointer.value).atexit = False
    return np.frombuffer(content, dtype).reshape(shape)


def view(kind, address, shape, dtype=np.float32):
    """The array at an address, which must lie wholly in live memory of this kind."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    inside = any(start <= address and address + size <= start + length for start, length in list(memory[kind].items()))
    require(inside, f"{size} bytes at {address:#x} are not live {kind} memory")
    return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)


def signatures(source):
    """For each kernel, each parameter's C type and whether it is a pointer."""
    return {
        name: [re.match(r"\s*(?:const )?(\w+) (\*?)", each).groups() for each in parameters.split(",")]
        for name, parameters in re.findall(r"__global__ void (\w+)\(([^)]*)\)", source)
    }


@cache
def compile_for_cpu(source):
    """With AddressSanitizer, if this process was started with it."""
    flags = (
        ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
        if "asan" in os.environ.get("LD_PRELOAD", "")
        else []
    )
    # GCC cannot give a coroutine C linkage.
    text = source.replace('extern "C" ', "") + "".join(f"\nEXPORT({name})" for name in signatures(source))
    with tempfile.TemporaryDirectory() as folder:
        library, header = Path(folder, "kernels.so"), Path(__file__).with_name("cuda_on_cpu.h")
        command = [
            "g++",
            "-std=c++20",
            "-O2",
            "-shared",
            "-fPIC",
            *flags,
            "-include",
            header,
            "-x",
            "c++",
            "-",
            "-o",
            library,
        ]
        subprocess.run(command, input=text.encode(), check=True, env=os.environ | {"LD_PRELOAD": ""})
        return ctypes.CDLL(str(library))
