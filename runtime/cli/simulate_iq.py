"""`geoframe simulate --iq`: a recording of raw IQ, and for `sounding` the waveform to transmit."""

import argparse
import sys
from pathlib import Path

import numpy as np

from runtime.captures.writer import write_iq
from runtime.cli import flags
from runtime.cli.command import say
from runtime.cli.records import Records, bit_string
from runtime.common.arrays import Array
from runtime.errors import InputError
from runtime.files import atomic_path
from runtime.iq import KINDS
from runtime.iq.lte_signals import CELLS
from runtime.iq.sounding import load_waveform
from runtime.iq.tones import Tones
from runtime.messages.format import TagFormat
from runtime.scene import Scene
from runtime.simulate import generator, random_positions
from runtime.simulate.iq import CARRIER_HZ, IqSimulation, Source, lte_cell, periodic, sounding_waveform

_RATES_HZ = {"tone": 250e3, "sounding": 20e6, "lte": 1.92e6, "any": 1.92e6}
#: The source's RMS, of full scale.
_LEVEL = 0.15


def _waveform(path: Path) -> Array:
    """The file's, or else one that is written there."""
    if not path.exists():
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            np.save(file, sounding_waveform()) if path.suffix.lower() == ".npy" else sounding_waveform().tofile(file)
        say(f"wrote one period of the waveform to transmit to {path}")
    return load_waveform(path)


def _source(options: argparse.Namespace, rate_hz: float, rng: np.random.Generator) -> Source:
    if options.iq == "sounding":
        if not options.sounding and options.output == Path("-"):
            raise InputError("name a file for the waveform, with --sounding FILE")
        return periodic(_waveform(options.sounding or options.output.with_suffix(".sounding.npy")))
    return periodic(np.ones(1)) if options.iq == "tone" else lte_cell(rate_hz, options.cell or 0, rng)


def _check(options: argparse.Namespace) -> None:
    if options.iq not in KINDS or not 0 <= (options.cell or 0) < CELLS:
        raise InputError(f"--iq must be one of {', '.join(KINDS)}, and --cell below {CELLS}")
    if options.room or options.tags > 1 or options.uncalibrated is not None:
        raise InputError("--iq simulates one tag in free space: leave --room, --tags and --uncalibrated out")
    numbers = options.seconds, options.sample_rate or 1
    if not all(0 < each < np.inf for each in numbers) or not abs(options.clock_ppm) < 1e3 or not options.tag_db < 100:
        raise InputError("--seconds and --sample-rate must be positive, --clock-ppm under 1000, and --tag-db a level")


def write_recording(options: argparse.Namespace) -> None:
    _check(options)
    rate_hz, rng = options.sample_rate or _RATES_HZ[options.iq], generator("test", options.seed, 1 << 21)
    antennas = options.antennas or (None if options.scene else 1 + (options.iq == "any"))
    scene = Tones(np.zeros(1, int), rate_hz).scene(antennas, options.scene or Scene(antennas=antennas or 1))
    position = np.array(options.position) if options.position else random_positions(scene, rng, 1)[0]
    form, path = (
        options.tag_format and TagFormat.load(options.tag_format),
        None if options.output == Path("-") else options.output,
    )
    truth_path = options.truth or (path and path.with_name(f"{path.name}.truth.jsonl"))
    flags.check_outputs([path, truth_path], [options.scene, options.tag_format, options.sounding])
    if not path and sys.stdout.isatty():
        raise InputError("standard output must be a pipe or a file")
    simulation = IqSimulation(_source(options, rate_hz, rng), rate_hz, scene, position, form, rng)
    blocks = simulation.blocks(options.seconds, options.tag_db if form else -np.inf, options.snr_db, options.clock_ppm)
    described = {"core:sample_rate": rate_hz, "core:num_channels": scene.antennas}
    level = np.float32(_LEVEL * 10 ** (options.gain_db / 20))
    write_iq(
        path,
        (block * level for block in blocks),
        options.datatype or "cf32_le",
        described,
        scene.carrier_hz or CARRIER_HZ,
    )
    if form and not simulation.sent:
        say(f"warning: no message fits, since one lasts {form.message_bits / form.bit_rate_hz:g} s: raise --seconds")
    if truth_path:
        with atomic_path(truth_path) as scratch, scratch.open("w") as file:
            truth, (x, y) = Records(file, "jsonl"), position.tolist()
            for sent in simulation.sent:
                truth.write(sent._asdict() | {"x": x, "y": y, "bits": bit_string(sent.bits)})
        say(f"wrote {options.seconds:g} s of IQ to {path or 'standard output'}, and its truth to {truth_path}")
