"""Open a Wi-Fi log for a scene, and give its packets as frames or as runs of channel estimates."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import IO

import numpy as np

from runtime.captures.blocks import Blocks, Wanted, note_leftover
from runtime.captures.logs.atheros import AtherosLog, byte_order
from runtime.captures.logs.esp32 import MARK, Esp32Log
from runtime.captures.logs.intel import IntelLog, is_intel
from runtime.captures.logs.log import Log
from runtime.captures.logs.nexmon import CHIPS, NexmonLog
from runtime.captures.logs.packet import LogFormat
from runtime.captures.logs.pcap import is_pcap
from runtime.common.arrays import Array
from runtime.common.sources import Numbered, Run, Unusable
from runtime.errors import InputError

__all__ = ["CHIPS", "WIFI_FORMATS", "open_log", "read_wifi", "wifi_format"]

#: The formats, as --input-format names them.
WIFI_FORMATS = ("intel", "atheros", "nexmon", "esp32")
#: The warning for a log whose timestamps and sequence numbers cannot show a loss.
UNEVEN = (
    "the log's timing is too uneven to tell whether packets were lost, so frames are made of the packets as they come. "
    "For a tag on its own clock that does not matter: read it with --tag-format FILE"
)

_log = logging.getLogger("geoframe")


def wifi_format(head: bytes) -> str | None:
    """Tell a log's format from the file's first 64 KiB. None if it is not a log. Any pcap is taken as Nexmon's."""
    if is_pcap(head):
        return "nexmon"
    if MARK in head.replace(b"\0", b""):  # without its zero bytes, UTF-16 reads as ASCII
        return "esp32"
    if is_intel(head):
        return "intel"
    if byte_order(head):
        return "atheros"
    return None


def open_log(file: IO[bytes], format: str, wanted: Wanted) -> Log:
    """Index a log in one of `WIFI_FORMATS`, and choose the link and the stream that `wanted` names."""
    file.seek(0)
    readers: dict[str, Callable[[IO[bytes]], LogFormat]] = {
        "intel": IntelLog,
        "atheros": AtherosLog,
        "esp32": Esp32Log,
        "nexmon": partial(NexmonLog, chip=wanted.chip),
    }
    reader = readers[format](file)
    if format == "nexmon" and not next(reader.packets(), None):
        raise InputError(
            "it is a packet capture with no whole measurement in it: Nexmon sends those by UDP, to port 5500"
        )
    return Log(file, format, reader, wanted.link, wanted.stream)


def _antennas(log: Log, opening: Array, wanted: Wanted, about: str) -> Array:
    """The indices of the antennas to read. Those that are all zero are left out, if the scene has as many as remain.

    `opening` is the log's first estimates (packets, antennas, subcarriers). `about` opens an error's message.
    """
    is_live = opening.any(axis=(0, 2))
    if is_live.all() or not is_live.any():
        return np.arange(is_live.size)
    dead_numbers = ", ".join(str(log.link.antennas[index]) for index in np.flatnonzero(~is_live))
    dead = f"antennas {dead_numbers} are all zero"
    _, scene_antennas, _ = wanted.frame_shape
    if is_live.sum() != scene_antennas:
        raise InputError(f"{about}, but {dead}. Enable their cores, or pass a --scene of the other {is_live.sum()}")
    _log.warning("%s, and are left out", dead)
    return np.flatnonzero(is_live)


def _pilots(subcarriers: Array, antennas: int, wanted: Wanted, about: str) -> Array:
    """The indices of the scene's pilots among the log's subcarriers. A scene that does not fit the log is refused.

    A scene that lists no `pilot_subcarriers` takes all of the log's, which must then be evenly spaced.
    """
    _, scene_antennas, pilots = wanted.frame_shape
    listed = wanted.scene.pilot_subcarriers if wanted.scene else None
    if antennas == 1 and scene_antennas > 1:
        raise InputError(
            f"{about} from one antenna, which gives bits but no position. Pass --model grid and a --scene with "
            "antennas = 1, as `geoframe inspect` suggests"
        )
    fits = set(listed) <= set(subcarriers.tolist()) if listed else pilots == len(subcarriers)
    if antennas != scene_antennas or not fits:
        raise InputError(
            f"{about} from {antennas} antennas, on subcarriers {subcarriers.tolist()}. Pass a --scene "
            "with those antennas, subcarrier_spacing_hz = 312.5e3, and pilot_subcarriers from that list"
        )
    if listed:
        return np.searchsorted(subcarriers, listed)
    spacings = np.diff(subcarriers)
    if spacings.min() != spacings.max():
        raise InputError(f"{about} on uneven subcarriers: set the scene's pilot_subcarriers = {subcarriers.tolist()}")
    return np.arange(pilots)


def in_frames(runs: Iterator[Run], symbols: int, skip: int) -> Iterator[tuple[int, Array]]:
    """Group runs of estimates into frames. Yields each frame's number, and its estimates (packets, antennas, pilots).

    The packet that was sent as number n belongs to frame (n - skip) // symbols. So a frame that lost packets is short,
    and one that lost them all is not given.
    """
    current = 0
    parts: list[Array] = []  # the current frame's estimates, which may come from several runs
    for run in runs:
        assert run.numbers is not None
        frame_numbers, starts = np.unique((run.numbers - skip) // symbols, return_index=True)
        run_parts = np.split(run.estimates, starts[1:])
        for number, part in zip(frame_numbers.tolist(), run_parts, strict=False):
            if parts and number != current:
                yield current, np.concatenate(parts)
                parts = []
            current = number
            if number >= 0:  # the packets that are skipped fall in frames before the first
                parts.append(part)
    if parts:
        yield current, np.concatenate(parts)


def _frames(log: Log, runs: Iterator[Run], symbols: int, skip: int, about: str) -> Iterator[Numbered]:
    """Each frame as a block of one, which is `Unusable` if the frame lacks a packet.

    Frames are counted in packets sent, so a packet that is missing costs its own frame, and shifts no other.
    """
    count, left_over = divmod(max(log.sent - skip, 0), symbols)
    if not count:
        raise InputError(f"{about}, which is too short for a frame of {symbols}")
    if not log.shows_losses and log.times_s is not None:
        _log.warning(UNEVEN)
    any_whole = False
    for number, packets in in_frames(runs, symbols, skip):
        if len(packets) == symbols:
            any_whole = True
            yield Numbered(number, packets[None])
        elif number < count:
            lacks = f"lacks {symbols - len(packets)} of its {symbols} packets, which were lost or left out"
            yield Numbered(number, [Unusable(lacks)])
    if not any_whole:
        raise InputError(
            "every frame lacks a packet that was lost or left out. A tag on its own clock can still be read, with "
            "--tag-format FILE"
        )
    note_leftover(left_over, symbols)


def read_wifi(file: IO[bytes], format: str, wanted: Wanted) -> Blocks:
    """The log's estimates at the scene's antennas and pilots.

    The result's frames are made from its runs, so a caller may iterate over only one of the two.
    """
    log = open_log(file, format, wanted)
    about = f"this {format} log has {len(log.numbers)} packets"
    log_runs = log.runs()
    first_run = next(log_runs)
    antennas = _antennas(log, first_run.estimates, wanted, about)
    pilots = _pilots(log.subcarriers, len(antennas), wanted, about)
    log.report()

    def for_scene(run: Run) -> Run:
        return run._replace(estimates=run.estimates[:, antennas[:, None], pilots])

    runs = (for_scene(run) for run in chain([first_run], log_runs))
    symbols = wanted.frame_shape[0]
    skip = wanted.skip or 0
    frames = _frames(log, runs, symbols, skip, about)
    count = max(log.sent - skip, 0) // symbols
    return Blocks(frames, count, runs=runs, has_times=log.times_s is not None)
