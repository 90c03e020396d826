"""Timing and tracking figures, kept in constant memory however long the loop runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controllers.arrays import Array

LEAST_US = 0.01
BINS_PER_DECADE = 200  # percentiles are good to about 1%
DECADES = 10


class TickTiming:
    """How many ticks ran, how many were missed, and how late they were."""

    def __init__(self) -> None:
        self.ticks = 0
        self.missed = 0
        self.max_us = 0.0
        self._counts = np.zeros(BINS_PER_DECADE * DECADES, np.int64)

    def add(self, lateness_us: Array, missed: Array) -> None:
        bins = (np.log10(np.fmax(lateness_us, LEAST_US) / LEAST_US) * BINS_PER_DECADE).astype(np.int64)
        self._counts += np.bincount(np.minimum(bins, len(self._counts) - 1), minlength=len(self._counts))
        self.ticks += len(lateness_us)
        self.missed += int(missed.sum())
        self.max_us = max(self.max_us, float(np.fmax.reduce(lateness_us, initial=0.0)))

    @property
    def missed_fraction(self) -> float:
        return self.missed / max(self.ticks + self.missed, 1)

    def percentile_us(self, percent: float) -> float:
        """A lateness that this share of ticks did not exceed."""
        index = np.searchsorted(np.cumsum(self._counts), percent / 100 * self.ticks)
        return min(float(LEAST_US * 10 ** ((index + 1) / BINS_PER_DECADE)), self.max_us)

    def count_below(self, lateness_us: float) -> int:
        return int(self._counts[: round(np.log10(lateness_us / LEAST_US) * BINS_PER_DECADE)].sum())

    def pack(self) -> dict[str, Any]:
        """All of it as JSON values, for `unpack` in another process."""
        return {"ticks": self.ticks, "missed": self.missed, "max_us": self.max_us, "counts": self._counts}

    @classmethod
    def unpack(cls, packed: Mapping[str, Any]) -> "TickTiming":
        timing = cls()
        timing.ticks, timing.missed, timing.max_us = packed["ticks"], packed["missed"], packed["max_us"]
        timing._counts[:] = packed["counts"]
        return timing

    def to_json(self) -> dict[str, Any]:
        percentiles = {
            f"p{name}_us": self.percentile_us(p) for name, p in (("50", 50), ("99", 99), ("999", 99.9))
        }
        return {"ticks": self.ticks, "missed": self.missed, **percentiles, "max_us": self.max_us}

    def summary(self) -> str:
        return (
            f"{self.ticks} ticks, {self.missed} missed; lateness p50 {self.percentile_us(50):.1f} µs, "
            f"p99 {self.percentile_us(99):.1f} µs, max {self.max_us:.1f} µs"
        )


class Tracking:
    """Each tracked output's error over the last `window_ticks` that were driven."""

    def __init__(self, window_ticks: int) -> None:
        self._window_ticks = window_ticks
        self._recent: dict[str, Array] = {}

    def add(self, errors: Mapping[str, Array], driven: NDArray[np.bool_]) -> None:
        if driven.any():
            self._recent = {
                name: np.append(self._recent.get(name, []), error[driven])[-self._window_ticks :]
                for name, error in errors.items()
            }

    @property
    def final(self) -> dict[str, float]:
        return {name: float(error[-1]) for name, error in self._recent.items()}

    @property
    def rms(self) -> dict[str, float]:
        return {name: float(np.sqrt(np.mean(error**2))) for name, error in self._recent.items()}
