"""A plant on a serial line."""

import contextlib
import errno
import os
import select
import time
from collections import deque
from pathlib import Path

import serial

from firmware_bridge.errors import LinkError, LinkSetupError
from firmware_bridge.protocol.framing import DELIMITER, Deframer, frame

BITS_PER_BYTE = 10  # 8N1 adds a start and a stop bit
_APPEAR_S = 2.0  # a board with native USB leaves the bus for a moment when it resets
_READ_BYTES = 4096
_HEARD_BYTES = 256


def gone_message(address: str) -> str:
    return f"{address} has vanished. Check the cable and the board's power; a motor can brown it out."


def holders(address: str) -> list[str]:
    """Other programs that have this port open, as far as Linux lets this user see."""
    device = os.path.realpath(address)
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            files = {os.path.realpath(file) for file in (process / "fd").iterdir()}
            serves_it = device.startswith("/dev/pts/") and files & {"/dev/ptmx", "/dev/pts/ptmx"}
            if device in files and not serves_it and int(process.name) != os.getpid():
                found.append(f"{(process / 'comm').read_text().strip()} (process {process.name})")
    return found


class SerialLine:
    """The bytes of a serial port, held exclusively."""

    def __init__(self, address: str, baud: int) -> None:
        self.address, self.baud = address, baud
        self.heard = b""
        """The last few bytes that arrived, to say what is on the line when it is not a plant."""
        self._serial = serial.Serial(timeout=0, write_timeout=0, exclusive=True)

    def open(self) -> None:
        deadline_s = time.monotonic() + _APPEAR_S
        while os.name == "posix" and not os.path.exists(self.address) and time.monotonic() < deadline_s:
            time.sleep(0.05)
        try:
            self._serial.port, self._serial.baudrate = self.address, self.baud
            self._serial.open()
        except (ValueError, OverflowError) as error:
            raise LinkSetupError(f"{self.address} cannot be set to {self.baud} baud: {error}.") from None
        except OSError as error:
            raise LinkError(self._why_not_open(error)) from None
        self.heard = b""
        # On an FTDI adapter this cuts the latency timer from 16 ms to 1 ms. Most other ports refuse it.
        with contextlib.suppress(ValueError, NotImplementedError, AttributeError):
            self._serial.set_low_latency_mode(True)

    def fileno(self) -> int:
        return self._serial.fileno()

    def write(self, data: bytes) -> None:
        """Send what fits without waiting. A port that has gone shows in `read`."""
        with contextlib.suppress(OSError):
            if os.name == "posix":
                os.write(self.fileno(), data)  # pyserial would spin for as long as the buffer is full
            else:
                self._serial.write(data)

    def read(self, timeout_s: float) -> bytes:
        """What has arrived, waiting up to `timeout_s` for the first byte."""
        try:
            data = self._serial.read(_READ_BYTES) or self._wait(timeout_s)
        except OSError:
            if names := holders(self.address) if os.path.exists(self.address) else []:
                raise LinkError(self._held(names)) from None
            raise LinkError(gone_message(self.address)) from None
        self.heard = (self.heard + data)[-_HEARD_BYTES:]
        return data

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._serial.close()

    def silence_advice(self) -> str:
        if names := holders(self.address):
            return self._held(names)
        if not self.heard:
            return "Nothing arrived at all. Check the port (`hil doctor` lists them) and flash the firmware."
        if (line := self.last_line()) is not None:
            return f'It prints text ({line!r}). Flash the firmware, or set protocol = "text" in [plant].'
        return f"Bytes arrive that make no sense. Check that the board runs at {self.baud} baud (plant.baud)."

    def last_line(self) -> str | None:
        """The last line heard, if the port carries plain text."""
        lines = self.heard.decode("ascii", errors="replace").replace("\t", " ").splitlines()[-3:]
        if not lines or not all(line.isprintable() and line.isascii() for line in lines):
            return None
        return lines[-2 if len(lines) > 1 else -1][:60]

    def _wait(self, timeout_s: float) -> bytes:
        if timeout_s <= 0:
            return b""
        if os.name == "posix":
            select.select([self.fileno()], [], [], timeout_s)
        else:  # Windows cannot select on a port, and changing pyserial's timeout reconfigures it
            deadline_s = time.perf_counter() + timeout_s
            while not self._serial.in_waiting and time.perf_counter() < deadline_s:
                time.sleep(2e-4)
        return self._serial.read(_READ_BYTES)

    def _held(self, names: list[str]) -> str:
        return (
            f"{self.address} is held by {', '.join(names) or 'another program'}. "
            "Close it: a serial monitor, a daemon or another run."
        )

    def _why_not_open(self, error: OSError) -> str:
        # On Windows pyserial leaves the cause in its text alone, and "denied" means in use.
        if error.errno in (errno.EAGAIN, errno.EBUSY) or "PermissionError" in str(error):
            return self._held(holders(self.address))
        if error.errno == errno.ENOENT or "FileNotFoundError" in str(error):
            return f"there is no port {self.address}. Plug the board in; `hil doctor` lists the ports."
        if error.errno == errno.EACCES:
            return f"no permission to open {self.address}. {permission_advice(self.address)}"
        return f"{self.address} does not open as a serial port ({error}). `hil doctor` lists the ports."


def permission_advice(address: str) -> str:
    group = "dialout"
    with contextlib.suppress(OSError, KeyError, NotImplementedError):
        group = Path(address).group()
    if group == "root":
        return "Give your user access to it with a udev rule."
    return f"Join its group with `sudo usermod -aG {group} $USER`, then log in again."


class SerialPort:
    """Framed payloads on a serial line."""

    def __init__(self, address: str, baud: int) -> None:
        self.address = address
        self.line = SerialLine(address, baud)
        self.deframer = Deframer()
        self._waiting: deque[bytes] = deque()

    def open(self) -> None:
        self.line.open()
        self.deframer = Deframer()
        self._waiting.clear()

    def send(self, payload: bytes) -> None:
        self.line.write(DELIMITER + frame(payload))

    def receive(self, timeout_s: float) -> bytes | None:
        deadline_s = time.perf_counter() + timeout_s
        while not self._waiting:
            self._waiting.extend(self.deframer.feed(self.line.read(deadline_s - time.perf_counter())))
            if time.perf_counter() >= deadline_s:
                break
        return self._waiting.popleft() if self._waiting else None

    def silence_advice(self) -> str:
        return self.line.silence_advice()

    def close(self) -> None:
        self.line.close()
