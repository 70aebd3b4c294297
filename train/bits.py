"""Train a model's bit detector further, on its own. Positions, posteriors and CFGC-Net stay as they are."""

import argparse
import shlex
import sys
from dataclasses import replace
from pathlib import Path

from runtime.cli.command import positive_int, run_command, say
from runtime.errors import InputError
from runtime.models.folder import FUSION_WEIGHTS, MANIFEST, WEIGHTS, Model


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.bits", description=__doc__)
    parser.add_argument("--model", required=True, help="paper, edge, or a model folder")
    parser.add_argument("--output", type=Path, required=True, metavar="FOLDER", help="the new model folder")
    parser.add_argument("--frames", type=positive_int, default=16_000, help="held in memory (default: %(default)s)")
    parser.add_argument("--steps", type=positive_int, default=5000, help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=positive_int, help="CPU threads (default: all cores)")
    options = parser.parse_args()

    from train.bits_loop import train_detector  # after parsing, so that --help works without torch
    from train.store import weights_of

    model = Model.open(options.model)
    if (options.output / MANIFEST).exists():
        raise InputError(f"{options.output} already holds a model: choose another --output")
    network = train_detector(model, options.frames, options.steps, options.seed, options.threads)
    record = {"command": shlex.join(["python", "-m", "train.bits", *sys.argv[1:]]), "seed": options.seed}
    fusion = {FUSION_WEIGHTS: model.read(FUSION_WEIGHTS)} if FUSION_WEIGHTS in model.files else {}
    tuned = replace(model, folder=options.output, files={}, training=model.training | {"detector": record})
    tuned.save({WEIGHTS: weights_of(network)} | fusion)
    say(f"wrote {options.output}; next: python -m export.to_onnx --model {shlex.quote(str(options.output))}")


if __name__ == "__main__":
    run_command(main)
