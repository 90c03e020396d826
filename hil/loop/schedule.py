"""References as plain memory, and the compiled function with which the tick reads them.

A formula becomes a list of arithmetic instructions, each of which also carries its first two derivatives.
So it needs no compiler and no table, and it can be followed for ever.
"""

import math
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from controllers.arrays import Array
from controllers.law.spec import Law
from controllers.model.expressions import Expression
from firmware_bridge.compiling import compiled
from firmware_bridge.intrinsics import view
from hil.loop.free_angles import FreeAngle
from hil.loop.references import Reference, ReferenceLike, make_reference, require_tracked
from hil.loop.short_way import WAY, pack_way

# A schedule is its size, its number of outputs and its start; each output's entry, way round, and rows.
_HEADER = 3
_ENTRY = np.dtype(
    [
        (name, np.float64)
        for name in ("is_formula", "is_continuous", "start", "rows", "repeat_s", "age_s", "low", "high")
    ]
)
# From `time_s` on, the value rises at `slope`, and the speed that is reported rises at `acceleration`.
_PIECE = np.dtype([(name, np.float64) for name in ("time_s", "value", "slope", "speed", "acceleration")])
# `left` and `right` are earlier instructions. The last three fields hold the result.
_INSTRUCTION = np.dtype(
    [(name, np.float64) for name in ("operation", "left", "right", "value", "speed", "acceleration")]
)
_ENTRY_WIDTH = _ENTRY.itemsize // 8

_OPERATIONS = (
    "number", "time", "+", "-", "*", "/", "**",
    "neg", "sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt", "sign", "abs",
)  # fmt: skip
(
    _NUMBER, _TIME, _ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER,
    _NEGATE, _SIN, _COS, _TAN, _TANH, _ATAN, _EXP, _LOG, _SQRT, _SIGN, _ABS,
) = range(len(_OPERATIONS))  # fmt: skip

SPARE = 0.01  # of its range: how far a formula may go, between the times checked, beyond its values there
SMOOTH = 0.005  # of their range: points that a curve passes this closely between them are samples of it


def pack_schedule(
    law: Law,
    references: Mapping[str, Reference | ReferenceLike],
    repeat_s: float | None = None,
    start_s: float = math.nan,
    free: Mapping[str, FreeAngle] | None = None,
) -> Array:
    """What the tracked outputs are to follow, for `reference_at`. Raises InputError.

    `repeat_s` is the period of those that are not a `Reference` already, which has its own. `start_s`
    is when the schedule begins on the plant's clock. By default that is when the tick takes it up.
    The angles in `free` go the short way round.
    """
    for name in references:
        require_tracked(name, law.track)
    entries = np.zeros((len(law.track), _ENTRY_WIDTH))
    first = dict(law.track)
    tables, size = [], _HEADER + entries.size + len(entries) * WAY.itemsize // 8
    for entry, name in zip(entries, law.track, strict=True):
        if (wanted := references.get(name)) is None:
            continue
        reference = wanted if isinstance(wanted, Reference) else make_reference(name, wanted, repeat_s)
        rows = _instructions(reference.formula) if reference.formula else _pieces(reference)
        low, high = reference.bounds
        allowed = (low - SPARE * (high - low), high + SPARE * (high - low))
        entry[:2] = bool(reference.formula), reference.moves
        entry[2:] = (size, len(rows), reference.repeat_s, reference.age_s, *allowed)
        tables.append(rows.ravel())
        size += rows.size
        first[name] = reference.present(first[name])
    ways = [
        pack_way((free or {}).get(name), law.signals.index(name) if name in law.signals else -1, value)
        for name, value in first.items()
    ]
    header = [size, len(entries), start_s]
    return np.concatenate([header, entries.ravel(), *(way.view(np.float64) for way in ways), *tables])


def _pieces(reference: Reference) -> Array:
    times_s, values = reference.points.T
    slopes, bends, lengths_s = np.zeros(len(values)), np.zeros(len(values)), np.diff(times_s)
    if reference.ramped:
        np.divide(np.diff(values), lengths_s, out=slopes[:-1], where=lengths_s > 0)
        bends[:-1] = _accelerations(slopes[:-1], lengths_s, SMOOTH * np.ptp(values))
    speeds = slopes - bends * np.append(lengths_s, 0.0) / 2
    return np.column_stack([times_s, values, slopes, speeds, bends])


def _accelerations(slopes: Array, lengths_s: Array, tolerance: float) -> Array:
    """Along each line between points: the curve's, if they are samples of one, and zero if not.

    Corners and noise bend a path one way and then the other, or not at all. So a line counts as curved
    only where the four nearest corners agree in direction, and by no more than twice the least of them.
    """
    if len(slopes) < 5:
        return np.zeros(len(slopes))
    with np.errstate(all="ignore"):
        corners = np.diff(slopes) / ((lengths_s[1:] + lengths_s[:-1]) / 2)
        corners[(lengths_s[1:] == 0) | (lengths_s[:-1] == 0)] = 0.0
        near = np.lib.stride_tricks.sliding_window_view(np.pad(corners, 2, mode="edge"), 4)
        least = np.maximum(near.min(axis=1), 0) + np.minimum(near.max(axis=1), 0)
        bends = np.sign(least) * np.minimum(np.abs(near[:, 1:3].mean(axis=1)), 2 * np.abs(least))
        return np.where(np.abs(bends) * lengths_s**2 / 8 <= tolerance, bends, 0.0)


def _instructions(formula: Expression) -> Array:
    rows: list[tuple[float, ...]] = []

    def add(operation: str, left: int = 0, right: int = 0, value: float = 0.0) -> int:
        rows.append((_OPERATIONS.index(operation), left, right, value, 0.0, 0.0))
        return len(rows) - 1

    formula.fold(lambda value: add("number", value=value), lambda _: add("time"), add)
    return np.array(rows, dtype=float)


@compiled
def schedule_size(address: int) -> int:
    """How many floats the schedule at `address` has."""
    return int(view(address, _HEADER, np.float64)[0])


@compiled
def schedule_start(address: int, taken_up_s: float) -> float:
    """The time on the plant's clock from which the schedule at `address` counts."""
    start_s = view(address, _HEADER, np.float64)[2]
    return taken_up_s if math.isnan(start_s) else start_s


@numba.njit(inline="always")
def ways_round(address: int) -> Any:
    """For each tracked output, the record that `short_way` keeps."""
    outputs = int(view(address, _HEADER, np.float64)[1])
    return view(address + 8 * (_HEADER + outputs * _ENTRY_WIDTH), outputs, WAY)


@compiled
def is_continuous(address: int, output: int) -> bool:
    """Whether a tracked output follows a formula, ramps or a file, and not steps."""
    outputs = int(view(address, _HEADER, np.float64)[1])
    return output < outputs and view(address + 8 * _HEADER, outputs, _ENTRY)[output].is_continuous != 0


@compiled
def reference_at(address: int, output: int, elapsed_s: float, slack_s: float) -> tuple[float, float, float]:
    """The value, speed and acceleration asked of a tracked output, `elapsed_s` after the schedule began.

    A step that is at most `slack_s` ahead is due. The value is NaN where nothing is asked, and the present
    reference then stands. A schedule serves one thread at a time, since a formula is worked out inside it.
    """
    outputs = int(view(address, _HEADER, np.float64)[1])
    if output >= outputs:
        return math.nan, 0.0, 0.0
    entry = view(address + 8 * _HEADER, outputs, _ENTRY)[output]
    if entry.rows == 0:
        return math.nan, 0.0, 0.0
    time_s = elapsed_s + entry.age_s
    repeated = time_s + slack_s >= entry.repeat_s
    if repeated:
        time_s -= entry.repeat_s * np.floor((time_s + slack_s) / entry.repeat_s)
    start = address + 8 * int(entry.start)
    if not entry.is_formula:
        return _along(view(start, int(entry.rows), _PIECE), time_s, slack_s, repeated)
    value, speed, acceleration = _work_out(view(start, int(entry.rows), _INSTRUCTION), max(time_s, 0.0))
    if not entry.low <= value <= entry.high:  # what no check has seen never reaches the rig
        return math.nan, 0.0, 0.0
    if not math.isfinite(speed + acceleration):  # as for sqrt(t) at zero
        return value, 0.0, 0.0
    return value, speed, acceleration


@compiled
def _along(pieces: Any, time_s: float, slack_s: float, repeated: bool) -> tuple[float, float, float]:
    due, ahead = 0, len(pieces)
    while due < ahead:
        middle = (due + ahead) // 2
        if pieces[middle].time_s <= time_s + slack_s:
            due = middle + 1
        else:
            ahead = middle
    if due == 0:
        return (pieces[len(pieces) - 1].value if repeated else math.nan), 0.0, 0.0
    # Only a jump is taken early. Where a line leads up to the next piece, it is followed to its end.
    while due > 1 and pieces[due - 1].time_s > time_s and pieces[due - 2].slope != 0:
        due -= 1
    piece = pieces[due - 1]
    since_s = max(time_s - piece.time_s, 0.0)
    return piece.value + piece.slope * since_s, piece.speed + piece.acceleration * since_s, piece.acceleration


@compiled
def _work_out(instructions: Any, time_s: float) -> tuple[float, float, float]:
    x = dx = ddx = 0.0
    for index in range(len(instructions)):
        now = instructions[index]
        operation, a, b = int(now.operation), instructions[int(now.left)], instructions[int(now.right)]
        if operation == _NUMBER:
            x, dx, ddx = now.value, 0.0, 0.0
        elif operation == _TIME:
            x, dx, ddx = time_s, 1.0, 0.0
        elif operation <= _POWER:
            x, dx, ddx = _of_two(operation, a, b)
        else:
            x, slope, curvature = _of_one(operation, a.value)
            dx, ddx = slope * a.speed, slope * a.acceleration + curvature * a.speed**2
        now.value, now.speed, now.acceleration = x, dx, ddx
    return x, dx, ddx


@compiled
def _of_two(operation: int, left: Any, right: Any) -> tuple[float, float, float]:
    """The result, and its first two derivatives in time."""
    a, da, dda = left.value, left.speed, left.acceleration
    b, db, ddb = right.value, right.speed, right.acceleration
    if operation == _ADD:
        return a + b, da + db, dda + ddb
    if operation == _SUBTRACT:
        return a - b, da - db, dda - ddb
    if operation == _MULTIPLY:
        return a * b, da * b + a * db, dda * b + 2 * da * db + a * ddb
    if operation == _DIVIDE:
        speed = (da - a / b * db) / b
        return a / b, speed, (dda - 2 * speed * db - a / b * ddb) / b
    power = a**b
    if db == 0 and ddb == 0:  # a fixed exponent, for which the base may be negative
        slope = b * a ** (b - 1)
        return power, slope * da, slope * dda + (0.0 if b == 1 else b * (b - 1) * a ** (b - 2) * da**2)
    growth = db * math.log(a) + b * da / a
    change = ddb * math.log(a) + 2 * db * da / a + b * (dda / a - (da / a) ** 2)
    return power, power * growth, power * (growth**2 + change)


@compiled
def _of_one(operation: int, a: float) -> tuple[float, float, float]:
    """The function, and its first two derivatives by its argument."""
    if operation == _NEGATE:
        return -a, -1.0, 0.0
    if operation == _SIN:
        return math.sin(a), math.cos(a), -math.sin(a)
    if operation == _COS:
        return math.cos(a), -math.sin(a), -math.cos(a)
    if operation == _TAN:
        x = math.tan(a)
        return x, 1 + x * x, 2 * x * (1 + x * x)
    if operation == _TANH:
        x = math.tanh(a)
        return x, 1 - x * x, -2 * x * (1 - x * x)
    if operation == _ATAN:
        return math.atan(a), 1 / (1 + a * a), -2 * a / (1 + a * a) ** 2
    if operation == _EXP:
        x = math.exp(a)
        return x, x, x
    if operation == _LOG:
        return math.log(a), 1 / a, -1 / (a * a)
    if operation == _SQRT:
        x = math.sqrt(a)
        return x, 0.5 / x, -0.25 / (x * a)
    if operation == _SIGN:
        return np.sign(a), 0.0, 0.0
    return abs(a), np.sign(a), 0.0
