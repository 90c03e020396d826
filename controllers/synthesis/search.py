"""Finding the largest value at which something can be done."""

import math
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def largest(
    attempt: Callable[[float], T | None], low: float, high: float, precision: float
) -> tuple[float, T] | None:
    """The largest value in [low, high], to within the ratio `precision`, at which `attempt` has a result.

    Values have three significant digits, so that one which is reported can be typed in and will work.
    """
    failed, value = None, round_down(high)
    while (result := attempt(value)) is None:
        if value <= low:
            return None
        failed, value = value, round_down(max(value / 4, low))
    while failed is not None and failed > precision * value:
        middle = round_down(math.sqrt(value * failed))
        if middle <= value:
            break
        if (better := attempt(middle)) is None:
            failed = middle
        else:
            value, result = middle, better
    return value, result


def round_down(value: float, digits: int = 3) -> float:
    """A positive `value`, cut to this many significant digits."""
    step = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.floor(value / step + 1e-9) * step:.{digits}g}")
