"""What differs on a Jetson: where its packages come from, its shared memory, and an ONNX Runtime that may abort."""

import sys

import pytest

from export import install_sets
from runtime import BackendError, Receiver
from runtime.backends.gpu import installation, opening
from runtime.cli.main import main
from tests.backends.gpu.test_setup import no_driver
from tests.doubles import cupy, onnxruntime
from tests.support.common import DATA, python

DESKTOP_CURES = ("make install-cuda", "nvidia-smi", "--gpus all", "update the driver", "reinstall it")


@pytest.fixture
def orin(machine):
    machine.driver.name, machine.driver.capability, machine.driver.version = "Orin", (8, 7), 12060
    onnxruntime.state.providers = [onnxruntime.CPU]
    return machine


@pytest.fixture
def jetpack(orin, monkeypatch, tmp_path):
    (release := tmp_path / "nv_tegra_release").touch()
    monkeypatch.setattr(installation, "_JETPACK_FILE", release)
    return orin


def doctor(capsys):
    status = main(["doctor", "--model", str(DATA / "release/model")])
    report = capsys.readouterr().out
    assert not [cure for cure in DESKTOP_CURES if cure in report]
    return status, report


@pytest.mark.parametrize(
    ("spoil", "cure"),
    [
        (lambda machine: machine.remove("cupy"), "pip install cupy-cuda12x"),
        (lambda machine: machine.remove("tensorrt"), "--system-site-packages"),
        (lambda machine: machine.use_tensorrt("tensorrt", "8.6.2"), "JetPack 6.1 or later"),
    ],
)
def test_doctor_gives_the_jetsons_cure_for_a_package(orin, capsys, spoil, cure):
    spoil(orin)
    status, report = doctor(capsys)
    assert (status, cure in report) == (1, True)


@pytest.mark.parametrize(
    ("status", "cure"), [(None, "--runtime nvidia"), (100, "group `video`"), (801, "group `video`")]
)
def test_doctor_gives_the_jetsons_cure_for_the_driver(jetpack, monkeypatch, capsys, status, cure):
    if status:
        jetpack.driver.status = status
    else:
        no_driver(jetpack, monkeypatch)
    assert cure in doctor(capsys)[1]


def test_doctor_gives_the_jetsons_cure_for_packages_that_disagree(orin, monkeypatch, capsys):
    packages = {"cupy-cuda13x": "14.3", "onnxruntime": "1.26.0", "onnxruntime-gpu": "1.26.0"}
    monkeypatch.setattr("runtime.cli.doctor.installed_packages", lambda: packages)
    status, report = doctor(capsys)
    assert (status, report.count("Problem"), report.count("pip install cupy-cuda12x")) == (1, 3, 2)


def test_a_sound_jetson_has_no_problem(orin, monkeypatch, capsys):
    monkeypatch.setattr("runtime.cli.doctor.installed_packages", lambda: {"cupy-cuda12x": "14.3"})
    status, report = doctor(capsys)
    assert (status, "auto would run    tensorrt" in report) == (0, True)
    assert 'JetPack has none, so use backend "tensorrt"' in report


def test_the_desktops_packages_are_not_installed_over_jetpack(orin, monkeypatch):
    monkeypatch.setattr(install_sets, "_pip", lambda *_: pytest.fail("pip was run"))
    with pytest.raises(BackendError, match="is for a desktop's GPU"):
        install_sets.install("cuda12", [])


@pytest.mark.parametrize(("capability", "batch"), [((8, 7), 4), ((8, 6), 1)], ids=["Orin", "desktop"])
def test_the_page_cache_counts_as_free_only_where_memory_is_shared(machine, monkeypatch, tmp_path, capability, batch):
    (report := tmp_path / "meminfo").write_text("MemTotal: 8000000 kB\nMemFree: 29000 kB\nMemAvailable:  100000 kB\n")
    monkeypatch.setattr(opening, "_MEMORY_REPORT", report)
    machine.driver.capability, cupy.state.free_bytes = capability, 3e7
    assert f"batch 1 to {batch}," in Receiver("edge", backend="tensorrt").description


def test_onnx_runtime_is_not_loaded_to_learn_that_it_has_no_cuda_provider():
    script = """
import sys
from runtime.backends.gpu.installation import has_cuda_provider
print(has_cuda_provider(), "onnxruntime" in sys.modules)
"""
    assert python("-c", script).stdout == b"False False\n"


def test_an_onnx_runtime_with_the_providers_library_is_asked(monkeypatch, tmp_path):
    (tmp_path / "onnxruntime/capi").mkdir(parents=True)
    (tmp_path / "onnxruntime/capi/libonnxruntime_providers_cuda.so").touch()
    (tmp_path / "onnxruntime/__init__.py").write_text("get_available_providers = lambda: ['CUDAExecutionProvider']")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "onnxruntime")
    assert installation.has_cuda_provider()
