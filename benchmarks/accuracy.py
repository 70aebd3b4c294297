"""Every accuracy comparison in the paper, on test frames. A run that is stopped resumes where it was."""

import argparse
import json
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.measuring import bootstrap, methods
from benchmarks.measuring.trials import Outcomes, run_trials
from benchmarks.reporting.published import ABLATIONS
from runtime.cli.command import positive_int, run_command, say
from runtime.estimators.tuning import TUNING
from runtime.files import write_atomically
from runtime.models.folder import FUSION_WEIGHTS, WEIGHTS, Model
from runtime.simulate import PAPER_SNRS_DB
from runtime.simulate.metrics import GROUP_SIZES

_FUSION_RUNS = ("paper-fusion", "edge-fusion", "edge-polish-fusion")
RUNS = (*methods.RECEIVERS, *methods.SBL, "grid-whole", "limit", "bits", *_FUSION_RUNS, "ablations")
#: In a full run, and in a quick one.
_SIZES = {
    "frames": (3000, 40),
    "bit_frames": (8000, 40),
    "limit_frames": (600, 2),
    "sbl_frames": (100, 2),
    "groups": (1000, 8),
    "ablation_frames": (1000, 16),
    "ablation_steps": (1000, 6),
}
_PAIRS = (
    *(("paper", baseline) for baseline in ("grid", *methods.SBL)),
    ("edge-polish", "limit"),
    ("edge-polish-gain-unknown", "limit-gain-unknown"),
    ("edge-polish", "grid-polish"),
    ("edge-polish-gain-unknown", "grid-polish-gain-unknown"),
)


def _run(name: str, options: argparse.Namespace) -> Outcomes:
    seed, threads, model = options.seed, options.threads, name.split("-")[0]
    files = Model.open(model).files if model in ("paper", "edge") else {}
    depends_on = [
        seed,
        files.get(WEIGHTS),
        "polish" in name and TUNING,
        name in _FUSION_RUNS and files.get(FUSION_WEIGHTS),
        name == "paper-fusion" and options.other_fusion and Model.open(options.other_fusion).files[FUSION_WEIGHTS],
        name == "bits" and [Model.open(each).files[WEIGHTS] for each in methods.BIT_POINTS],
    ]
    if name in methods.RECEIVERS:
        count, start = options.frames, partial(methods.receiver_trials, name, seed, threads)
    elif name in methods.SBL:
        count, start = options.sbl_frames, partial(methods.sbl_trials, name, seed)
    elif name == "limit":
        count, start = options.limit_frames, partial(methods.limit_trials, seed)
    elif name == "grid-whole":
        count, start = options.frames, partial(methods.whole_lattice_trials, seed)
    elif name == "bits":
        count, start = options.bit_frames, partial(methods.bit_trials, seed, threads)
    elif name == "edge-polish-fusion":
        count, start = options.groups, partial(methods.polished_fusion_trials, seed, threads)
    elif name in _FUSION_RUNS:
        count, start = (
            options.groups,
            partial(methods.fusion_trials, model, seed, threads, options.other_fusion if model == "paper" else None),
        )
    else:
        from benchmarks.measuring.ablations import ablation_trials  # the only part that needs torch

        depends_on.append(options.ablation_steps)
        count, start = (
            options.ablation_frames,
            partial(ablation_trials, options.output, options.ablation_steps, seed, threads),
        )
    return run_trials(options.output, name, depends_on, count, start)


def _report(outcomes: dict[str, Outcomes], options: argparse.Namespace) -> dict[str, Any]:
    single = {name: each for name, each in outcomes.items() if name in (*methods.RECEIVERS, *methods.SBL, "grid-whole")}
    for name in methods.LIMITS if "limit" in outcomes else ():
        single[name] = {measure: outcomes["limit"][f"{name}/{measure}"] for measure in ("error_m", "ber")}
    fused = {
        f"{run.split('-')[0]}/{key}": {"error_m": error}
        for run in _FUSION_RUNS
        for key, error in outcomes.get(run, {}).items()
    }
    ablated = {
        name: {measure: outcomes["ablations"][f"{name}/{measure}"] for measure in ("error_m", "ber")}
        for name in (ABLATIONS if "ablations" in outcomes else ())
    }
    pairs = [
        *_PAIRS,
        *(
            (f"paper/{ours}/{size}", f"paper/{other}/{size}")
            for ours in ("cfgc", methods.OTHER_FUSION)
            for other in methods.FUSIONS[1:]
            for size in GROUP_SIZES
        ),
        *((name, "full") for name in ablated if name != "full"),
    ]
    everything = single | fused | ablated
    sections = {"single_frame": single, "fusion": fused, "ablations": ablated}
    return {
        "snrs_db": PAPER_SNRS_DB,
        "seed": options.seed,
        "ablation_steps": options.ablation_steps,
        **{title: {name: bootstrap.summarise(each) for name, each in part.items()} for title, part in sections.items()},
        "bits": {
            name: {
                "trials": len(ber),
                "snr_db": methods.BIT_POINTS[name],
                "ber": bootstrap.interval(bootstrap.means(ber)),
            }
            for name, ber in outcomes.get("bits", {}).items()
        },
        "comparisons": {
            f"{ours} vs {theirs}": bootstrap.compare(everything[ours], everything[theirs])
            for ours, theirs in pairs
            if ours in everything and theirs in everything
        },
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a minute's run that shows the outputs, not the figures")
    parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS, metavar="RUN", help=", ".join(RUNS))
    for name, (full, quick) in _SIZES.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}", type=positive_int, metavar="N", help=f"default: {full}, or {quick} if quick"
        )
    parser.add_argument("--other-fusion", metavar="FOLDER", help="paper with another CFGC-Net, to compare as well")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=positive_int)
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="FOLDER", help="default: results")
    options = parser.parse_args(arguments)
    for name, sizes in _SIZES.items():
        setattr(options, name, getattr(options, name) or sizes[options.quick])

    from benchmarks.reporting.accuracy_plots import draw_all  # before the long part, in case matplotlib is missing
    from benchmarks.reporting.accuracy_tables import all_tables

    report = _report({name: _run(name, options) for name in options.only}, options)
    write_atomically(options.output / "accuracy.json", json.dumps(report, indent=1) + "\n")
    write_atomically(options.output / "accuracy.md", tables := all_tables(report))
    print(tables)
    say(f"wrote accuracy.json, accuracy.md, {', '.join(draw_all(report, options.output))} in {options.output}")


if __name__ == "__main__":
    run_command(main)
