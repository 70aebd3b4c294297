"""Lower a trained model's bit errors, by training one part of it further while the rest stays as it is."""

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
    parser.add_argument(
        "--part",
        choices=("detector", "scores"),
        default="detector",
        help="the bit detector (default), or the score head that chooses its candidates",
    )
    parser.add_argument("--frames", type=positive_int, default=16_000, help="held in memory (default: %(default)s)")
    parser.add_argument("--steps", type=positive_int, default=5000, help="the detector's (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=positive_int, help="CPU threads (default: all cores)")
    options = parser.parse_args()

    from train.bits_loop import train_detector  # after parsing, so that --help works without torch
    from train.candidates_loop import train_scores
    from train.store import weights_of

    model = Model.open(options.model)
    if model.site:
        raise InputError(f"{model.folder} is a site's network, which has no bit detector")
    if (options.output / MANIFEST).exists():
        raise InputError(f"{options.output} already holds a model: choose another --output")
    if options.part == "scores":
        network = train_scores(model, options.frames, options.seed, options.threads)
    else:
        network = train_detector(model, options.frames, options.steps, options.seed, options.threads)
    record = {"command": shlex.join(["python", "-m", "train.bits", *sys.argv[1:]]), "seed": options.seed}
    record |= {"started_from": model.training[options.part]} if options.part in model.training else {}
    fusion = {FUSION_WEIGHTS: model.read(FUSION_WEIGHTS)} if FUSION_WEIGHTS in model.files else {}
    tuned = replace(model, folder=options.output, files={}, training=model.training | {options.part: record})
    tuned.save({WEIGHTS: weights_of(network)} | fusion)
    say(f"wrote {options.output}; next: python -m export.to_onnx --model {shlex.quote(str(options.output))}")


if __name__ == "__main__":
    run_command(main)
