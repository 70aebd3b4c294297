"""Messages on a tag's own clock, in a room and through an unlocked radio: how many are read, and at what cost."""

import argparse
import math
import tracemalloc
import warnings
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import erfc

from benchmarks.measuring.reading import seconds_of
from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, Receiver, TagFormat
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.models.survey import Survey
from runtime.simulate import Split, generator, simulate, tag_channel
from runtime.simulate.messages import Sent, in_noise, one_message, random_clock, tag_states
from runtime.simulate.radio import through_radio

RATE_HZ = 1e6
MANCHESTER = TagFormat(RATE_HZ / 8, "manchester", "1111100110100100001010111011000", 64, "crc16")
FORMS = {coding: replace(MANCHESTER, coding=coding) for coding in ("manchester", "fm0", "nrz")}
FORMS["fsk"] = replace(MANCHESTER, coding="fsk", bit_rate_hz=RATE_HZ / 16, tones_hz=(RATE_HZ / 8, RATE_HZ / 4))
#: Tags stand where their path is this much longer than the direct one. A second tag is this far from the first.
_CLEAR_M, _APART_M = 3.0, 5.0
#: A moving reflector is this far above the tag, and turns by between these many radians an estimate.
_MOVER_DB, _MOVER_TURNS = 10.0, (0.02, 0.6)
_SWEEP_DB = {"manchester": range(4, 11), "fm0": range(4, 11), "nrz": range(5, 12), "fsk": range(9, 16)}


class Read(NamedTuple):
    share: float
    #: Messages that were read twice, or that passed their CRC and were not sent.
    wrong: int
    median_m: float
    covered: float


def _trial(
    room: Survey, form: TagFormat, eb_n0_db: float, rng: np.random.Generator, beside: str
) -> tuple[Array, list[tuple[Sent, Array]]]:
    """Estimates, and each message in them with its tag's position. `beside` is "", "mover" or "tag"."""
    scene = room.scene
    clear = np.flatnonzero(np.add(*scene.link_lengths(room.position)) > scene.baseline_m + _CLEAR_M)
    (sent, states), row = one_message(form, rng, RATE_HZ, random_clock(form, rng)), rng.choice(clear)
    states = np.pad(
        states, (0, len(states) // 2 + -(len(states) + len(states) // 2) % scene.symbols), constant_values=-1
    )
    snr_db = eb_n0_db - 10 * math.log10(room.channel[0].size * RATE_HZ / form.bit_rate_hz)
    estimates, truth = in_noise(states, channel := room.channel[row], snr_db, rng), [(sent, room.position[row])]
    if beside == "tag":
        other = clear[np.abs(np.linalg.norm(room.position[clear] - room.position[row], axis=1) - _APART_M).argmin()]
        second = one_message(form, rng, RATE_HZ, random_clock(form, rng))[0]
        second = second._replace(start_s=sent.start_s + rng.uniform(-0.1, 0.5) * form.message_bits / form.bit_rate_hz)
        waveform, its_channel = tag_states(form, rng, second, RATE_HZ, len(states)), room.channel[other]
        truth.append((second, room.position[other]))
    elif beside == "mover":
        waveform = 10 ** (_MOVER_DB / 20) * np.exp(1j * rng.uniform(*_MOVER_TURNS) * np.arange(len(states)))
        its_channel = tag_channel(scene, room.position[rng.choice(clear)])
    if beside:
        its_channel = its_channel * np.linalg.norm(channel) / np.linalg.norm(its_channel)
        estimates += (waveform[:, None, None] * its_channel).astype(np.complex64)
    return through_radio(scene, rng, estimates.reshape(-1, *scene.frame_shape), room.environment), truth


def measure(
    receiver: Receiver,
    room: Survey,
    form: TagFormat,
    eb_n0_db: float,
    trials: int,
    beside: str = "",
    split: Split = "test",
) -> Read:
    errors, radii, wrong, count = [], [], 0, 0
    for trial in range(trials):
        estimates, truth = _trial(room, form, eb_n0_db, generator(split, 0, 1 << 16, trial), beside)
        unread, count = {sent.bits.tobytes(): place for sent, place in truth}, count + len(truth)
        for message in receiver.messages(estimates, form, rate_hz=RATE_HZ):
            if message.crc_ok and (place := unread.pop(message.bits.tobytes(), None)) is not None:
                errors.append(np.linalg.norm(message.position - place))
                radii.append(message.radius95 or math.nan)
            else:
                wrong += bool(message.crc_ok)
    covered = np.mean(np.less_equal(errors, radii)) if errors else math.nan
    return Read(len(errors) / count, wrong, float(np.median(errors or math.nan)), float(covered))


def bound(form: TagFormat, eb_n0_db: Array) -> Array:
    """The share of messages lost with the channel and the clock known. For FSK, the tones' phases are not."""
    ratio = 10 ** (np.asarray(eb_n0_db) / 10)
    wrong = np.exp(-ratio / 2) / 2 if form.tones_hz else erfc(np.sqrt(ratio)) / 2
    return 1 - (1 - wrong) ** (form.message_bits - len(form.preamble))


def draw_losses(receiver: Receiver, room: Survey, trials: int, path: Path) -> None:
    from runtime.cli.figures import new_figure, save_figure

    axes = (figure := new_figure(path, 7, 4.4)).subplots()
    for name, form in FORMS.items():
        levels = np.array(_SWEEP_DB[name])
        lost = np.array([1 - measure(receiver, room, form, level, trials).share for level in levels])
        axes.semilogy(levels, np.where(lost > 0, lost, np.nan), "o-", label=name)
    for name, style, label in (("nrz", "k--", "bound, line codes"), ("fsk", "k:", "bound, noncoherent FSK")):
        axes.semilogy(levels := np.linspace(3, 16), bound(FORMS[name], levels), style, label=label)
    axes.set(xlabel="Eb/N0 (dB)", ylabel="share of messages lost", ylim=(0.5 / trials, 1.1), xlim=(3, 16))
    axes.grid(which="both", alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    save_figure(figure, path)


def costs(receiver: Receiver, room: Survey) -> str:
    """A capture of one message after another, with rests, beside free-space frames."""
    runs = [_trial(room, MANCHESTER, 12, generator("test", 0, 1 << 15, trial), "")[0] for trial in range(10)]
    frames, plain = np.concatenate(runs), simulate(100).frames

    def listen(estimates: object) -> None:
        deque(receiver.messages(estimates, MANCHESTER, rate_hz=RATE_HZ), maxlen=0)

    with Receiver("edge", backend="cpu", polish=True) as unit:
        ratios = [
            seconds_of(partial(listen, frames))
            / len(frames)
            / np.median([seconds_of(partial(unit, each)) for each in plain])
            for _ in range(7)
        ]
    peaks = []
    for times in (1, 10):
        tracemalloc.start()
        listen(chain.from_iterable(repeat(frames, times)))
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    header = ["Free-space frames for each 64 estimates", "Peak MB", "Peak MB, ten times as long"]
    return table("Listening", header, [[f"{np.median(ratios):.2f}", *(f"{each:.0f}" for each in peaks)]])


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.messages", description=__doc__)
    parser.add_argument("room", type=Path, metavar="SURVEY", help="a room's channels, with its static response")
    parser.add_argument("--trials", type=positive_int, default=200, help="for each row (default: %(default)s)")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the loss against Eb/N0")
    parser.add_argument("--split", choices=("validation", "test"), default="test", help="of the seeds")
    options, rows = parser.parse_args(arguments), []
    warnings.simplefilter("ignore", GeoframeWarning)
    room = Survey.load(options.room)
    cases = [("manchester", 10, ""), ("fm0", 10, ""), ("nrz", 11, ""), ("fsk", 15, "")]
    with Receiver("grid", polish=True, suppress=True, scene=room.scene) as receiver:
        for name, level, beside in [*cases, ("manchester", 13, "mover"), ("manchester", 13, "tag")]:
            read = measure(receiver, room, FORMS[name], level, options.trials, beside, options.split)
            rows.append(
                [name, level, beside, f"{read.share:.3f}", read.wrong, f"{read.median_m:.2f}", f"{read.covered:.2f}"]
            )
        header = ["Coding", "Eb/N0 (dB)", "Beside it", "Read", "Wrong or repeated", "Median (m)", "Within radius95"]
        print(table(f"{options.trials} trials in {options.room.name}", header, rows) + costs(receiver, room))
        if options.plot:
            draw_losses(receiver, room, options.trials, options.plot)


if __name__ == "__main__":
    run_command(main)
