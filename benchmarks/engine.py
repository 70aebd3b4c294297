"""Separation on a GPU backend against the CPU's, on the same frames: how many it finishes, and how alike they are."""

import argparse
import warnings
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, Receiver, Scene
from runtime.backends.interface import GPU_BACKENDS
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.models.folder import PRECISIONS
from runtime.models.survey import Survey
from runtime.polish.polisher import Polisher
from runtime.simulate import Draw, draw_frames, generator, random_positions
from runtime.simulate.radio import through_radio

#: Two positions are alike within this share of the CPU's `radius95`.
_ALIKE = 0.2


class Agreement(NamedTuple):
    #: Shares of the frames: those that the host did not have to read, and those whose positions are alike.
    finished: float
    alike: float
    gpu_ber: float
    cpu_ber: float


def compare(gpu: Receiver, cpu: Receiver, frames: Array, bits: Array) -> Agreement:
    with mock.patch.object(Polisher, "condition", autospec=True, side_effect=Polisher.condition) as on_the_host:
        ours = gpu(frames)
    theirs, read = cpu(frames), sum(len(call.args[1]) for call in on_the_host.call_args_list)
    alike = np.linalg.norm(ours.position - theirs.position, axis=1) <= _ALIKE * theirs.radius95
    return Agreement(1 - read / len(frames), alike.mean(), np.mean(ours.bits != bits), np.mean(theirs.bits != bits))


def _tags(room: Path | None, count: int) -> tuple[Scene, Draw]:
    rng = generator("test", 0, 1 << 21)
    if room is None:
        return Scene(), draw_frames(Scene(), rng, random_positions(Scene(), rng, count))
    survey = Survey.load(room)
    return survey.scene, draw_frames(survey.scene, rng, survey.position[:count], survey.channel[:count])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.engine", description=__doc__)
    parser.add_argument("--room", type=Path, nargs="*", default=[], metavar="SURVEY", help="beside free space")
    parser.add_argument("--site", type=Path, metavar="MODEL", help="a network for the last of those rooms")
    parser.add_argument("--backend", choices=GPU_BACKENDS, default="tensorrt", help="default: %(default)s")
    parser.add_argument("--precision", choices=PRECISIONS, default="fp32", help="default: %(default)s")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[-20.0, -10.0], help="default: -20 -10")
    parser.add_argument("--frames", type=positive_int, default=400, help="default: %(default)s")
    options, rows = parser.parse_args(arguments), []
    if options.site and not options.room:
        parser.error("--site needs a --room")
    warnings.simplefilter("ignore", GeoframeWarning)
    cases = [("edge", room) for room in (None, *options.room)]
    cases += [(options.site, options.room[-1])] if options.site else []
    for (model, room), suppress in product(cases, (False, True)):
        scene, tags = _tags(room, options.frames)
        shared = {"model": model, "scene": scene, "polish": True, "suppress": suppress}
        with (
            Receiver(**shared, backend=options.backend, precision=options.precision) as gpu,
            Receiver(**shared, backend="cpu") as cpu,
        ):
            for snr_db in options.snr_db:
                frames = tags.at(snr_db)
                frames = through_radio(scene, generator("test", 1, 1 << 21), frames) if suppress else frames
                finished, alike, *bers = compare(gpu, cpu, frames, tags.bits)
                case = room.name if room else "free space", model, "yes" if suppress else "no", f"{snr_db:g}"
                rows.append([*case, f"{finished:.1%}", f"{alike:.1%}", *(f"{ber:.4f}" for ber in bers)])
            description = gpu.description
    header = ["Channels", "Model", "suppress", "SNR (dB)", "Finished there", "Positions alike", "BER", "The CPU's BER"]
    print(table(f"{description}, {options.frames} frames a row", header, rows))


if __name__ == "__main__":
    run_command(main)
