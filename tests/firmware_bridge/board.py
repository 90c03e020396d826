"""A board with faults, on a pseudo-terminal, to be run as its own process: board.py '{"fault": value}'.

Its plant is dx/dt = -2 x + 4 u, and it sends float32. It prints its port, then each change of state, and
"driven" or "safe" whenever its actuator leaves or returns to zero.
"""

import json
import math
import os
import random
import sys
import termios
import time

import numpy as np

from firmware_bridge.links.base import PlantInfo
from firmware_bridge.plant.endpoint import Endpoint
from firmware_bridge.plant.outlets import PtyOutlet
from firmware_bridge.plant.server import Server
from firmware_bridge.protocol.framing import frame
from firmware_bridge.protocol.messages import Info, Sample

RATE_HZ = 200
POLE = math.exp(-2 / RATE_HZ)
BOOT_NOISE = b"\xfe\x00\xf8ets Jan  8 2013,rst cause:2\r\n\x00\x84\x02\x00" + bytes(range(1, 256)) * 6


def say(message):
    print(message, flush=True)


def advance(x, u):
    return POLE * x + 2 * (1 - POLE) * u


class Motor:
    def __init__(self, faults):
        self.info = PlantInfo(("x",), ("u",), RATE_HZ, {"u": (-1, 1)}, lock_step="lock_step" in faults)
        self.faults, self.x, self.steps, self.driven = faults, 0.0, 0, False

    def measure(self):
        return np.array([math.nan if self.steps >= self.faults.get("nan_at", math.inf) else self.x])

    def step(self, u):
        if self.driven != bool(u[0]):
            self.driven = bool(u[0])
            say("driven" if self.driven else "safe")
        self.x, self.steps = advance(self.x, u[0]), self.steps + 1
        time.sleep(self.faults.get("step_s", 0))
        if self.steps == self.faults.get("unplug_at"):
            os._exit(0)
        if self.steps == self.faults.get("reboot_at"):
            raise Reboot
        return u, None


class Reboot(Exception):
    pass


class Board(Endpoint):
    sample_kind = Sample


class Line(PtyOutlet):
    def __init__(self, faults):
        super().__init__(None)
        self.faults, self.random = faults, random.Random(1)
        self.held, self.flushed_s, self.sent = b"", 0.0, []

    def receive(self, timeout_s):
        payloads = super().receive(timeout_s)
        if "mangle" in self.faults:
            payloads = [payload for payload in payloads for _ in range(self.random.choice([0, 2] + [1] * 18))]
        return payloads

    def send(self, payload):
        if payload[0] == Info.TYPE and "version" in self.faults:
            payload = payload[:2] + bytes([self.faults["version"]]) + b"a layout of the future"
        data = frame(payload)
        self.held += self.mangled(data) if "mangle" in self.faults else data
        if time.perf_counter() - self.flushed_s >= self.faults.get("latency_timer_s", 0):
            cut = len(self.held)
            if "mangle" in self.faults and self.random.random() < 0.2:
                cut = self.random.randrange(cut + 1)  # the rest arrives with the next frame
            self.write(self.held[:cut])
            self.held, self.flushed_s = self.held[cut:], time.perf_counter()

    def mangled(self, data):
        self.sent = [*self.sent[-4:], data]
        draw, at = self.random.random(), self.random.randrange(len(data))
        if draw < 0.04:
            return data[:at] + bytes([data[at] ^ 1 << self.random.randrange(8)]) + data[at + 1 :]
        if draw < 0.08:
            return data[:at] + data[at + 1 :]
        return data + self.random.choice(self.sent) if draw < 0.25 else data


def await_opening(host_fd):
    """A pseudo-terminal has no DTR. The host's baud rate shows that it has come."""
    while termios.tcgetattr(host_fd)[5] != termios.B115200:
        time.sleep(0.005)


def boot(line, silence_s):
    time.sleep(silence_s)
    termios.tcflush(line._fd, termios.TCIFLUSH)
    line.write(BOOT_NOISE)


def main(faults):
    line = Line(faults)
    say(line.address)
    if "reset_on_open_s" in faults:
        await_opening(line._host_fd)
        boot(line, faults["reset_on_open_s"])
    while True:
        board = Board(lambda: Motor(faults), say)
        if "wrap_in" in faults:
            while not line.receive(0.05):
                pass
            board.seq = 2**32 - faults["wrap_in"]
            board.time_s = 2**32 / 1e6 - (faults["wrap_in"] + 20) / RATE_HZ
        try:
            Server(board, line, say).run()
        except Reboot:
            del faults["reboot_at"]
            boot(line, 0.2)


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
