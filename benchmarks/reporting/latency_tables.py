"""The report of `benchmarks.latency`, as Markdown tables."""

from typing import Any

import numpy as np

from benchmarks.measuring.cases import CPU_INT8
from benchmarks.measuring.int8_accuracy import BER_SNR_DB
from benchmarks.measuring.race import NETWORKS, PLAIN_AVX2, SUPPRESSING, label_on
from benchmarks.measuring.reading import AIR_FRAME_S
from benchmarks.reporting.published import TABLE_II_MS
from benchmarks.reporting.tables import table
from runtime.simulate.metrics import GROUP_SIZES, geometric_mean

#: What `latency.json` holds.
Report = dict[str, Any]
#: The receivers whose jitter and memory are measured, and the row of each in Table II.
WATCHED = {"paper": "GeoFrameNet", "edge + polish": "edge + polish"}


def all_tables(report: Report) -> str:
    parts = [
        f"{report['machine']}\n\n",
        _table_ii(report),
        _batch_1(report),
        _int8(report),
        report["stages"],
        _steadiness(report),
        table("Every setting that was tried for the peers", ["Peer", "A short trial"], report["peers_tried"].items()),
        table("FAILED to start", ["Row", "Cause"], report["failures"].items()),
    ]
    return "".join(parts)


def _table_ii(report: Report) -> str:
    measured = report["table_ii_ms"]
    columns = list(dict.fromkeys(column for row in measured.values() for column in row))
    rows = []
    for method, times in measured.items():
        ours = [f"{times[column]:.3f}" if column in times else "" for column in columns]
        rows.append([method, *ours, TABLE_II_MS.get(method, "")])
    title = f"Table II: ms a frame at batch 50, or a group. On the air a frame lasts {1000 * AIR_FRAME_S:g} ms"
    return table(title, ["Method", *columns, "The paper's RTX 5080"], rows)


def _medians(report: Report) -> dict[str, float]:
    return {label: each["median_ms"] for label, each in report["batch_1"].items()}


def _batch_1(report: Report) -> str:
    """Only the rows that do a peer's work are compared with one. Polish skips the bit detector that a peer runs."""
    medians = _medians(report)
    leads: dict[str, list[str]] = {}
    for network in NETWORKS:
        peers = {label: peer for label, peer in report["peers"].items() if peer["network"] == network}
        if not peers:
            continue
        best_in_fp32 = min(medians[label] for label in peers if peers[label]["precision"] == "fp32")
        best_of_all = min(medians[label] for label in peers)
        for label in {network, label_on(network, CPU_INT8)} & medians.keys():
            leads[label] = [f"{best / medians[label]:.1f}" for best in (best_in_fp32, best_of_all)]
    rows = [
        [label, f"{each['median_ms']:.2f}", f"{each['p99_ms']:.2f}", each["calls"], *leads.get(label, ["", ""])]
        for label, each in report["batch_1"].items()
    ]
    header = [
        "Receiver",
        "Median ms",
        "p99 ms",
        "Calls",
        "Speed over the best FP32 peer",
        "Over the best at any precision",
    ]
    return table("Batch 1", header, rows)


def _int8(report: Report) -> str:
    """INT8's figures, each over FP32's."""
    medians = _medians(report)
    rows = []
    for network, accuracy in report["int8_accuracy"].items():
        fp32, int8 = accuracy["fp32"], accuracy["int8"]
        in_int8 = label_on(network, CPU_INT8)
        rmse_ratios = np.divide(int8["rmse_m"], fp32["rmse_m"])
        memory = report["process"]
        ratios = [
            _ratio(medians.get(in_int8), medians.get(network)),
            _ratio(medians.get(in_int8 + PLAIN_AVX2), medians.get(network + PLAIN_AVX2)),
            _ratio(memory[in_int8]["peak_mb"], memory[network]["peak_mb"]),
            f"{geometric_mean(rmse_ratios):.3f}",
            f"{rmse_ratios.max():.3f}",
            _ratio(int8["ber"], fp32["ber"]),
        ]
        rows.append([network, *ratios])
    header = [
        "Model",
        "Time",
        "Time on plain AVX2",
        "Memory",
        "RMSE",
        "RMSE at its worst SNR",
        f"BER at {BER_SNR_DB} dB",
    ]
    return table(f"INT8 over FP32, on the same {report['int8_frames']} frames an SNR", header, rows)


def _ratio(ours: float | None, theirs: float | None) -> str:
    return f"{ours / theirs:.3f}" if ours is not None and theirs else ""


def _steadiness(report: Report) -> str:
    at_batch_50 = {row: columns.get("cpu fp32") for row, columns in report["table_ii_ms"].items()}
    medians = _medians(report)
    measures: dict[str, float] = {}
    for name, row in WATCHED.items():
        process = report["process"][name]
        at_one_snr = report["at_minus_20_db"][name]
        measures |= {
            f"{name}: p99 over median": report["batch_1"][name]["p99_ms"] / medians[name],
            f"{name}: p99 over median, at -20 dB alone": at_one_snr["p99_ms"] / at_one_snr["median_ms"],
            f"{name}: a frame at batch 50 over batch 1": at_batch_50[row] / medians[name],
            f"{name}: seconds to a first result": process["start_s"],
            f"{name}: peak MB": process["peak_mb"],
            f"{name}: peak MB at 4 times max_batch over that": process["peak_mb_split"] / process["peak_mb"],
        }
    measures["edge + polish: with suppress over without"] = medians[SUPPRESSING] / medians["edge + polish"]
    busy = report["busy"]
    measures["one core busy: two threads' p99 over one's"] = busy["2"]["p99_ms"] / busy["1"]["p99_ms"]
    for size in GROUP_SIZES:
        group_ms = at_batch_50[f"CFGC-Net, F = {size}"]
        measures[f"a group of {size} over {size} single frames"] = group_ms / (size * medians["paper"])
    rows = [[name, f"{value:.2f}"] for name, value in measures.items()]
    return table("Jitter and memory, on the CPU", ["Measure", "Measured"], rows)
