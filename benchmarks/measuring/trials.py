"""Test frames, and a store of per-trial outcomes from which a stopped benchmark resumes."""

import io
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
from tqdm import trange

from runtime.common.arrays import Array
from runtime.files import sha256, write_atomically
from runtime.scene import Scene
from runtime.simulate import PAPER_SNRS_DB, Draw, draw_frames, generator, random_positions

#: Name to array. For one trial the axis is the SNR; stacked, the axes are (trial, SNR).
Outcomes = dict[str, Array]
Trial = Callable[[int], Outcomes]
_STREAM = 1 << 28
_SAVE_SECONDS = 20.0


def draw_trial(seed: int, index: int, frames: int = 1, scene: Scene | None = None) -> Draw:
    """Frames of one tag, from the test split. Every method, at every SNR, sees the same draw."""
    scene = scene or Scene()
    rng = generator("test", seed, _STREAM, frames, index)
    return draw_frames(scene, rng, random_positions(scene, rng, 1).repeat(frames, axis=0))


def at_every_snr(draw: Draw) -> Array:
    """A draw of one frame, as a batch with a row for each of the paper's SNRs."""
    return draw.at(np.array(PAPER_SNRS_DB))


def mistakes(draw: Draw, position: Array, bits: Array) -> Outcomes:
    return {"error_m": np.linalg.norm(position - draw.position, axis=-1), "ber": (bits != draw.bits).mean(axis=-1)}


def run_trials(
    folder: Path, name: str, depends_on: object, count: int, start: Callable[[], AbstractContextManager[Trial]]
) -> Outcomes:
    """Trials 0 to `count`. Stored ones are used again only while `depends_on` has the same repr."""
    path = folder / "trials" / f"{name}-{sha256(repr(depends_on).encode())[:12]}.npz"
    rows: dict[str, list[Array]] = {}
    if path.exists():
        with np.load(path) as stored:
            rows = {key: list(values) for key, values in stored.items()}

    def save() -> None:
        np.savez(content := io.BytesIO(), **{key: np.array(values) for key, values in rows.items()})  # type: ignore[arg-type]
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content.getvalue())

    if (done := len(next(iter(rows.values()), []))) < count:
        saved_at, interval = time.monotonic(), 0.2 if sys.stderr.isatty() else _SAVE_SECONDS
        with start() as trial:
            for index in trange(
                done, count, initial=done, total=count, desc=name, mininterval=interval, maxinterval=interval
            ):
                for key, value in trial(index).items():
                    rows.setdefault(key, []).append(value)
                if time.monotonic() - saved_at > _SAVE_SECONDS:
                    save()
                    saved_at = time.monotonic()
        save()
    return {key: np.array(values[:count]) for key, values in rows.items()}
