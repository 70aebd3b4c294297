"""Accuracy in a room, on the positions and channels of a test survey: geometry alone, and a site's network."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.measuring.scores import HEADER, Scores, score
from benchmarks.reporting.tables import table
from runtime import Receiver
from runtime.cli.command import positive_int, run_command
from runtime.common.text import read_toml
from runtime.files import atomic_path
from runtime.models.survey import Survey


def draw_map(scores: dict[str, Scores], test: Survey, plan: Path | None, path: Path) -> None:
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    figure, scene = Figure(figsize=(5.2 * len(scores) + 1, 5.4), layout="constrained"), test.scene
    panels = figure.subplots(1, len(scores), squeeze=False)[0]
    for axes, (name, found) in zip(panels, scores.items(), strict=True):
        points = axes.scatter(*found.position.T, c=found.error_m, s=42, cmap="YlOrRd", norm=LogNorm(0.05, 10), lw=0)
        for part in read_toml(plan, "floor plan").get("obstacle", []) if plan else ():
            axes.fill_between(part["x"], *part["y"], color="0.25")
        axes.plot(*scene.source, "k^", markersize=10, clip_on=False, label="source")
        axes.plot(*scene.receiver, "ks", markersize=9, clip_on=False, label="array")
        axes.set(xlim=scene.region_x, ylim=scene.region_y, aspect="equal", xlabel="x (m)", ylabel="y (m)")
        axes.set_title(f"{name}: median {np.median(found.error_m):.2f} m", parse_math=False)
    figure.colorbar(points, ax=panels, label="position error at -20 dB (m)", shrink=0.85, extend="both")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:], dpi=90)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rooms", description=__doc__)
    parser.add_argument("test", type=Path, metavar="SURVEY", help="positions that no model was trained on")
    parser.add_argument("--model", nargs="*", default=["edge"], help="each is run with polish (default: edge)")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[-20.0, -10.0], help="default: -20 -10")
    parser.add_argument("--frames", type=positive_int, default=1000, help="default: %(default)s")
    parser.add_argument(
        "--map", type=Path, metavar="FILE", help="draw each model's error over the floor, at the first SNR"
    )
    parser.add_argument("--plan", type=Path, metavar="FILE", help="a floor plan whose obstacles the map shows")
    options, rows = parser.parse_args(arguments), []
    first: dict[str, Scores] = {}
    test = Survey.load(options.test)
    for model in options.model:
        with Receiver(model, backend="cpu", polish=True, scene=test.scene) as receiver:
            for snr_db in options.snr_db:
                found = score(receiver, options.frames, snr_db, known=(test.position, test.channel))
                first.setdefault("geometry" if model in ("paper", "edge", "grid") else "the site's network", found)
                rows.append([model, f"{snr_db:g}", *found.cells()])
    print(table(f"{options.test.name}, with polish", ["Model", "SNR (dB)", *HEADER], rows))
    if options.map:
        draw_map(first, test, options.plan, options.map)


if __name__ == "__main__":
    run_command(main)
