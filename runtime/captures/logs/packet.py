"""What every log format gives: each packet's header at first, and its values when they are asked for."""

import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, NamedTuple, Protocol

from runtime.common.arrays import Array

#: A place in a file, and a length.
Piece = tuple[int, int]
_RESYNC_BYTES = 1 << 16


class Link(NamedTuple):
    """Packets are of one channel only if all of this is alike."""

    #: Its MAC address, if the log has it.
    transmitter: str
    streams: int
    bandwidth_mhz: int
    #: The card's own numbers for them.
    antennas: tuple[int, ...]
    #: In words, whatever else the log says that changes the channel, such as the kind of frame.
    mode: str = ""

    def __str__(self) -> str:
        source = f"transmitter {self.transmitter}, " * bool(self.transmitter)
        streams = f"{self.streams} stream{'s' * (self.streams > 1)}"
        antennas, mode = ", ".join(map(str, self.antennas)), f" ({self.mode})" * bool(self.mode)
        return f"{source}{streams}, {self.bandwidth_mhz} MHz, antennas {antennas}{mode}"


class Packet(NamedTuple):
    #: None for a packet that is cut short.
    link: Link | None
    transmitter: str
    #: None where the log has none.
    time_us: int | None
    sequence: int | None
    #: Of its values, which tells a packet that was logged twice.
    digest: int
    pieces: tuple[Piece, ...]


class LogFormat(Protocol):
    @property
    def full_scale(self) -> int | None:
        """The range of its values, beyond which they are clipped; None where that is not fixed."""

    @property
    def wraps_us(self) -> int | None:
        """Its timestamps start again after this long; None if they never do."""

    @property
    def counts_sent(self) -> bool:
        """Whether its sequence numbers are surely the sender's. A counter of the packets logged shows no loss."""

    def packets(self) -> Iterator[Packet]: ...

    def subcarriers(self, link: Link) -> Array: ...

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        """From each packet's pieces: (packets, antennas, subcarriers)."""


def mac_address(content: bytes) -> str:
    return content.hex(":")


def frame_kind(control: int) -> str:
    """From the first byte of a Wi-Fi frame. A router sends its beacons and its data from its antennas differently."""
    return ("management frames", "control frames", "", "extension frames")[control >> 2 & 3]


@contextmanager
def as_file(content: bytes) -> Iterator[str]:
    """csiread opens files by name."""
    with tempfile.NamedTemporaryFile(prefix="geoframe-") as file:
        file.write(content)
        file.flush()
        yield file.name


def with_lengths(records: list[list[bytes]], order: str) -> bytes:
    return b"".join(struct.pack(order + "H", len(record)) + record for (record,) in records)


def _record_at(file: IO[bytes], at: int, order: str) -> bytes | None:
    """None at the end of the file."""
    file.seek(at)
    return file.read(struct.unpack(order + "H", length)[0]) if len(length := file.read(2)) == 2 else None


def _next_measurement(file: IO[bytes], at: int, order: str, is_whole: Callable[[bytes], bool]) -> int | None:
    while file.seek(at) == at and len(block := file.read(2 * _RESYNC_BYTES)) > 2:
        view = memoryview(block)
        for start in range(min(_RESYNC_BYTES, len(block) - 2)):
            if is_whole(view[start + 2 :][: struct.unpack_from(order + "H", block, start)[0]]):  # type: ignore[arg-type]
                return at + start
        at += _RESYNC_BYTES
    return None


def length_prefixed(
    file: IO[bytes], at: int, order: str, is_whole: Callable[[bytes], bool]
) -> Iterator[tuple[int, bytes]]:
    """Each record that follows its length, and where it starts. One that runs into the next is given cut short."""
    record = _record_at(file, at, order)
    while record is not None:
        after = at + 2 + len(record)
        following = _record_at(file, after, order)
        if following is not None and not is_whole(following):
            found = _next_measurement(file, at + 1, order, is_whole)
            if found is not None and (found < after or not following):
                record, after, following = record[: max(found - at - 2, 0)], found, _record_at(file, found, order)
            elif found is None and not following:
                following = None
        yield at + 2, record
        at, record = after, following
