"""The plan's own clock, by which it makes up the ticks that the law has missed.

The plan only ever takes steps of one period, or a part of one. Each draws it towards its rest in one and the
same norm, so it is stable under any timing. A longer stride along a step would not be.
"""

from collections.abc import Callable, Sequence

import numpy as np

from controllers.law.block import Block
from controllers.law.statements import DT, If, Set, Statement, Value, clip, differs, select, set_each

MOST_STEPS = 50  # that one tick makes up. Through the rest of a longer gap the plan stands still


class CatchUp:
    """Gives `block` one more turn for each missed tick. Only its last turn adds to the command."""

    def __init__(self, block: Block, period: Value, inputs: int) -> None:
        self._uneven = block.scalar("plan_uneven", "flag", remark="this tick did not take one period")
        self.behind = block.scalar("plan_behind", "flag", remark="this turn is for a missed tick")
        self.late = block.again = block.scalar("plan_late", "flag", remark="the turn before was")
        self._owed = block.scalar("plan_owed", "state", remark="ticks by which the plan trails the clock")
        self.unsent = block.declare("plan_unsent", "state", np.zeros(inputs), "of each planned input")
        """What the plan's inputs have gained in this tick's earlier turns, while the rig's were held."""

        self._is_behind = Set(self.behind, select(self._owed > 0.5, 1.0, 0.0))
        owing = Set(self._owed, clip(self._owed + DT / period - 1, -1.0, MOST_STEPS))
        count = If(
            differs(DT, period), [Set(self._uneven, 1.0), owing, self._is_behind], [Set(self._uneven, 0.0)]
        )
        self.begin: list[Statement] = [If(~self.late, [count])]
        """For the head of each turn."""

    def shorten(self, deviation_by: Callable[[Value], list[Statement]]) -> list[Statement]:
        """After a step, takes back the part of it that is not yet due."""
        return [If(self._uneven & (self._owed < 0), [*deviation_by(self._owed), Set(self._owed, 0.0)])]

    def finish(
        self,
        input_steps: Sequence[Value],
        between: Sequence[Statement],
        after_a_gap: Sequence[Statement],
        last: Sequence[Statement],
    ) -> list[Statement]:
        """`between` ends the turn of a missed tick, and `last` that of the present one.

        By the time of `after_a_gap`, which comes before `last`, `input_steps` span the whole gap.
        """
        gained = [unsent + step for unsent, step in zip(self.unsent, input_steps, strict=True)]
        again = [
            *between,
            *set_each(self.unsent, gained),
            Set(self._owed, self._owed - 1),
            self._is_behind,
            Set(self.late, 1.0),
        ]
        caught_up = [
            *set_each(input_steps, gained),
            *set_each([*self.unsent, self.late], [0.0] * (len(gained) + 1)),
            *after_a_gap,
        ]
        return [If(self.behind, again, [If(self.late, caught_up), *last])]
