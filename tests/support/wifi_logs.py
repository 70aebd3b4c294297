"""Logs in the formats of four Wi-Fi tools, from packets of small whole numbers."""

import struct
from typing import NamedTuple

import numpy as np

INTERVAL_US = 1000


class Heard(NamedTuple):
    """A packet as a card logs it."""

    #: (antennas, subcarriers).
    values: np.ndarray
    #: Among those that its sender sent.
    number: int
    sender: int = 1
    #: With more than one, the second stream is the first one's negative.
    streams: int = 1
    late_us: int = 0
    whole: bool = True

    @property
    def time_us(self):
        """It wraps round 32 bits within the first frame."""
        return (1 << 32) - 20 * INTERVAL_US + self.number * INTERVAL_US + self.late_us

    @property
    def by_stream(self):
        return np.stack([self.values, -self.values][: self.streams], axis=-1)

    @property
    def mac(self):
        return bytes([2, 0, 0, 0, 0, self.sender])

    @property
    def sequence(self):
        return (4000 + self.number) % 4096 << 4


def heard(packets):
    return (each if isinstance(each, Heard) else Heard(each, number) for number, each in enumerate(packets))


def _packed(values, width, skip_every=0):
    number = at = 0
    for index, value in enumerate(values):
        at += 3 * bool(skip_every and index % skip_every == 0)
        number, at = number | (int(value) & (1 << width) - 1) << at, at + width
    return number.to_bytes((at + 7) // 8, "little")


def _cut(record, packet):
    return record if packet.whole else record[: len(record) // 2]


def intel(packets):
    for packet in heard(packets):
        parts = [part for value in packet.by_stream.swapaxes(0, 1).ravel() for part in (value.real, value.imag)]
        body = _packed(parts, 8, 6 * packet.streams)
        head = packet.time_us % (1 << 32), 0, 3, packet.streams, 30, 30, 30, -90, 20, 0b100100, len(body), 0x101
        record = _cut(b"\xbb" + struct.pack("<IH2xBB3BbBBHH", *head) + body, packet)
        yield struct.pack(">H", len(record)) + record


def atheros(packets):
    for packet in heard(packets):
        parts = [part for value in packet.by_stream.swapaxes(0, 1).ravel() for part in (value.imag, value.real)]
        body, frame = _packed(parts, 10), struct.pack("<B9x6s6xH", 0x08, packet.mac, packet.sequence)
        head = packet.time_us, len(body), 2437, 0, 0, 0x80, 0, 56, 3, packet.streams, 40, 40, 40, 40, len(frame)
        record = _cut(struct.pack("<QHH11BH", *head) + body + frame, packet)
        yield struct.pack("<H", len(record)) + record


def _datagrams(packets, link_header):
    """`packets` have all 64 subcarriers, lowest first. One that is not whole lacks its last core."""
    for packet in heard(packets):
        for core, row in enumerate(packet.values[: None if packet.whole else -1]):
            payload = struct.pack("<I6sHHHH", 0x11111111, packet.mac, packet.sequence, core, 0x1006, 1)
            payload += b"".join(struct.pack("<2h", int(z.real), int(z.imag)) for z in (*row[32:], *row[:32]))
            headers = struct.pack(">BxH5xB10x4H", 0x45, 28 + len(payload), 17, 5500, 5500, 8 + len(payload), 0)
            yield packet.time_us, link_header + headers + payload


def nexmon(packets):
    yield struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for time_us, frame in _datagrams(packets, bytes(6) + b"NEXMON\x08\x00"):
        yield struct.pack("<4I", *divmod(time_us, 10**6), len(frame), len(frame)) + frame


def nexmon_pcapng(packets):
    """A Linux cooked capture, with a checksum after each datagram."""

    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<2I", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    yield block(0x0A0D0D0A, struct.pack("<I2Hq", 0x1A2B3C4D, 1, 0, -1)) + block(1, struct.pack("<H2xI", 113, 65535))
    for time_us, frame in _datagrams(packets, bytes(14) + b"\x08\x00"):
        yield block(6, struct.pack("<5I", 0, *divmod(time_us, 1 << 32), *[len(frame) + 4] * 2) + frame + b"\xde" * 4)


def esp32(packets):
    for packet in heard(packets):
        values = " ".join(str(int(part)) for value in packet.values[0] for part in (value.imag, value.real))
        columns = ["CSI_DATA", "STA", packet.mac.hex(":"), *["0"] * 15, str(packet.time_us % (1 << 32)), *["0"] * 6]
        yield _cut(f"{','.join(columns)},[{values} ]".encode(), packet) + b"\n"
