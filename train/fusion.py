"""Train CFGC-Net on a trained model's frozen features, and add it to the model folder."""

import argparse
import shlex
import sys
from dataclasses import replace

from runtime.cli.command import positive_int, run_command, say
from runtime.models.folder import FUSION_WEIGHTS, Model
from train.recipes import FUSION_RECIPES


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train.fusion", description=__doc__)
    parser.add_argument("--model", required=True, help="a model folder")
    parser.add_argument("--groups", type=positive_int, default=2000, help="of 8 frames, held in memory (default: 2000)")
    parser.add_argument("--recipe", choices=FUSION_RECIPES, default="fast", help="default: fast")
    parser.add_argument("--steps", type=positive_int, help="default: the recipe's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=positive_int, help="CPU threads (default: all cores)")
    options = parser.parse_args()

    from train.fusion_loop import train_fusion  # after parsing, so that --help works without torch
    from train.store import weights_of

    model = Model.open(options.model)
    steps = options.steps or FUSION_RECIPES[options.recipe].steps
    fusion = train_fusion(model, options.groups, steps, options.seed, options.threads, options.recipe)
    record = {"command": shlex.join(["python", "-m", "train.fusion", *sys.argv[1:]]), "seed": options.seed}
    replace(model, training=model.training | {"fusion": record}).save({FUSION_WEIGHTS: weights_of(fusion)})
    say(f"wrote {model.folder / FUSION_WEIGHTS}; next: python -m export.to_onnx --model {shlex.quote(options.model)}")


if __name__ == "__main__":
    run_command(main)
