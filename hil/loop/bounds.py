"""Noticing when a run goes beyond what its certificate covers."""

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from controllers.certificate.controller import Controller
from hil.loop.bench import Rows
from hil.loop.events import Event
from hil.rig import Rig


class BoundsWatch:
    """A sink that counts the driven ticks with a signal outside the region or an input on its limit."""

    def __init__(self, rig: Rig, controller: Controller) -> None:
        self._region = {} if controller.local else controller.region
        self._limits = {name: rig.limits[name] for name in rig.plant.inputs if name in rig.limits}
        self._outside: collections.Counter[str] = collections.Counter()
        self._clipped: collections.Counter[str] = collections.Counter()
        self._period_s = 1 / rig.plant.rate_hz

    def __call__(self, rows: Rows | None, events: Sequence[Event]) -> None:
        if rows is None:
            return
        driven = rows.columns["mode"] == 1
        for name, (low, high) in self._region.items():
            values = rows.columns[name]
            self._outside[name] += int(np.count_nonzero(driven & ((values < low) | (values > high))))
        for name, (low, high) in self._limits.items():
            values = rows.columns[f"{name}_cmd"]
            self._clipped[name] += int(np.count_nonzero(driven & ((values <= low) | (values >= high))))

    def findings(self) -> Iterator[str]:
        for what, counts in (("outside the certified region", self._outside), ("at a limit", self._clipped)):
            for name, count in (+counts).items():
                yield f"{name} was {what} for {count * self._period_s:.3g} s, where nothing is proved."
