"""Asking the operating system for punctuality, and saying what it gave."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass

FIFO_PRIORITY = 50  # level with interrupt threads, so that it cannot starve a serial port's
_PR_SET_TIMERSLACK = 29
_MCL_CURRENT, _MCL_ONFAULT = 1, 4


@dataclass(frozen=True)
class Privileges:
    """What the loop's thread got."""

    fifo: bool = False
    memory_locked: bool = False
    cpu: int | None = None

    def summary(self) -> str:
        return ", ".join(
            [
                "SCHED_FIFO" if self.fifo else "normal priority",
                "memory locked" if self.memory_locked else "memory not locked",
                "not pinned" if self.cpu is None else f"pinned to CPU {self.cpu}",
            ]
        )


@contextlib.contextmanager
def punctual() -> Iterator[Privileges]:
    """Raise the calling thread as far as is allowed, for the rest of its life. HIL_REALTIME=0 forbids it."""
    if sys.platform != "linux":
        yield Privileges()
        return
    libc = ctypes.CDLL(None)
    libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1), 0, 0, 0)  # the default adds 50 µs to every sleep
    if os.environ.get("HIL_REALTIME") == "0":
        yield Privileges()
        return
    # Only what is in use: locking later allocations too would make them fail at the limit.
    locked = libc.mlockall(_MCL_CURRENT | _MCL_ONFAULT) == 0
    fifo, cpu = False, None
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(FIFO_PRIORITY))
        fifo = True
    # At normal priority a pinned thread would queue behind others while another core stood idle.
    if fifo and len(allowed := os.sched_getaffinity(0)) > 1:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, {max(allowed)})
            cpu = max(allowed)
    try:
        yield Privileges(fifo, locked, cpu)
    finally:
        if locked:
            libc.munlockall()
