"""One link of a log: which packets are its own, when each was sent, and their values, a batch at a time."""

import logging
import os
from array import array
from collections import Counter
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from runtime.captures.logs.packet import Link, LogFormat
from runtime.captures.logs.timeline import in_seconds, timeline
from runtime.common.arrays import Array
from runtime.common.sources import Run
from runtime.errors import InputError

_BATCH = 512
#: A packet is narrower than the log's channel if its power in some 20 MHz is this far from the usual one's.
_NARROW_DB, _TONES_IN_20_MHZ = 13.0, 64
_MOST_LISTED = 6
_log = logging.getLogger("geoframe")


class _Index(NamedTuple):
    """A row for each packet. Numbers that are not known are -1."""

    links: Array
    transmitters: Array
    times_us: Array
    sequences: Array
    digests: Array
    #: Its pieces are the rows of `pieces` from this one on.
    first_pieces: Array
    pieces: Array


def _index(format: LogFormat) -> tuple[_Index, list[Link], list[str]]:
    """The index, and what its numbers of links and transmitters stand for."""
    links: dict[Link, int] = {}
    transmitters: dict[str, int] = {}
    rows, pieces = array("q"), array("q")
    for packet in format.packets():
        rows.append(links.setdefault(packet.link, len(links)) if packet.link else -1)
        rows.append(transmitters.setdefault(packet.transmitter, len(transmitters)))
        rows.extend(-1 if each is None else each for each in (packet.time_us, packet.sequence))
        rows.extend((packet.digest if packet.link else 0, len(pieces) // 2))
        pieces.extend(number for piece in packet.pieces for number in piece)
    columns = np.frombuffer(rows, np.int64).reshape(-1, len(_Index._fields) - 1).T
    return _Index._make([*columns, np.frombuffer(pieces, np.int64).reshape(-1, 2)]), list(links), list(transmitters)


class Log:
    """`link` counts from 0, commonest first, and `stream` from 0 too. What is left out is said as it is found."""

    def __init__(self, file: IO[bytes], name: str, format: LogFormat, link: int | None, stream: int | None) -> None:
        self._file, self.format, self._stream = file, format, stream or 0
        self._index, links, transmitters = _index(format)
        if not links:
            raise InputError(f"this {name} log holds no whole measurement: the card measures only 802.11n or later")
        counts = Counter(self._index.links[self._index.links >= 0].tolist()).most_common()
        #: Every link, with its number of packets, and the one that is read.
        self.links = [(links[each], count) for each, count in counts]
        if (link or 0) >= len(counts):
            raise InputError(f"it has no --link {link}. It holds {self._listing(range(len(counts)))}")
        self.link, own = self.links[link or 0][0], self._index.links == counts[link or 0][0]
        if self._stream >= self.link.streams:
            raise InputError(f"its packets have {self.link.streams} streams, counted from 0, so no --stream {stream}")
        if link is None and len(counts) > 1:
            _log.warning(
                "packets of different transmitters, streams, bandwidths or kinds are never merged. This reads %s, and "
                "leaves out %s. Choose another with --link N",
                self._listing(range(1)),
                self._listing(range(1, len(counts))),
            )
        self.subcarriers = format.subcarriers(self.link)
        self._place(own, self._index.transmitters == transmitters.index(self.link.transmitter))
        self._pieces = int(np.diff(self._index.first_pieces, append=len(self._index.pieces))[own.argmax()])
        self._usual_bands: Array | None = None
        self.narrow = 0

    def _listing(self, numbers: range) -> str:
        listed = [f"link {at} ({self.links[at][0]}: {self.links[at][1]} packets)" for at in numbers[:_MOST_LISTED]]
        return ", ".join(listed + [f"{len(numbers) - _MOST_LISTED} more"] * (len(numbers) > _MOST_LISTED))

    def _place(self, own: Array, same_sender: Array) -> None:
        """The sender's other packets hold their places, unless only its own packets are evenly timed."""
        index, lines = self._index, []
        times_s = in_seconds(index.times_us, self.format.wraps_us)
        for rows in (np.flatnonzero(same_sender), np.flatnonzero(own)):
            sequences = index.sequences[rows]
            if not (self.format.counts_sent or np.any(np.diff(sequences[sequences >= 0]) > 1)):
                sequences = np.full(len(rows), -1)
            lines.append(
                (rows, timeline(None if times_s is None else times_s[rows], sequences, index.digests[rows], own[rows]))
            )
        rows, (numbers, self.shows_losses) = next((each for each in lines if each[1].shows_losses), lines[0])
        #: The packets that are read, each once: their numbers among those sent, and their times.
        self.numbers, firsts = np.unique(numbers[own[rows]], return_index=True)
        self._rows = rows[own[rows]][firsts]
        self.times_s = None if times_s is None else np.maximum.accumulate(times_s[self._rows] - times_s[rows].min())
        self.sent, self.repeated = int(numbers.max()) + 1, int(own.sum()) - len(self._rows)
        self.incomplete = int(np.sum(index.links[same_sender] < 0))
        self.lost = self.sent - len(np.unique(numbers))

    def report(self) -> None:
        if self.lost or self.repeated or self.incomplete:
            counts = self.sent, self.lost, self.repeated, self.incomplete
            _log.warning("of %d packets sent, %d were lost, %d repeated and %d cut short", *counts)

    def _values(self, rows: Array) -> Array:
        index, descriptor = self._index, self._file.fileno()
        firsts = index.first_pieces[rows].tolist()
        packets = [
            [os.pread(descriptor, size, at) for at, size in index.pieces[first : first + self._pieces].tolist()]
            for first in firsts
        ]
        return self.format.decode(packets, self.link, self._stream).astype(np.complex64)

    def _fills_the_band(self, values: Array) -> Array:
        """A card that listens on a wide channel reports a narrow packet as a wide one, with noise in the rest."""
        if values.shape[2] < 2 * _TONES_IN_20_MHZ:
            return np.ones(len(values), bool)
        power = np.sum(np.abs(values.reshape(*values.shape[:2], -1, _TONES_IN_20_MHZ)) ** 2, axis=(1, 3), dtype=float)
        bands_db = 10 * np.log10(power / np.maximum(power.max(axis=1, keepdims=True), 1e-30) + 1e-6)
        self._usual_bands = np.median(bands_db, axis=0) if self._usual_bands is None else self._usual_bands
        return np.abs(bands_db - self._usual_bands).max(axis=1) < _NARROW_DB

    def runs(self) -> Iterator[Run]:
        self.narrow = 0
        for first in range(0, len(self._rows), _BATCH):
            batch = slice(first, first + _BATCH)
            kept = self._fills_the_band(values := self._values(self._rows[batch]))
            if not self.narrow and not kept.all():
                _log.warning("some packets fill another bandwidth than the rest, as 20 MHz ones do, and are left out")
            self.narrow += int(np.sum(~kept))
            times_s = None if self.times_s is None else self.times_s[batch][kept]
            yield Run(values[kept], first - self.narrow + int(np.sum(~kept)), times_s, self.numbers[batch][kept])
