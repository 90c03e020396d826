"""A port as C functions, so that one compiled driver serves every port on every system.

int32 receive(void *context, uint8 *payload, intptr timeout_ms)
    The length of the oldest payload waiting, 0 if there is none yet, or GONE. It may return 0 early.
int32 send(void *context, uint8 *payload, intptr length)
    Never blocks. A payload with nowhere to go is lost.
double clock(void *scratch)
    Seconds. `scratch` is 16 bytes that it may use.
"""

import ctypes
import math
import time
from dataclasses import dataclass
from typing import Any

from firmware_bridge.errors import LinkError
from firmware_bridge.links.faults import GONE
from firmware_bridge.ports.base import Port
from firmware_bridge.ports.serial_port import gone_message
from firmware_bridge.protocol.messages import MAX_MESSAGE_BYTES

_Transfer = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_ssize_t)
_Clock = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)


def address_of(callback: Any) -> int:
    return ctypes.cast(callback, ctypes.c_void_p).value or 0


@dataclass(frozen=True)
class Carrier:
    """Addresses of the three functions and their context."""

    receive: int
    send: int
    clock: int
    context: int
    keep_alive: object = None


def portable_carrier(port: Port) -> Carrier:
    """Callbacks into Python, which work wherever pyserial and pyzmq do."""

    def receive(_: int, into: int, timeout_ms: int) -> int:
        try:
            payload = port.receive(timeout_ms / 1e3)
        except Exception:  # ctypes would print it and return rubbish
            return GONE
        if not payload or len(payload) > MAX_MESSAGE_BYTES:
            return 0
        ctypes.memmove(into, payload, len(payload))
        return len(payload)

    def send(_: int, payload: int, length: int) -> int:
        try:
            port.send(ctypes.string_at(payload, length))
        except Exception:  # as above
            return GONE
        return 0

    callbacks = (_Transfer(receive), _Transfer(send), _Clock(lambda _: time.perf_counter()))
    return Carrier(address_of(callbacks[0]), address_of(callbacks[1]), address_of(callbacks[2]), 0, callbacks)


class CarriedPort:
    """A port that is used through its carrier from Python too, so that two readers never split a frame."""

    def __init__(self, port: Port, carrier: Carrier) -> None:
        self.address, self.open, self.close = port.address, port.open, port.close
        self.silence_advice = port.silence_advice
        self._carrier = carrier
        self._receive, self._send = _Transfer(carrier.receive), _Transfer(carrier.send)
        self._inbox = ctypes.create_string_buffer(MAX_MESSAGE_BYTES)

    def send(self, payload: bytes) -> None:
        self._send(self._carrier.context, payload, len(payload))

    def receive(self, timeout_s: float) -> bytes | None:
        length = self._receive(self._carrier.context, self._inbox, math.ceil(1e3 * max(timeout_s, 0)))
        if length < 0:
            raise LinkError(gone_message(self.address))
        return self._inbox.raw[:length] or None
