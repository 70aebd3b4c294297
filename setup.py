"""Compiles the CPU kernels, once for each instruction set. Everything else is in pyproject.toml."""

import ast
import copy
import platform
from pathlib import Path

import setuptools
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCE = Path("runtime/native/src")
FLAGS = ["-std=gnu11", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv", "-pthread"]
BUILDS: dict[str, list[str]] = {"portable": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS |= {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512bw", "-mavx2", "-mfma"]}
#: As `requires` in pyproject.toml.
OLDEST_SETUPTOOLS = 77


def check_setuptools() -> None:
    """An old setuptools ignores pyproject.toml, and reports success at installing an empty package called UNKNOWN.

    An old pip builds with the system's setuptools, whatever we ask for, if the environment sees the system's packages
    (pypa/pip#6264). JetPack 6 has such a pip, and its TensorRT needs such an environment.
    """
    if int(setuptools.__version__.split(".")[0]) < OLDEST_SETUPTOOLS:
        raise SystemExit(
            f"geoframe needs setuptools {OLDEST_SETUPTOOLS} or later to build, but is being built with "
            f"{setuptools.__version__}. Run `pip install --upgrade pip` here, and install again"
        )


def write_tuning_header() -> None:
    """C's `Tuning` has the fields of Python's. The file is left alone if it is up to date, which spares a rebuild."""
    module = ast.parse(Path("runtime/estimators/tuning.py").read_text())
    (tuning,) = (node for node in module.body if isinstance(node, ast.ClassDef))
    lines = ["/* Written by setup.py, from runtime/estimators/tuning.py. */", "#pragma once", "typedef struct {"]
    for field in (node for node in tuning.body if isinstance(node, ast.AnnAssign)):
        kind = {"int": "int", "float": "double"}[ast.unparse(field.annotation)]
        lines.append(f"    {kind} {ast.unparse(field.target)};")
    text, path = "\n".join([*lines, "} Tuning;", ""]), SOURCE / "tuning.h"
    if not path.exists() or path.read_text() != text:
        path.write_text(text)


class BuildKernels(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or len(BUILDS)

    def build_extension(self, ext: Extension) -> None:
        """The builds share their sources and run side by side, so each needs its own folder for object files."""
        own = copy.copy(self)
        own.build_temp = str(Path(self.build_temp, ext.name))
        build_ext.build_extension(own, ext)


if __name__ == "__main__":
    check_setuptools()
    write_tuning_header()
    kernels = [
        Extension(
            f"runtime.native._{name}",
            sources=sorted(map(str, SOURCE.glob("*.c"))),
            depends=sorted(map(str, SOURCE.glob("*.h"))),
            extra_compile_args=FLAGS + flags,
            extra_link_args=["-pthread"],
            libraries=["m"],
            optional=True,  # with no compiler the install still works, on NumPy and ONNX Runtime
        )
        for name, flags in BUILDS.items()
    ]
    setup(ext_modules=kernels, cmdclass={"build_ext": BuildKernels})
