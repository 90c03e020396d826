"""The feedback law as linear systems, derived from its blocks, for the certificate.

Both forms leave out what cannot change how two motions draw together: the offset, the feed-forward, the
start and the monitor. They hold while no input is clipped, and their input is the effect of a shaped one.
"""

import dataclasses
import operator
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers.arrays import Array
from controllers.law.assembly import Assembly
from controllers.law.block import ContinuousState
from controllers.law.spec import Law
from controllers.law.statements import Accumulate, If, Note, Operand, Set, Statement, Value, as_value
from controllers.model.expressions import Expression

__all__ = ["ContinuousState", "LinearTick", "continuous_states", "linear_tick"]


@dataclass(frozen=True)
class LinearTick:
    """One tick, exactly. With i = [signals; w], where w is the values of `terms`:

        next state = A state + B i,   command = C state + D i,   Z = E state + F i.

    The signals are the states and then the measured outputs, as sampled; the columns of estimated ones are
    zero. Under a dynamic law the command is the new held input. The first rows of Z are the arguments of
    w, and never depend on w.
    """

    states: tuple[str, ...]
    terms: tuple[Expression, ...]
    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    F: Array

    def closed(self, slopes: Array) -> tuple[Array, Array, Array, Array]:
        """A, B, C and D over the signals alone, for ∂w/∂variables = `slopes`, along its last two axes."""
        signals, variables = self.B.shape[1] - len(self.terms), slopes.shape[-1]
        by_state, by_signal = slopes @ self.E[:variables], slopes @ self.F[:variables, :signals]
        B_w, D_w = self.B[:, signals:], self.D[:, signals:]
        A, B = self.A + B_w @ by_state, self.B[:, :signals] + B_w @ by_signal
        return A, B, self.C + D_w @ by_state, self.D[:, :signals] + D_w @ by_signal


def _feedback_only(law: Law, estimated: Collection[str], period_s: float) -> Assembly:
    return Assembly(dataclasses.replace(law, shaping={}, rate_hz=1 / period_s), {}, estimated, optional=())


def continuous_states(law: Law, estimated: Collection[str], period_s: float) -> tuple[ContinuousState, ...]:
    """Each state that the law adds to the loop, in continuous time and with its sampling error."""
    return tuple(
        state for block in _feedback_only(law, estimated, period_s).blocks for state in block.continuous
    )


def linear_tick(law: Law, estimated: Collection[str], period_s: float) -> LinearTick:
    """The blocks' own statements, run on linear forms in place of numbers."""
    assembly = _feedback_only(law, estimated, period_s)
    wiring = assembly.wiring
    cells = [
        (variable.name, (place,))
        for variable in assembly.variables
        if variable.kind == "state" and variable is not wiring.signals
        for place in range(len(variable))
    ]
    size = len(cells) + len(wiring.signals) + len(law.nonlinear_terms)
    units = iter(np.eye(1 + size)[1:])
    run = _LinearRun(period_s, 1 + size)
    run.memory = {key: next(units) for key in cells}
    run.memory |= {("signals", (place,)): next(units) for place in range(len(wiring.signals))}
    run.terms = {id(term): next(units) for term in assembly.wiring.law.nonlinear_terms}

    run.execute([*assembly.watch(), *assembly.control()])
    Z = run.rows(wiring.z)
    run.execute(assembly.update())
    after, command = np.array([run.memory[key][1:] for key in cells]), run.rows(wiring.u)

    # Keep the states that reach the command or Z, at this tick or through another state.
    kept = np.ones(len(cells), dtype=bool)
    while not np.array_equal(kept, read := np.vstack([after[kept], command, Z])[:, : len(cells)].any(axis=0)):
        kept = np.asarray(read)
    labels = {variable.name: variable.labels or law.inputs for variable in assembly.variables} | {
        "z": law.terms
    }
    names = tuple(
        f"{name}[{labels[name][place]}]" for (name, (place,)), keep in zip(cells, kept, strict=True) if keep
    )
    split = [(rows[:, : len(cells)][:, kept], rows[:, len(cells) :]) for rows in (after[kept], command, Z)]
    return LinearTick(names, law.nonlinear_terms, *split[0], *split[1], *split[2])


_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    ">": operator.gt,
    "!=": operator.ne,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
    "not": operator.not_,
    "isfinite": np.isfinite,
    "tanh": np.tanh,
}


class _LinearRun:
    """Runs statements as in mid-run. A value is a vector: its size at the origin, then its slopes."""

    def __init__(self, period_s: float, size: int) -> None:
        self.memory: dict[tuple[str, tuple[int, ...]], Array] = {}
        self.terms: dict[int, Array] = {}
        self._period_s, self._size = period_s, size

    def execute(self, statements: Iterable[Statement]) -> None:
        for statement in statements:
            match statement:
                case Set(cell, value):
                    self.memory[cell.operands[0].name, cell.operands[1]] = self._form(value)
                case Accumulate(cell, increment):
                    self.execute([Set(cell, cell + increment)])
                case If(condition, then, otherwise):
                    self.execute(then if self._form(condition)[0] else otherwise)
                case Note():
                    pass
                case _:
                    raise ValueError(f"the feedback law has no linear model through {statement}")

    def rows(self, cells: Iterable[Value]) -> Array:
        return np.array([self._form(cell)[1:] for cell in cells])

    def _form(self, value: Operand) -> Array:
        return as_value(value).fold(self._leaf, self._combine)

    def _number(self, number: float) -> Array:
        form = np.zeros(self._size)
        form[0] = number
        return form

    def _leaf(self, leaf: Value) -> Array:
        if leaf.operation == "term":
            return self.terms[id(leaf.operands[0])]
        if leaf.operation != "cell":
            return self._number(self._period_s if leaf.operation == "dt" else leaf.operands[0])
        variable, indices = leaf.operands
        if (variable.name, indices) in self.memory:
            return self.memory[variable.name, indices]
        under_way = variable.kind == "flag" and variable.name != "handing_over"
        return self._number(1.0 if under_way else variable.initial[indices])

    def _combine(self, operation: str, *forms: Array) -> Array:
        a, b = forms[0], forms[-1]
        if operation in _OF_NUMBERS:
            return self._number(_OF_NUMBERS[operation](*(form[0] for form in forms)))
        match operation:
            case "+":
                return a + b
            case "-":
                return a - b
            case "neg":
                return -a
            case "*":
                return a * b[0] + np.concatenate([[0.0], a[0] * b[1:]])
            case "/":
                return a / b[0] - np.concatenate([[0.0], a[0] / b[0] ** 2 * b[1:]])
            case "min" | "max":
                return a if (a[0] <= b[0]) == (operation == "min") else b
            case "select":
                return forms[1] if a[0] else b
        raise ValueError(f"the feedback law has no linear model through {operation}")
