"""Events of the log that show in its rows."""

import numpy as np

from controllers.arrays import Array
from hil.loop.bench import Rows
from hil.loop.events import Event


class RowEvents:
    """Given each piece of the log in turn, it tells where a program begins and where a reference steps."""

    def __init__(self) -> None:
        self._program = 0
        self._last: dict[str, Array] = {}

    def __call__(self, rows: Rows) -> list[Event]:
        events = []
        if rows.program.number != self._program:
            self._program, self._last = rows.program.number, {}
            events.append({"t": float(rows.columns["t"][0]), **rows.program.event})
        names = {output: f"ref_{output}" for output in rows.errors}
        joined = {
            name: np.concatenate([self._last.get(name, []), rows.columns[name]])
            for name in ("t", "mode", *names.values())
        }
        self._last = {name: values[-2:] for name, values in joined.items()}
        for output, name in names.items():
            # A moving reference changes at every tick. Only its arrival at a value that it keeps is told.
            changed = np.diff(joined[name]) != 0
            for row in 1 + np.flatnonzero(changed[:-1] & ~changed[1:] & (joined["mode"][2:] == 1)):
                t_s, value = float(joined["t"][row]), float(joined[name][row])
                details = {"message": f"{output} = {value:g}", "output": output, "value": value}
                events.append({"t": t_s, "kind": "reference", **details})
        return events
