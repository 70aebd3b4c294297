"""Send the native kernels' calls to a separate program, built from the same source in another way."""

import ctypes
import struct
import subprocess

import numpy as np

from tests.support.common import ROOT

SUPPORT = ROOT / "tests" / "support"


def build(program, compiler, flags):
    sources = [*(ROOT / "runtime/native/src").glob("*.c"), SUPPORT / "replay.c"]
    subprocess.run(
        [compiler, "-std=gnu11", "-ffp-contract=fast", "-pthread", *flags, *sources, "-o", program, "-lm"], check=True
    )
    return program


def redirect(kernel, command, threads, monkeypatch):
    """From now on `kernel`, one of the Native classes, runs its calls through `command`."""
    arrays = []

    def address(array):
        if array is None:
            return None
        arrays.append(array)
        return array.ctypes.data

    class Library:
        def __getattr__(self, name):
            return lambda call: run(name.removesuffix("_run"), call._obj)

    def run(kind, call):
        pieces = [
            (ctypes.addressof(each), ctypes.sizeof(each), getattr(each, "_type_", None) is not ctypes.c_char)
            for each in (kernel._settings, call, *kernel._pack._kept)
        ] + [(array.ctypes.data, array.nbytes, array.dtype == np.uintp) for array in arrays]
        recorded = b"".join(struct.pack("<3Q", *piece) + ctypes.string_at(*piece[:2]) for piece in pieces)
        done = subprocess.run(
            [*command, kind, str(threads)], input=struct.pack("<Q", len(pieces)) + recorded, capture_output=True
        )
        assert (done.returncode, done.stderr.decode()) == (0, "")
        end = len(done.stdout)
        while arrays:
            array = arrays.pop()
            array[...] = np.frombuffer(done.stdout[end - array.nbytes : end], array.dtype).reshape(array.shape)
            end -= array.nbytes
        return 0

    monkeypatch.setattr(f"{type(kernel).__module__}.address", address)
    kernel._library = Library()
    return kernel
