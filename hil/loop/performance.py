"""How well an output followed its reference: settling time, overshoot and tracking error."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controllers.arrays import Array
from controllers.printing import duration, number

BAND = 0.05  # of the largest step: an output that stays this near its reference has settled
LARGE = 0.25  # of the largest step: after a smaller one, noise and stiction would pass for overshoot
HOLD_ROWS = 5  # a reference that stands still for so many rows is being held
STAY = 0.1  # of a hold: an output that enters the band later than this before its end may only be passing


@dataclass(frozen=True)
class StepResponse:
    """The response to one change of the reference.

    Attributes:
        time_s: When the reference arrived at its new value.
        size: How far it had moved.
        settling_s: From then until the output stayed near it. Infinite if it had not when the hold ended.
        overshoot: As a share of `size`.
        held_s: How long the reference stayed.
    """

    time_s: float
    size: float
    settling_s: float
    overshoot: float
    held_s: float


@dataclass(frozen=True)
class TrackingMeasures:
    """How well one output followed its reference.

    Attributes:
        settling_s: The longest time that it took to stay within 5% of the largest step. It is infinite if
            it never did after some step, and None if the reference was never held.
        overshoot: The largest, as a share of its step, among steps of at least a quarter of the largest.
        rms_error: The root mean square of the error, over the whole run.
        max_error: The largest size of the error.
        integrated_error: The integral of its size over time.
        steps: Each step's own figures. The start counts as a step, and so does a ramp that ends in a hold.
    """

    settling_s: float | None
    overshoot: float | None
    rms_error: float
    max_error: float
    integrated_error: float
    steps: tuple[StepResponse, ...]

    def summary(self) -> str:
        error = f"error {number(self.rms_error)} RMS, {number(self.max_error)} at most"
        if self.settling_s is None or self.overshoot is None:
            return error
        settling = f"settled in {duration(self.settling_s)}"
        if self.settling_s == math.inf:
            late = next(step for step in self.steps if step.settling_s == math.inf)
            settling = f"had not settled {duration(late.held_s)} after the step at {duration(late.time_s)}"
        worst = f" (the worst of {len(self.steps)} steps)" if len(self.steps) > 1 else ""
        return f"{settling}, overshoot {100 * self.overshoot:.0f}%{worst}; {error}"

    def to_json(self) -> dict[str, Any]:
        settled = None if self.settling_s is None else self.settling_s < math.inf
        return vars(self) | {"settled": settled, "steps": [vars(step) for step in self.steps]}


def measure_tracking(
    t: ArrayLike,
    y: ArrayLike,
    reference: ArrayLike,
    *,
    resolution: float = 0.0,
    interruptions_s: Sequence[float] = (),
    starts_s: Sequence[float] = (),
) -> TrackingMeasures:
    """The measures of the output `y` against `reference`, at the rising times `t` of at least one row.

    A step no larger than `resolution` is not counted, as when the rig starts at its reference. A hold ends
    early at each of `interruptions_s`, such as another output's step or a load. At each of `starts_s` the
    loop started afresh, after a time in which it was not driving.
    """
    t, y = np.asarray(t, dtype=float), np.asarray(y, dtype=float)
    reference = np.broadcast_to(np.asarray(reference, dtype=float), t.shape)
    error = y - reference
    fresh = np.union1d(0, np.searchsorted(t, starts_s)).astype(int)
    fresh = fresh[fresh < len(t)]
    stretches = []
    for first, stop in itertools.pairwise([*fresh, len(t)]):
        starts, ends = (first + rows for rows in holds(reference[first:stop]))
        stretches.append((starts, ends, np.diff(reference[starts], prepend=y[first])))
    starts, ends, sizes = map(np.concatenate, zip(*stretches, strict=True))
    driven_s = np.diff(t)
    driven_s[fresh[1:] - 1] = 0.0
    largest = float(np.abs(sizes).max(initial=0.0))
    cuts = np.searchsorted(t, np.sort(interruptions_s))
    steps = []
    for start, end, size in zip(starts, ends, sizes, strict=True):
        end = min([end, *cuts[cuts >= start + HOLD_ROWS][:1]])
        if abs(size) > resolution:
            steps.append(_response(t[start:end], error[start:end], float(size), BAND * largest))
    # The run's end may cut the last step short, which says nothing against the controller.
    if len(steps) > 1 and steps[-1].settling_s == math.inf:
        needed_s = max(step.settling_s for step in steps[:-1]) / (1 - STAY)
        steps = steps[:-1] if ends[-1] == len(t) and steps[-1].held_s < 1.5 * needed_s else steps
    return TrackingMeasures(
        settling_s=max((step.settling_s for step in steps), default=None),
        overshoot=max((step.overshoot for step in steps if abs(step.size) >= LARGE * largest), default=None),
        rms_error=float(np.sqrt(np.mean(error**2))),
        max_error=float(np.abs(error).max()),
        integrated_error=float(np.abs(error[:-1]) @ driven_s),
        steps=tuple(steps),
    )


def holds(reference: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first row of each stretch in which the reference stands still, and the row after its last."""
    edges = np.concatenate([[0], np.flatnonzero(np.diff(reference)) + 1, [len(reference)]])
    held = np.diff(edges) >= HOLD_ROWS
    return edges[:-1][held], edges[1:][held]


def _response(t: Array, error: Array, size: float, band: float) -> StepResponse:
    held_s = float(t[-1] - t[0])
    outside = np.flatnonzero(~(np.abs(error) <= band))
    settling_s = float(np.append(t, math.inf)[outside[-1] + 1] - t[0]) if len(outside) else 0.0
    overshoot = max(float(np.max(error / size)), 0.0)
    settled = settling_s <= (1 - STAY) * held_s
    return StepResponse(float(t[0]), size, settling_s if settled else math.inf, overshoot, held_s)
