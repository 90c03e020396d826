"""Events of the log that show in its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Event = dict[str, Any]


def reference_events(
    columns: Mapping[str, NDArray[np.float64]],
    before: Mapping[str, NDArray[np.float64]] | None,
    outputs: Mapping[str, Any],
) -> list[Event]:
    events = []
    for name in outputs:
        values = columns[f"ref_{name}"]
        previous = values[0] if before is None else before[f"ref_{name}"][-1]
        for row in np.flatnonzero(np.diff(values, prepend=previous)):
            t_s, value = float(columns["t"][row]), float(values[row])
            message = f"{name} = {value:g}"
            events.append({"t": t_s, "kind": "reference", "message": message, "output": name, "value": value})
    return events
