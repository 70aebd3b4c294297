"""Plot accuracy against latency, from the reports of `benchmarks.accuracy` and `benchmarks.latency`."""

import argparse
import json
from pathlib import Path

from runtime.cli.command import run_command, say

#: Each point's label, its method in the accuracy report, its contenders in the latency report, and its label's offset.
_POINTS = (
    ("paper", "paper", "paper", (8, 4)),
    ("edge", "edge", "edge", (-14, 10)),
    ("edge + polish", "edge-polish", "edge + polish", (-40, -16)),
    ("grid", "grid", "grid", (8, -4)),
    ("grid + polish", "grid-polish", "grid + polish", (-24, 9)),
    ("paper, on the\nfastest peer", "paper", "plain paper network", (-40, -28)),
)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trade_off", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="FOLDER", help="default: results")
    folder = parser.parse_args(arguments).output

    from matplotlib.figure import Figure
    from matplotlib.ticker import StrMethodFormatter

    from benchmarks.reporting.accuracy_plots import save
    from benchmarks.reporting.published import FUSION

    accuracy, latency = (json.loads((folder / f"{name}.json").read_bytes()) for name in ("accuracy", "latency"))
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for label, method, contender, offset in _POINTS:
        named = ((name.split(" (")[0].split(", ")[-1], each) for name, each in latency["batch_1"].items())
        times = [each["median_ms"] for name, each in named if name == contender]
        if times and method in accuracy["single_frame"]:
            point = min(times), accuracy["single_frame"][method]["geometric_mean_rmse_m"]["value"]
            axes.plot(*point, "o", color="0.5" if "peer" in label else "C0")
            axes.annotate(label, point, offset, textcoords="offset points")
    axes.axhline(
        FUSION["geometric_mean_rmse_m"][1], color="0.4", ls="--", lw=1, label="the paper's published GeoFrameNet"
    )
    axes.set(xscale="log", xlabel="milliseconds a frame, batch 1", ylabel="RMSE, -30 to -5 dB, gain known (m)")
    axes.set_title(latency["machine"], fontsize=10)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.margins(0.12)
    axes.grid(alpha=0.3, which="both")
    axes.legend(frameon=False)
    say(f"wrote {folder / save(figure, folder / 'trade_off.png')}")


if __name__ == "__main__":
    run_command(main)
