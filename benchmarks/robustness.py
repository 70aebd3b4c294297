"""Accuracy beyond the paper's protocol: strong tags, no tag, an imperfect radio, and ray-traced channels."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.reporting.tables import table
from runtime import Calibration, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.estimators.calibrate import calibrate
from runtime.files import write_atomically
from runtime.simulate import Draw, draw_frames, generator, random_positions

#: The ray-traced channels lie this far above the paper's path-loss law.
RAYTRACED_GAIN_DB = -35.43
_STREAM, _BATCH = 1 << 26, 24
Make = Callable[[np.random.Generator], tuple[Draw, Array]]


def simulated(snr_db: float, offset_rad: float = 0.0, radio: Array | float = 1.0, tag: bool = True) -> Make:
    def make(rng: np.random.Generator) -> tuple[Draw, Array]:
        draw = draw_frames(Scene(), rng, random_positions(Scene(), rng, _BATCH), carrier_offset_rad=offset_rad)
        return draw, (draw.at(snr_db) - (0 if tag else draw.signal)) * radio

    return make


def raytraced(path: Path, name: str) -> Make:
    with np.load(path) as file:
        position, channel = file["position"], file[name]

    def make(rng: np.random.Generator) -> tuple[Draw, Array]:
        return (draw := draw_frames(Scene(), rng, position, channel)), draw.at(-20.0)

    return make


def measure(receiver: Receiver, make: Make, frames: int) -> dict[str, float]:
    """The same tags, bits and noise for every condition. `frames` is rounded up to whole batches."""
    columns: dict[str, list[Array]] = {}
    for first in range(0, frames, _BATCH):
        draw, batch = make(generator("test", 0, _STREAM, first))
        out = receiver(batch)
        error = np.linalg.norm(out.position - draw.position, axis=1)
        found = {"error": error, "ber": out.bits != draw.bits}
        for name, values in (
            found if out.detected is None else found | {"covered": error <= out.radius95, "detected": out.detected}
        ).items():
            columns.setdefault(name, []).append(values)
    error = np.concatenate(columns.pop("error"))
    shares = {name: float(np.concatenate(values).mean()) for name, values in columns.items()}
    return {"frames": len(error), "median": float(np.median(error)), "rmse": math.sqrt(np.mean(error**2))} | shares


def crooked_radio() -> tuple[Array, Calibration]:
    """Random antenna phases with a 200 ns timing offset, and their fit from 100 frames at -20 dB."""
    scene, rng, place = Scene(), generator("test", 0, _STREAM), (8.0, 11.0)
    phases = tuple(rng.uniform(-np.pi, np.pi, scene.antennas))
    radio = Calibration(phases, (0.0,) * scene.antennas, 200e-9, 0.0, scene.pilot_spacing_hz).response(scene)
    return radio, calibrate(draw_frames(scene, rng, np.tile(place, (100, 1))).at(-20.0) * radio, place)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.robustness", description=__doc__)
    parser.add_argument("--frames", type=positive_int, default=3000, help="for each condition (default: 3000)")
    parser.add_argument("--raytraced", type=Path, default=Path("tests/data/raytraced.npz"), help="default: %(default)s")
    parser.add_argument("--threads", type=positive_int)
    parser.add_argument("--output", type=Path, default=Path("results"), metavar="FOLDER", help="default: results")
    options = parser.parse_args(arguments)

    radio, fitted = crooked_radio()
    rooms = {name: raytraced(options.raytraced, name) for name in ("free", "ground", "walls")}
    unknown = {"model": "edge", "polish": True}
    known = unknown | {"gain_db": 0}
    conditions: list[tuple[str, dict, Make]] = [
        ("paper, +20 dB", {}, simulated(20)),
        ("paper, noiseless", {}, simulated(math.inf)),
        ("paper, ray-traced free, gain given", {"gain_db": RAYTRACED_GAIN_DB}, rooms["free"]),
        *((f"{snr:+d} dB", known, simulated(snr)) for snr in (-20, 0, 10, 20)),
        ("noise only", known, simulated(-30, tag=False)),
        ("noise only, gain unknown", unknown, simulated(-30, tag=False)),
        ("carrier offset 0.3 rad a symbol", known, simulated(-20, offset_rad=0.3)),
        ("antenna phases and 200 ns, not calibrated", known, simulated(-20, radio=radio)),
        ("antenna phases and 200 ns, calibrated", unknown | {"calibration": fitted}, simulated(-20, radio=radio)),
        *((f"gain unknown, input times {scale:g}", unknown, simulated(-20, radio=scale)) for scale in (1, 1e-6, 1e6)),
        *((f"ray-traced {name}, gain unknown", unknown, make) for name, make in rooms.items()),
    ]
    rows = []
    for name, settings, make in tqdm(conditions, unit="condition", disable=None):
        with Receiver(**settings, backend="cpu", threads=options.threads) as receiver:
            found = measure(receiver, make, options.frames)
        shown = ("detected",) if name.startswith("noise only") else found
        cells = (
            f"{found[key]:.3g}" if key in shown else "" for key in ("median", "rmse", "ber", "covered", "detected")
        )
        rows.append([name, found["frames"], *cells])
    header = ["Condition", "Frames", "Median (m)", "RMSE (m)", "BER", "Within radius95", "Detected"]
    options.output.mkdir(parents=True, exist_ok=True)
    write_atomically(
        options.output / "robustness.md", text := table("edge + polish at -20 dB, unless stated", header, rows)
    )
    print(text)


if __name__ == "__main__":
    run_command(main)
