"""A connection to an MQTT broker, which is made again whenever it is lost."""

import os
import secrets
import threading
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote, urlsplit

from runtime.errors import InputError

PASSWORD_VARIABLE = "GEOFRAME_MQTT_PASSWORD"
#: Each record is delivered at least once, while the broker lives.
QOS = 1
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_CONNECT_S, _KEEPALIVE_S, _RETRY_S = 10.0, 15, (1, 4)


def is_broker(address: str) -> bool:
    return address.lower().startswith(tuple(f"{scheme}://" for scheme in _PORTS))


def _new_client() -> Any:
    try:
        from paho.mqtt import client, enums
    except ImportError:
        raise InputError("MQTT needs paho-mqtt 2: pip install 'geoframe[mqtt]'") from None
    return client.Client(enums.CallbackAPIVersion.VERSION2, f"geoframe{secrets.token_hex(7)}")


class Broker:
    """`address` is mqtt://[USER@]HOST[:PORT]/SITE, or mqtts:// for TLS. `on_connect` is called at each connection."""

    def __init__(self, address: str, say: Callable[[str], None], on_connect: Callable[[], Any] = lambda: None) -> None:
        if ":" in address.partition("://")[2].rpartition("@")[0]:
            raise InputError(f"others can read a password in an address: set {PASSWORD_VARIABLE} instead")
        try:
            parts = urlsplit(address)
            self._port = parts.port or _PORTS[parts.scheme]
        except (ValueError, KeyError):
            parts = urlsplit("")
        self.site, self._host = unquote(parts.path).strip("/"), parts.hostname
        if not (self._host and self.site) or set("+#\0") & set(self.site) or set("?#") & set(address):
            raise InputError("a broker's address is mqtt://[USER@]HOST[:PORT]/SITE, or mqtts://, with no +, # or ?")
        self.client, self._say, self._on_connect = _new_client(), say, on_connect
        self._answered, self._refusal, self._is_closing = threading.Event(), "it did not answer as a broker", False
        if parts.username:
            self.client.username_pw_set(unquote(parts.username), os.environ.get(PASSWORD_VARIABLE))
        if parts.scheme == "mqtts":
            self.client.tls_set()
        self.client.reconnect_delay_set(*_RETRY_S)
        self.client.on_connect, self.client.on_disconnect = self._connected, self._disconnected

    def _connected(self, _client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self._refusal = f"{reason}: check the user, and {PASSWORD_VARIABLE}" if reason.is_failure else ""
        if self._answered.is_set():
            self._say(f"the broker refused: {self._refusal}" if self._refusal else "connected to the broker again")
        if not self._refusal:
            self._on_connect()
        self._answered.set()

    def _disconnected(self, *_: Any) -> None:
        if not (self._is_closing or self._refusal):
            self._say("lost the broker, and will keep trying")

    def open(self) -> None:
        """A broker that is not there at the start is an error, since its address may be wrong."""
        try:
            self.client.connect(self._host, self._port, _KEEPALIVE_S)
            self.client.loop_start()
            self._answered.wait(_CONNECT_S)
        except (OSError, ValueError) as error:
            self._refusal = str(error)
        if refusal := self._refusal:
            self.close()
            raise InputError(f"cannot use the broker at {self._host}:{self._port}: {refusal}")

    def close(self) -> None:
        self._is_closing = True
        self.client.disconnect()
        self.client.loop_stop()
