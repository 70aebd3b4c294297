"""The plan cache, and plans that the user gives, against the doubles."""

import multiprocessing
import re
from dataclasses import replace

import onnx
import pytest

from export import build_all, build_engine
from runtime import BackendError, Receiver
from runtime.backends.gpu.cache import cache_folder
from runtime.backends.gpu.plan import Plan
from tests.doubles import cupy, tensorrt


def open_edge(**settings):
    return Receiver("edge", **{"backend": "tensorrt", "max_batch": 2} | settings)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-1000])


def flip_a_byte(path):
    path.write_bytes(path.read_bytes()[:-1] + b"?")


def corrupt_weights(path):
    """An engine that loads and runs, with a sound label and hash, and is wrong."""
    plan = Plan.load(path)
    header, _, content = plan.engines["network"].partition(b"\n")
    model = onnx.load_from_string(content)
    for tensor in model.graph.initializer:
        if len(tensor.dims) >= 2 and tensor.data_type == onnx.TensorProto.FLOAT and tensor.dims[-1] >= 16:
            tensor.CopyFrom(onnx.numpy_helper.from_array(onnx.numpy_helper.to_array(tensor)[::-1].copy(), tensor.name))
    replace(plan, engines=plan.engines | {"network": header + b"\n" + model.SerializeToString()}).save(path)


def relabel(**changes):
    return lambda path: replace(plan := Plan.load(path), label=replace(plan.label, **changes)).save(path)


DAMAGE = [
    (truncate, "is cut short"),
    (flip_a_byte, "does not match its own hash"),
    (corrupt_weights, "failed its self-test at batch 1"),
    (relabel(model_hash="0"), "built from another model"),
    (relabel(target="sm120"), "built for target sm120, not sm86"),
    (relabel(gpu="Another GPU"), "built for gpu Another GPU"),
    (relabel(version="10.9.0"), r"built for version 10\.9\.0, not 10\.3\.0"),
    (relabel(max_batch=1), "takes batches up to 1"),
]


def test_a_plan_is_built_once_and_says_so(machine, caplog):
    open_edge()
    assert "building a TensorRT plan" in caplog.text
    caplog.clear()
    assert "tensorrt 10.3.0, sm86, fp32, batch 1 to 2, on Pretend GPU" in open_edge().description
    assert (caplog.text, tensorrt.state.builds) == ("", {"engines": 1, "with earlier timings": 0})


def test_build_engine_with_no_arguments_fills_the_cache(machine):
    build_engine.main([])
    assert sorted(
        (Plan.load(path).label.precision, *sorted(Plan.load(path).engines)) for path in cache_folder().glob("*.plan")
    ) == [
        ("fp16", "fusion", "network", "separation"),
        ("fp32", "fusion", "network", "separation"),
    ]


@pytest.mark.parametrize(("damage", "cause"), DAMAGE)
def test_a_bad_plan_is_refused_by_name_if_given_and_rebuilt_if_ours(machine, damage, cause):
    build_engine.main(["--model", "edge", "--precision", "fp32", "--max-batch", "2"])
    (path,) = cache_folder().glob("*.plan")
    sound = Plan.load(path)
    damage(path)
    damaged = path.read_bytes()
    with pytest.raises(BackendError, match=f"engine .*{path.name} .*{cause}"):
        open_edge(engine=path)
    assert path.read_bytes() == damaged
    open_edge()
    assert Plan.load(path).engines == {"network": sound.engines["network"]}


def test_a_given_plan_sets_the_backend_precision_and_batch(machine, tmp_path, tags):
    build_engine.main(
        ["--model", "edge", "--precision", "fp16", "--max-batch", "2", "--output", str(path := tmp_path / "e.plan")]
    )
    receiver = Receiver("edge", engine=path)
    assert (receiver.backend, receiver(tags.at(0)[:3]).bits.shape) == ("tensorrt", (3, 63))
    with pytest.raises(BackendError, match="built for precision fp16, not fp32"):
        Receiver("edge", engine=path, precision="fp32")
    with pytest.raises(BackendError, match="another model"):
        Receiver("paper", engine=path)


def test_build_all_fails_for_any_graph_and_goes_on_past_a_refused_target(machine, monkeypatch, capsys):
    machine.use_tensorrt("tensorrt_rtx", "1.7.1")
    monkeypatch.setattr(build_all, "TARGETS", ("sm86",))
    assert build_all.main(["edge"]) == 0
    tensorrt.state.unbuildable = ("frames", "static")
    assert build_all.main(["edge"]) == 1
    capsys.readouterr()
    monkeypatch.setattr(build_all, "TARGETS", ("sm80", "sm86"))
    assert build_all.main(["edge"]) == 1
    first, *_, last = capsys.readouterr().out.splitlines()
    assert ("cannot build for sm80" in first, "separation FAILED" in last) == (True, True)


def test_a_damaged_timing_cache_is_replaced(machine):
    open_edge()
    (path,) = cache_folder().glob("*.timings")
    path.write_bytes(b"junk")
    open_edge(max_batch=3)
    assert path.read_bytes() == b"timings"


def test_less_free_memory_uses_the_larger_plan_that_is_cached(machine, tags):
    cupy.state.free_bytes = 3e8
    assert "batch 1 to 16" in open_edge(max_batch=None).description
    cupy.state.free_bytes = 3e7
    receiver = open_edge(max_batch=None, polish=True)
    assert "batch 1 to 1," in receiver.description
    assert receiver(tags.at(-5)[:2]).detected.all()
    (path,) = cache_folder().glob("*.plan")
    assert (Plan.load(path).label.max_batch, sorted(Plan.load(path).engines)) == (16, ["network", "separation"])
    assert tensorrt.state.builds["engines"] == 2


def test_the_smallest_plan_with_room_is_chosen_from_those_of_this_model(machine, caplog):
    for model, batch in (("edge", 1), ("edge", 3), ("edge", 10), ("paper", 2)):
        build_engine.main(["--model", model, "--precision", "fp32", "--max-batch", str(batch)])
    built = tensorrt.state.builds["engines"]
    for path in cache_folder().glob("*.plan"):
        if "-10-" not in path.name:
            truncate(path)
    open_edge()
    assert re.findall(r"the cached plan \S+-fp32-(\d+)-", caplog.text) == ["3"]
    assert tensorrt.state.builds["engines"] == built


def test_a_network_that_failed_for_a_larger_batch_is_still_tried_for_a_smaller(machine):
    tensorrt.state.unbuildable = ("statistics", "projections")
    with pytest.raises(BackendError, match="no tactic"):
        open_edge(max_batch=8)
    tensorrt.state.unbuildable = None
    assert "batch 1 to 2" in open_edge().description


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_processes_that_build_at_once_leave_one_sound_plan(machine):
    arguments = (["--model", "edge", "--precision", "fp32", "--max-batch", "2"],)
    builders = [multiprocessing.get_context("fork").Process(target=build_engine.main, args=arguments) for _ in range(4)]
    for builder in builders:
        builder.start()
    assert [builder.join() or builder.exitcode for builder in builders] == [0] * 4
    assert sorted(path.suffix for path in cache_folder().iterdir()) == [".plan", ".timings"]
    open_edge()
    assert not tensorrt.state.builds["engines"]
