"""What every log format gives: each packet's header at first, and its values when they are asked for.

A packet's values are its channel state information (CSI): a complex gain for each stream, antenna and subcarrier.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from runtime.common.arrays import Array

#: A span of the log file: its offset and its length, in bytes.
Piece = tuple[int, int]
#: The size of the FFT of an 802.11n channel of 20 MHz, which counts the guard bands and DC.
TONES_IN_20_MHZ = 64
#: The words for each 802.11 frame type. Data frames, which are type 2, are the usual kind and go unnamed.
_FRAME_KINDS = ("management frames", "control frames", "", "extension frames")
#: The low bits of 802.11's Sequence Control field, which hold the fragment number.
_FRAGMENT_BITS = 4


class Link(NamedTuple):
    """What packets must have in common to be measurements of the same channel."""

    #: The transmitter's MAC address, or "" if the log does not have it.
    transmitter: str
    #: The number of spatial streams.
    streams: int
    bandwidth_mhz: int
    #: The receive antennas, as the card numbers them.
    antennas: tuple[int, ...]
    #: In words, whatever else the log says that changes the channel, such as the kind of frame.
    mode: str = ""

    def __str__(self) -> str:
        source = f"transmitter {self.transmitter}, " if self.transmitter else ""
        streams = f"{self.streams} streams" if self.streams > 1 else f"{self.streams} stream"
        antennas = ", ".join(map(str, self.antennas))
        mode = f" ({self.mode})" if self.mode else ""
        return f"{source}{streams}, {self.bandwidth_mhz} MHz, antennas {antennas}{mode}"


class Packet(NamedTuple):
    """What is known of a packet before its values are decoded."""

    #: None for a packet that is cut short.
    link: Link | None
    #: As in `Link`. A packet that is cut short has one too.
    transmitter: str
    #: The receiver's timestamp, or None where the log has none.
    time_us: int | None
    #: The 802.11 sequence number or the log's own counter, or None where the log has neither.
    sequence: int | None
    #: A checksum of the values, which shows a packet that was logged twice.
    digest: int
    #: The parts of the file that `LogFormat.decode` needs.
    pieces: tuple[Piece, ...]


class LogFormat(Protocol):
    """A reader of one tool's logs, which holds the open file."""

    @property
    def full_scale(self) -> int | None:
        """The largest real or imaginary part, beyond which values are clipped. None where that is not fixed."""

    @property
    def wraps_us(self) -> int | None:
        """The period after which the timestamps wrap round to 0, or None if they never do."""

    @property
    def counts_sent(self) -> bool:
        """Whether the sequence numbers are surely the sender's. A counter of the packets logged shows no loss."""

    def packets(self) -> Iterator[Packet]:
        """Walk the whole file, and give the packets of every link."""

    def subcarriers(self, link: Link) -> Array:
        """The subcarriers that `decode` gives, as ascending indices with DC at 0."""

    def decode(self, packets: list[list[bytes]], link: Link, stream: int) -> Array:
        """One stream's CSI, as complex (packets, antennas, subcarriers), from the bytes of each packet's pieces."""


def mac_address(content: bytes) -> str:
    return content.hex(":")


def frame_kind(control: int) -> str:
    """Name an 802.11 frame's type, which is in bits 2 and 3 of `control`, the first byte of its Frame Control field.

    The type is part of a link because a router uses its antennas differently for beacons and for data.
    """
    frame_type = (control >> 2) & 0b11
    return _FRAME_KINDS[frame_type]


def sequence_number(sequence_control: int) -> int:
    """The 12-bit sequence number in an 802.11 frame's Sequence Control field."""
    return sequence_control >> _FRAGMENT_BITS


@contextmanager
def as_file(content: bytes) -> Iterator[str]:
    """The name of a temporary file that holds `content`, since csiread opens files only by name."""
    with tempfile.NamedTemporaryFile(prefix="geoframe-") as file:
        file.write(content)
        file.flush()
        yield file.name
