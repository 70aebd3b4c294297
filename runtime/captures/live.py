"""Frames from a GNU Radio ZeroMQ PUB, PUSH or REP sink, across restarts of the sender."""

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

from runtime.captures.layout import Layout
from runtime.captures.reassembler import SAMPLE_BYTES, ItemStream, Reassembler
from runtime.captures.samples import decode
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
        socket.linger, socket.rcvhwm, socket.maxmsgsize = 0, _WAITING_MESSAGES, MESSAGE_LIMIT_BYTES
        socket.rcvtimeo = socket.sndtimeo = _POLL_MS
        socket.reconnect_ivl = _NEVER_MS  # with -1, ZeroMQ would discard what a sender sent just before it left
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 5, 1  # a sender may lose power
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
            self.joined, self.ended = self.joined or joined, self.ended or not joined

    def close(self) -> None:
        if not self.socket.closed:
            self.socket.disable_monitor()
            self.events.close(linger=0)
            self.socket.close()


class LiveSource:
    """Iterate on one thread. Leaving the context, from any thread, ends the iteration."""

    def __init__(self, address: str, layout: Layout, vector_length: int | None) -> None:
        self._address, self._layout, self._vector_length = address, layout, vector_length
        self._stopped, self._samples = threading.Event(), math.prod(layout.shape) // (1 + ("reim" in layout.roles))
        self._reassembler = Reassembler(self._samples * SAMPLE_BYTES)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()

    def _join(self, context: Any, resources: ExitStack) -> _Link | None:
        """A sink does not say which kind it is, so every kind of socket tries, and the handshake decides."""
        links, deadline = [], time.monotonic() + _HANDSHAKE_S
        for kind in _SINKS:
            links.append(link := _Link(context, kind, self._address))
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
                yield Numbered(number, decode(frame, _PART, self._layout)[0])

    def __iter__(self) -> Iterator[Numbered]:
        with zmq.Context() as context:
            _log.info("waiting for a ZeroMQ PUB, PUSH or REP sink at %s", self._address)
            while not self._stopped.is_set():
                with ExitStack() as resources:
                    if not (link := self._join(context, resources)):
                        self._stopped.wait(_POLL_MS / 1000)
                        continue
                    _log.info("connected to a %s sink", _SINKS[link.socket.type])
                    yield from self._frames(link)
                self._reassembler.restart()
                if not self._stopped.is_set():
                    limit = MESSAGE_LIMIT_BYTES >> 20
                    _log.warning("the sender left, or sent a message over %d MiB: waiting for it again", limit)
