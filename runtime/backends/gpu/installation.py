"""Which GPU is present, which of its libraries are installed, and the cure for each broken set-up.

A Jetson is cured differently from a desktop. Its driver, CUDA and TensorRT all come with JetPack, and not from pip.
"""

import ctypes
import importlib
import importlib.util
import os
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from runtime.errors import BackendError

#: The modules of the GPU libraries, which are imported only when they are needed, and so have no types here.
TensorRt = Any
OnnxRuntime = Any

CUDA_PROVIDER = "CUDAExecutionProvider"
#: The cure for a missing package on a desktop.
INSTALL = "in the checkout, run `make install-cuda12` or `make install-cuda13`"
#: onnxruntime-gpu is built for CUDA 13 from this version on, and for CUDA 12 before it.
_FIRST_ONNXRUNTIME_FOR_CUDA_13 = (1, 27)
#: Its builds for CUDA 12 have no code for this compute capability, or for any later one.
_FIRST_TARGET_FOR_CUDA_13 = 100
#: One of these exists if the kernel has found an NVIDIA GPU. The first is a desktop's, and the others are a Jetson's.
_DEVICE_FILES = ("/dev/nvidia0", "/dev/nvgpu", "/dev/nvhost-gpu")
#: JetPack's operating system has this file.
_JETPACK_FILE = Path("/etc/nv_tegra_release")
#: The compute capabilities of Xavier, of Orin, and of Thor under CUDA 12 and CUDA 13.
_JETSON_TARGETS = ("sm72", "sm87", "sm101", "sm110")

# Numbers from the driver's own header, cuda.h.
_COMPUTE_CAPABILITY_MAJOR = 75
_COMPUTE_CAPABILITY_MINOR = 76
_CUDA_ERROR_NO_DEVICE = 100


@dataclass(frozen=True)
class Gpu:
    name: str
    #: The compute capability, as in "sm120".
    target: str
    #: The newest major version of CUDA that the driver runs.
    driver_cuda: int

    @property
    def is_jetson(self) -> bool:
        return self.target in _JETSON_TARGETS or _JETPACK_FILE.exists()


class NoGpuError(BackendError):
    """There is no GPU to use. `broken` tells one that cannot be reached from a machine that has none."""

    def __init__(self, message: str, broken: bool = False) -> None:
        super().__init__(message)
        self.broken = broken


def find_gpu(index: int = 0) -> Gpu:
    """Ask the driver itself, which is quick and needs none of the GPU packages."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        cure = _cure(
            desktop="install it, or start the container with `--gpus all`",
            jetson="run `sudo apt install nvidia-jetpack`, or start the container with `--runtime nvidia`",
        )
        has_device = any(Path(name).exists() for name in _DEVICE_FILES)
        raise NoGpuError(f"there is no NVIDIA driver (libcuda.so.1): {cure}", broken=has_device) from None

    device = ctypes.c_int()
    status = driver.cuInit(0) or driver.cuDeviceGet(ctypes.byref(device), index)
    join_group = "add your user to the group `video`, and log in again"
    if status == _CUDA_ERROR_NO_DEVICE:
        cure = _cure(desktop="check CUDA_VISIBLE_DEVICES and `nvidia-smi`", jetson=join_group)
        raise NoGpuError(f"the NVIDIA driver sees no GPU: {cure}")
    if status:
        cure = _cure(desktop="reboot, or reinstall it", jetson=f"{join_group}, or reboot")
        raise NoGpuError(f"the NVIDIA driver did not start (CUDA error {status}): {cure}", broken=True)

    version = ctypes.c_int()  # 12060 means CUDA 12.6
    driver.cuDriverGetVersion(ctypes.byref(version))
    name = ctypes.create_string_buffer(256)
    driver.cuDeviceGetName(name, len(name), device)
    major, minor = ctypes.c_int(), ctypes.c_int()
    driver.cuDeviceGetAttribute(ctypes.byref(major), _COMPUTE_CAPABILITY_MAJOR, device)
    driver.cuDeviceGetAttribute(ctypes.byref(minor), _COMPUTE_CAPABILITY_MINOR, device)
    return Gpu(name.value.decode(), f"sm{major.value}{minor.value}", version.value // 1000)


def is_jetson() -> bool:
    """Whether this machine is a Jetson. Its operating system tells, even where its driver cannot be reached."""
    gpu = _any_gpu()
    return _JETPACK_FILE.exists() or (gpu is not None and gpu.is_jetson)


def _cure(desktop: str, jetson: str, gpu: Gpu | None = None) -> str:
    """Whichever of two cures suits this machine. With no `gpu`, only its operating system can tell."""
    on_jetson = gpu.is_jetson if gpu else _JETPACK_FILE.exists()
    return jetson if on_jetson else desktop


def _any_gpu() -> Gpu | None:
    try:
        return find_gpu()
    except NoGpuError:
        return None


def _cupy_cure(gpu: Gpu | None) -> str:
    if gpu:
        on_jetson = f"run `pip install cupy-cuda{gpu.driver_cuda}x`"
    else:
        on_jetson = "run `pip install cupy-cuda12x` on JetPack 6, or `pip install cupy-cuda13x` on JetPack 7"
    return _cure(INSTALL, on_jetson, gpu)


def tensorrt_cure() -> str:
    """What to do about a TensorRT that is missing, broken or too old."""
    on_jetson = (
        "use the one in JetPack 6.1 or later: run `sudo apt install nvidia-jetpack`, and make the environment from "
        "JetPack's own Python, with `python3 -m venv --system-site-packages .venv`"
    )
    return _cure(INSTALL, on_jetson, _any_gpu())


def cuda_provider_cure() -> str:
    """What to do about an ONNX Runtime that has no CUDA provider."""
    return _cure(INSTALL, 'JetPack has none, so use backend "tensorrt"', _any_gpu())


# The packages.


def installed_packages() -> dict[str, str]:
    """Name to version, for the packages that decide which backends can run."""
    from importlib import metadata  # it is slow to import, and only a diagnosis needs it

    wanted = re.compile(
        r"numpy|cupy(-cuda\d+x)?|onnxruntime(-gpu)?|tensorrt(-rtx)?(-cu\d+)?|cuda-bindings|nvidia-cudnn-cu\d+|torch"
    )
    found: dict[str, str] = {}
    for distribution in metadata.distributions():
        name = (distribution.metadata["Name"] or "").lower().replace("_", "-")
        if wanted.fullmatch(name):
            found.setdefault(name, distribution.version)  # an environment's own copy comes before the system's
    return dict(sorted(found.items()))


def major_and_minor(version: str) -> tuple[int, ...]:
    """(10, 3) for "10.3.0.26"."""
    return tuple(int(number) for number in re.findall(r"\d+", version)[:2])


def _cuda_major(name: str, version: str) -> int | None:
    """The major version of CUDA that a package is built for, if its name or version shows one."""
    if name == "onnxruntime-gpu":
        return 13 if major_and_minor(version) >= _FIRST_ONNXRUNTIME_FOR_CUDA_13 else 12
    if name == "cuda-bindings":
        return major_and_minor(version)[0]
    suffix = re.search(r"-cu(?:da)?(\d+)x?$", name)
    return int(suffix[1]) if suffix else None


def _cuda_majors(packages: dict[str, str]) -> dict[str, int]:
    """The major version of CUDA for each package that has one. Those that torch brings count only beside ours."""
    majors = {}
    for name, version in packages.items():
        major = _cuda_major(name, version)
        if major:
            majors[name] = major
    are_all_torchs = all(name == "cuda-bindings" or "cudnn" in name for name in majors)
    return {} if are_all_torchs else majors


def conflicts(packages: dict[str, str], gpu: Gpu | None) -> list[str]:
    """Each way in which these packages disagree with each other or with the driver, with its cure."""
    found = []
    if "onnxruntime" in packages and "onnxruntime-gpu" in packages:
        cure = _cure(f"install only one, or {INSTALL}", "install only onnxruntime", gpu)
        found.append(
            "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other's files: "
            f"run `pip uninstall onnxruntime onnxruntime-gpu`, then {cure}"
        )

    majors = _cuda_majors(packages)
    if len(set(majors.values())) > 1:
        listing = ", ".join(f"{name} is for CUDA {major}" for name, major in majors.items())
        cause = " PyPI's torch brings its own, so it needs another environment." if "torch" in packages else ""
        found.append(f"CUDA versions are mixed ({listing}).{cause} Uninstall them, then {_cupy_cure(gpu)}")
    if not gpu:
        return found

    if majors.get("onnxruntime-gpu") == 12 and int(gpu.target.removeprefix("sm")) >= _FIRST_TARGET_FOR_CUDA_13:
        cure = _cure("run `make install-cuda13`", 'use backend "tensorrt"', gpu)
        found.append(
            f"onnxruntime-gpu for CUDA 12 has no code of its own for {gpu.target}, so backend cuda may fail or start "
            f"slowly: {cure}"
        )
    too_new = [name for name, major in majors.items() if major > gpu.driver_cuda]
    if too_new:
        cure = _cure(
            desktop="update the driver, or install the set for its version of CUDA",
            jetson=f"the driver is part of JetPack, so uninstall that, and {_cupy_cure(gpu)}",
            gpu=gpu,
        )
        found.append(
            f"the driver runs CUDA {gpu.driver_cuda} at most, which is too old for {', '.join(too_new)}: {cure}"
        )
    return found


# Importing them.


class _NotInstalledError(BackendError):
    """A library is absent, as opposed to broken."""


def _cure_for(module: str) -> str:
    if module == "onnxruntime":
        return "run `pip uninstall onnxruntime onnxruntime-gpu`, then install one of them"
    if module == "cupy":
        return _cupy_cure(_any_gpu())
    if module == "tensorrt":
        return tensorrt_cure()
    return "run `pip install tensorrt-rtx-cu12`, or -cu13"


def _import(module: str) -> Any:
    try:
        loaded = importlib.import_module(module)
    except (ImportError, OSError, RuntimeError) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module:
            raise _NotInstalledError(f"{module} is not installed: {_cure_for(module)}") from error
        raise BackendError(f"{module} does not load ({error}): {_cure_for(module)}") from error
    if getattr(loaded, "__file__", None) is None:  # a bare folder: type stubs, or what an uninstall left
        raise _NotInstalledError(f"{module} is not installed: {_cure_for(module)}")
    return loaded


def import_onnxruntime() -> OnnxRuntime:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # its official builds report home unless told not to
    return _import("onnxruntime")


def import_cupy() -> Any:
    return _import("cupy")


def import_tensorrt(library: str | None = None) -> TensorRt:
    """The module "tensorrt" or "tensorrt_rtx". With no name, the first of them that is installed."""
    if library:
        return _import(library)
    try:
        return _import("tensorrt")
    except _NotInstalledError as no_classic:
        try:
            return _import("tensorrt_rtx")
        except _NotInstalledError:
            raise no_classic from None


def has_cuda_provider() -> bool:
    """Whether ONNX Runtime has its CUDA provider.

    ONNX Runtime is not loaded to learn that it has none. Loading it is reported to abort the process on a Jetson Orin
    whose power mode has taken cores offline (microsoft/onnxruntime#24092), and Python cannot catch an abort.
    """
    if "onnxruntime" not in sys.modules:
        package = importlib.util.find_spec("onnxruntime")
        folders = package.submodule_search_locations if package else None
        if not any(Path(folder, "capi", "libonnxruntime_providers_cuda.so").exists() for folder in folders or ()):
            return False
    return CUDA_PROVIDER in import_onnxruntime().get_available_providers()


def _has_tensorrt() -> bool:
    try:
        import_tensorrt()
    except BackendError as error:
        return not isinstance(error, _NotInstalledError)
    return True


def installed_backends() -> list[str]:
    """The GPU backends whose packages are here, working or not. A Jetson has only "tensorrt".

    With neither, both are named, so that whoever tries them is told what to install.
    """
    is_installed = {"tensorrt": _has_tensorrt(), "cuda": has_cuda_provider()}
    return [name for name in is_installed if is_installed[name]] or list(is_installed)
