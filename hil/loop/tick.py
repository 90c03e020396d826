"""The tick: wait, read, limits, law, write, log. It holds no lock and no GIL, and allocates nothing.

Links and laws are C functions reached by address, so this is compiled once for every rig.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from controllers.law import compiled as law
from firmware_bridge.compiling import compiled
from firmware_bridge.intrinsics import call, load_acquire, store_release, view
from firmware_bridge.links.base import HEADER, IDLE, LATENESS_S, MISSED, TICK, TIME_S
from hil.loop.program import PROGRAM, SCHEDULE_HEADER, STEP

# Flags shared with other threads.
STOP = 0  # latched: nothing is driven while it is set
QUIT = 1
NEXT_PROGRAM = 2  # an address, cleared once it is taken up
NEXT_SCHEDULE = 3
WRITTEN = 4  # rows put into the ring
DRAINED = 5
OVERFLOWED = 6
FLAGS = 7

# Why `run_ticks` returned. From FINISHED on, driving has ended and the safe input has been commanded.
RING_FULL, NEEDS_ARMING, ASKED_TO_QUIT, LINK_FAULT = 1, 2, 3, 4
FINISHED, STOPPED, OUT_OF_LIMITS, BAD_SAMPLE, BAD_COMMAND = 5, 6, 7, 8, 9

# A row of the ring: these, the signals, the states' derivatives, then one entry an input of each of
# applied, command, reference, integral and tracked output (no more can be tracked than there are inputs).
ROW_HEADER = ("t", "tick", "lateness_us", "missed", "segment", "mode", "program")

_COUNTS = (
    "program",
    "schedule",
    "cursor",
    "armed",
    "driving",
    "resting",
    "segment",
    "ending",
    "settle_ticks",
)
_TIMES = ("last_s", "program_s", "schedule_s", "phase_s")
STATE = np.dtype(
    [(name, np.int64) for name in (*_COUNTS, "culprit")] + [(name, np.float64) for name in (*_TIMES, "value")]
)

SETTLE_S = 0.05  # how long to wait for the plant to echo the safe input before disarming it
TURN_RAD = 2 * math.pi


class Bench(NamedTuple):
    """All the memory of the tick. Signals (states, then outputs) and inputs are in the rig file's order."""

    read: int
    write: int
    context: int
    period_s: float
    states: int
    channels: int
    patient: bool  # the plant waits for the loop, so the loop may wait for the log
    flags: NDArray[np.int64]
    state: NDArray[Any]
    ring: NDArray[np.float64]
    sample: NDArray[np.float64]
    command: NDArray[np.float64]  # in the plant's order
    channel_of: NDArray[np.int64]  # -1 for a signal that is not sent
    slot_of: NDArray[np.int64]
    limits: NDArray[np.float64]
    anchor: NDArray[np.float64]  # NaN, or the angle near which a wrapping sensor's reading is taken to be
    last: NDArray[np.float64]
    safe: NDArray[np.float64]
    u: NDArray[np.float64]
    put_back: NDArray[np.int64]


@numba.njit(inline="always")
def _open(address: int) -> tuple[Any, Any]:
    program = view(address, 1, PROGRAM)[0]
    return program, view(program.law_memory, program.law_size, np.float64)


@compiled
def run_ticks(bench: Bench) -> int:
    """Tick until there is something for Python to do, and say what."""
    flags, state, sample = bench.flags, bench.state[0], bench.sample
    while True:
        if not state.armed:
            if load_acquire(flags, QUIT):
                return ASKED_TO_QUIT
            if load_acquire(flags, NEXT_PROGRAM):
                return NEEDS_ARMING
        if bench.patient and flags[WRITTEN] - load_acquire(flags, DRAINED) == len(bench.ring):
            return RING_FULL

        status = call(bench.read, (bench.context, sample.ctypes.data))
        if state.armed and not state.ending and load_acquire(flags, STOP):
            _end(bench, STOPPED)
        if status == IDLE:
            if state.ending:
                return int(state.ending)
            continue
        if status >= 0:
            _decide(bench)
            status = call(bench.write, (bench.context, bench.command.ctypes.data, sample.ctypes.data))
        if status < 0:
            state.culprit = status
            return LINK_FAULT
        _log(bench)
        if state.ending:
            state.settle_ticks -= 1
            if state.settle_ticks <= 0 or _echoes_safe(bench):
                return int(state.ending)


@compiled
def _decide(bench: Bench) -> None:
    """From the sample to the command."""
    flags, state, t_s = bench.flags, bench.state[0], bench.sample[TIME_S]
    dt_s = t_s - state.last_s if t_s > state.last_s else bench.period_s
    state.last_s = t_s
    now_s = t_s + 0.5 * bench.period_s  # times are compared to the nearest tick

    program, memory = _open(state.program)
    broken = _take_signals(bench, program, memory)
    if state.armed and not state.ending and load_acquire(flags, NEXT_PROGRAM):
        _take_up(bench, program, memory)
        program, memory = _open(state.program)
    if load_acquire(flags, NEXT_SCHEDULE):
        state.schedule, state.schedule_s, state.cursor = flags[NEXT_SCHEDULE], t_s, 0
        store_release(flags, NEXT_SCHEDULE, 0)

    if state.driving:
        if broken >= 0:
            state.culprit = broken
            _end(bench, BAD_SAMPLE)
        elif now_s - state.program_s >= program.duration_s:
            _end(bench, FINISHED)
        else:
            _follow_schedule(state, program, memory, now_s)
            _excite(bench, program, memory, now_s)

    acting = _acting(state, program)
    action = memory[law.ACTION]
    if not acting:
        memory[law.ACTION] = law.OBSERVE
    if call(program.law_step, (program.law_memory, dt_s)):
        _end(bench, BAD_COMMAND)
    if not acting:
        memory[law.ACTION] = action
    if broken >= 0:
        memory[law.STARTED] = 0.0
    if acting:
        _check_limits(bench, memory)

    acting = _acting(state, program)
    for j in range(len(bench.u)):
        bench.u[j] = memory[program.at_u + j] if acting else bench.safe[j]
        bench.command[bench.slot_of[j]] = bench.u[j]


@compiled
def _acting(state: Any, program: Any) -> bool:
    return bool(state.driving and not (state.resting and program.open_loop))


@compiled
def _end(bench: Bench, reason: int) -> None:
    state = bench.state[0]
    state.driving, state.ending = 0, reason
    state.settle_ticks = 2 + int(SETTLE_S / bench.period_s)
    if reason != FINISHED:
        store_release(bench.flags, STOP, 1)


@compiled
def _take_signals(bench: Bench, program: Any, memory: Any) -> int:
    """Give the law the sample, with angles unwrapped. Returns a signal that is not finite, or -1."""
    acting = _acting(bench.state[0], program)
    broken = -1
    for i in range(len(bench.channel_of)):
        if bench.channel_of[i] < 0:
            continue
        value = bench.sample[HEADER + bench.channel_of[i]]
        if not math.isfinite(value):
            broken = i
        elif not math.isnan(bench.anchor[i]):
            value -= TURN_RAD * np.rint((value - bench.last[i]) / TURN_RAD)
            if not acting:
                # Turns made by hand do not count, nor show as a velocity.
                turns_rad = TURN_RAD * np.rint((value - bench.anchor[i]) / TURN_RAD)
                value -= turns_rad
                memory[program.at_previous + i] -= turns_rad
            bench.last[i] = value
        memory[law.SIGNALS + i] = value
    return broken


@compiled
def _take_up(bench: Bench, old: Any, old_memory: Any) -> None:
    """Swap programs. The new law inherits the signals, the velocity filter and the input being held."""
    state = bench.state[0]
    state.program = bench.flags[NEXT_PROGRAM]
    new, memory = _open(state.program)
    for i in range(law.SIGNALS, old.at_u):
        memory[i] = old_memory[i]
    memory[law.STARTED] = old_memory[law.STARTED]
    memory[law.ACTION] = law.TAKE_OVER if state.driving else law.CONTROL
    for j in range(len(bench.u)):
        memory[new.at_held + j] = bench.u[j]
    if not state.driving:
        state.segment += 1
    state.driving, state.resting = 1, 0
    state.program_s = state.phase_s = state.schedule_s = state.last_s
    state.schedule, state.cursor = new.schedule, 0
    store_release(bench.flags, NEXT_PROGRAM, 0)


@compiled
def _follow_schedule(state: Any, program: Any, memory: Any, now_s: float) -> None:
    count, repeat_s = view(state.schedule, SCHEDULE_HEADER, np.float64)
    steps = view(state.schedule + 8 * SCHEDULE_HEADER, int(count), STEP)
    if state.cursor == count and now_s - state.schedule_s >= repeat_s:
        state.schedule_s += repeat_s
        state.cursor = 0
    while state.cursor < count and steps[state.cursor].time_s <= now_s - state.schedule_s:
        memory[program.at_reference + int(steps[state.cursor].output)] = steps[state.cursor].reference
        state.cursor += 1


@compiled
def _excite(bench: Bench, program: Any, memory: Any, now_s: float) -> None:
    state, inputs = bench.state[0], len(bench.u)
    elapsed_s = now_s - state.program_s
    over = elapsed_s >= program.excitation_s
    if not over:
        _follow_bursts(bench, program, memory, now_s)
    table = view(program.excitation, program.excitation_rows * inputs, np.float64)
    row = int(elapsed_s / bench.period_s) % program.excitation_rows
    for j in range(inputs):
        memory[program.at_excitation + j] = 0.0 if over or state.resting else table[row * inputs + j]


@compiled
def _follow_bursts(bench: Bench, program: Any, memory: Any, now_s: float) -> None:
    """A burst ends at a soft limit or in time; the next starts once the rig has rested well inside them."""
    state = bench.state[0]
    soft = view(program.soft_limits, 2 * bench.states, np.float64)
    outside, near = False, False
    for i in range(bench.states):
        x, low, high = memory[law.SIGNALS + i], soft[2 * i], soft[2 * i + 1]
        margin = 0.25 * (high - low) if high - low < math.inf else 0.0
        outside = outside or not low <= x <= high
        near = near or not low + margin <= x <= high - margin
    if not state.resting:
        if outside or now_s - state.phase_s >= program.burst_s:
            state.resting, state.phase_s = 1, state.last_s
    elif near:
        state.phase_s = state.last_s
    elif now_s - state.phase_s >= program.rest_s:
        state.resting, state.phase_s = 0, state.last_s
        state.segment += program.open_loop
    if state.resting and program.open_loop:
        bench.put_back[0] = 1


@compiled
def _check_limits(bench: Bench, memory: Any) -> None:
    state = bench.state[0]
    for i in range(len(bench.limits)):
        value = memory[law.SIGNALS + i]
        if not state.ending and not bench.limits[i, 0] <= value <= bench.limits[i, 1]:
            state.culprit, state.value = i, value
            _end(bench, OUT_OF_LIMITS)


@compiled
def _echoes_safe(bench: Bench) -> bool:
    for j in range(len(bench.u)):
        applied = bench.sample[HEADER + 2 * bench.channels + bench.slot_of[j]]
        if not abs(applied - bench.safe[j]) <= 1e-6 * abs(bench.safe[j]):  # boards echo float32
            return False
    return True


@compiled
def _log(bench: Bench) -> None:
    flags, state, sample = bench.flags, bench.state[0], bench.sample
    written = flags[WRITTEN]
    if written - load_acquire(flags, DRAINED) == len(bench.ring):
        store_release(flags, OVERFLOWED, flags[OVERFLOWED] + 1)
        return
    program, memory = _open(state.program)
    row = bench.ring[written % len(bench.ring)]
    row[0], row[1], row[2], row[3] = sample[TIME_S], sample[TICK], 1e6 * sample[LATENESS_S], sample[MISSED]
    row[4], row[5], row[6] = state.segment, _acting(state, program), program.number
    at, inputs = len(ROW_HEADER), len(bench.u)
    for i in range(len(bench.channel_of)):
        row[at + i] = memory[law.SIGNALS + i]
    at += len(bench.channel_of)
    for i in range(bench.states):
        row[at + i] = sample[HEADER + bench.channels + bench.channel_of[i]]  # read only where it is sent
    at += bench.states
    for j in range(inputs):
        row[at + j] = sample[HEADER + 2 * bench.channels + bench.slot_of[j]]
        row[at + inputs + j] = bench.u[j]
    for j in range(program.tracked_count):
        row[at + 2 * inputs + j] = memory[program.at_reference + j]
        row[at + 3 * inputs + j] = memory[program.at_integral + j]
        row[at + 4 * inputs + j] = memory[program.at_tracked + j]
    store_release(flags, WRITTEN, written + 1)


@numba.njit("void(int64[::1], int64, int64)", cache=True)
def publish(flags: NDArray[np.int64], flag: int, value: int) -> None:
    """Set a flag from Python, after all that was written before it."""
    store_release(flags, flag, value)


@numba.njit("int64(int64[::1], int64)", cache=True)
def observe(flags: NDArray[np.int64], flag: int) -> int:
    """Read a flag from Python, before all that is read after it."""
    return int(load_acquire(flags, flag))
