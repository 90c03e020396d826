"""The split of a pair's net push between its two inputs. `controllers.law.split_range` explains it."""

from collections.abc import Sequence

import numpy as np

from controllers.law.block import Block, Wiring
from controllers.law.split_range import off_and_full, over_inputs, pairs_of
from controllers.law.statements import Statement, Value, dot, select, set_each


class Split:
    """Adds its numbers to `block`. They leave an input that is in no pair as it is."""

    def __init__(self, wiring: Wiring, block: Block) -> None:
        law, count = wiring.law, len(wiring.law.inputs)
        pairs = pairs_of(law, wiring.limits)
        alone = [np.array([pair.alone(side)[side] for side in (0, 1)]) for pair in pairs]
        idling = np.tile([0.0, -1.0, 0.0], (count, 1))
        for pair in pairs:
            ways = np.sign(pair.full - pair.off)
            for i, way, off in zip(pair.places, ways, pair.off, strict=True):
                ends = off_and_full(wiring.limits, law.inputs[i])
                assert ends
                # With no partner to take over, an input must be clipped, so that the integrators know.
                idling[i] = (way, way * off, ends[0]) if ways.all() else (0.0, -1.0 if way else 1.0, ends[0])
        diagonal = over_inputs(count, pairs, [pair.diagonal for pair in pairs])

        self._effect, self._given = wiring.effect, block.scratch("split_effect", count)
        remark = "each effect, if its partner were off"
        self._alone = block.parameter("split_alone", over_inputs(count, pairs, alone), remark)
        self._idling = block.parameter(
            "split_idling", idling, "a sign; the least of it that is on; u when off"
        )
        self._diagonal = block.parameter("split_diagonal", diagonal, "the effects as the law counts them")

    def share_out(self, wanted: Sequence[Value]) -> tuple[list[Statement], list[Value]]:
        """The statements that find what each input must do by itself, and the cells that then hold it."""
        alone = (dot(self._alone.row(i), [*wanted, 1.0]) for i in range(len(wanted)))
        return set_each(self._given, alone), list(self._given)

    def unless_idle(self, i: int, sent: Value) -> Value:
        """`sent`, or exactly off while the partner has the push."""
        way, least, off = self._idling.row(i)
        return select(way * self._given[i] < least, off, sent)

    def gather(self) -> list[Statement]:
        """Turns the effects that the plant feels into those that the law counts."""
        counted = (dot(self._diagonal.row(i), [*self._given, 1.0]) for i in range(len(self._given)))
        return [*set_each(self._given, self._effect), *set_each(self._effect, counted)]
