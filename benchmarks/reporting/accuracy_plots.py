"""The paper's result figures, redrawn from our report. Stars are the points that the paper states."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from benchmarks.reporting import published
from benchmarks.reporting.accuracy_tables import FUSION_MEASURES, MEASURES, NAMES, SIZES, Report
from runtime.files import atomic_path

_CURVES = {"paper": "C0", "grid": "C1", "fs-sbl": "C4", "mmv-sbl": "C3", "edge-polish": "C2"}
_FUSIONS = {
    "paper/cfgc": "C0",
    "paper/position-averaging": "C1",
    "paper/candidate-logit-averaging": "C3",
    "edge/polish": "C2",
}
_STAR: dict[str, Any] = {"marker": "*", "markersize": 13, "markeredgecolor": "k", "linestyle": "none", "zorder": 5}


def save(figure: Figure, path: Path) -> str:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=100)
    return path.name


def _curve(axes: Any, x: Any, interval: dict[str, Any], colour: str, label: str, log: bool = False) -> None:
    """A logarithmic axis cannot show zero, so a curve ends at its last error."""
    value = np.array(interval["value"], float)
    value[log & (value <= 0)] = np.nan
    axes.plot(x, value, "o-", color=colour, label=label, markersize=4)
    axes.fill_between(x, interval["low"], interval["high"], where=np.isfinite(value), color=colour, alpha=0.15, lw=0)


def _legend(figure: Figure, axes: Any) -> None:
    handles = [*axes.get_legend_handles_labels()[0], Line2D([], [], color="w", label="the paper's", **_STAR)]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def _single_frame(report: Report) -> Figure:
    figure, snrs = Figure(figsize=(11, 8), layout="constrained"), report["snrs_db"]
    for axes, measure in zip(figure.subplots(2, 2).flat, MEASURES, strict=False):
        log = measure != "outage"
        for name, colour in _CURVES.items():
            if name in report["single_frame"]:
                _curve(axes, snrs, report["single_frame"][name][measure], colour, NAMES[name], log)
                stated = {s: v for s, v in published.SINGLE_FRAME.get(name, {}).get(measure, {}).items() if v}
                axes.plot(list(stated), list(stated.values()), color=colour, **_STAR)
        if limit := report["single_frame"].get("limit"):
            axes.plot(snrs, [value or np.nan for value in limit[measure]["value"]], "k--", lw=1, label=NAMES["limit"])
        axes.set(xlabel="SNR of one channel entry (dB)", ylabel=MEASURES[measure], yscale="log" if log else "linear")
        axes.grid(alpha=0.3)
    figure.axes[1].yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    _legend(figure, figure.axes[0])
    return figure


def _fusion(report: Report) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, (measure, label) in zip(figure.subplots(1, 2), FUSION_MEASURES.items(), strict=True):
        for name, colour in _FUSIONS.items():
            if f"{name}/1" in report["fusion"]:
                points = [report["fusion"][f"{name}/{size}"][measure] for size in SIZES]
                _curve(axes, SIZES, {key: [point[key] for point in points] for key in points[0]}, colour, NAMES[name])
        axes.plot(SIZES, list(published.FUSION[measure].values()), color="C0", **_STAR)
        axes.set(xlabel="frames fused", ylabel=label, xticks=SIZES)
        axes.grid(alpha=0.3)
    _legend(figure, figure.axes[0])
    return figure


def _ablations(report: Report) -> Figure:
    figure, names = Figure(figsize=(11, 3.4), layout="constrained"), list(report["ablations"])
    for axes, measure in zip(figure.subplots(1, 2, sharey=True), ("ber", "rmse_m"), strict=True):
        value, low, high = np.array([list(report["ablations"][name][measure].values()) for name in names])[..., 0].T
        axes.barh(names, value, xerr=np.abs([value - low, high - value]), color="C0", alpha=0.6, label="ours")
        axes.plot([published.ABLATIONS[name].get(measure, np.nan) for name in names], names, color="w", **_STAR)
        axes.set(xlabel=f"{MEASURES[measure]} at {published.ABLATION_SNR_DB:g} dB")
    figure.axes[0].invert_yaxis()
    _legend(figure, figure.axes[0])
    return figure


def draw_all(report: Report, folder: Path) -> list[str]:
    """Returns the files' names."""
    figures = {"single_frame": _single_frame, "fusion": _fusion, "ablations": _ablations}
    return [save(draw(report), folder / f"{part}.png") for part, draw in figures.items() if report[part]]
