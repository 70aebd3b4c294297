import os

import pytest
from hypothesis import settings

from runtime import Receiver, Scene
from runtime.backends.gpu.installation import NoGpuError, find_gpu
from tests.doubles.machine import Machine
from tests.support.common import draw

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that two workers finish together."""
    items.sort(key=lambda item: item.path.parent.name not in ("train", "native", "gpu", "export"))


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        try:
            find_gpu()
        except NoGpuError as error:
            pytest.skip(f"needs a GPU, and {error}")


@pytest.fixture(autouse=True)
def private_plan_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("GEOFRAME_CACHE", str(tmp_path / "cache"))


@pytest.fixture(scope="session")
def tags():
    """Eight tags in the paper's scene, to be seen at any SNR."""
    return draw(Scene(), 8)


@pytest.fixture(scope="session")
def paper():
    with Receiver(backend="cpu") as receiver:
        yield receiver


@pytest.fixture(scope="session")
def edge():
    with Receiver("edge", backend="cpu", polish=True) as receiver:
        yield receiver


@pytest.fixture
def machine(monkeypatch):
    """A machine with a pretend GPU, CuPy, TensorRT 10.3 and ONNX Runtime's CUDA provider."""
    return Machine(monkeypatch)
