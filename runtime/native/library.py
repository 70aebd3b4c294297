"""Find the compiled kernels that suit this processor."""

import ctypes
import importlib.util
import os
import warnings
from dataclasses import dataclass
from functools import cache

from runtime.errors import BackendError, GeoframeWarning, InputError

#: Narrowest first, in the order of `cpu_level` in cpu.c.
BUILDS = ("portable", "avx2", "avx512")
VARIABLE = "GEOFRAME_KERNELS"
NOT_COMPILED = (
    "the native CPU kernels were not compiled when geoframe was installed, so it runs on the NumPy reference, "
    "which is many times slower. Install a C compiler (gcc or clang) and the Python headers, then reinstall geoframe"
)


@dataclass(frozen=True)
class Kernels:
    #: The build in use, or "numpy".
    name: str
    library: ctypes.CDLL | None
    #: Whether the network runs natively too. If not, ONNX Runtime runs it.
    whole_network: bool


@cache
def load_build(name: str) -> ctypes.CDLL | None:
    spec = importlib.util.find_spec(f"runtime.native._{name}")
    return ctypes.CDLL(spec.origin) if spec else None


def usable_builds() -> list[str]:
    portable = load_build("portable")
    return [name for name in BUILDS[: portable.cpu_level() + 1] if load_build(name)] if portable else []


def choose_kernels(wanted: str | None = None) -> Kernels:
    """The widest build, unless `wanted` or GEOFRAME_KERNELS names a build, "onnx" or "numpy"."""
    wanted = wanted or os.environ.get(VARIABLE) or "auto"
    if wanted not in (choices := ("auto", *BUILDS, "onnx", "numpy")):
        raise InputError(f"{VARIABLE} must be one of {', '.join(choices)}, not {wanted!r}")
    usable = usable_builds()
    if wanted in BUILDS and wanted not in usable:
        raise BackendError(
            f"the {wanted} kernels cannot run here (usable: {', '.join(usable) or 'none'}): unset {VARIABLE}"
        )
    if not usable and wanted != "numpy":
        warnings.warn(NOT_COMPILED, GeoframeWarning, stacklevel=4)
    if not usable or wanted == "numpy":
        return Kernels("numpy", None, whole_network=False)
    name = wanted if wanted in BUILDS else usable[-1]
    return Kernels(name, load_build(name), whole_network=wanted != "onnx")
