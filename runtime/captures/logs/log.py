"""One link of a log: which packets are its own, when each was sent, and their values, a batch at a time.

The file is walked once to index its packets. Their values are read only when `Log.runs` is iterated.
"""

import logging
import os
from array import array
from collections import Counter
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from runtime.captures.logs.packet import TONES_IN_20_MHZ, Link, LogFormat
from runtime.captures.logs.timeline import UNKNOWN, Timeline, in_seconds, timeline
from runtime.common.arrays import Array
from runtime.common.sources import Run
from runtime.errors import InputError

#: The packets that are decoded at a time.
_BATCH = 512
#: A packet has another bandwidth than the rest if the relative power of any 20 MHz band is this far from the usual.
_NARROW_DB = 13.0
#: Added to a band's relative power, so that an empty band is at -60 dB.
_POWER_FLOOR = 1e-6
#: The floor of a divisor that may be zero.
_TINY = 1e-30
#: The most links that a message lists.
_MOST_LISTED = 6

_log = logging.getLogger("geoframe")


class _Index(NamedTuple):
    """What is known of every packet in the file. Each field but the last is int64 (packets,)."""

    #: The link, as its place in the list of links. It is `UNKNOWN` for a packet that is cut short.
    links: Array
    #: The transmitter, as its place in the list of transmitters.
    transmitters: Array
    #: The timestamp, or `UNKNOWN`.
    times_us: Array
    #: The sequence number, or `UNKNOWN`.
    sequences: Array
    #: The checksum of the values, or 0 for a packet that is cut short.
    digests: Array
    #: The row of `pieces` at which the packet's own start.
    first_pieces: Array
    #: (pieces, 2): the offset and the length in the file of every packet's pieces.
    pieces: Array


def _index(format: LogFormat) -> tuple[_Index, list[Link], list[str]]:
    """Walk the file. Returns its index, and the lists of links and of transmitters that the index refers to."""
    links: dict[Link, int] = {}
    transmitters: dict[str, int] = {}
    rows = array("q")
    pieces = array("q")
    for packet in format.packets():
        link = links.setdefault(packet.link, len(links)) if packet.link else UNKNOWN
        transmitter = transmitters.setdefault(packet.transmitter, len(transmitters))
        time_us = UNKNOWN if packet.time_us is None else packet.time_us
        sequence = UNKNOWN if packet.sequence is None else packet.sequence
        digest = packet.digest if packet.link else 0
        first_piece = len(pieces) // 2
        rows.extend((link, transmitter, time_us, sequence, digest, first_piece))
        for piece in packet.pieces:
            pieces.extend(piece)
    columns = np.frombuffer(rows, np.int64).reshape(-1, len(_Index._fields) - 1).T
    piece_rows = np.frombuffer(pieces, np.int64).reshape(-1, 2)
    return _Index._make([*columns, piece_rows]), list(links), list(transmitters)


class Log:
    """One link and one stream of a log. A warning names any packets that are left out.

    `link` counts from 0, with the commonest first, and `stream` from 0 too. None chooses the first of either. `name` is
    the format's, for messages.
    """

    #: Every link in the file with its number of packets, commonest first.
    links: list[tuple[Link, int]]
    #: The link that is read.
    link: Link
    #: (subcarriers,): their indices, with DC at 0.
    subcarriers: Array
    #: (packets,): the link's packets, each once, by their numbers among those sent. They ascend.
    numbers: Array
    #: (packets,): their times in seconds, which never go back. None if the log has no times.
    times_s: Array | None
    #: Whether `numbers` would show a loss.
    shows_losses: bool
    #: How many packets were sent, from the first that was logged to the last.
    sent: int
    #: How many of those are not in the log.
    lost: int
    #: How many of the link's packets in the log repeat another.
    repeated: int
    #: How many of the transmitter's packets are cut short.
    incomplete: int
    #: How many packets `runs` has so far left out for their bandwidth.
    narrow: int

    def __init__(self, file: IO[bytes], name: str, format: LogFormat, link: int | None, stream: int | None) -> None:
        self._file = file
        self.format = format
        self._stream = stream or 0
        self._index, links, transmitters = _index(format)
        if not links:
            raise InputError(f"this {name} log holds no whole measurement: the card measures only 802.11n or later")

        is_whole = self._index.links >= 0
        counts = Counter(self._index.links[is_whole].tolist()).most_common()
        self.links = [(links[place], count) for place, count in counts]
        chosen = link or 0
        if chosen >= len(counts):
            raise InputError(f"it has no --link {link}. It holds {self._listing(range(len(counts)))}")
        place, _ = counts[chosen]
        self.link = links[place]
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

        own = self._index.links == place
        same_sender = self._index.transmitters == transmitters.index(self.link.transmitter)
        self._number_packets(own, same_sender)
        piece_counts = np.diff(self._index.first_pieces, append=len(self._index.pieces))
        self._pieces_per_packet = int(piece_counts[own.argmax()])  # all the packets of a link have as many
        self._usual_bands_db: Array | None = None
        self.narrow = 0

    def _listing(self, numbers: range) -> str:
        """The links with these numbers, in words."""
        phrases = []
        for number in numbers[:_MOST_LISTED]:
            link, count = self.links[number]
            phrases.append(f"link {number} ({link}: {count} packets)")
        if len(numbers) > _MOST_LISTED:
            phrases.append(f"{len(numbers) - _MOST_LISTED} more")
        return ", ".join(phrases)

    def _timeline(self, rows: Array, times_s: Array | None, own: Array) -> Timeline:
        """Number the packets at these rows of the index. `times_s` and `own` have an entry for every row."""
        sequences = self._index.sequences[rows]
        # A counter that never skips may count only the packets that were logged, and would then hide every loss.
        ever_skips = np.any(np.diff(sequences[sequences >= 0]) > 1)
        if not (self.format.counts_sent or ever_skips):
            sequences = np.full(len(rows), UNKNOWN)
        times_of_rows = None if times_s is None else times_s[rows]
        return timeline(times_of_rows, sequences, self._index.digests[rows], own[rows])

    def _number_packets(self, own: Array, same_sender: Array) -> None:
        """Number the link's packets among those sent, and count the losses.

        `own` marks the link's rows of the index, and `same_sender` all those of its transmitter. The transmitter's
        other packets are given numbers too, unless losses show only when the link's packets are taken alone.
        """
        times_s = in_seconds(self._index.times_us, self.format.wraps_us)
        rows = np.flatnonzero(same_sender)
        line = self._timeline(rows, times_s, own)
        own_rows = np.flatnonzero(own)
        own_line = self._timeline(own_rows, times_s, own)
        if own_line.shows_losses and not line.shows_losses:
            rows = own_rows
            line = own_line

        is_own = own[rows]
        self.numbers, first_copies = np.unique(line.numbers[is_own], return_index=True)
        #: The row of the index for each of `numbers`.
        self._rows = rows[is_own][first_copies]
        self.times_s = None
        if times_s is not None:
            elapsed_s = times_s[self._rows] - times_s[rows].min()
            self.times_s = np.maximum.accumulate(elapsed_s)

        self.shows_losses = line.shows_losses
        self.sent = int(line.numbers.max()) + 1
        self.lost = self.sent - len(np.unique(line.numbers))
        self.repeated = int(own.sum()) - len(self._rows)
        self.incomplete = int(np.sum(self._index.links[same_sender] < 0))

    def report(self) -> None:
        """Warn of any packets that were lost, repeated or cut short."""
        if self.lost or self.repeated or self.incomplete:
            message = "of %d packets sent, %d were lost, %d repeated and %d cut short"
            _log.warning(message, self.sent, self.lost, self.repeated, self.incomplete)

    def _values(self, rows: Array) -> Array:
        """Read and decode the packets at these rows of the index: complex64 (packets, antennas, subcarriers)."""
        descriptor = self._file.fileno()
        packets = []
        for first in self._index.first_pieces[rows].tolist():
            pieces = self._index.pieces[first : first + self._pieces_per_packet].tolist()
            packets.append([os.pread(descriptor, size, at) for at, size in pieces])
        return self.format.decode(packets, self.link, self._stream).astype(np.complex64)

    def _has_usual_bandwidth(self, values: Array) -> Array:
        """Which of `values` (packets, antennas, subcarriers) fill the same bands as most do: (packets,) bool.

        A card that listens on a wide channel reports a narrow packet as a wide one, with noise in the rest. So the
        power in each 20 MHz band is taken relative to the packet's strongest, and compared with the first batch's
        median.
        """
        packets, antennas, subcarriers = values.shape
        if subcarriers < 2 * TONES_IN_20_MHZ:
            return np.ones(packets, bool)
        by_band = values.reshape(packets, antennas, -1, TONES_IN_20_MHZ)
        power = np.sum(np.abs(by_band) ** 2, axis=(1, 3), dtype=float)  # (packets, bands)
        strongest = np.maximum(power.max(axis=1, keepdims=True), _TINY)
        bands_db = 10 * np.log10(power / strongest + _POWER_FLOOR)
        if self._usual_bands_db is None:
            self._usual_bands_db = np.median(bands_db, axis=0)
        return np.abs(bands_db - self._usual_bands_db).max(axis=1) < _NARROW_DB

    def runs(self) -> Iterator[Run]:
        """The link's channel estimates, a batch at a time, in the order that they were sent."""
        self.narrow = 0
        for first in range(0, len(self._rows), _BATCH):
            batch = slice(first, first + _BATCH)
            values = self._values(self._rows[batch])
            kept = self._has_usual_bandwidth(values)
            if not self.narrow and not kept.all():
                _log.warning("some packets fill another bandwidth than the rest, as 20 MHz ones do, and are left out")
            kept_before = first - self.narrow
            self.narrow += int(np.sum(~kept))
            times_s = None if self.times_s is None else self.times_s[batch][kept]
            yield Run(values[kept], kept_before, times_s, self.numbers[batch][kept])
