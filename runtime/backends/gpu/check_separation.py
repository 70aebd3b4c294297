"""The self-test of suppression and separation on a GPU, and of the graphs that follow them there."""

from collections.abc import Callable

import numpy as np

from runtime.backends.gpu.check_graphs import GraphCheck, Parts
from runtime.backends.gpu.device import Device
from runtime.backends.gpu.separation import GpuSeparator
from runtime.backends.gpu.trial_frames import ONE_PATH, SCATTERED, Trials
from runtime.backends.self_test import SelfTestError
from runtime.common.arrays import Array
from runtime.common.stages import FirstPass, Placed

#: Suppression takes two entries' worth of a channel with it, which is much of a small one.
_LEAST_LIKENESS, _ENTRIES_LOST = 0.98, 8
#: In metres, or as a share. A random channel's posterior is broad, so half precision moves it.
_PLACING_ERROR = 0.1
#: In the share of a frame's energy that its mean over the symbols holds.
_MEAN_ERROR = 0.1
#: For a site's model, how the host goes on from channels.
Place = Callable[[Array], list[Placed]]


def _with_polish(first: FirstPass, found: Array, rows: Array, trials: Trials, place: Place | None) -> str | None:
    """What is wrong, if anything. `found` are the channels of the scattered tag's `rows`."""
    assert first.tags
    if first.mismatch is not None and not np.all(first.mismatch >= 0):
        return "a frame was not suppressed"
    if not np.all((first.tags.bit_logits[rows] > 0) == (trials.signs[1:] != trials.signs[:-1])):
        return "its bits are wrong"
    likeness = np.abs(found @ trials.channel.conj()) ** 2 / np.sum(np.abs(trials.channel) ** 2)
    if not np.all(likeness > (_LEAST_LIKENESS - _ENTRIES_LOST / found.shape[1]) * np.sum(np.abs(found) ** 2, axis=1)):
        return "its channel is wrong"
    placed = [first.placed[row] for row in rows] if first.placed else None
    if place and placed and not np.allclose(placed, place(found), _PLACING_ERROR, _PLACING_ERROR):
        return "its position, radius or fit is not the host's"
    return None


def _without_polish(first: FirstPass, polished: FirstPass, frames: Array, trials: Trials) -> str | None:
    """`frames` are the scattered tag's, as the network was given them."""
    if not np.array_equal(first.plain, polished.plain) or not np.allclose(first.level, polished.level):
        return "it differs without polish"
    frames = frames.astype(complex)
    shares = np.mean(np.abs(frames.mean(axis=1)) ** 2, axis=(1, 2)) / np.mean(np.abs(frames) ** 2, axis=(1, 2, 3))
    if not np.all(np.abs(shares - trials.signs.mean() ** 2) < _MEAN_ERROR):
        return "the tag's mean was not put back"
    return None


def _nothing(outputs: dict[str, Array]) -> dict[str, Array]:
    return {}


def check_separation(
    separator: GpuSeparator, device: Device, trials: Trials, checks: list[GraphCheck], place: Place | None
) -> None:
    """Every case at every warmed size. `checks` are of the separation graph, and then of those that follow it."""
    count = len(trials.frames)
    following: list[Parts] = [dict if case == ONE_PATH else _nothing for case in range(count)]
    for size in device.sizes:
        for start in range(0, count, size):
            cases = (start + np.arange(size)) % count
            frames, rows = trials.frames[cases], np.flatnonzero(cases == SCATTERED)
            (polished,) = separator(iter([frames]), polish=True)
            fault = _with_polish(polished, separator.channels(size)[rows], rows, trials, place)
            if not fault:
                for check in checks:
                    check(cases.tolist(), trials.parts if check is checks[0] else following)
            if not fault and len(rows) and not place:  # a site's model always polishes
                (unpolished,) = separator(iter([frames]), polish=False)
                fault = _without_polish(unpolished, polished, separator.frames(size)[rows], trials)
            if fault:
                raise SelfTestError(f"failed its self-test of separation at batch {size}: {fault}")
