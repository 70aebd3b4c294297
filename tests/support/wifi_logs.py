"""Logs in the formats of four Wi-Fi tools, from packets of small whole numbers (packets, antennas, subcarriers)."""

import struct


def _packed(values, width, skip_every=0):
    number = at = 0
    for index, value in enumerate(values):
        at += 3 * bool(skip_every and index % skip_every == 0)
        number, at = number | (int(value) & (1 << width) - 1) << at, at + width
    return number.to_bytes((at + 7) // 8, "little")


def intel(packets):
    for packet in packets:
        body = _packed([part for value in packet.T.ravel() for part in (value.real, value.imag)], 8, 6)
        record = b"\xbb" + struct.pack("<IH2xBB3BbBBHH", 0, 0, 3, 1, 30, 30, 30, -90, 20, 0b100100, len(body), 0x101)
        yield struct.pack(">H", len(record + body)) + record + body


def atheros(packets):
    for packet in packets:
        body = _packed([part for value in packet.T.ravel() for part in (value.imag, value.real)], 10)
        record = struct.pack("<QHH11BH", 0, len(body), 2437, 0, 0, 0x80, 0, 56, 3, 1, 40, 40, 40, 40, 0) + body
        yield struct.pack("<H", len(record)) + record


def nexmon(packets):
    """`packets` has all 64 subcarriers, lowest first."""
    yield struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    for number, packet in enumerate(packets):
        for core, row in enumerate(packet):
            head = bytes(6) + b"NEXMON" + bytes(30) + struct.pack("<I6xHHHH", 0x11111111, number << 4, core, 0x1006, 1)
            body = b"".join(struct.pack("<2h", int(z.real), int(z.imag)) for z in (*row[32:], *row[:32]))
            yield struct.pack("<4I", number, 0, *[len(head + body)] * 2) + head + body


def esp32(packets):
    for packet in packets:
        values = " ".join(str(int(part)) for value in packet[0] for part in (value.imag, value.real))
        yield f"CSI_DATA,STA,00:00:00:00:00:01,-50,[{values} ]\n".encode()
