"""Bits and false alarms on a measured capture that has no tag in it. The channel is measured; the tag is simulated.

A plane wave 50 to 120 ns after the strongest path is added to each packet, through that packet's own antenna gains and
timing. The capture's geometry is not known, so this says nothing about positions.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np

from benchmarks.reporting.tables import table
from runtime import GeoframeWarning, InputError, Receiver, Scene, TagFormat
from runtime.captures import open_capture
from runtime.cli.command import positive_int, run_command
from runtime.common.arrays import Array
from runtime.scene.file import load_scene
from runtime.simulate import Split, generator
from runtime.simulate.messages import one_message, random_clock

_DELAYS_S = (50e-9, 120e-9)
#: A tag on its own clock takes 8 packets a bit, and this share of the packets are lost.
_RATE_HZ, _LOST = 1000.0, 0.03
_FORM = TagFormat(_RATE_HZ / 8, "manchester", "1111100110100100001010111011000", 64, "crc16")


def _gains_and_timing(packets: Array, frequency_hz: Array) -> tuple[Array, Array]:
    """The static response, and what multiplies it in each packet. It shares no code with the receiver's suppression."""
    delays_s = np.linspace(-0.5, 0.5, 16 * len(frequency_hz), endpoint=False) / np.diff(frequency_hz).min()
    static = packets[np.sum(np.abs(packets) ** 2, axis=(1, 2)).argsort()[len(packets) // 2]]
    for _ in range(4):
        products, best, reach = packets * static.conj(), np.zeros(len(packets)), delays_s
        for _ in range(3):  # a coarse search, then finer ones
            turned = products * np.exp(2j * math.pi * best[:, None, None] * frequency_hz)
            power = np.sum(np.abs(turned @ np.exp(2j * math.pi * np.outer(frequency_hz, reach))) ** 2, axis=1)
            best, reach = best + reach[power.argmax(axis=1)], np.linspace(-1, 1, 41) * (reach[1] - reach[0])
        ramp = np.exp(-2j * math.pi * best[:, None, None] * frequency_hz)
        gains = np.sum(products * ramp.conj(), axis=2, keepdims=True) / np.sum(np.abs(static) ** 2, axis=1)[:, None]
        static = np.sum(packets * (gains * ramp).conj(), axis=0) / np.sum(np.abs(gains) ** 2, axis=0)
    return static, gains * ramp


def _tags_channel(packets: Array, scene: Scene, rng: np.random.Generator, level_db: float) -> Array:
    """A simulated tag's channel, as the radio would have measured it in each of these packets."""
    frequency_hz = scene.pilot_offsets * scene.pilot_spacing_hz
    static, radio = _gains_and_timing(packets.astype(complex), frequency_hz)
    trials_s = np.arange(32 * scene.pilot_span) / (32 * scene.pilot_span * scene.pilot_spacing_hz)
    profile = np.sum(np.abs(static @ np.exp(2j * math.pi * np.outer(frequency_hz, trials_s))) ** 2, axis=0)
    delay_s = trials_s[profile.argmax()] + rng.uniform(*_DELAYS_S)
    wave = np.outer(
        scene.antenna_response(np.array(rng.uniform(-0.7, 0.7))), np.exp(-2j * math.pi * delay_s * frequency_hz)
    )
    amplitude = math.sqrt(np.mean(np.abs(static) ** 2)) * 10 ** (level_db / 20) * np.exp(2j * math.pi * rng.random())
    return radio * amplitude * wave


def with_tag(packets: Array, scene: Scene, rng: np.random.Generator, level_db: float) -> tuple[Array, Array]:
    """One frame of measured packets (symbols, antennas, pilots) with a simulated tag in it, and the tag's bits."""
    channel, bits = _tags_channel(packets, scene, rng, level_db), rng.integers(0, 2, len(packets) - 1)
    return packets + np.cumprod([1, *(1 - 2 * bits)])[:, None, None] * channel, bits


def load(path: Path, scene_file: Path | None) -> tuple[Array, Scene]:
    """An .npz with `H` and `subcarrier` needs no scene. Any other capture that geoframe reads needs one."""
    if scene_file:
        scene = load_scene(scene_file)
    else:
        try:
            with np.load(path) as file:
                antennas, subcarriers = file["H"].shape[1], file["subcarrier"]
        except (ValueError, KeyError, TypeError, IndexError) as error:
            raise InputError(f"{path} is not an .npz with `H` and `subcarrier`: give its --scene") from error
        scene = Scene(
            source=(-3, 1), receiver=(0, 0), region_x=(-18, 18), region_y=(3, 24), antennas=antennas,
            pilot_subcarriers=subcarriers, subcarrier_spacing_hz=312.5e3,
        )  # fmt: skip
    with open_capture(path, scene=scene) as capture:
        return capture.read(), scene


def measure(
    frames: Array, scene: Scene, trials: int, level_db: float, split: Split = "test"
) -> tuple[float, float, float]:
    """BER and the share detected with a tag, and the share of untouched frames in which one is detected."""
    with Receiver("grid", polish=True, suppress=True, scene=scene) as receiver:
        tagged, bits = zip(
            *(
                with_tag(frames[i % len(frames)], scene, generator(split, 0, 1 << 24, i), level_db)
                for i in range(trials)
            ),
            strict=True,
        )
        out = receiver(np.array(tagged))
        return float(np.mean(out.bits != bits)), float(out.detected.mean()), float(receiver(frames).detected.mean())


def measure_messages(frames: Array, scene: Scene, trials: int, level_db: float, split: Split = "test") -> float:
    """The share of Manchester messages that are read. A short recording is played forwards and then backwards."""
    recording, read = frames.reshape(-1, *scene.frame_shape[1:]), 0
    recording = np.concatenate([recording, recording[::-1]])
    with Receiver("grid", polish=True, suppress=True, scene=scene) as receiver:
        for trial in range(trials):
            rng = generator(split, 0, 1 << 25, trial)
            sent, states = one_message(_FORM, rng, _RATE_HZ, random_clock(_FORM, rng))
            packets = np.take(recording, rng.integers(len(recording)) + np.arange(len(states)), axis=0, mode="wrap")
            packets = packets + states[:, None, None] * _tags_channel(packets, scene, rng, level_db)
            heard = np.flatnonzero(rng.random(len(packets)) > _LOST)
            messages = receiver.messages(packets[heard], _FORM, times_s=heard / _RATE_HZ)
            read += any(each.crc_ok and np.array_equal(each.bits, sent.bits) for each in messages)
    return read / trials


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.measured", description=__doc__)
    parser.add_argument("captures", nargs="+", type=Path, metavar="CAPTURE")
    parser.add_argument("--scene", type=Path, metavar="FILE", help="needed unless the capture lists its subcarriers")
    parser.add_argument("--level-db", type=float, default=-30.0, help="the tag's, over the packets' (default: -30)")
    parser.add_argument("--trials", type=positive_int, default=200, help="simulated tags a capture (default: 200)")
    parser.add_argument("--messages", action="store_true", help="of a Manchester tag on its own clock")
    parser.add_argument("--split", choices=("validation", "test"), default="test", help="of the seeds")
    options, rows = parser.parse_args(arguments), []
    warnings.simplefilter("ignore", GeoframeWarning)
    for path in options.captures:
        frames, scene = load(path, options.scene)
        if options.messages:
            read = measure_messages(frames, scene, options.trials, options.level_db, options.split)
            rows.append([path.name, len(frames), f"{read:.2f}"])
            continue
        ber, found, false = measure(frames, scene, options.trials, options.level_db, options.split)
        rows.append([path.name, len(frames), f"{ber:.4f}", f"{found:.3f}", f"{false * len(frames):.0f}"])
    header = ["Capture", "Measured frames"]
    header += ["Messages read"] if options.messages else ["BER", "Tags detected", "Untouched frames detected"]
    print(table(f"Measured channels, with {options.trials} simulated tags at {options.level_db:g} dB", header, rows))


if __name__ == "__main__":
    run_command(main)
