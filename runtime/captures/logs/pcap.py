"""The UDP datagrams in a pcap or pcapng file. Only IPv4 is read.

Either format may be in either byte order, which is written here as `struct` has it: "<" or ">".
"""

import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

#: Microseconds in a second.
_MICROSECONDS = 10**6
#: Nanoseconds in a second.
_NANOSECONDS = 10**9
#: At most this much of a frame or of a block is read, whatever length it claims.
_MOST_BYTES = 1 << 18

#: A pcap file's byte order, and its timestamps' ticks in a second, by its magic number.
_PCAP_MAGICS = {
    b"\xd4\xc3\xb2\xa1": ("<", _MICROSECONDS),
    b"\xa1\xb2\xc3\xd4": (">", _MICROSECONDS),
    b"\x4d\x3c\xb2\xa1": ("<", _NANOSECONDS),
    b"\xa1\xb2\x3c\x4d": (">", _NANOSECONDS),
}
#: The size of a pcap file's header.
_FILE_HEADER_BYTES = 24
#: The offset in that header of the u32 whose low 16 bits are the link type.
_LINK_TYPE_AT = 20
#: The size of the header before each frame of a pcap file.
_RECORD_HEADER_BYTES = 16

#: The type of pcapng's Section Header Block, which opens a file, and is the same in either byte order.
_SECTION_HEADER = b"\x0a\x0d\x0d\x0a"
#: How that block's body starts in a little-endian section.
_LITTLE_ENDIAN_MAGIC = b"\x4d\x3c\x2b\x1a"
#: How it starts in a big-endian one.
_BIG_ENDIAN_MAGIC = b"\x1a\x2b\x3c\x4d"
#: The type of an Interface Description Block.
_INTERFACE_DESCRIPTION = 1
#: The type of a Simple Packet Block, which has no timestamp, and is from the first interface.
_SIMPLE_PACKET = 3
#: The type of an Enhanced Packet Block.
_ENHANCED_PACKET = 6
#: The offset of a block's body, which follows the block's type and its length.
_BODY_AT = 8
#: The size of a block with no body: its type, and its length twice.
_EMPTY_BLOCK_BYTES = 12
#: The bytes of an Interface Description Block's body before its options: link type, 2 reserved, and snapshot length.
_INTERFACE_FIELDS_BYTES = 8
#: The bytes of a Simple Packet Block's body before its frame: the length as sent.
_SIMPLE_FIELDS_BYTES = 4
#: The same for an Enhanced Packet Block: interface, timestamp's high and low halves, and lengths as captured and sent.
_ENHANCED_FIELDS_BYTES = 20
#: The size of an option's code and length.
_OPTION_HEADER_BYTES = 4
#: The code of the option if_tsresol, which gives an interface's timestamp resolution.
_TIME_RESOLUTION = 9
#: Times are taken modulo this, so that they fit int64.
_TIME_LIMIT_US = 2**62

#: Ethernet's link type.
_ETHERNET = 1
#: The size of the header before IP, by link type.
_LINK_HEADER_BYTES = {
    0: 4,  # BSD loopback
    _ETHERNET: 14,
    101: 0,  # raw IP
    113: 16,  # Linux cooked capture
    228: 0,  # raw IPv4
    276: 20,  # Linux cooked capture, version 2
}
#: The EtherType field of an Ethernet header.
_ETHER_TYPE = slice(12, 14)
#: The EtherType of an 802.1Q VLAN tag.
_VLAN = b"\x81\x00"
#: What that tag adds to the header.
_VLAN_TAG_BYTES = 4
#: The size of an IPv4 header with no options.
_SHORTEST_IP_HEADER_BYTES = 20
#: The offset of the protocol in an IPv4 header.
_PROTOCOL_AT = 9
#: UDP's protocol number.
_UDP = 17
#: The size of a UDP header.
_UDP_HEADER_BYTES = 8
#: The offset in it of the datagram's length, a big-endian u16 that counts the header too.
_UDP_LENGTH_AT = 4


class Datagram(NamedTuple):
    #: When it was captured, or None if the file does not say.
    time_us: int | None
    #: The offset of its payload in the file.
    at: int
    #: As much of the payload as was captured.
    payload: bytes
    #: The payload's length as it was sent.
    size: int


class _Captured(NamedTuple):
    """A link-layer frame."""

    time_us: int | None
    link_type: int
    #: The offset of `content` in the file.
    at: int
    content: bytes


class _Interface(NamedTuple):
    """What pcapng says of an interface that frames were captured on."""

    link_type: int
    ticks_a_second: int


def is_pcap(head: bytes) -> bool:
    """Whether a file that starts with these bytes is pcap or pcapng."""
    if head[:4] == _SECTION_HEADER:
        return head[_BODY_AT : _BODY_AT + 4] in (_LITTLE_ENDIAN_MAGIC, _BIG_ENDIAN_MAGIC)
    return head[:4] in _PCAP_MAGICS


def _from_pcap(file: IO[bytes]) -> Iterator[_Captured]:
    """The frames of a pcap file. Each follows four u32: seconds, ticks, and its lengths as captured and as sent."""
    head = file.read(_FILE_HEADER_BYTES).ljust(_FILE_HEADER_BYTES, b"\0")
    order, ticks_a_second = _PCAP_MAGICS.get(head[:4], ("<", _MICROSECONDS))
    link_type = struct.unpack_from(order + "I", head, _LINK_TYPE_AT)[0] & 0xFFFF
    while True:
        header = file.read(_RECORD_HEADER_BYTES)
        if len(header) != _RECORD_HEADER_BYTES:
            return
        seconds, ticks, captured_bytes = struct.unpack_from(order + "3I", header)
        time_us = seconds * _MICROSECONDS + ticks * _MICROSECONDS // ticks_a_second
        at = file.tell()
        content = file.read(min(captured_bytes, _MOST_BYTES))
        yield _Captured(time_us, link_type, at, content)


def _ticks_a_second(options: bytes, order: str) -> int:
    """The timestamp resolution that an interface's options state, which by default is a microsecond.

    An option is a u16 code, a u16 length, and a value that is padded to a multiple of 4 bytes. The value of if_tsresol
    is a byte: 7 bits of exponent, below a bit that is set if the base is 2 and not 10.
    """
    while len(options) > _OPTION_HEADER_BYTES:
        code, length = struct.unpack_from(order + "2H", options)
        if code == _TIME_RESOLUTION:
            resolution = options[_OPTION_HEADER_BYTES]
            base = 2 if resolution & 0x80 else 10
            return base ** (resolution & 0x7F)
        padding = -length % 4
        options = options[_OPTION_HEADER_BYTES + length + padding :]
    return _MICROSECONDS


def _from_pcapng(file: IO[bytes]) -> Iterator[_Captured]:
    """The frames of a pcapng file. It is a run of blocks: a u32 type, a u32 total length, a body, and that length."""
    order = "<"
    interfaces: list[_Interface] = []
    at = 0
    while file.seek(at) == at:
        head = file.read(_EMPTY_BLOCK_BYTES)
        if len(head) != _EMPTY_BLOCK_BYTES:
            return
        if head[:4] == _SECTION_HEADER:  # each section has its own byte order and its own interfaces
            order = "<" if head[_BODY_AT] == _LITTLE_ENDIAN_MAGIC[0] else ">"
            interfaces = []
        block_type, block_bytes = struct.unpack_from(order + "2I", head)
        if block_bytes < _EMPTY_BLOCK_BYTES:
            return
        rest = file.read(min(block_bytes, _MOST_BYTES) - _EMPTY_BLOCK_BYTES)
        body = (head[_BODY_AT:] + rest)[: block_bytes - _EMPTY_BLOCK_BYTES]

        if block_type == _INTERFACE_DESCRIPTION and len(body) >= _INTERFACE_FIELDS_BYTES:
            (link_type,) = struct.unpack_from(order + "H", body)
            options = body[_INTERFACE_FIELDS_BYTES:]
            interfaces.append(_Interface(link_type, _ticks_a_second(options, order)))
        elif block_type == _SIMPLE_PACKET and interfaces:
            content = body[_SIMPLE_FIELDS_BYTES:]
            yield _Captured(None, interfaces[0].link_type, at + _BODY_AT + _SIMPLE_FIELDS_BYTES, content)
        elif block_type == _ENHANCED_PACKET and len(body) >= _ENHANCED_FIELDS_BYTES:
            number, ticks_high, ticks_low, captured_bytes = struct.unpack_from(order + "4I", body)
            if number < len(interfaces):
                interface = interfaces[number]
                ticks = (ticks_high << 32) | ticks_low
                time_us = (ticks * _MICROSECONDS // interface.ticks_a_second) % _TIME_LIMIT_US
                content = body[_ENHANCED_FIELDS_BYTES : _ENHANCED_FIELDS_BYTES + captured_bytes]
                yield _Captured(time_us, interface.link_type, at + _BODY_AT + _ENHANCED_FIELDS_BYTES, content)
        at += block_bytes


def _datagram_in(frame: _Captured) -> Datagram | None:
    """The datagram that a frame carries, or None if it carries anything but UDP over IPv4."""
    if frame.link_type not in _LINK_HEADER_BYTES:
        return None
    content = frame.content
    ip_at = _LINK_HEADER_BYTES[frame.link_type]
    if frame.link_type == _ETHERNET and content[_ETHER_TYPE] == _VLAN:
        ip_at += _VLAN_TAG_BYTES
    if len(content) < ip_at + _SHORTEST_IP_HEADER_BYTES + _UDP_HEADER_BYTES:
        return None
    ip_version = content[ip_at] >> 4
    if ip_version != 4 or content[ip_at + _PROTOCOL_AT] != _UDP:
        return None

    ip_header_words = content[ip_at] & 0x0F  # of 4 bytes each
    udp_at = ip_at + 4 * ip_header_words
    length_at = udp_at + _UDP_LENGTH_AT
    size = int.from_bytes(content[length_at : length_at + 2], "big") - _UDP_HEADER_BYTES
    payload_at = udp_at + _UDP_HEADER_BYTES
    payload = content[payload_at : payload_at + max(size, 0)]
    return Datagram(frame.time_us, frame.at + payload_at, payload, size)


def datagrams(file: IO[bytes]) -> Iterator[Datagram]:
    """Every UDP datagram in the file, whatever its port."""
    file.seek(0)
    is_pcapng = file.read(4) == _SECTION_HEADER
    file.seek(0)
    frames = _from_pcapng(file) if is_pcapng else _from_pcap(file)
    for frame in frames:
        datagram = _datagram_in(frame)
        if datagram is not None:
            yield datagram
