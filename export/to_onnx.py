"""Write a model folder's ONNX graphs, in FP32 and FP16, and the golden frames for its self-test."""

import argparse

import numpy as np
import safetensors.numpy

from runtime.backends.self_test import golden_frames
from runtime.cli.command import run_command, say
from runtime.models.folder import GOLDEN, PRECISIONS, Model, graph_name
from runtime.simulate import draw_frames, generator

#: (SNR in dB, x and y as shares of the region). Strong enough for no result to hang on a near tie.
_GOLDEN_TAGS = ((-20.0, 0.3, 0.6), (-12.0, 0.8, 0.35), (5.0, 0.55, 0.85))


def _golden(model: Model) -> bytes:
    """Frames at different places, stored as int8 to keep the folder small, and the reference's outputs."""
    from export.reference import Reference
    from train.data import snr_shift_db

    scene, tags = model.scene, np.array(_GOLDEN_TAGS)
    position = scene.corners[0] + tags[:, 1:] * np.ptp(scene.corners, axis=0)
    position = np.concatenate([position, position[:1]])  # the first and last frames also serve as a group
    frames = draw_frames(scene, generator("validation", 1), position).at(tags[[0, 1, 2, 0], 0] + snr_shift_db(scene))
    parts = np.stack([frames.real, frames.imag], axis=-1)
    steps = np.abs(parts).max(axis=(1, 2, 3, 4), keepdims=True) / 127
    stored = {"samples": np.round(parts / steps).astype(np.int8), "steps": steps, "group": np.array([0, 3])}
    reference, frames = Reference(model), golden_frames(stored)
    return safetensors.numpy.save(stored | reference(frames[stored["group"]]) | {
        name: values for name, values in reference(frames).items() if name != "fused_position"
    })  # fmt: skip


def export_model(model: Model) -> Model:
    from export.check import check_export  # here, so that --help works without torch
    from export.graphs import modules_of, to_graph
    from export.site import site_golden

    modules = {precision: modules_of(model, precision) for precision in PRECISIONS}
    graphs = {
        graph_name(name, precision): to_graph(module).SerializeToString()
        for precision in PRECISIONS
        for name, module in modules[precision].items()
    }
    files = graphs | {GOLDEN: site_golden(model) if model.site else _golden(model)}
    check_export(model, files, modules["fp32"]["separation"])
    return model.save(files)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m export.to_onnx", description=__doc__)
    parser.add_argument("--model", default="paper", help="paper (default), edge, or a model folder")
    model = export_model(Model.open(parser.parse_args().model))
    say(f"{model.folder} now holds {', '.join(model.files)}")


if __name__ == "__main__":
    run_command(main)
