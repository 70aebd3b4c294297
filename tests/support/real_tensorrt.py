"""Holds the TensorRT double to NVIDIA's own bindings, in FOLDER. It prints their version, then each mismatch.

The bindings import against empty stand-ins for TensorRT's libraries. Nothing runs, but each signature is real.
"""

import ctypes
import importlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

from tests.backends.gpu.test_doubles import mismatches
from tests.doubles import tensorrt

binary = Path(sys.argv[1], "tensorrt_bindings/tensorrt.so").read_bytes()
functions = {
    each.decode() for each in re.findall(rb"\0(\w+_INTERNAL|get\w+(?:Registry|Version)|initLibNv\w+)(?=\0)", binary)
}
with tempfile.TemporaryDirectory() as folder:
    for library in {each.decode() for each in re.findall(rb"libnv\w+\.so\.\d+", binary)}:
        command = ["gcc", "-shared", "-fPIC", f"-Wl,-soname,{library}", "-o", f"{folder}/{library}", "-x", "c", "-"]
        subprocess.run(
            command, input="".join(f"void *{f}(void) {{ return 0; }}" for f in functions), text=True, check=True
        )
        ctypes.CDLL(f"{folder}/{library}", ctypes.RTLD_GLOBAL)
sys.path.insert(0, sys.argv[1])
real = importlib.import_module("tensorrt_bindings")
double = SimpleNamespace(**tensorrt.contents("tensorrt", real.__version__))
print(real.__version__, *mismatches(double, real, "trt", skipped=tensorrt.RTX_ONLY), sep="\n")
