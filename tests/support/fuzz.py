"""Damages good files at random, and opens them: FOLDER ROUNDS. It prints how many were read, and how many refused."""

import importlib.util
import logging
import random
import resource
import signal
import struct
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from runtime import Calibration, InputError, TagFormat
from runtime.captures import open_capture
from runtime.captures.survey_list import read_survey_list
from runtime.captures.tag_header import split_message
from runtime.captures.writer import write_capture
from runtime.scene.file import load_scene
from runtime.simulate import simulate
from tests.support import wifi_logs
from tests.support.common import DATA, ROOT, SMALL, SMALL_FILE

PIECES = (b"\xff" * 8, bytes(8), b"-1", b"9" * 30, b"1e999", b"null", b'"', b"[", b"{}", b"\n", b"nan", b"\x7f\xff")


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(content), rng.choice((150, 1500, len(content)))) or 1)
        piece = rng.choice((rng.choice(PIECES), rng.randbytes(1), b""))
        content[at : at + rng.choice((len(piece), len(piece), 1, 0, len(content)))] = piece
    return bytes(content)


def read(path, scene=SMALL):
    with open_capture(path, scene=scene) as capture:
        capture.read()


def cases(folder):
    frames = simulate(2, 0, scene=SMALL).frames
    for name, format in (("a.npy", "npy"), ("b.sigmf-meta", "sigmf-pair"), ("c.sigmf", "sigmf")):
        write_capture(folder / name, format, frames, frames.shape, scene=SMALL)
        yield name, (folder / name).read_bytes(), read
    yield "meta.dat", (DATA / "gnuradio_meta.dat").read_bytes(), read
    yield "scene.toml", SMALL_FILE.read_bytes(), load_scene
    yield "tag.toml", (ROOT / "examples/tag.toml").read_bytes(), TagFormat.load
    yield "plane.toml", (ROOT / "examples/plane_2x4.toml").read_bytes(), load_scene
    yield "radio.json", (DATA / "release/calibration.json").read_bytes(), Calibration.load
    yield "list.csv", b'file,x,y\na.npy,1.5,2\n"b c.npy",3,4\n', read_survey_list
    tag = struct.pack("<HBQQQ", 0x5FF0, 1, 0, 1, 0) + b"\x02\x00\x01k\x0c\0\0\0\x01\x03\0\0\0\x05\x06"
    yield "message", tag + bytes(64), lambda path: split_message(memoryview(path.read_bytes()), True)
    if importlib.util.find_spec("csiread"):
        card, packets = (
            load_scene(ROOT / "examples/wifi_20mhz.toml"),
            np.random.default_rng(0).integers(1, 99, (65, 3, 64)),
        )
        for name, width in (("intel", 30), ("atheros", 56), ("nexmon", 64), ("nexmon_pcapng", 64), ("esp32", 64)):
            read_log = partial(read, scene=replace(card, antennas=1) if name == "esp32" else card)
            yield f"{name}.dat", b"".join(getattr(wifi_logs, name)(packets[..., :width])), read_log


def main(folder, rounds):
    warnings.simplefilter("ignore")
    logging.disable()
    rng, tried, succeeded = random.Random(0), 0, 0
    for name, content, open_file in list(cases(folder)):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30), resource.RLIM_INFINITY))
        for _ in range(rounds):
            (folder / name).write_bytes(damaged(content, rng))
            signal.alarm(20)
            tried += 1
            with suppress(InputError):
                open_file(folder / name)
                succeeded += 1
    print(succeeded, tried - succeeded)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
