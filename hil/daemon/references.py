"""The references that were asked for, which outlive the controller that was running then."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass, field

from hil.errors import InputError
from hil.loop.program import Steps


@dataclass(frozen=True)
class References:
    """`steps` are timed from `start_s` on the plant's clock, and repeat every `repeat_s`."""

    steps: Steps = field(default_factory=dict)
    repeat_s: float | None = None
    start_s: float = 0.0

    def from_now(self, now_s: float, outputs: Collection[str]) -> Steps:
        """The same schedule for these outputs, timed from `now_s`."""
        elapsed_s = max(now_s - self.start_s, 0.0)
        phase_s = elapsed_s % self.repeat_s if self.repeat_s else elapsed_s
        shifted = {}
        for name in (name for name in self.steps if name in outputs):
            past = [(time_s, value) for time_s, value in self.steps[name] if time_s <= phase_s]
            ahead = [(time_s - phase_s, value) for time_s, value in self.steps[name] if time_s > phase_s]
            standing = past or (self.steps[name] if elapsed_s > phase_s else ())
            if self.repeat_s:
                again = [(time_s - phase_s + self.repeat_s, value) for time_s, value in past]
                ahead += [step for step in again if step[0] < self.repeat_s]
            steps = [*((0.0, value) for _, value in standing[-1:]), *ahead]
            shifted[name] = [next(same) for _, same in itertools.groupby(steps, lambda step: step[1])]
        return shifted

    def with_changes(self, changes: Steps, repeat_s: float | None, now_s: float) -> "References":
        """These outputs follow `changes` from now on, and the others go on as they were."""
        others = self.from_now(now_s, self.steps.keys() - changes.keys())
        if not any(map(_varies, others.values())):
            return References({**others, **changes}, repeat_s, now_s)
        if repeat_s != self.repeat_s and any(map(_varies, changes.values())):
            names = ", ".join(name for name in others if _varies(others[name]))
            raise InputError(f"all schedules share one period, and {names} has another. Set them together.")
        return References({**others, **changes}, self.repeat_s, now_s)


def _varies(steps: Collection[tuple[float, float]]) -> bool:
    return len({value for _, value in steps}) > 1 or min(steps, default=(0.0,))[0] > 0
