"""Paths, the small scene, and ways to run commands."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from runtime.scene.file import load_scene
from runtime.simulate import draw_frames, generator, random_positions

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
HALL = ROOT / "examples" / "hall" / "model"
SMALL_FILE = ROOT / "examples" / "small_room.toml"
SMALL = load_scene(SMALL_FILE)
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}


def command(*arguments):
    return [sys.executable, *map(str, arguments)]


def python(*arguments, status=0, **options):
    """Run Python. Whatever its status, there must be no traceback."""
    done = subprocess.run(command(*arguments), **{"capture_output": True, "env": ENVIRONMENT, "timeout": 300} | options)
    done.stderr = done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def geoframe(*arguments, **options):
    return python("-m", "runtime", *arguments, **options)


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def bit_strings(bits):
    return ["".join(map(str, row)) for row in bits]


def draw(scene, count, seed=0, **options):
    rng = generator("test", seed, 99)
    return draw_frames(scene, rng, random_positions(scene, rng, count), **options)


def errors(result, truth):
    return np.linalg.norm(result.position - truth.position, axis=-1)
