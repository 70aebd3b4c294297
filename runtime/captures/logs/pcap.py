"""The UDP datagrams in a pcap or pcapng file."""

import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
}
_PCAPNG = b"\x0a\x0d\x0d\x0a"
#: pcapng's blocks: an interface's description, a packet with no time, and a packet.
_INTERFACE, _SIMPLE, _ENHANCED = 1, 3, 6
_TIME_RESOLUTION = 9
#: The header before IP, by link type: loopback, Ethernet, none, Linux cooked capture, none again, and its version 2.
_LINK_BYTES = {0: 4, 1: 14, 101: 0, 113: 16, 228: 0, 276: 20}
_ETHERNET, _VLAN, _UDP, _UDP_BYTES = 1, b"\x81\x00", 17, 8
_LONGEST = 1 << 18


class Datagram(NamedTuple):
    time_us: int | None
    #: Where its payload starts in the file, and as much of the payload as was captured.
    at: int
    payload: bytes
    #: The payload's length as it was sent.
    size: int


class _Captured(NamedTuple):
    time_us: int | None
    link_type: int
    at: int
    content: bytes


def is_pcap(head: bytes) -> bool:
    return head[:4] in _PCAP or (head[:4] == _PCAPNG and head[8:12] in (b"\x4d\x3c\x2b\x1a", b"\x1a\x2b\x3c\x4d"))


def _from_pcap(file: IO[bytes]) -> Iterator[_Captured]:
    head = file.read(24).ljust(24, b"\0")
    order, ticks = _PCAP.get(head[:4], ("<", 10**6))
    link_type = struct.unpack_from(order + "I", head, 20)[0] & 0xFFFF
    while len(header := file.read(16)) == 16:
        seconds, part, size = struct.unpack_from(order + "3I", header)
        yield _Captured(seconds * 10**6 + part * 10**6 // ticks, link_type, file.tell(), file.read(min(size, _LONGEST)))


def _ticks_a_second(options: bytes, order: str) -> int:
    while len(options) > 4:
        code, size = struct.unpack_from(order + "2H", options)
        if code == _TIME_RESOLUTION:
            return 2 ** (options[4] & 127) if options[4] & 128 else 10 ** options[4]
        options = options[4 + size + -size % 4 :]
    return 10**6


def _from_pcapng(file: IO[bytes]) -> Iterator[_Captured]:
    order, at = "<", 0
    interfaces: list[tuple[int, int]] = []
    while file.seek(at) == at and len(head := file.read(12)) == 12:
        if head[:4] == _PCAPNG:
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(order + "2I", head)
        if size < 12:
            return
        body = (head[8:] + file.read(min(size, _LONGEST) - 12))[: size - 12]
        if kind == _INTERFACE and len(body) >= 8:
            interfaces.append((struct.unpack_from(order + "H", body)[0], _ticks_a_second(body[8:], order)))
        elif kind == _SIMPLE and interfaces:
            yield _Captured(None, interfaces[0][0], at + 12, body[4:])
        elif kind == _ENHANCED and len(body) >= 20:
            number, high, low, captured = struct.unpack_from(order + "4I", body)
            for link_type, ticks in interfaces[number : number + 1]:
                yield _Captured((high << 32 | low) * 10**6 // ticks % 2**62, link_type, at + 28, body[20:][:captured])
        at += size


def datagrams(file: IO[bytes]) -> Iterator[Datagram]:
    file.seek(0)
    read = _from_pcapng if file.read(4) == _PCAPNG else _from_pcap
    file.seek(0)
    for time_us, link_type, at, content in read(file):
        if link_type not in _LINK_BYTES:
            continue
        ip = _LINK_BYTES[link_type] + 4 * (link_type == _ETHERNET and content[12:14] == _VLAN)
        if len(content) >= ip + 28 and content[ip] >> 4 == 4 and content[ip + 9] == _UDP:
            start = ip + 4 * (content[ip] & 15) + _UDP_BYTES
            size = int.from_bytes(content[start - 4 : start - 2], "big") - _UDP_BYTES
            yield Datagram(time_us, at + start, content[start:][: max(size, 0)], size)
