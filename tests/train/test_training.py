import socket
from dataclasses import replace

import numpy as np
import pytest
import torch

from export import parity
from runtime import InputError, Receiver, Scene
from runtime.models.architecture import ARCHITECTURES, Architecture
from runtime.models.folder import Model
from runtime.scene.lattice import Lattice
from runtime.simulate import tag_channel
from tests.support.common import ENVIRONMENT, SMALL, SMALL_FILE, draw, errors, python
from train.emphasis import hard_tags
from train.loop import Run, Trainer
from train.recipes import RECIPES
from train.workers import Worker

CPU = Worker(torch.device("cpu"))
SHORT = replace(RECIPES["fast"], steps=6, batch=2, window_share=0.5)


@pytest.fixture(scope="module")
def small_model(tmp_path_factory):
    """A model folder for the small scene, made by the commands that a user would run."""
    folder = tmp_path_factory.mktemp("small") / "model"
    flags = ["--architecture", "edge", "--steps", 150, "--validation-frames", 8, "--threads", 1]
    python("-m", "train", "--scene", SMALL_FILE, "--output", folder, *flags)
    python("-m", "train.fusion", "--model", folder, "--groups", 60, "--steps", 12, "--threads", 1)
    python("-m", "export.to_onnx", "--model", folder)
    return folder


def test_another_scene_goes_through_train_export_and_receive(small_model):
    truth = draw(SMALL, 60)
    with Receiver(small_model, scene=SMALL_FILE, backend="cpu") as receiver:
        out = receiver(truth.at(0))
        assert receiver.fuse(truth.at(0)[:3]).bits.shape == (3, 15)
    assert np.median(errors(out, truth)) < 0.6  # guessing the centre gives 2.6 m
    assert np.mean(out.bits != truth.bits) < 0.01
    assert out.posterior.shape == (60, 16, 24)
    assert parity.main(["--model", str(small_model), "--backend", "cpu", "--frames", "4"]) == 0


@pytest.mark.parametrize("killed_at", [2, 3, 4], ids=["on the window", "at the change", "on the whole lattice"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, killed_at):
    run = Run(SMALL, Architecture(channels=16, blocks=1), SHORT)
    whole = Trainer(run, CPU, tmp_path / "whole").train(0).state_dict()
    first = Trainer(run, CPU, tmp_path / "killed")
    for _ in range(killed_at):
        first.take_step()
    first.state().save(first.checkpoint)
    resumed = Trainer(run, CPU, first.checkpoint)
    assert resumed.step == killed_at
    torch.testing.assert_close(resumed.train(0).state_dict(), whole)


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused(tmp_path):
    run = Run(SMALL, ARCHITECTURES["edge"], SHORT)
    Trainer(run, CPU, path := tmp_path / "checkpoint").state().save(path)
    with pytest.raises(InputError, match="another seed"):
        Trainer(replace(run, seed=1), CPU, path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="is damaged"):
        Trainer(run, CPU, path)


@pytest.mark.slow
def test_two_processes_on_loopback_train_what_one_does(tmp_path):
    flags = ["-m", "train", "--architecture", "edge", "--scene", SMALL_FILE, "--recipe", "paper", "--steps", 3]
    flags += ["--validation-frames", 1, "--threads", 1, "--output"]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
    ]
    on_cpu = ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
    assert "training on 2 x cpu" in python(*torchrun, *flags, tmp_path / "two", env=on_cpu).stderr
    python(*flags, tmp_path / "one", env=on_cpu)
    one, two = (Model.open(tmp_path / name).tensors() for name in ("one", "two"))
    # Three steps move a weight by up to 6e-4.
    assert np.mean(np.concatenate([np.abs(one[name] - two[name]).ravel() for name in one])) < 1e-6


def test_hard_tags_are_drawn_more_often_and_weighted_back():
    lattice = Lattice(Scene(), window=True)
    draws = [hard_tags(lattice, np.random.default_rng(seed), 100) for seed in range(10)]
    position, weight, strongest_site = map(np.concatenate, zip(*draws, strict=True))
    near_the_line = position[:, 1] < 2
    assert near_the_line.mean() > 0.2
    assert np.mean(near_the_line * weight) == pytest.approx(0.1, abs=0.02)
    projected = lattice.project(tag_channel(Scene(), position[:20])[:, None])[:, lattice.valid, 0]
    np.testing.assert_array_equal(strongest_site[:20], np.abs(projected).argmax(axis=1))


def test_finishing_goes_on_from_a_trained_model(small_model, tmp_path):
    flags = ["--recipe", "finish", "--steps", 2, "--validation-frames", 1, "--threads", 1, "--output", tmp_path]
    python("-m", "train", "--start-from", small_model, *flags)
    first, finished = Model.open(small_model), Model.open(tmp_path)
    assert (finished.scene, finished.scaler) == (SMALL, first.scaler)
    assert finished.training["network"]["started_from"] == first.training["network"]
    assert 0 < max(np.abs(values - first.tensors()[name]).max() for name, values in finished.tensors().items()) < 0.02


@pytest.mark.parametrize(("part", "layers"), [("scores", "score."), ("detector", "detector.")])
def test_one_part_is_trained_and_the_rest_stays(small_model, tmp_path, part, layers):
    flags = ["--part", part, "--frames", 400, "--steps", 60, "--threads", 1]
    python("-m", "train.bits", "--model", small_model, "--output", tmp_path, *flags)
    before, after = (Model.open(folder).tensors() for folder in (small_model, tmp_path))
    changed = [name for name in before if not np.array_equal(before[name], after[name])]
    assert all(name.startswith(layers) for name in changed)
    assert part in Model.open(tmp_path).training
    assert changed or part == "scores"  # no tag is crowded out in the small scene, so its old head validates best
