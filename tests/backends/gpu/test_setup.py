"""Choosing a backend, and the cure for each broken set-up."""

import logging
import sys

import pytest

import runtime.backends.gpu.installation
import runtime.cli.doctor
from runtime import BackendError, GeoframeWarning, Receiver
from runtime.backends.gpu.installation import Gpu, conflicts
from runtime.cli.main import main
from tests.support.common import DATA


def no_driver(machine, monkeypatch):
    def missing(name):
        raise OSError(name)

    monkeypatch.setattr(runtime.backends.gpu.installation.ctypes, "CDLL", missing)
    monkeypatch.setattr(runtime.backends.gpu.installation, "_DEVICE_FILES", ())


def test_auto_takes_the_best_backend_and_logs_it(machine, caplog):
    with caplog.at_level(logging.INFO, "geoframe"):
        assert Receiver("edge", max_batch=1).backend == "tensorrt"
    assert "backend: tensorrt" in caplog.text
    machine.remove("tensorrt")
    with pytest.warns(GeoframeWarning, match="using backend cuda, because .* tensorrt is not installed"):
        assert Receiver("edge", max_batch=1).backend == "cuda"
    machine.remove("cupy")
    with pytest.warns(
        GeoframeWarning, match="GPU is present but unusable.* cupy is not installed.*make install-cuda12"
    ):
        assert Receiver("edge").backend == "cpu"


def test_auto_is_quiet_with_no_gpu_and_warns_of_one_with_no_driver(machine, monkeypatch):
    no_driver(machine, monkeypatch)
    assert Receiver("edge").backend == "cpu"
    monkeypatch.setattr(runtime.backends.gpu.installation, "_DEVICE_FILES", (__file__,))
    with pytest.warns(GeoframeWarning, match="no NVIDIA driver"):
        assert Receiver("edge").backend == "cpu"


@pytest.mark.parametrize(
    ("backend", "spoil", "cure"),
    [
        ("tensorrt", no_driver, "no NVIDIA driver.*install it"),
        ("cuda", lambda machine, _: setattr(machine.driver, "status", 100), "CUDA_VISIBLE_DEVICES"),
        ("cuda", lambda machine, _: setattr(machine.driver, "status", 803), "CUDA error 803.*reboot"),
        ("tensorrt", lambda machine, _: machine.use_tensorrt("tensorrt", "8.6.1"), "too old"),
        (
            "cuda",
            lambda _, patch: patch.setattr(sys.modules["onnxruntime"], "get_available_providers", list),
            "onnxruntime-gpu",
        ),
        ("cuda", lambda _, patch: patch.setattr(sys.modules["cupy"], "RawModule", None), "TypeError.*To cure it"),
    ],
)
def test_a_named_backend_that_cannot_run_gives_the_cure(machine, monkeypatch, backend, spoil, cure):
    spoil(machine, monkeypatch)
    with pytest.raises(BackendError, match=f"backend {backend} cannot run: .*{cure}"):
        Receiver("edge", backend=backend)


@pytest.mark.parametrize(
    ("packages", "found"),
    [
        ({"cupy-cuda12x": "14.3", "tensorrt-cu12": "10.13", "onnxruntime-gpu": "1.26.0"}, []),
        ({"cupy-cuda12x": "14.3", "onnxruntime-gpu": "1.27.0"}, ["mixed", "too old for onnxruntime-gpu"]),
        ({"cupy-cuda13x": "14.3", "tensorrt-cu13": "11.0"}, ["too old for cupy-cuda13x, tensorrt-cu13"]),
        ({"onnxruntime": "1.26.0", "onnxruntime-gpu": "1.26.0"}, ["both installed"]),
    ],
)
def test_packages_that_disagree(packages, found):
    problems = conflicts(packages, Gpu("any", "sm86", 12))
    assert all(words in problem for words, problem in zip(found, problems, strict=True))


def test_doctor_reports_what_would_run_and_what_is_broken(machine, monkeypatch, capsys):
    packages = {"cupy-cuda12x": "14.3"}
    monkeypatch.setattr(runtime.cli.doctor, "installed_packages", lambda: packages)
    assert main(["doctor", "--model", str(DATA / "release/model")]) == 0
    assert "auto would run    tensorrt" in capsys.readouterr().out
    no_driver(machine, monkeypatch)
    packages["tensorrt-cu13"] = "11.0"
    assert main(["doctor"]) == 1
    report = capsys.readouterr().out
    assert all(words in report for words in ("no NVIDIA driver", "CUDA versions are mixed", "auto would run    cpu"))
