"""A site's network against nearest neighbours, as the survey grows. Both are given the tag's channel, in noise."""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.baselines.neighbours import Neighbours
from benchmarks.reporting.tables import table
from runtime.cli.command import positive_int, run_command
from runtime.models.fingerprint import Fingerprints
from runtime.models.survey import Survey
from runtime.simulate import generator
from train.recipes import site_recipe
from train.site_data import in_noise, unit_energy
from train.site_loop import WIDTHS, site_for, train_site
from train.store import load_site_network
from train.workers import start_worker


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.surveys", description=__doc__)
    parser.add_argument("survey", type=Path, help="to train on")
    parser.add_argument("test", type=Path, help="other positions in the same room")
    parser.add_argument("--sizes", type=positive_int, nargs="+", default=[250, 1000, 6000], help="default: %(default)s")
    parser.add_argument("--widths", type=positive_int, nargs="+", default=WIDTHS, help="of the network's layers")
    parser.add_argument("--steps", type=positive_int, help="default: as `python -m train --survey` has")
    parser.add_argument("--threads", type=positive_int)
    options, rows = parser.parse_args(arguments), []
    whole, test = Survey.load(options.survey), Survey.load(options.test)
    energy = 10 ** (-20 / 10) * float(np.prod(test.scene.frame_shape))
    channels, prints = (
        in_noise(unit_energy(test.channel), energy, generator("test", 0, 1 << 21)),
        Fingerprints(test.scene),
    )
    for size in options.sizes:
        survey, start = replace(whole, position=whole.position[:size], channel=whole.channel[:size]), time.monotonic()
        recipe, site = site_recipe(len(survey.position)), replace(site_for(survey), widths=tuple(options.widths))
        with tempfile.TemporaryDirectory() as folder, start_worker(options.threads):
            recipe = replace(recipe, steps=options.steps or recipe.steps)
            network = load_site_network(train_site(survey, Path(folder, "checkpoint"), recipe, 0, {}, site))
        row = [len(survey.position), f"{(time.monotonic() - start) / 60:.1f}"]
        ours = network(torch.from_numpy(prints.features(prints.spectra(channels)))).position.numpy()
        for position in (ours, Neighbours(survey, energy)(channels)):
            error = np.linalg.norm(position - test.position, axis=1)
            row += [f"{np.median(error):.2f}", f"{np.mean(error > 2):.3f}"]
        rows.append(row)
    header = ["Positions", "Training (min)", "Network: median (m)", "Over 2 m", "Neighbours: median (m)", "Over 2 m"]
    print(table(f"At -20 dB, on {len(test.position)} other positions", header, rows))


if __name__ == "__main__":
    run_command(main)
