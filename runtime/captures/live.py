"""Frames or raw IQ from a GNU Radio ZeroMQ PUB, PUSH or REP sink, across restarts of the sender."""

import logging
import math
import struct
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import zmq
from typing_extensions import Self
from zmq.utils.monitor import recv_monitor_message

from runtime.captures.datatypes import DEFAULT_DATATYPE, sample_type
from runtime.captures.layout import Layout
from runtime.captures.reassembler import SAMPLE_BYTES, ItemStream, Reassembler
from runtime.captures.samples import decode
from runtime.captures.streams import Chunk, IqReading, SampleStream
from runtime.captures.tag_header import split_message
from runtime.common.sources import Numbered
from runtime.errors import GeoframeWarning, InputError

MESSAGE_LIMIT_BYTES = 64 << 20
_WAITING_MESSAGES = 64
_POLL_MS = 25
_NEVER_MS = 1 << 29
_HANDSHAKE_S = 3.0
_ENDINGS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CLOSED | zmq.EVENT_CONNECT_RETRIED
#: The socket that reads each kind of sink.
_SINKS = {zmq.SUB: "PUB", zmq.PULL: "PUSH", zmq.REQ: "REP"}
#: A REP sink is asked for up to this many items at a time.
_REQUEST = struct.pack("<I", 1 << 16)
#: The type of a sample's real or imaginary part, as GNU Radio sends it.
_PART = np.dtype("<f4")
_log = logging.getLogger("geoframe")


class _Link:
    """One connection. It never reconnects itself, so bytes from two runs of a sender cannot run together."""

    def __init__(self, context: Any, kind: int, address: str) -> None:
        self.socket = socket = context.socket(kind)
        socket.linger = 0
        socket.rcvhwm = _WAITING_MESSAGES
        socket.maxmsgsize = MESSAGE_LIMIT_BYTES
        socket.rcvtimeo = socket.sndtimeo = _POLL_MS
        socket.reconnect_ivl = _NEVER_MS  # with -1, ZeroMQ would discard what a sender sent just before it left
        socket.tcp_keepalive = 1  # a sender may lose power, and so never close the connection
        socket.tcp_keepalive_idle = 5
        socket.tcp_keepalive_intvl = 1
        socket.ipv6 = "[" in address
        if kind == zmq.SUB:
            socket.subscribe(b"")
        self.events = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | _ENDINGS)
        self.joined = self.ended = False
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"it is not an address such as tcp://127.0.0.1:5555 ({error.strerror})") from error

    def update(self) -> None:
        while self.events.poll(0):
            joined = recv_monitor_message(self.events)["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if joined:
                self.joined = True
            else:
                self.ended = True

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self.events.close(linger=0)
            self.socket.close()


class LiveSource:
    """Iterate on one thread. Leaving the context, from any thread, ends the iteration."""

    def __init__(self, address: str, layout: Layout, vector_length: int | None) -> None:
        self._address = address
        self._layout = layout
        self._vector_length = vector_length
        self._stopped = threading.Event()
        self._samples = math.prod(layout.shape) // (2 if "reim" in layout.roles else 1)
        self._reassembler = Reassembler(self._samples * SAMPLE_BYTES)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()

    def _join(self, context: Any, resources: ExitStack) -> _Link | None:
        """A sink does not say which kind it is, so every kind of socket tries, and the handshake decides."""
        links = []
        deadline = time.monotonic() + _HANDSHAKE_S
        for kind in _SINKS:
            link = _Link(context, kind, self._address)
            links.append(link)
            resources.callback(link.close)
        while not self._stopped.is_set() and time.monotonic() < deadline and not all(link.ended for link in links):
            zmq.zmq_poll([(link.events, zmq.POLLIN) for link in links], _POLL_MS)
            for link in links:
                link.update()
                if link.joined:
                    return link
        return None

    def _messages(self, link: _Link) -> Iterator[memoryview]:
        must_ask = asks = link.socket.type == zmq.REQ
        while not self._stopped.is_set():
            try:
                if must_ask:
                    link.socket.send(_REQUEST)
                    must_ask = False
                part = link.socket.recv(copy=False)
                if not part.more:  # a topic key comes as a part before the samples
                    must_ask = asks
                    yield part.buffer
            except zmq.Again:
                if link.ended:  # and a whole wait since then has brought nothing
                    return
                link.update()

    def _frames(self, link: _Link) -> Iterator[Numbered]:
        items = ItemStream(self._reassembler, self._samples, self._vector_length)
        tagged = None
        for message in filter(None, self._messages(link)):
            try:
                offset, content = split_message(message, tagged)
            except InputError as error:
                warnings.warn(f"a message was skipped: {error}", GeoframeWarning, stacklevel=2)
                continue
            if offset is None and tagged is None:
                _log.warning(
                    "the sink passes no tags, so its first sample is taken to start a frame, and a late start or a "
                    "lost message cannot be seen. Set Pass Tags to Yes"
                )
            tagged = offset is not None
            for number, frame in self._reassembler.feed(content) if offset is None else items.feed(offset, content):
                yield Numbered(number, decode(frame, _PART, self._layout))

    def __iter__(self) -> Iterator[Numbered]:
        for number, frames in self.blocks():
            yield Numbered(number, frames[0])

    def blocks(self) -> Iterator[Numbered]:
        """Each frame as an array of one frame, as `Blocks` holds them."""
        with zmq.Context() as context:
            _log.info("waiting for a ZeroMQ PUB, PUSH or REP sink at %s", self._address)
            while not self._stopped.is_set():
                with ExitStack() as resources:
                    link = self._join(context, resources)
                    if not link:
                        self._stopped.wait(_POLL_MS / 1000)
                        continue
                    _log.info("connected to a %s sink", _SINKS[link.socket.type])
                    yield from self._frames(link)
                self._reassembler.restart()
                if not self._stopped.is_set():
                    limit = MESSAGE_LIMIT_BYTES >> 20
                    _log.warning("the sender left, or sent a message over %d MiB: waiting for it again", limit)


def live_stream(address: str, reading: IqReading, resources: ExitStack) -> SampleStream:
    """Raw IQ. Each chunk is gathered as a frame is, so a lost message costs the chunks that it touches."""
    if reading.datatype and sample_type(reading.datatype) != sample_type(DEFAULT_DATATYPE):
        raise InputError("a ZeroMQ sink sends complex64: leave --datatype out")
    if reading.variable is not None or reading.format not in (None, "raw"):
        raise InputError("a ZeroMQ sink sends bare samples: leave --variable and --input-format out")

    def chunks(size: int) -> Iterator[Chunk]:
        layout = Layout((1, size // SAMPLE_BYTES, 1, 1), ("frame", "symbol", "antenna", "pilot"))
        source = resources.enter_context(LiveSource(address, layout, reading.vector_length))
        for number, samples in source:
            yield Chunk(number * size, samples.reshape(-1).view(np.uint8))

    return SampleStream(chunks)
