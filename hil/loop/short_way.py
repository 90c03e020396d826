"""The whole turns that the tick adds to a free angle's reference, so that no jump goes the long way round.

What moves smoothly is followed as it is written, for any number of turns.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controllers.arrays import Array
from firmware_bridge.compiling import allocating, compiled
from hil.loop.free_angles import FreeAngle

# The first six fields describe the angle. The others are the tick's, from the last time that it looked.
WAY = np.dtype(
    [(name, np.float64) for name in ("signal", "anchor", "periodic", "everywhere", "low", "high")]
    + [(name, np.float64) for name in ("seen_s", "asked", "aim", "turns_rad", "aim_turns_rad")]
)
HALF_TURN_RAD = 1.01 * math.pi  # a step of about half a turn goes as it is written, whatever the noise


def pack_way(angle: FreeAngle | None, signal: int, first_reference: float) -> NDArray[Any]:
    """One record, for the angle that is the law's `signal`. With no `angle` it changes nothing."""
    if angle is None:
        return np.array([(-1, *[math.nan] * 10)], WAY)
    described = angle.anchor(first_reference), angle.periodic, angle.everywhere, angle.low, angle.high
    return np.array([(signal, *described, math.inf, 0, 0, 0, 0)], WAY)


@compiled
def short_way(
    way: Any, elapsed_s: float, asked: float, aim: float, lead_rad: float, present: float
) -> tuple[float, float]:
    """`asked` and `aim` with their turns. The first call sets out from `present`.

    The aim is the reference read ahead, so it meets each jump earlier. Without one it leads by `lead_rad`.
    """
    if elapsed_s <= way.seen_s:
        way.turns_rad = _turns(way, asked, 0.0, present)
        way.aim_turns_rad = _turns(way, aim - lead_rad, way.turns_rad, asked + way.turns_rad)
    else:
        way.turns_rad = _turns(way, asked, way.turns_rad, way.asked)
        way.aim_turns_rad = _turns(way, aim, way.aim_turns_rad, way.aim)
    if abs(aim - asked) < math.pi / 2:  # no jump lies between them
        way.aim_turns_rad = way.turns_rad
    way.seen_s, way.asked, way.aim = elapsed_s, asked + way.turns_rad, aim + way.aim_turns_rad
    return way.asked, way.aim


@allocating
def followed(ways: NDArray[Any], path: Array, present: float) -> Array:
    """What the tick makes of the references in `path`, if it meets them one after another."""
    result, turns_rad = np.empty_like(path), 0.0
    for k in range(len(path)):
        turns_rad = _turns(ways[0], path[k], turns_rad, present)
        result[k] = present = path[k] + turns_rad
    return result


@compiled
def _turns(way: Any, written: float, turns_rad: float, present: float) -> float:
    """What to add to `written`, where `turns_rad` were added to the reference before it."""
    if abs(written + turns_rad - present) <= HALF_TURN_RAD:
        return turns_rad
    nearest_rad = math.tau * np.rint((present - written) / math.tau)
    if not way.periodic:  # another turn is another place to this model, so it must be the one that it knows
        known = way.low <= written + nearest_rad <= way.high and not way.low <= written <= way.high
        return nearest_rad if known else 0.0
    if not way.everywhere:
        middle, reach = (way.low + way.high) / 2, (way.high - way.low) / 2
        middle += math.tau * np.rint((present - middle) / math.tau)
        inside_rad = math.tau * np.rint((middle - written) / math.tau)
        if max(abs(present - middle), abs(written + inside_rad - middle)) <= reach:
            return inside_rad  # the short way, unless that crosses what the region leaves out
    return nearest_rad
