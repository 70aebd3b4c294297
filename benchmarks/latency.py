"""The paper's Table II, batch-1 latency against the peers, jitter and memory. Use an idle machine."""

import argparse
import json
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.measuring.best_peers import PeerSearch
from benchmarks.measuring.cases import CPU_INT8, Case, platforms, table_ii_cases
from benchmarks.measuring.int8_accuracy import accuracy_by_precision
from benchmarks.measuring.machine import fresh_process, processor
from benchmarks.measuring.race import NETWORKS, OURS, label_on, on_a_busy_host, race_against
from benchmarks.measuring.stages import stage_table
from benchmarks.measuring.trials import at_every_snr, draw_trial
from benchmarks.reporting.latency_tables import WATCHED, Report, all_tables
from runtime import BackendError
from runtime.cli.command import positive_int, run_command
from runtime.common.arguments import DEFAULT_MAX_BATCH
from runtime.common.arrays import Array
from runtime.common.cores import thread_count
from runtime.files import write_atomically
from runtime.native.library import choose_kernels
from runtime.simulate import PAPER_SNRS_DB

#: A contender's calls go through the paper's SNRs in turn, so these are the ones at -20 dB.
_AT_MINUS_20_DB = slice(PAPER_SNRS_DB.index(-20), None, len(PAPER_SNRS_DB))


class Effort(NamedTuple):
    """How much is measured."""

    #: Table II's SNRs.
    snrs_db: tuple[float, ...]
    #: The timed calls of each of its rows at each SNR.
    repeats: int
    #: The rounds of the race at batch 1.
    rounds: int
    #: How long the receiver is timed beside a busy core.
    busy_s: float
    #: The frames at each SNR on which INT8's accuracy is compared with FP32's.
    int8_frames: int


_FULL = Effort(PAPER_SNRS_DB, repeats=2, rounds=15, busy_s=8, int8_frames=1000)
_QUICK = Effort((-20.0,), repeats=1, rounds=1, busy_s=0.5, int8_frames=50)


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


def _summary(seconds: Array) -> dict[str, float]:
    return {"median_ms": 1000 * np.median(seconds), "p99_ms": 1000 * np.percentile(seconds, 99), "calls": len(seconds)}


def _process(settings: dict[str, Any], threads: int) -> dict[str, float]:
    """What a fresh process costs: the time to its first result, and its peak memory."""
    settings = settings | {"backend": "cpu", "threads": threads}
    seconds, peak = np.median([fresh_process(settings, DEFAULT_MAX_BATCH) for _ in range(3)], axis=0)
    _, peak_when_split = fresh_process(settings, 4 * DEFAULT_MAX_BATCH)
    return {"start_s": seconds, "peak_mb": peak, "peak_mb_split": peak_when_split}


def _machine(threads: int) -> str:
    kernels = choose_kernels()
    dot = kernels.dot_instruction or "no dot-product instruction"
    return f"{processor()}, {threads} threads, {kernels.name} kernels with {dot}"


def _measure(cases: list[Case], effort: Effort, threads: int, with_peers: bool) -> Report:
    frames = np.concatenate([at_every_snr(draw_trial(0, index)) for index in range(8)])
    in_int8 = NETWORKS if CPU_INT8 in platforms() else ()
    failures: dict[str, str] = {}
    report: Report = {"machine": _machine(threads)}
    report["process"] = {name: _process(settings, threads) for name, settings in OURS.items()}
    report["process"] |= {label_on(name, CPU_INT8): _process(OURS[name] | CPU_INT8, threads) for name in in_int8}
    report["table_ii_ms"] = _table_ii(cases, effort.snrs_db, effort.repeats, threads, failures)
    report["stages"] = stage_table(frames, threads)

    report["int8_frames"] = effort.int8_frames
    report["int8_accuracy"] = {}
    for name in in_int8:
        by_precision = accuracy_by_precision(OURS[name], effort.int8_frames, threads)
        report["int8_accuracy"][name] = {precision: each._asdict() for precision, each in by_precision.items()}

    searches = [PeerSearch(network, frames, threads) for network in NETWORKS if with_peers]
    peers = [entrant for search in searches for entrant in search.best_entrants()]
    report["peers"] = {peer.label: {"network": peer.network, "precision": peer.precision} for peer in peers}
    report["peers_tried"] = {label: outcome for search in searches for label, outcome in search.outcomes.items()}
    seconds, not_started = race_against(peers, frames, effort.rounds, threads)
    report["batch_1"] = {label: _summary(each) for label, each in seconds.items()}
    report["at_minus_20_db"] = {name: _summary(seconds[name][_AT_MINUS_20_DB]) for name in WATCHED}
    report["busy"] = {str(count): _summary(each) for count, each in on_a_busy_host(frames, effort.busy_s).items()}
    report["failures"] = failures | not_started
    return report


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
    effort = _QUICK if options.quick else _FULL
    report = _measure(cases, effort, thread_count(options.threads), with_peers=not options.no_peers)
    tables = all_tables(report)
    options.output.mkdir(parents=True, exist_ok=True)
    write_atomically(options.output / "latency.json", json.dumps(report, indent=1) + "\n")
    write_atomically(options.output / "latency.md", tables)
    print(tables)
    return int(bool(report["failures"]))


if __name__ == "__main__":
    run_command(main)
