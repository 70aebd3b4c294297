"""Arrays of several shapes and sizes in free space: `grid` with polish, beside the posterior mean on a fine grid."""

import argparse
import math
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.baselines.fine_grid import FineGrid, responses
from benchmarks.measuring.reading import seconds_of
from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, Receiver, Scene
from runtime.cli.command import positive_int, run_command
from runtime.scene.file import load_scene
from runtime.simulate import Split, draw_frames, generator, random_positions
from runtime.simulate.signal import at_random_heights

#: A tag's energy in one symbol, over the noise of one entry. The paper's array has this at -17 dB.
ENERGY = 10.0
#: Its gaps are up to two wavelengths, and the source stands at it.
UNEVEN_LINE = Scene(
    antenna_positions=[(4 + x, 0, 1) for x in (0, 0.06, 0.2, 0.45)],
    carrier_hz=2.437e9,
    source=(4.1, 0),
    source_height_m=1,
    tag_height_m=1,
    region_x=(0.5, 7.5),
    region_y=(1, 6),
)


def measure(scene: Scene, count: int, split: Split = "test") -> tuple[float, float, float, float, float]:
    """The median errors of the receiver and the grid, the share within radius95, the BER, and seconds a frame."""
    rng, entries = generator(split, 0, 1 << 18), scene.antennas * scene.pilots
    position = random_positions(scene, rng, count)
    points = scene.in_space(at_random_heights(scene, rng, position))
    draw = draw_frames(scene, rng, position, responses(scene, points).reshape(count, scene.antennas, -1))
    frames = draw.at(10 * math.log10(ENERGY / entries))
    with Receiver("grid", polish=True, scene=scene) as receiver:
        found, seconds = receiver(frames), [seconds_of(partial(receiver, frame)) for frame in frames[:50]]
    signs = np.cumprod(np.insert(1.0 - 2 * draw.bits, 0, 1, axis=1), axis=1)
    channels = np.einsum("fn,fnmk->fmk", signs, frames).reshape(count, -1) * math.sqrt(ENERGY / scene.symbols)
    bound = np.array(list(map(FineGrid(scene), channels.astype(np.complex64))))
    error, least = (np.linalg.norm(each - position, axis=1) for each in (found.position, bound))
    covered, ber = np.mean(error <= found.radius95), np.mean(found.bits != draw.bits)
    return float(np.median(error)), float(np.median(least)), float(covered), float(ber), float(np.median(seconds))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.arrays", description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="*", metavar="SCENE", help="more scenes, each with carrier_hz")
    parser.add_argument("--frames", type=positive_int, default=400, help="default: %(default)s")
    options, rows = parser.parse_args(arguments), []
    scenes = {
        f"the paper's line, with {count} antennas": Scene(antennas=count, carrier_hz=5.8e9) for count in (2, 4, 8, 32)
    }
    scenes |= {"an uneven line of 4, with the source at it": UNEVEN_LINE} | {
        each.name: load_scene(each) for each in options.scenes
    }
    warnings.simplefilter("ignore", GeoframeWarning)
    for name, scene in scenes.items():
        ours, least, covered, ber, seconds = measure(scene, options.frames)
        snr_db = 10 * math.log10(ENERGY / (scene.antennas * scene.pilots))
        rows.append(
            [
                name,
                f"{snr_db:.0f}",
                f"{ours:.3f}",
                f"{least:.3f}",
                f"{covered:.3f}",
                f"{ber:.4f}",
                f"{1000 * seconds:.2f}",
            ]
        )
    header = ["Array", "SNR (dB)", "Median (m)", "The fine grid's", "Within radius95", "BER", "ms a frame"]
    print(table(f"{options.frames} tags, each with 10 dB of energy in a symbol", header, rows))


if __name__ == "__main__":
    run_command(main)
