"""Messages from raw IQ: how weak a tag each kind of source can carry, and how fast the whole command runs.

The tag is always simulated. With a recording, the source is real: the tag adds a b(t) y(t - delay) to its samples y.
"""

import argparse
import logging
import math
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring.machine import memory_mb, processor
from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, Receiver, Scene, TagFormat
from runtime.captures.iq_samples import IqReading, open_iq
from runtime.captures.writer import write_iq
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.iq import demodulate
from runtime.iq.recording import Recording
from runtime.simulate import Split, generator
from runtime.simulate.iq import CARRIER_HZ, IqSimulation, Source, lte_cell, periodic, sounding_waveform
from runtime.simulate.messages import Sent, random_clock, tag_states

#: Its clock is up to 3% off.
FORM = TagFormat(1e3, "manchester", "1111100110100100001010111011000", 32, "crc16", clock_tolerance=1 / 30)
_STREAM, _SNR_DB, _CLOCK_PPM, _NEAR_S = 1 << 22, 20.0, 20.0, 3e-9
#: A recording is (samples, the messages in them, where the tag is).
Trial = tuple[Array, list[Sent], Array | None]
_PEAK = "import sys\nfrom runtime.cli.main import main\nmain(sys.argv[1:])\nprint(open('/proc/self/status').read())"


class Case(NamedTuple):
    name: str
    kind: str
    rate_hz: float
    antennas: int
    bit_rate_hz: float
    tag_db: float = -15.0

    @property
    def form(self) -> TagFormat:
        return replace(FORM, bit_rate_hz=self.bit_rate_hz)

    def source(self, rng: np.random.Generator) -> Source:
        if self.kind in ("tone", "sounding"):
            return periodic(sounding_waveform() if self.kind == "sounding" else np.ones(1))
        return lte_cell(self.rate_hz, int(rng.integers(504)), rng)


SIMULATED = (
    Case("sounding, 52 tones at 20 MS/s", "sounding", 20e6, 4, 10e3, -44),
    Case("The same, with the tag 3 ns away", "sounding", 20e6, 1, 10e3, -34),
    Case("tone, 3 kHz off, at 250 kS/s", "tone", 250e3, 1, 1e3, -26),
)
TIMED = (
    Case("sounding", "sounding", 20e6, 4, 1e3),
    Case("lte", "lte", 30.72e6, 1, 500),
    Case("lte", "lte", 1.92e6, 1, 500),
)


def _simulated(case: Case, rng: np.random.Generator) -> Trial:
    scene = Scene(antennas=case.antennas)
    near = np.array([20.0, _NEAR_S * 3e8])
    position = rng.uniform((2, 8), (18, 18)) if case.antennas > 1 else near
    simulation = IqSimulation(case.source(rng), case.rate_hz, scene, position, case.form, rng)
    clock_ppm = 3e9 / CARRIER_HZ if case.kind == "tone" else _CLOCK_PPM
    blocks = simulation.blocks(5.3 * FORM.message_bits / case.bit_rate_hz, case.tag_db, _SNR_DB, clock_ppm)
    return np.concatenate(list(blocks)).T, simulation.sent, position if case.antennas > 1 else None


def _with_tag(samples: Array, delay_s: float, case: Case, rng: np.random.Generator) -> Trial:
    """Two antennas hear the one recording from different directions, each with its own noise 20 dB below it."""
    form, seconds, sent = case.form, len(samples) / case.rate_hz, []
    states, start_s = np.full(len(samples), -1.0), 0.1 * rng.random() * FORM.message_bits / case.bit_rate_hz
    while start_s + (length_s := form.message_bits / (bit_rate_hz := random_clock(form, rng))) * 1.1 < seconds:
        sent.append(Sent(start_s + 0.05 * length_s, rng.integers(0, 2, form.payload_bits, np.uint8), bit_rate_hz))
        states += 1 + tag_states(form, rng, sent[-1], case.rate_hz, len(samples))
        start_s += 1.15 * length_s
    late = np.fft.ifft(
        np.fft.fft(samples) * np.exp(-2j * math.pi * delay_s * np.fft.fftfreq(len(samples), 1 / case.rate_hz))
    )
    direct, tag = np.exp(1j * math.pi * np.outer((-0.6, rng.uniform(0, 0.6)), np.arange(case.antennas)))
    received = np.outer(direct, samples) + np.outer(
        tag, 10 ** (case.tag_db / 20) * np.exp(6.3j * rng.random()) * states * late
    )
    if case.antennas > 1:
        received += (
            samples.std() * 10 ** (-_SNR_DB / 20) * (rng.standard_normal((*received.shape, 2)) @ [1, 1j]) / 2**0.5
        )
    return received, sent, None


def measure(
    case: Case, trial: Callable[[Case, np.random.Generator], Trial], trials: int, split: Split = "test"
) -> list:
    count, read, wrong, errors = 0, 0, 0, []
    for index in range(trials):
        samples, sent, position = trial(case, generator(split, 0, _STREAM, index))
        waveform = sounding_waveform() if case.kind == "sounding" else None
        estimates = demodulate(samples, case.kind, sample_rate_hz=case.rate_hz, sounding=waveform)
        scene, unread = (
            estimates.scene(None if position is None else Scene(antennas=case.antennas)),
            [each.bits.tobytes() for each in sent],
        )
        with Receiver("grid", scene=scene, suppress=True) as receiver:
            good = [each for each in receiver.messages(estimates, case.form) if each.crc_ok]
        right = [each for each in good if each.bits.tobytes() in unread]
        count, read, wrong = count + len(sent), read + len(right), wrong + len(good) - len(right)
        errors += [np.linalg.norm(each.position - position) for each in right if each.position is not None]
    median = f"{np.median(errors):.2f}" if errors else ""
    return [
        case.name,
        case.antennas,
        f"{case.bit_rate_hz:g}",
        f"{case.tag_db:g}",
        count,
        f"{read / count:.2f}",
        wrong,
        median,
    ]


def _recorded(path: Path, options: argparse.Namespace) -> Iterator[list]:
    with ExitStack() as resources:
        recording = Recording(open_iq(path, IqReading(), resources))
        resources.callback(recording.close)
        samples = recording.stretch(0, round(options.seconds * recording.rate_hz))[:, 0]
    trial, rate_hz = partial(_with_tag, samples - samples.mean(), options.delay_ns * 1e-9), recording.rate_hz
    yield measure(
        Case(f"{path.stem}, as lte", "lte", rate_hz, 1, options.bit_rate, options.tag_db), trial, options.trials
    )
    yield measure(Case(f"{path.stem}, as any", "any", rate_hz, 2, 1e3, -36), trial, options.trials)


def _timed(case: Case, seconds: float, folder: Path) -> tuple[float, float]:
    """Seconds of signal in each second of the whole command, start-up included, and its peak memory in MB."""
    rng, path = generator("test", 0, _STREAM), folder / "iq.sigmf-meta"
    simulation = IqSimulation(
        case.source(rng), case.rate_hz, Scene(antennas=case.antennas), np.array([7.0, 12]), case.form, rng
    )
    blocks = (0.15 * block for block in simulation.blocks(seconds, case.tag_db, _SNR_DB, _CLOCK_PPM))
    write_iq(
        path, blocks, "ci16_le", {"core:sample_rate": case.rate_hz, "core:num_channels": case.antennas}, CARRIER_HZ
    )
    np.save(folder / "waveform.npy", sounding_waveform())
    settings = {key: value for key, value in vars(case.form).items() if value}
    (folder / "tag.toml").write_text("".join(f"{key} = {value!r}\n" for key, value in settings.items()))
    words = ["receive", path, "--iq", case.kind, "--tag-format", folder / "tag.toml"]
    words += ["--sounding", folder / "waveform.npy"] * (case.kind == "sounding")
    start = time.perf_counter()
    said = subprocess.run(
        [sys.executable, "-c", _PEAK, *map(str, words)], capture_output=True, text=True, check=True
    ).stdout
    taken = time.perf_counter() - start
    if said.count('"crc_ok": true') < 0.85 * len(simulation.sent):
        raise RuntimeError(f"{case.name} lost its messages, so its time means nothing")
    return seconds / taken, memory_mb(said)


def _speeds(samples: float) -> Iterator[list]:
    for case in TIMED:
        seconds = min(samples / (case.rate_hz * case.antennas), 60)
        with tempfile.TemporaryDirectory() as folder:
            (_, short_mb), (speed, long_mb) = (_timed(case, each, Path(folder)) for each in (seconds / 10, seconds))
        yield [
            case.name,
            case.antennas,
            f"{case.rate_hz / 1e6:g}",
            f"{seconds:.1f}",
            f"{speed:.1f}",
            f"{long_mb:.0f}",
            f"{short_mb:.0f}",
        ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.iq", description=__doc__)
    parser.add_argument(
        "recording", nargs="?", type=Path, help="SigMF of an LTE cell, in place of the simulated sources"
    )
    parser.add_argument("--tag-db", type=float, default=-11.0, help="in the recording (default: %(default)g)")
    parser.add_argument("--bit-rate", type=float, default=500.0, help="in the recording (default: %(default)g)")
    parser.add_argument("--delay-ns", type=float, default=100.0, help="in the recording (default: %(default)g)")
    parser.add_argument("--seconds", type=float, default=1.0, help="of the recording (default: %(default)g)")
    parser.add_argument(
        "--trials", type=positive_int, default=10, help="recordings for each row (default: %(default)s)"
    )
    parser.add_argument("--speed", type=float, metavar="SAMPLES", help="time the command instead, on so many samples")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", GeoframeWarning)
    logging.getLogger("geoframe").setLevel(logging.ERROR)
    if options.speed:
        header = ["--iq", "Antennas", "MS/s", "Seconds", "Times real time", "Peak MB", "Peak MB, a tenth as long"]
        print(table(f"geoframe receive on 16-bit SigMF. {processor()}", header, list(_speeds(options.speed))))
        return
    rows = (
        _recorded(options.recording, options)
        if options.recording
        else (measure(case, _simulated, options.trials) for case in SIMULATED)
    )
    header = ["Source", "Antennas", "bit/s", "Tag (dB)", "Messages", "Read", "Wrong", "Median (m)"]
    print(table("A simulated tag in raw IQ", header, list(rows)))


if __name__ == "__main__":
    run_command(main)
