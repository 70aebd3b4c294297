"""A real tag's bits, from `hamming-preamb-inc-lp-s15k.iq` of the elimbaum/backscatter-capstone project.

That recording is the MITRE Corporation's, under the BSD 3-Clause licence. It is complex64 at 15 kHz, mixed down to the
tag's subcarrier. The tag counts from 0 to 255 in a Hamming code, over and over, so its bits are known.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly

from benchmarks.reporting.tables import table
from runtime.cli.command import run_command
from runtime.common.arrays import Array

_UPSAMPLING, _RATE_HZ, _SHIFT_HZ, _TONES_HZ = 3, 45e3, 11e3, [5837, 15724]
_PREAMBLE_BITS, _PAYLOAD_BITS = 56, 3500


def _one_round() -> str:
    nibbles = ([(byte >> shift >> place) & 1 for place in (3, 2, 1, 0)] for byte in range(256) for shift in (4, 0))
    return "".join(str(bit) for a, b, c, d in nibbles for bit in (a ^ b ^ d, a ^ c ^ d, a, b ^ c ^ d, b, c, d))


def _as_estimates(recording: Array) -> Array:
    """As one antenna would see it at one pilot: the tag's real waveform, on top of a static response."""
    faster = resample_poly(recording, _UPSAMPLING, 1)
    waveform = (faster * np.exp(2j * math.pi * _SHIFT_HZ / _RATE_HZ * np.arange(len(faster)))).real
    return (waveform + 5 * waveform.std()).astype(np.complex64)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_tag", description=__doc__)
    parser.add_argument("recording", type=Path, metavar="FILE")
    recording, sent = np.fromfile(parser.parse_args(arguments).recording, np.complex64), _one_round()
    form = {"bit_rate_hz": 1000, "coding": "fsk", "tones_hz": _TONES_HZ, "payload_bits": _PAYLOAD_BITS}
    form["preamble"] = sent[:_PREAMBLE_BITS]
    with tempfile.TemporaryDirectory() as name:
        capture, scene, tag = (Path(name, each) for each in ("estimates.npy", "scene.toml", "tag.toml"))
        np.save(capture, _as_estimates(recording))
        scene.write_text("antennas = 1\npilots = 1\n")
        tag.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in form.items()))
        flags = ["--scene", str(scene), "--tag-format", str(tag), "--rate-hz", str(_RATE_HZ)]
        output = subprocess.check_output([sys.executable, "-m", "runtime", "receive", str(capture), *flags])
    rows = []
    for record in map(json.loads, output.splitlines()):
        errors = sum(ours != theirs for ours, theirs in zip(record["bits"], sent[_PREAMBLE_BITS:], strict=False))
        rows.append([f"{record['start_s']:.3f}", f"{record['bit_rate_hz']:.1f}", len(record["bits"]), errors])
    print(table("Messages of a real tag", ["Start (s)", "bit/s", "Payload bits", "Wrong"], rows))


if __name__ == "__main__":
    run_command(main)
