"""The frames whose answers were stored from a release. `python -m tests.support.frozen FILE` stores today's."""

import sys
import warnings

import numpy as np

from runtime import Receiver, Scene
from runtime.simulate import draw_frames, generator, simulate
from tests.support.common import DATA

FRAMES = 24
FIELDS = ("position", "bits", "radius95", "snr_db", "fit")


def _hall(name):
    with np.load(DATA / name) as hall:
        return draw_frames(Scene(), generator("test", 0, 99), hall["position"][:FRAMES], hall["channel"][:FRAMES])


def _strongest(frames, **settings):
    with Receiver("edge", backend="cpu", polish=True, **settings) as receiver:
        result = receiver(frames)
    return {field: getattr(result, field) for field in FIELDS}


def _every_tag(frames):
    with Receiver("edge", backend="cpu", polish=True) as receiver:
        results = [result for frame in frames for result in receiver.tags(frame)]
    return {field: np.array([getattr(result, field) for result in results]) for field in FIELDS}


CASES = {
    "free_space": lambda: _strongest(simulate(FRAMES, -20, seed=5).frames),
    "open_hall": lambda: _strongest(_hall("open_hall.npz").at(-15)),
    "racks": lambda: _strongest(_hall("hall.npz").at(-15)),
    "three_tags": lambda: _every_tag(simulate(FRAMES // 3, -15, seed=6, tags=3).frames),
    "radio": lambda: _strongest(simulate(FRAMES, -15, seed=7, radio=True).frames, suppress=True),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    np.savez_compressed(
        sys.argv[1], **{f"{name}/{field}": values for name, case in CASES.items() for field, values in case().items()}
    )
