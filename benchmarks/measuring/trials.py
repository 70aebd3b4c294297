"""Monte Carlo trials: their test frames, and a store of their outcomes from which a stopped benchmark resumes."""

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

#: An array for each measure, by name. One trial's are (SNRs,), and those of many trials are (trials, SNRs).
Outcomes = dict[str, Array]
#: Runs the trial with a given number.
Trial = Callable[[int], Outcomes]
#: For each measure, a list with the outcome of each trial so far.
_Rows = dict[str, list[Array]]
#: Sets the trials' random streams apart from the others of the test split.
_STREAM = 1 << 28
#: The outcomes so far are saved about this often.
_SAVE_SECONDS = 20.0
#: On a terminal, the progress bar is redrawn this often. Elsewhere it is written only every `_SAVE_SECONDS`.
_REDRAW_SECONDS = 0.2
#: A store's file name has this many hexadecimal digits of the hash of what its trials depend on.
_FINGERPRINT_DIGITS = 12


def draw_trial(seed: int, index: int, frames: int = 1, scene: Scene | None = None) -> Draw:
    """Draw one trial from the test split: `frames` frames of a tag at one random position.

    The same arguments give the same draw, so every method sees the same frames, at every SNR. The scene is the paper's
    unless another is given.
    """
    scene = scene or Scene()
    rng = generator("test", seed, _STREAM, frames, index)
    position = random_positions(scene, rng, 1)
    return draw_frames(scene, rng, position.repeat(frames, axis=0))


def at_every_snr(draw: Draw) -> Array:
    """A draw of one frame at each of the paper's SNRs, as a batch (SNRs, symbols, antennas, pilots)."""
    return draw.at(np.array(PAPER_SNRS_DB))


def mistakes(draw: Draw, position: Array, bits: Array) -> Outcomes:
    """The position error in metres, and the bit error rate, of positions (..., 2) and bits (..., symbols - 1)."""
    return {
        "error_m": np.linalg.norm(position - draw.position, axis=-1),
        "ber": (bits != draw.bits).mean(axis=-1),
    }


def _load(path: Path) -> _Rows:
    """The trials that are stored at this path, if any."""
    if not path.exists():
        return {}
    with np.load(path) as stored:
        return {measure: list(values) for measure, values in stored.items()}


def _save(path: Path, rows: _Rows) -> None:
    """Store the trials atomically, so that a run that is stopped leaves no broken file."""
    arrays = {measure: np.array(values) for measure, values in rows.items()}
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, content.getvalue())


def run_trials(
    folder: Path, name: str, depends_on: object, count: int, start: Callable[[], AbstractContextManager[Trial]]
) -> Outcomes:
    """Give the outcomes of trials 0 to `count - 1`, and run only those that are not yet stored.

    Args:
        folder: The store is kept in its subfolder "trials".
        name: Names the store's file, and the progress bar.
        depends_on: Whatever decides the outcomes. Stored trials are used again only while its `repr` is the same.
        start: Opens the method under test. It is called only if there are trials left to run.
    """
    fingerprint = sha256(repr(depends_on).encode())[:_FINGERPRINT_DIGITS]
    path = folder / "trials" / f"{name}-{fingerprint}.npz"
    rows = _load(path)
    any_measure = next(iter(rows.values()), [])
    done = len(any_measure)

    if done < count:
        saved_at = time.monotonic()
        interval = _REDRAW_SECONDS if sys.stderr.isatty() else _SAVE_SECONDS
        with start() as trial:
            for index in trange(
                done, count, initial=done, total=count, desc=name, mininterval=interval, maxinterval=interval
            ):
                for measure, value in trial(index).items():
                    rows.setdefault(measure, []).append(value)
                if time.monotonic() - saved_at > _SAVE_SECONDS:
                    _save(path, rows)
                    saved_at = time.monotonic()
        _save(path, rows)
    return {measure: np.array(values[:count]) for measure, values in rows.items()}
