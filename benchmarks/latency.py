"""The paper's Table II, batch-1 latency against the peers, jitter and memory. Use an idle machine."""

import argparse
import json
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.measuring.cases import Case, table_ii_cases
from benchmarks.measuring.machine import fresh_process, processor
from benchmarks.measuring.race import OURS, SUPPRESSING, on_a_busy_host, race
from benchmarks.measuring.reading import AIR_FRAME_S
from benchmarks.measuring.stages import stage_table
from benchmarks.measuring.trials import at_every_snr, draw_trial
from benchmarks.reporting.published import TABLE_II_MS
from benchmarks.reporting.tables import table
from runtime import BackendError
from runtime.cli.command import positive_int, run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array
from runtime.common.cores import thread_count
from runtime.files import write_atomically
from runtime.native.library import choose_kernels
from runtime.simulate import PAPER_SNRS_DB
from runtime.simulate.metrics import GROUP_SIZES

Report = dict[str, Any]
#: The row in Table II of each receiver whose jitter and memory are measured.
_WATCHED = {"paper": "GeoFrameNet", "edge + polish": "edge + polish"}
#: A contender's calls go through the paper's SNRs in turn.
_AT_MINUS_20_DB = slice(PAPER_SNRS_DB.index(-20), None, len(PAPER_SNRS_DB))


def _table_ii(
    cases: list[Case], snrs: tuple[float, ...], repeats: int, threads: int, failures: dict[str, str]
) -> dict[str, dict[str, float]]:
    """Milliseconds by row and column: the median over SNRs of each SNR's median. Rows take turns at each SNR."""
    samples: dict[tuple[str, str], list[float]] = defaultdict(list)
    result: dict[str, dict[str, float]] = defaultdict(dict)
    with ExitStack() as resources:
        calls = []
        for case in cases:
            try:
                calls.append((case, resources.enter_context(case.open(threads))))
            except BackendError as error:
                failures[f"{case.row} on {case.column}"] = str(error)
        for snr in tqdm(snrs, "Table II", unit="SNR", disable=None):
            for case, call in calls:
                frames, seconds = case.frames(snr), []
                with threadpool_limits(1, "blas"):  # or BLAS threads would spin on into the next row
                    for _ in range(1 + repeats * (4 if case.group else 1)):
                        start = time.perf_counter()
                        call(frames)
                        seconds.append(time.perf_counter() - start)
                samples[case.row, case.column].append(1000 * np.median(seconds[1:]) / case.units)
    for (row, column), medians in samples.items():
        result[row][column] = float(np.median(medians))
    return dict(result)


def _fastest_peer(report: Report, network: str) -> float | None:
    return min(
        (each["median_ms"] for name, each in report["batch_1"].items() if f"plain {network}" in name), default=None
    )


def _like_for_like(report: Report, name: str) -> float | None:
    """The fastest peer that does the same work. Polish skips the bit detector that a peer runs, so it has none."""
    return _fastest_peer(report, name) if name in ("paper", "edge") else None


def _summary(seconds: Array) -> dict[str, float]:
    return {"median_ms": 1000 * np.median(seconds), "p99_ms": 1000 * np.percentile(seconds, 99), "calls": len(seconds)}


def _steadiness(report: Report) -> list[tuple[str, float]]:
    rows = []
    on_cpu = {row: columns.get("cpu fp32") for row, columns in report["table_ii_ms"].items()}
    medians, busy = {name: each["median_ms"] for name, each in report["batch_1"].items()}, report["busy"]
    for name, row in _WATCHED.items():
        process, steady = report["process"][name], report["at_minus_20_db"][name]
        rows += [
            (f"{name}: p99 over median", report["batch_1"][name]["p99_ms"] / medians[name]),
            (f"{name}: p99 over median, at -20 dB alone", steady["p99_ms"] / steady["median_ms"]),
            (f"{name}: a frame at batch 50 over batch 1", on_cpu[row] / medians[name]),
            (f"{name}: seconds to a first result", process["start_s"]),
            (f"{name}: peak MB", process["peak_mb"]),
            (f"{name}: peak MB at 4 times max_batch over that", process["peak_mb_split"] / process["peak_mb"]),
        ]
    rows.append(("edge + polish: with suppress over without", medians[SUPPRESSING] / medians["edge + polish"]))
    rows.append(("one core busy: two threads' p99 over one's", busy["2"]["p99_ms"] / busy["1"]["p99_ms"]))
    return rows + [
        (f"a group of {size} over {size} single frames", on_cpu[f"CFGC-Net, F = {size}"] / (size * medians["paper"]))
        for size in GROUP_SIZES
    ]


def _tables(report: Report) -> str:
    measured = report["table_ii_ms"]
    columns = list(dict.fromkeys(column for row in measured.values() for column in row))
    table_ii = (
        [row, *(f"{each[c]:.3f}" if c in each else "" for c in columns), TABLE_II_MS.get(row, "")]
        for row, each in measured.items()
    )
    batch_1 = (
        [
            name,
            f"{each['median_ms']:.2f}",
            f"{each['p99_ms']:.2f}",
            each["calls"],
            f"{best / each['median_ms']:.1f}" if (best := _like_for_like(report, name)) else "",
        ]
        for name, each in report["batch_1"].items()
    )
    steadiness = ([name, f"{value:.2f}"] for name, value in _steadiness(report))
    return (
        f"{report['machine']}\n\n"
        + table(
            f"Table II: ms a frame at batch 50, or a group. On the air a frame lasts {1000 * AIR_FRAME_S:g} ms",
            ["Method", *columns, "The paper's RTX 5080"],
            table_ii,
        )
        + table(
            "Batch 1",
            [
                "Receiver",
                "Median ms",
                "p99 ms",
                "Calls",
                "Speed over the same network's best peer",
            ],
            batch_1,
        )
        + report["stages"]
        + table("Jitter and memory, on the CPU", ["Measure", "Measured"], steadiness)
        + table("FAILED to start", ["Row", "Cause"], report["failures"].items())
    )


def _process(settings: dict[str, Any], threads: int) -> dict[str, float]:
    settings = settings | {"backend": "cpu", "threads": threads}
    seconds, peak = np.median([fresh_process(settings, DEFAULT_MAX_BATCH) for _ in range(3)], axis=0)
    return {"start_s": seconds, "peak_mb": peak, "peak_mb_split": fresh_process(settings, 4 * DEFAULT_MAX_BATCH)[1]}


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if a row that this machine should be able to run could not start."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.latency", description=__doc__)
    parser.add_argument(
        "--model", nargs="+", action="extend", default=[], metavar="FOLDER", help="add rows for your own networks"
    )
    parser.add_argument("--threads", type=positive_int, help="for us and for every peer (default: the cores, up to 4)")
    parser.add_argument("--quick", action="store_true", help="one SNR and one round")
    parser.add_argument("--no-peers", action="store_true", help="our receivers only, which needs no torch")
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="FOLDER", help="default: results")
    options = parser.parse_args(arguments)

    cases = table_ii_cases(options.model)  # first, so that a mistake in a folder's name costs no time
    threads = thread_count(options.threads)
    frames = np.concatenate([at_every_snr(draw_trial(0, index)) for index in range(8)])
    levels, repeats = ((-20.0,), 1) if options.quick else (PAPER_SNRS_DB, 2)
    failures: dict[str, str] = {}
    report: Report = {
        "machine": f"{processor()}, {threads} threads, {choose_kernels().name} kernels",
        "process": {name: _process(OURS[name], threads) for name in _WATCHED},
        "table_ii_ms": _table_ii(cases, levels, repeats, threads, failures),
        "stages": stage_table(frames, threads),
    }
    seconds, not_started = race(frames, 1 if options.quick else 15, threads, not options.no_peers)
    report["batch_1"] = {name: _summary(each) for name, each in seconds.items()}
    report["at_minus_20_db"] = {name: _summary(seconds[name][_AT_MINUS_20_DB]) for name in _WATCHED}
    report["busy"] = {str(n): _summary(each) for n, each in on_a_busy_host(frames, 0.5 if options.quick else 8).items()}
    report["failures"] = failures | not_started
    options.output.mkdir(parents=True, exist_ok=True)
    write_atomically(options.output / "latency.json", json.dumps(report, indent=1) + "\n")
    write_atomically(options.output / "latency.md", tables := _tables(report))
    print(tables)
    return int(bool(report["failures"]))


if __name__ == "__main__":
    run_command(main)
