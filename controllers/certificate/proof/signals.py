"""A linear system with error channels, built up by arithmetic on its signals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers.arrays import Array


class LoopSignal:
    """A vector of signals, each a linear function of the system's states and errors.

    `rows[0]` holds the coefficients. `rows[1]` is the same calculation on absolute values, which bounds the
    rounding in `rows[0]`. Columns that do not exist yet are zero.
    """

    __array_ufunc__ = None  # so that `matrix @ signal` comes here

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    @classmethod
    def zeros(cls, count: int) -> "LoopSignal":
        return cls(np.zeros((2, count, 0)))

    @classmethod
    def stack(cls, signals: Sequence["LoopSignal"]) -> "LoopSignal":
        width = max((each.rows.shape[2] for each in signals), default=0)
        return cls(np.concatenate([np.zeros((2, 0, width)), *(each.widened(width) for each in signals)], 1))

    def widened(self, width: int) -> Array:
        """`rows`, with this many columns."""
        if width == self.rows.shape[2]:
            return self.rows
        rows = np.zeros((2, len(self), width))
        rows[..., : self.rows.shape[2]] = self.rows
        return rows

    def __len__(self) -> int:
        return self.rows.shape[1]

    def __getitem__(self, index: Any) -> "LoopSignal":
        return LoopSignal(self.rows[:, [index] if isinstance(index, int) else index])

    def __add__(self, other: "LoopSignal") -> "LoopSignal":
        width = max(self.rows.shape[2], other.rows.shape[2])
        return LoopSignal(self.widened(width) + other.widened(width))

    def __sub__(self, other: "LoopSignal") -> "LoopSignal":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "LoopSignal":
        return LoopSignal(self.rows * np.array([factor, abs(factor)])[:, None, None])

    def __rmatmul__(self, matrix: Array) -> "LoopSignal":
        return LoopSignal(np.array([matrix, np.abs(matrix)]) @ self.rows)


@dataclass(frozen=True)
class Channel:
    """An error, which fills `columns`, whose energy up to any time is at most that of `bound`."""

    columns: slice
    bound: LoopSignal


class Interconnection:
    """dξ/dt = `rates` [ξ; errors], in which each error is a `Channel`. States come before errors."""

    def __init__(self, states: int) -> None:
        self.width = 0
        self.state = self._columns(states)
        self.rates = LoopSignal.zeros(states)
        self.channels: dict[str, Channel] = {}
        self._open: dict[str, slice] = {}

    def error(self, name: str, count: int = 1, bound: LoopSignal | None = None) -> LoopSignal:
        """A new error. Give its `bound` here or, if that depends on the error itself, to `close`."""
        if name in self.channels or name in self._open:
            raise ValueError(f"two errors are called {name!r}")
        self._open[name] = slice(self.width, self.width + count)
        if bound is not None:
            self.close(name, bound)
        return self._columns(count)

    def close(self, name: str, bound: LoopSignal) -> None:
        self.channels[name] = Channel(self._open.pop(name), bound)

    def _columns(self, count: int) -> LoopSignal:
        self.width += count
        return LoopSignal(np.tile(np.eye(count, self.width, self.width - count), (2, 1, 1)))
