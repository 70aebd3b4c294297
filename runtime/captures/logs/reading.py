"""A log's packets as frames, or as a run of estimates, for a scene."""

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

WIFI_FORMATS = ("intel", "atheros", "nexmon", "esp32")
UNEVEN = (
    "the log's timing is too uneven to tell whether packets were lost, so frames are made of the packets as they come. "
    "For a tag on its own clock that does not matter: read it with --tag-format FILE"
)


def wifi_format(head: bytes) -> str | None:
    """From a file's first 64 KiB."""
    if is_pcap(head):
        return "nexmon"
    if MARK in head.replace(b"\0", b""):
        return "esp32"
    return "intel" if is_intel(head) else "atheros" if byte_order(head) else None


def open_log(file: IO[bytes], format: str, wanted: Wanted) -> Log:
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
    """Those to read. Antennas that are all zero are left out, if the scene is of the rest."""
    live, count = opening.any(axis=(0, 2)), wanted.frame_shape[1]
    if live.all() or not live.any():
        return np.arange(live.size)
    dead = f"antennas {', '.join(str(log.link.antennas[each]) for each in np.flatnonzero(~live))} are all zero"
    if live.sum() != count:
        raise InputError(f"{about}, but {dead}. Enable their cores, or pass a --scene of the other {live.sum()}")
    logging.getLogger("geoframe").warning("%s, and are left out", dead)
    return np.flatnonzero(live)


def _pilots(subcarriers: Array, antennas: int, wanted: Wanted, about: str) -> Array:
    """Where the scene's pilots are among the log's subcarriers."""
    listed, (_, its_antennas, pilots) = wanted.scene and wanted.scene.pilot_subcarriers, wanted.frame_shape
    if antennas == 1 < its_antennas:
        raise InputError(
            f"{about} from one antenna, which gives bits but no position. Pass --model grid and a --scene with "
            "antennas = 1, as `geoframe inspect` suggests"
        )
    fits = set(listed) <= set(subcarriers.tolist()) if listed else pilots == len(subcarriers)
    if antennas != its_antennas or not fits:
        raise InputError(
            f"{about} from {antennas} antennas, on subcarriers {subcarriers.tolist()}. Pass a --scene "
            "with those antennas, subcarrier_spacing_hz = 312.5e3, and pilot_subcarriers from that list"
        )
    if not listed and np.ptp(np.diff(subcarriers)):
        raise InputError(f"{about} on uneven subcarriers: set the scene's pilot_subcarriers = {subcarriers.tolist()}")
    return np.searchsorted(subcarriers, listed) if listed else np.arange(pilots)


def in_frames(runs: Iterator[Run], symbols: int, skip: int) -> Iterator[tuple[int, Array]]:
    """Each frame's number, and those of its packets that there are."""
    number = 0
    parts: list[Array] = []
    for run in runs:
        assert run.numbers is not None
        frames, starts = np.unique((run.numbers - skip) // symbols, return_index=True)
        for frame, part in zip(frames.tolist(), np.split(run.estimates, starts[1:]), strict=False):
            if parts and frame != number:
                yield number, np.concatenate(parts)
                parts = []
            number, parts = frame, [*parts, part] if frame >= 0 else []
    if parts:
        yield number, np.concatenate(parts)


def _frames(log: Log, runs: Iterator[Run], symbols: int, skip: int, about: str) -> Iterator[Numbered]:
    """A frame has the packets that were sent, so one that is missing costs that frame, and shifts no other."""
    count, left = divmod(max(log.sent - skip, 0), symbols)
    if not count:
        raise InputError(f"{about}, which is too short for a frame of {symbols}")
    if not log.shows_losses and log.times_s is not None:
        logging.getLogger("geoframe").warning(UNEVEN)
    whole = 0
    for number, packets in in_frames(runs, symbols, skip):
        if len(packets) == symbols:
            whole += 1
            yield Numbered(number, packets[None])
        elif number < count:
            lacks = f"lacks {symbols - len(packets)} of its {symbols} packets, which were lost or left out"
            yield Numbered(number, [Unusable(lacks)])
    if not whole:
        raise InputError(
            "every frame lacks a packet that was lost or left out. A tag on its own clock can still be read, with "
            "--tag-format FILE"
        )
    note_leftover(left, symbols)


def read_wifi(file: IO[bytes], format: str, wanted: Wanted) -> Blocks:
    log = open_log(file, format, wanted)
    about, first = f"this {format} log has {len(log.numbers)} packets", next(every := log.runs())
    antennas = _antennas(log, first.estimates, wanted, about)
    pilots = _pilots(log.subcarriers, len(antennas), wanted, about)
    runs = (run._replace(estimates=run.estimates[:, antennas[:, None], pilots]) for run in chain([first], every))
    log.report()
    symbols, skip = wanted.frame_shape[0], wanted.skip or 0
    frames, count = _frames(log, runs, symbols, skip, about), max(log.sent - skip, 0) // symbols
    return Blocks(frames, count, runs=runs, has_times=log.times_s is not None)
