"""What a receiver loads. `make lint` holds which layer may import which."""

import gc
import json
import os
import pickle

import numpy as np
import pytest

import runtime
from runtime import GeoframeWarning, Receiver
from runtime.simulate import simulate
from tests.support.common import python

CORE = {"backends", "calibration", "common", "core", "errors", "files", "frontend", "models", "native", "options"}
CORE |= {"paper_route", "pipeline", "receiver", "result", "scene"}
POLISH = {"estimators", "polish"}
#: The most lines of `runtime` that the paper's receiver may load.
MOST_LINES = 5500

SCRIPT = """
import json, sys, warnings
import numpy as np
from runtime import Receiver
frames = np.load(sys.argv[1])
with warnings.catch_warnings(record=True) as warned:
    {call}
modules = [each for name, each in sys.modules.items() if name.split(".")[0] == "runtime"]
print(json.dumps({{
    "parts": sorted({{each.__name__.split(".")[1] for each in modules if each.__name__ != "runtime"}}),
    "lines": sum(len(open(each.__file__).readlines()) for each in modules),
    "libraries": sorted({{"onnxruntime", "scipy", "h5py", "threadpoolctl", "zmq", "torch"}} & sys.modules.keys()),
    "warnings": [str(each.message) for each in warned],
}}))
"""


def loaded(tmp_path, call, frames):
    np.save(tmp_path / "frames.npy", frames)
    return json.loads(python("-c", SCRIPT.format(call=call), tmp_path / "frames.npy").stdout)


@pytest.mark.parametrize("model", ["paper", "edge"])
def test_the_papers_receiver_loads_the_core_alone(tmp_path, tags, model):
    frames = np.concatenate([tags.at(snr_db) for snr_db in (-30, -20, -5, 20)])
    found = loaded(tmp_path, f"list(map(Receiver('{model}'), frames))", frames)
    assert (set(found["parts"]), found["libraries"], found["warnings"]) == (CORE, [], [])
    assert found["lines"] <= MOST_LINES


@pytest.mark.parametrize(
    ("call", "layers"),
    [
        ("Receiver().fuse(frames)", set()),
        ("list(Receiver().stream(frames))", {"stream"}),
        ("Receiver('edge', polish=True)(frames)", POLISH),
        ("Receiver().tags(frames[0])", POLISH),
        ("list(Receiver('edge').stream(frames, track=True))", POLISH | {"stream"}),
    ],
)
def test_a_later_layer_is_loaded_only_when_it_is_used(tmp_path, call, layers):
    frames = simulate(2, -10, position=(7, 12)).frames
    assert set(loaded(tmp_path, call, frames)["parts"]) == CORE | layers


def test_a_frame_with_the_direct_path_opens_the_polisher_and_warns(tmp_path):
    found = loaded(tmp_path, "Receiver('paper')(frames)", simulate(1, radio=True).frames)
    assert set(found["parts"]) == CORE | POLISH
    assert ["Pass suppress=True" in each for each in found["warnings"]] == [True]


def test_a_polisher_that_was_opened_late_is_closed_with_the_rest(tags):
    with Receiver("edge", backend="cpu") as receiver:
        assert len(receiver.tags(tags.at(-5)[0])) == 1
        kernels = receiver._pipeline.polisher()._kernels
        assert kernels._handle.close.alive
    assert not kernels._handle.close.alive


@pytest.mark.parametrize("polish", [False, True])
def test_a_receiver_that_is_dropped_frees_its_threads_at_once(tags, polish):
    gc.collect()
    gc.disable()
    try:
        Receiver("edge", backend="cpu", polish=polish, threads=2)(tags.at(-5))  # a library may start threads of its own
        before = len(os.listdir("/proc/self/task"))
        for _ in range(5):
            Receiver("edge", backend="cpu", polish=polish, threads=2)(tags.at(-5))
        assert len(os.listdir("/proc/self/task")) <= before + 1
    finally:
        gc.enable()


def test_a_warning_points_at_the_callers_line():
    with Receiver("edge", backend="cpu") as receiver, pytest.warns(GeoframeWarning) as warned:
        list(receiver.stream(simulate(1, radio=True).frames))
    assert [each.filename for each in warned] == [__file__]


def test_the_later_layers_names_are_still_the_packages():
    script = """
import runtime
from runtime import *
print(TagFormat.__name__, Message.__name__, combine.__name__, runtime.stream.Stream.__name__, "combine" in dir(runtime))
"""
    assert python("-c", script).stdout == b"TagFormat Message combine Stream True\n"
    assert not hasattr(runtime, "Tagformat")
    assert pickle.loads(b"cruntime.sightings.sighting\nSighting\n.") is runtime.Sighting
