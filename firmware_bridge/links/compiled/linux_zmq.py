"""A ZeroMQ socket's carrier on Linux, which calls the very libzmq that pyzmq loaded."""

import ctypes
import sys

import llvmlite.binding
import numpy as np
import zmq
from numba import types

from firmware_bridge.compiling import c_function
from firmware_bridge.intrinsics import view
from firmware_bridge.links.compiled.carrier import Carrier, address_of
from firmware_bridge.links.compiled.driver import TRANSFER
from firmware_bridge.links.compiled.linux_clock import clock
from firmware_bridge.protocol.messages import MAX_MESSAGE_BYTES

_DONTWAIT = int(zmq.DONTWAIT)
_POLLITEM = np.dtype([("socket", np.intp), ("fd", np.int32), ("events", np.int16), ("revents", np.int16)])

# A symbol looked up in pyzmq's extension module is also sought in the libraries that it links to.
_extension = ctypes.CDLL(sys.modules[zmq.backend.Socket.__module__].__file__)
for _name in ("zmq_poll", "zmq_recv", "zmq_send"):
    llvmlite.binding.add_symbol(_name, address_of(_extension[_name]))

_TRANSFER = types.int32(types.intp, types.intp, types.uintp, types.int32)
_zmq_poll = types.ExternalFunction("zmq_poll", types.int32(types.intp, types.int32, types.intp))
_zmq_recv = types.ExternalFunction("zmq_recv", _TRANSFER)
_zmq_send = types.ExternalFunction("zmq_send", _TRANSFER)


@c_function(TRANSFER)
def _receive(item: int, into: int, timeout_ms: int) -> int:
    if timeout_ms > 0:
        _zmq_poll(item, 1, timeout_ms)
    socket = view(item, 1, _POLLITEM)[0].socket
    length = _zmq_recv(socket, into, MAX_MESSAGE_BYTES, _DONTWAIT)  # the length before it was cut to fit
    return length if 0 < length <= MAX_MESSAGE_BYTES else 0


@c_function(TRANSFER)
def _send(item: int, payload: int, length: int) -> int:
    _zmq_send(view(item, 1, _POLLITEM)[0].socket, payload, length, _DONTWAIT)
    return 0


def zmq_carrier(socket: zmq.Socket) -> Carrier:
    item = np.array([(socket.underlying, 0, zmq.POLLIN, 0)], _POLLITEM)
    return Carrier(_receive.address, _send.address, clock.address, item.ctypes.data, item)
