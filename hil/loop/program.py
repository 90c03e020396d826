"""What the tick is to do, as plain memory: a law, its references and an excitation."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controllers.errors import nearest_hint
from controllers.law.compiled import CompiledLaw
from controllers.law.spec import Law
from hil.errors import InputError
from hil.rig import Rig

Steps = Mapping[str, Sequence[tuple[float, float]]]

# A schedule is a count and a period, then its steps in order of time.
SCHEDULE_HEADER = 2
STEP = np.dtype([(name, np.float64) for name in ("time_s", "output", "reference")])

_ADDRESSES = ("law_step", "law_memory", "excitation", "schedule", "soft_limits")
_OFFSETS = ("previous", "u", "held", "reference", "integral", "tracked")
_COUNTS = ("number", "drives", "law_size", "tracked_count", "excitation_rows", "open_loop")
_TIMES = ("duration_s", "excitation_s", "burst_s", "rest_s")
PROGRAM = np.dtype(
    [
        (name, np.int64)
        for name in (*_ADDRESSES, *(f"at_{name}" for name in (*_OFFSETS, "excitation")), *_COUNTS)
    ]
    + [(name, np.float64) for name in _TIMES]
)

_numbers = itertools.count(1)


@dataclass(frozen=True)
class Excitation:
    """A table added to the law's output for `duration_s`. A soft limit or `burst_s` cuts it into bursts."""

    table: NDArray[np.float64]
    duration_s: float
    soft_limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    burst_s: float = math.inf
    rest_s: float = 0.0


def held(references: Mapping[str, float]) -> Steps:
    """Each reference as a schedule of one step."""
    return {name: ((0.0, value),) for name, value in references.items()}


def pack_schedule(law: Law, steps: Steps, repeat_s: float | None = None) -> NDArray[np.float64]:
    """`steps` gives tracked outputs their (time_s, reference) pairs, timed from when it is taken up."""
    outputs = list(law.track)
    for name, pairs in steps.items():
        if name not in outputs:
            raise InputError(f"the controller does not track {name!r}. {nearest_hint(name, outputs)}")
        if not np.isfinite(pairs).all():
            raise InputError(f"the reference of {name!r} must be a finite number.")
    rows = sorted((time_s, outputs.index(name), value) for name in steps for time_s, value in steps[name])
    if repeat_s is not None and not repeat_s > max((row[0] for row in rows), default=0.0):
        raise InputError("a schedule's period must be longer than its last time.")
    return np.array([len(rows), repeat_s or math.inf, *itertools.chain(*rows)], dtype=float)


def constant_law(
    rig: Rig,
    u: Sequence[float],
    gains: Mapping[str, Mapping[str, float]] | None = None,
    setpoint: Mapping[str, float] | None = None,
) -> Law:
    """u plus, if given, rough gains {input: {state: gain}} on the states less their setpoint."""
    plant = rig.plant
    K = [[(gains or {}).get(name, {}).get(state, 0.0) for state in plant.states] for name in plant.inputs]
    return Law(
        states=plant.states,
        inputs=plant.inputs,
        K=np.array(K),
        offset=np.array(u, dtype=float) - np.array(K) @ [(setpoint or {}).get(x, 0.0) for x in plant.states],
        outputs=plant.outputs,
        derivative_of=plant.derivative_of,
        velocity_filter_hz=plant.velocity_filter_hz or plant.rate_hz / 10,
    )


class Program:
    """Compiled and ready for the tick to take up. It runs once: the law's state lives in it.

    `event` is logged at its first tick. A program that does not `drive` only watches the plant.
    """

    def __init__(
        self,
        law: CompiledLaw,
        event: Mapping[str, Any],
        *,
        drive: bool = True,
        duration_s: float | None = None,
        excitation: Excitation | None = None,
        schedule: NDArray[np.float64] | None = None,
    ) -> None:
        self.number = next(_numbers)
        self.compiled, self.law, self.event, self.drives = law, law.law, event, drive
        self.duration_s, self.excites = duration_s, excitation is not None
        excitation = excitation or Excitation(np.zeros((1, len(self.law.inputs))), 0.0)
        self._table = np.ascontiguousarray(excitation.table, dtype=float)
        self.schedule = pack_schedule(self.law, {}) if schedule is None else schedule
        unbounded = (-math.inf, math.inf)
        self._soft = np.array(
            [excitation.soft_limits.get(x, unbounded) for x in self.law.states], dtype=float
        )
        fields = {
            "law_step": law.address,
            "law_memory": law.memory.ctypes.data,
            "excitation": self._table.ctypes.data,
            "schedule": self.schedule.ctypes.data,
            "soft_limits": self._soft.ctypes.data,
            **{f"at_{name}": getattr(law.layout, name) for name in (*_OFFSETS, "excitation")},
            "number": self.number,
            "drives": drive,
            "law_size": law.layout.size,
            "tracked_count": len(self.law.track),
            "excitation_rows": len(self._table),
            "open_loop": not self.law.K.any(),
            "duration_s": math.inf if duration_s is None else duration_s,
            "excitation_s": excitation.duration_s,
            "burst_s": excitation.burst_s,
            "rest_s": excitation.rest_s,
        }
        self._record = np.array([tuple(fields[name] for name in PROGRAM.names or ())], dtype=PROGRAM)
        self.address: int = self._record.ctypes.data

    def why_not_finite(self) -> str:
        """Which term is to blame, at the signals that the law saw last."""
        law = self.law
        values = dict(zip(law.states + law.outputs, self.compiled.signals, strict=True))
        values |= dict(zip(law.inputs, self.compiled.held, strict=True))
        for term in map(law.parse, (*law.dictionary, *law.track)):
            if not np.isfinite(term.evaluate(values)):
                where = ", ".join(f"{name} = {values[name]:.4g}" for name in sorted(term.names))
                return (
                    f"{term.text} is not finite at {where}. Keep the term defined where the sensor can read"
                )
        return "the law's output is not finite"
