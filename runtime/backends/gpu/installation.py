"""What is installed, which GPU is present, and the cure for each broken set-up."""

import ctypes
import importlib
import os
import re
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from runtime.errors import BackendError

CUDA_PROVIDER = "CUDAExecutionProvider"
INSTALL = "in the checkout, run `make install-cuda12` or `make install-cuda13`"
#: onnxruntime-gpu is built for CUDA 13 from this version on, and for CUDA 12 before it.
_FIRST_ONNXRUNTIME_FOR_CUDA_13 = (1, 27)
_FIRST_TARGET_FOR_CUDA_13 = 100
_DEVICE_FILES = ("/dev/nvidia0", "/dev/nvgpu", "/dev/nvhost-gpu")  # desktop, then Jetson
_CAPABILITY_ATTRIBUTES = (75, 76)  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR and _MINOR
_NO_DEVICE = 100  # CUDA_ERROR_NO_DEVICE


@dataclass(frozen=True)
class Gpu:
    name: str
    #: The compute capability, as in "sm120".
    target: str
    #: The newest major version of CUDA that the driver runs.
    driver_cuda: int


class NoGpuError(BackendError):
    """`broken` tells a GPU that cannot be reached from a machine that has none."""

    def __init__(self, message: str, broken: bool = False) -> None:
        super().__init__(message)
        self.broken = broken


def find_gpu(index: int = 0) -> Gpu:
    """Ask the driver itself, which is quick and needs none of the GPU packages."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        raise NoGpuError(
            "there is no NVIDIA driver (libcuda.so.1): install it, or start the container with `--gpus all`",
            broken=any(Path(name).exists() for name in _DEVICE_FILES),
        ) from None
    device, version, major, minor = (ctypes.c_int() for _ in range(4))
    name = ctypes.create_string_buffer(256)
    status = driver.cuInit(0) or driver.cuDeviceGet(ctypes.byref(device), index)
    if status == _NO_DEVICE:
        raise NoGpuError("the NVIDIA driver sees no GPU: check CUDA_VISIBLE_DEVICES and `nvidia-smi`")
    if status:
        raise NoGpuError(f"the NVIDIA driver did not start (CUDA error {status}): reboot, or reinstall it", broken=True)
    driver.cuDriverGetVersion(ctypes.byref(version))
    driver.cuDeviceGetName(name, len(name), device)
    for part, attribute in zip((major, minor), _CAPABILITY_ATTRIBUTES, strict=True):
        driver.cuDeviceGetAttribute(ctypes.byref(part), attribute, device)
    return Gpu(name.value.decode(), f"sm{major.value}{minor.value}", version.value // 1000)


def installed_packages() -> dict[str, str]:
    """Name to version, for the packages that decide which backends can run."""
    found = {(each.metadata["Name"] or "").lower().replace("_", "-"): each.version for each in metadata.distributions()}
    wanted = (
        r"numpy|cupy(-cuda\d+x)?|onnxruntime(-gpu)?|tensorrt(-rtx)?(-cu\d+)?|cuda-bindings|nvidia-cudnn-cu\d+|torch"
    )
    return {name: found[name] for name in sorted(found) if re.fullmatch(wanted, name)}


def _cuda_major(name: str, version: str) -> int | None:
    if name == "onnxruntime-gpu":
        return 13 if tuple(map(int, re.findall(r"\d+", version)[:2])) >= _FIRST_ONNXRUNTIME_FOR_CUDA_13 else 12
    if name == "cuda-bindings":
        return int(version.split(".")[0])
    match = re.search(r"-cu(?:da)?(\d+)x?$", name)
    return int(match[1]) if match else None


def conflicts(packages: dict[str, str], gpu: Gpu | None) -> list[str]:
    """Each way in which these packages disagree with each other or with the driver, with its cure."""
    found = []
    if {"onnxruntime", "onnxruntime-gpu"} <= packages.keys():
        found.append(
            "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other's files: "
            f"run `pip uninstall onnxruntime onnxruntime-gpu`, then install only one, or {INSTALL}"
        )
    majors = {name: major for name, version in packages.items() if (major := _cuda_major(name, version))}
    ours = {
        name for name in majors if name != "cuda-bindings" and "cudnn" not in name
    }  # torch alone clashes with nothing
    majors = majors if ours else {}
    if len(set(majors.values())) > 1:
        listing = ", ".join(f"{name} is for CUDA {major}" for name, major in majors.items())
        cause = " PyPI's torch brings its own, so it needs another environment." if "torch" in packages else ""
        found.append(f"CUDA versions are mixed ({listing}).{cause} Uninstall them, then {INSTALL}")
    if gpu and majors.get("onnxruntime-gpu") == 12 and int(gpu.target[2:]) >= _FIRST_TARGET_FOR_CUDA_13:
        found.append(
            f"onnxruntime-gpu for CUDA 12 has no code of its own for {gpu.target}, so backend cuda may fail or start "
            "slowly: run `make install-cuda13`"
        )
    if gpu and (too_new := [name for name, major in majors.items() if major > gpu.driver_cuda]):
        found.append(
            f"the driver runs CUDA {gpu.driver_cuda} at most, which is too old for {', '.join(too_new)}: "
            "update the driver, or install the set for its version of CUDA"
        )
    return found


def _import(module: str, cure: str) -> Any:
    try:
        loaded = importlib.import_module(module)
        if getattr(loaded, "__file__", None) is None:  # a bare folder: type stubs, or what an uninstall left
            raise ModuleNotFoundError(name=module)
        return loaded
    except (ImportError, OSError, RuntimeError) as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == module
        raise BackendError(
            f"{module} {'is not installed' if absent else f'does not load ({error})'}: {cure}"
        ) from error


def import_onnxruntime() -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # its official builds report home unless told not to
    return _import("onnxruntime", "run `pip uninstall onnxruntime onnxruntime-gpu`, then install one of them")


def import_cupy() -> Any:
    return _import("cupy", INSTALL)


def import_tensorrt(library: str | None = None) -> Any:
    """The module "tensorrt" or "tensorrt_rtx". With no name, the first of them that is installed."""
    if library:
        return _import(library, INSTALL if library == "tensorrt" else "run `pip install tensorrt-rtx-cu12`, or -cu13")
    try:
        return import_tensorrt("tensorrt")
    except BackendError as classic:
        if not isinstance(classic.__cause__, ModuleNotFoundError):
            raise
        try:
            return import_tensorrt("tensorrt_rtx")
        except BackendError as rtx:
            raise (classic if isinstance(rtx.__cause__, ModuleNotFoundError) else rtx) from None


def installed_backends() -> list[str]:
    """The GPU backends whose packages are here, working or not. A Jetson has only the first.

    With neither, both are named, so that whoever tries them is told what to install.
    """
    has = {"tensorrt": True, "cuda": CUDA_PROVIDER in import_onnxruntime().get_available_providers()}
    try:
        import_tensorrt()
    except BackendError as error:
        has["tensorrt"] = not isinstance(error.__cause__, ModuleNotFoundError)
    return [name for name in has if has[name]] or list(has)
