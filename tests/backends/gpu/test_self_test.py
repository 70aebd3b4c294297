"""What stands between a user and a wrong engine, on the doubles."""

import numpy as np
import pytest

from runtime import BackendError, GeoframeWarning, Receiver
from runtime.backends.gpu import builder, check_graphs
from runtime.backends.gpu.plan import GraphError
from runtime.backends.self_test import SelfTestError
from tests.doubles import onnxruntime, tensorrt
from tests.support.common import HALL


@pytest.mark.parametrize("settings", [{"model": "edge", "suppress": True}, {"model": HALL}], ids=["edge", "site"])
def test_each_output_of_each_graph_is_refused_when_it_is_wrong(machine, monkeypatch, settings):
    check, outputs, refused = check_graphs.GraphCheck.__call__, set(), set()

    def with_each_corrupted(self, *arguments):
        check(self, *arguments)
        for name, buffer in self._device.bound[self._graph][1].items():
            outputs.add((self._graph, name))
            with self._device.working():
                right = buffer.get()
                buffer.set(np.roll(right, 1, axis=-1) * np.float32(1.3) + np.float32(0.01))
                try:
                    check(self, *arguments)
                except SelfTestError:
                    refused.add((self._graph, name))
                buffer.set(right)

    monkeypatch.setattr(check_graphs.GraphCheck, "__call__", with_each_corrupted)
    Receiver(backend="tensorrt", polish=True, max_batch=1, **settings).close()
    assert refused == outputs
    assert len({graph for graph, _ in outputs}) == 3


def test_separation_is_built_when_it_is_needed_and_its_failure_is_remembered(machine, monkeypatch, tags):
    Receiver("edge", backend="tensorrt", max_batch=1).close()
    assert tensorrt.state.builds["engines"] == 2
    attempts = []

    def fail(*_):
        attempts.append(1)
        raise GraphError("no tactic")

    monkeypatch.setattr(builder, "_build_engine", fail)
    for _ in range(2):
        with pytest.warns(GeoframeWarning, match="separation: no tactic.*the CPU separates") as warned:
            receiver = Receiver("edge", backend="tensorrt", polish=True, max_batch=1)
        with receiver:
            assert (len(warned), len(attempts), receiver.backend) == (1, 1, "tensorrt")
            assert receiver(tags.at(-10)[0]).detected
    with pytest.raises(BackendError, match="network: no tactic"):
        Receiver("paper", backend="tensorrt", max_batch=1)


def test_a_node_that_falls_to_the_cpu_is_named(machine, monkeypatch):
    monkeypatch.setattr(onnxruntime.state, "cpu_ops", {"TopK"})
    with pytest.warns(GeoframeWarning, match=r"runs TopK\d+.* on the CPU"):
        Receiver("edge", backend="cuda", max_batch=1).close()
