"""Minimising a smooth cost that is defined only where the loop is stable."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from controllers.arrays import Array

# The search ends when this many steps together lower the cost by less than SMALL_GAIN.
PATIENCE, SMALL_GAIN = 6, 3e-3


class Evaluated(Protocol):
    @property
    def point(self) -> Array: ...
    @property
    def cost(self) -> float: ...
    @property
    def gradient(self) -> Array: ...


E = TypeVar("E", bound=Evaluated)


def descend(
    evaluate: Callable[[Array, E], E | None], start: E, curvature: Array, directions: Array, most_steps: int
) -> E:
    """The BFGS method from `start`, along the columns of `directions`. `curvature` guesses at the Hessian.

    `evaluate(point, here)` gives None for a point that cannot be reached safely from `here`. SciPy's line
    searches have no way to be told that.
    """
    reduced = directions.T @ curvature @ directions
    unit = np.sqrt(np.diag(reduced))
    inverse = (
        directions @ (np.linalg.inv(reduced / unit / unit[:, None]) / unit / unit[:, None]) @ directions.T
    )
    here, costs, reach = start, [start.cost], 0.5
    for _ in range(most_steps):
        direction = -inverse @ here.gradient
        size = float(np.sqrt(direction @ curvature @ direction))
        there = _along(evaluate, here, direction * min(1.0, reach / size)) if size > 0 else None
        if there is None:
            break
        step, change = there.point - here.point, there.gradient - here.gradient
        reach = 4 * float(np.sqrt(step @ curvature @ step))
        if (bend := step @ change) > 0:
            turn = np.eye(len(step)) - np.outer(step, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        here = there
        costs.append(here.cost)
        if len(costs) > PATIENCE and costs[-PATIENCE - 1] - here.cost < SMALL_GAIN:
            break
    return here


def _along(evaluate: Callable[[Array, E], E | None], here: E, step: Array) -> E | None:
    """A point in the direction of `step` that is lower, and where the slope has flattened if it can."""
    slope, short, long, length, best = step @ here.gradient, 0.0, np.inf, 1.0, None
    for attempt in range(12):
        there = evaluate(here.point + length * step, here)
        if there is None or not there.cost <= here.cost + 1e-4 * length * slope:
            long = length
        elif step @ there.gradient >= 0.9 * slope or attempt >= 3:
            return there
        else:
            short, best = length, there
        length = 3 * length if long == np.inf else short + 0.3 * (long - short)
    return best
