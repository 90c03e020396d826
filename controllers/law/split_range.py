"""Split range: two one-way inputs that oppose each other, such as a heater and a cooler, act as one.

All that the law asks of such a pair is its net push w, counted in the effect of the first. It is sent to the
first while it is positive and to the second while it is negative, and the other is off. Inside the law the
pair lies on the diagonal of its limits, from (off, full) to (full, off). Both then reach a limit just when w
does, so the plan, the integrators and the monitor have the whole range with no knowledge of the split.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controllers.arrays import Array
from controllers.law.block import UNBOUNDED
from controllers.law.feedforward import Opposed
from controllers.law.spec import Law

__all__ = ["Pair", "off_and_full", "on_diagonals", "on_lines", "over_inputs", "pairs_of"]

Limits = Mapping[str, tuple[float, float]]


def off_and_full(limits: Limits, name: str) -> tuple[float, float] | None:
    """The limits of an input that pushes only one way, the one nearer zero first. Otherwise None."""
    low, high = limits.get(name, UNBOUNDED)
    if not math.isfinite(high - low) or low < 0 < high:
        return None
    return (low, high) if low >= 0 else (high, low)


@dataclass(frozen=True)
class Pair:
    """Two opposed inputs within a rig's limits. Each array has an entry for each, in units of its effect."""

    places: list[int]
    """Among the law's inputs."""
    off: Array
    full: Array
    """The same as `off` for an input that is never used."""
    worth: Array
    """w = worth · (effects - off)."""

    @classmethod
    def of(cls, law: Law, limits: Limits, opposed: Opposed) -> "Pair | None":
        """None unless both push only one way within these limits."""
        ends = []
        for name in opposed.inputs:
            if not (sent := off_and_full(limits, name)):
                return None
            ends.append(law.shaping[name].effect(sent) if name in law.shaping else np.array(sent))
        off, full = np.transpose(ends)
        worth = np.sign(full - off) * [1.0, -1 / opposed.ratio]
        full = np.where([name == opposed.unused for name in opposed.inputs], off, full)
        return cls([law.inputs.index(name) for name in opposed.inputs], off, full, worth)

    def line(self, through: Array, along: Array) -> Array:
        """The point of a line that has the same net push as the pair's effects, as rows over [effects; 1]."""
        slope = np.outer(along, self.worth) / (along @ self.worth)
        return np.column_stack([slope, through - slope @ through])

    @property
    def diagonal(self) -> Array:
        return self.line(np.array([self.off[0], self.full[1]]), (self.full - self.off) * [1, -1])

    def alone(self, side: int) -> Array:
        """The line on which only this one of the two is on."""
        return self.line(self.off, np.eye(2)[side])


def pairs_of(law: Law, limits: Limits) -> list[Pair]:
    found = (Pair.of(law, limits, each) for each in (law.feedforward and law.feedforward.split) or ())
    return [pair for pair in found if pair]


def over_inputs(count: int, pairs: Sequence[Pair], lines: Sequence[Array]) -> Array:
    """Each pair's line, and every other input as it is, as rows over [effects; 1]."""
    rows = np.eye(count, count + 1)
    for pair, line in zip(pairs, lines, strict=True):
        rows[np.ix_(pair.places, [*pair.places, count])] = line
    return rows


def on_lines(law: Law, pairs: Sequence[Pair], lines: Sequence[Array]) -> Law:
    """The law that asks the same net push of each pair, but keeps it on its line."""
    count, K = len(law.inputs), law.K.copy()
    for pair in pairs:
        # The lags now follow the line. The gains on them are for the way in which `law` moved the pair.
        usual = np.linalg.svd(law.K[np.ix_(pair.places, law.integrator_columns)])[0][:, 0]
        names, signals = [law.inputs[i] for i in pair.places], [lag.signal for lag in law.lags.lags]
        banks = ([c for c, x in zip(law.lag_columns, signals, strict=True) if x == name] for name in names)
        for columns in zip(*banks, strict=False):
            K[:, columns] = K[:, columns] @ pair.line(pair.off, usual)[:, :2]
    rows = over_inputs(count, pairs, lines)
    return dataclasses.replace(law, K=rows[:, :count] @ K, offset=rows @ [*law.offset, 1.0])


def on_diagonals(law: Law, limits: Limits) -> Law:
    """`law` as it runs inside a split. With nothing to split, it is `law`."""
    if not (pairs := pairs_of(law, limits)):
        return law
    lines, count = [pair.diagonal for pair in pairs], len(law.inputs)
    ways = np.delete(over_inputs(count, pairs, lines), [*(pair.places[1] for pair in pairs), count], axis=1)
    return dataclasses.replace(on_lines(law, pairs, lines), input_ways=ways)
