"""Find the compiled kernels that suit this processor. The same C source is built once for each instruction set."""

import ctypes
import importlib.util
import os
import platform
from dataclasses import dataclass
from functools import cache

from runtime.errors import BackendError, InputError, warn

#: Narrowest first, in the order of `cpu_level` in cpu.c.
BUILDS = ("portable", "avx2", "avx512")
#: The environment variable that chooses the kernels.
VARIABLE = "GEOFRAME_KERNELS"
#: After a build's name, this keeps INT8 from using the processor's dot-product instruction, as in "avx2-nodot".
NO_DOT = "-nodot"
NOT_COMPILED = (
    "the native CPU kernels were not compiled when geoframe was installed, so it runs on the NumPy reference, "
    "which is many times slower. Install a C compiler (gcc or clang) and the Python headers, then reinstall geoframe"
)
_CHOICES = ("auto", *BUILDS, *(build + NO_DOT for build in BUILDS), "onnx", "numpy")


@dataclass(frozen=True)
class Kernels:
    #: The build in use, or "numpy".
    name: str
    #: None for "numpy".
    library: ctypes.CDLL | None
    #: Whether the network runs in C too. If not, only the front end does, and ONNX Runtime runs the network.
    whole_network: bool
    #: Whether INT8 may use the processor's dot-product instruction.
    may_use_dot: bool = True

    @property
    def dot_instruction(self) -> str | None:
        """The name of the instruction set whose dot product INT8 uses, or None if it works without one."""
        if not (self.library and self.may_use_dot and self.library.cpu_has_dot()):
            return None
        if platform.machine() == "aarch64":
            return "sdot"
        return "AVX-512 VNNI" if self.name == "avx512" else "AVX-VNNI"


@cache
def load_build(name: str) -> ctypes.CDLL | None:
    """None if that build was not compiled. Only a build that `usable_builds` lists may be loaded."""
    spec = importlib.util.find_spec(f"runtime.native._{name}")
    return ctypes.CDLL(spec.origin) if spec else None


def usable_builds() -> list[str]:
    """The builds that were compiled and that this processor can run, narrowest first."""
    portable = load_build("portable")
    if not portable:
        return []
    runnable = BUILDS[: portable.cpu_level() + 1]
    return [name for name in runnable if load_build(name)]


def choose_kernels(wanted: str | None = None) -> Kernels:
    """The widest usable build, unless `wanted` or GEOFRAME_KERNELS names a build, "onnx" or "numpy"."""
    wanted = wanted or os.environ.get(VARIABLE) or "auto"
    if wanted not in _CHOICES:
        raise InputError(f"{VARIABLE} must be one of {', '.join(_CHOICES)}, not {wanted!r}")
    usable = usable_builds()
    build = wanted.removesuffix(NO_DOT)
    if build in BUILDS:
        if build not in usable:
            raise BackendError(
                f"the {build} kernels cannot run here (usable: {', '.join(usable) or 'none'}): unset {VARIABLE}"
            )
        return Kernels(build, load_build(build), whole_network=True, may_use_dot=build == wanted)

    if not usable and wanted != "numpy":
        warn(NOT_COMPILED)
    if not usable or wanted == "numpy":
        return Kernels("numpy", None, whole_network=False)
    return Kernels(usable[-1], load_build(usable[-1]), whole_network=wanted != "onnx")
