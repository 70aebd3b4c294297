"""The accuracy report as tables, with the paper's figures beside ours."""

from typing import Any

from benchmarks.measuring.bootstrap import Interval
from benchmarks.reporting import published
from benchmarks.reporting.tables import table
from runtime.simulate.metrics import GROUP_SIZES

Report = dict[str, Any]
NAMES = {
    "paper": "GeoFrameNet",
    "grid": "Grid-LS",
    "grid-whole": "Grid-LS, whole lattice",
    "limit": "Statistical limit",
    "limit-gain-unknown": "Statistical limit, gain unknown",
    "fs-sbl": "FS-SBL",
    "mmv-sbl": "MMV-SBL",
    "edge": "edge",
    "edge-polish": "edge + polish",
    "edge-polish-gain-unknown": "edge + polish, gain unknown",
    "grid-polish": "grid + polish",
    "grid-polish-gain-unknown": "grid + polish, gain unknown",
    "paper/cfgc": "CFGC-Net",
    "paper/cfgc-other": "The other CFGC-Net",
    "paper/position-averaging": "Position Averaging",
    "paper/candidate-logit-averaging": "Candidate-Logit Averaging",
    "edge/cfgc": "edge, CFGC-Net",
    "edge/polish": "edge + polish",
}
MEASURES = {
    "ber": "BER",
    "rmse_m": "RMSE (m)",
    "median_m": "Median error (m)",
    "outage": "5 m outage",
    "covered": "Share within radius95",
    "detected": "Share detected",
}
FUSION_MEASURES = {"geometric_mean_rmse_m": "Geometric-mean RMSE (m)", "mean_outage": "Mean 5 m outage"}
SIZES = (1, *GROUP_SIZES)


def shown(interval: Interval, index: int | None = None) -> str:
    value, low, high = (interval[key] if index is None else interval[key][index] for key in ("value", "low", "high"))
    return f"{value:.4g} [{low:.3g}, {high:.3g}]"


def _by_snr(report: Report, measure: str) -> str:
    rows = [
        [NAMES[name], each["trials"], *(f"{value:.3g}" for value in each[measure]["value"])]
        for name, each in report["single_frame"].items()
        if measure in each
    ]
    return table(
        f"{MEASURES[measure]} at each SNR in dB", ["Method", "Frames", *(f"{s:g}" for s in report["snrs_db"])], rows
    )


def _beside_paper(report: Report) -> str:
    rows = [
        [
            NAMES[name],
            MEASURES[measure],
            f"{snr:g}",
            f"{value:g}",
            shown(ours[measure], report["snrs_db"].index(snr)),
            ours["trials"],
        ]
        for name, measures in published.SINGLE_FRAME.items()
        if (ours := report["single_frame"].get(name))
        for measure, points in measures.items()
        for snr, value in points.items()
    ]
    return table("Beside the paper", ["Method", "Measure", "SNR (dB)", "The paper's", "Ours [95%]", "Frames"], rows)


def _fusion(report: Report, measure: str) -> str:
    fusion = report["fusion"]
    rows = [
        [label, fusion[f"{name}/1"]["trials"], *(shown(fusion[f"{name}/{size}"][measure]) for size in SIZES)]
        for name, label in NAMES.items()
        if f"{name}/1" in fusion
    ]
    if rows:
        rows.insert(0, ["CFGC-Net, the paper's", published.PAPER_FRAMES, *published.FUSION[measure].values()])
    return table(f"Fusion: {FUSION_MEASURES[measure]}", ["Method", "Groups", *(f"F = {size}" for size in SIZES)], rows)


def _ablations(report: Report) -> str:
    rows = [
        [
            name,
            *(cell for m in ("ber", "rmse_m") for cell in (published.ABLATIONS[name].get(m, ""), shown(ours[m], 0))),
            ours["trials"],
        ]
        for name, ours in report["ablations"].items()
    ]
    header = ["Variant", "BER, the paper's", "BER, ours", "RMSE (m), the paper's", "RMSE (m), ours", "Frames"]
    return table(f"Ablations at {published.ABLATION_SNR_DB:g} dB, after {report['ablation_steps']} steps", header, rows)


def _resolved(interval: Interval | None, even: float) -> str:
    """A mark for each SNR: whether the whole interval lies below `even`, above it, or neither."""
    bounds = zip(interval["low"], interval["high"], strict=True) if interval else ()
    return " ".join("<" if high < even else ">" if low > even else "=" for low, high in bounds)


def _comparisons(report: Report) -> str:
    rows = [
        [
            name,
            each["trials"],
            shown(each["geometric_mean_rmse_ratio"]),
            _resolved(each["rmse_ratio"], 1),
            _resolved(each.get("ber_difference"), 0),
        ]
        for name, each in report["comparisons"].items()
    ]
    title = "Paired comparisons. At each SNR, lowest first: < the first is lower, > it is higher, = not resolved"
    return table(title, ["Pair", "Trials", "Ratio of geometric-mean RMSE", "RMSE", "BER"], rows)


def all_tables(report: Report) -> str:
    overall = ([NAMES[name], shown(each["geometric_mean_rmse_m"])] for name, each in report["single_frame"].items())
    return "".join([
        *(_by_snr(report, measure) for measure in MEASURES),
        table("Over the eight SNRs", ["Method", FUSION_MEASURES["geometric_mean_rmse_m"]], overall),
        _beside_paper(report),
        table(
            "Bits from the network alone", ["Model", "SNR (dB)", "BER [95%]", "Frames"],
            ([name, each["snr_db"], shown(each["ber"], 0), each["trials"]] for name, each in report["bits"].items()),
        ),
        *(_fusion(report, measure) for measure in FUSION_MEASURES),
        _ablations(report),
        _comparisons(report),
    ])  # fmt: skip
