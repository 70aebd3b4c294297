"""Train GeoFrameNet or a site's network, or resume a run that was stopped, and write a model folder."""

import argparse
import shlex
import sys
from dataclasses import replace
from pathlib import Path

from runtime.cli.command import positive_int, run_command, say
from runtime.errors import InputError
from runtime.models.architecture import ARCHITECTURES
from runtime.models.folder import MANIFEST, WEIGHTS, Model
from runtime.models.survey import Survey
from runtime.scene.file import as_scene
from train.recipes import RECIPES, site_recipe


def _checkpoint_in(folder: Path) -> Path:
    checkpoint = folder / "checkpoint.safetensors"
    if (folder / MANIFEST).exists() and not checkpoint.exists():
        raise InputError(f"{folder} already holds a model: choose another --output")
    return checkpoint


def _train_site(options: argparse.Namespace, record: dict[str, object]) -> None:
    if options.architecture or options.start_from or options.recipe != "fast":
        raise InputError(
            "--survey has a network and a recipe of its own: leave --architecture, --recipe and --start-from out"
        )
    survey = Survey.load(options.survey, options.scene and as_scene(options.scene))
    folder, recipe = options.output or Path("runs", "site"), site_recipe(len(survey.position))
    recipe = replace(recipe, steps=options.steps or recipe.steps, batch=options.batch or recipe.batch)

    from train.site_loop import train_site
    from train.workers import start_worker

    with start_worker(options.threads):
        train_site(survey, _checkpoint_in(folder), recipe, options.seed, record)
    say(f"wrote {folder}; next: python -m export.to_onnx --model {shlex.quote(str(folder))}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m train", description=__doc__)
    parser.add_argument("--architecture", choices=ARCHITECTURES, help="default: paper")
    parser.add_argument("--scene", type=Path, metavar="FILE", help="a scene in TOML (default: the paper's)")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="the model folder (default: runs/ARCHITECTURE)")
    parser.add_argument("--survey", type=Path, metavar="FILE", help="train a network for the site that was surveyed")
    parser.add_argument("--recipe", choices=RECIPES, default="fast", help="default: fast")
    parser.add_argument("--start-from", metavar="MODEL", help="go on from these weights, scene and architecture")
    parser.add_argument("--steps", type=positive_int, help="default: the recipe's")
    parser.add_argument("--batch", type=positive_int, help="frames a step, over all processes (default: the recipe's)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=positive_int, help="CPU threads (default: all cores)")
    parser.add_argument("--validation-frames", type=positive_int, default=160, help="frames an SNR (default: 160)")
    options = parser.parse_args()
    record = {"command": shlex.join(["python", "-m", "train", *sys.argv[1:]]), "seed": options.seed}
    if options.survey:
        _train_site(options, record)
        return

    from train.loop import Run, Trainer  # after parsing, so that --help works without torch
    from train.store import weights_of
    from train.workers import start_worker

    recipe = RECIPES[options.recipe]
    recipe = replace(recipe, steps=options.steps or recipe.steps, batch=options.batch or recipe.batch)
    start = Model.open(options.start_from) if options.start_from else None
    if start and start.site:
        raise InputError(f"{start.folder} is a site's network: train it again from its survey")
    if start and (options.architecture or options.scene or not options.output):
        raise InputError("--start-from needs --output, and brings its own --architecture and --scene")
    architecture = start.architecture if start else ARCHITECTURES[options.architecture or "paper"]
    if architecture.window:
        recipe = replace(recipe, window_share=0.0)
    scene = start.scene if start else as_scene(options.scene)
    run = Run(scene, architecture, recipe, options.seed, start=start.files[WEIGHTS] if start else None)
    folder = options.output or Path("runs", options.architecture or "paper")
    checkpoint = _checkpoint_in(folder)

    with start_worker(options.threads) as worker:
        trainer = Trainer(run, worker, checkpoint, start)
        if trainer.step == recipe.steps and (folder / MANIFEST).exists():
            say(f"{folder} is already trained")
            return
        if worker.leads:
            say(f"training on {worker.count} x {worker.device}, from step {trainer.step} of {recipe.steps}")
        network = trainer.train(options.validation_frames)
        if worker.leads:
            training = {"network": record | ({"started_from": start.training.get("network")} if start else {})}
            model = Model(
                folder, run.scene, architecture, trainer.scaler, trainer.distribution.level_range(run.seed), training
            )
            model.save({WEIGHTS: weights_of(network)})
            say(f"wrote {folder}; next: python -m export.to_onnx --model {shlex.quote(str(folder))}")


if __name__ == "__main__":
    run_command(main)
