"""The last seconds of the loop, kept for `hil watch`."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from hil.loop.bench import Rows
from hil.loop.events import Event

KEPT_S = 60.0
KEPT_ROWS = 200_000
KEPT_EVENTS = 8


class RecentRows:
    """A sink. Any thread may read it."""

    def __init__(self) -> None:
        self._pieces: collections.deque[dict[str, Any]] = collections.deque()
        self._rows = 0
        self.events: collections.deque[Event] = collections.deque(maxlen=KEPT_EVENTS)

    def __call__(self, rows: Rows | None, events: Sequence[Event]) -> None:
        self.events.extend({key: event[key] for key in ("t", "kind", "message")} for event in events)
        if rows is None:
            return
        self._pieces.append(rows.columns)
        self._rows += len(rows)
        while self._rows > KEPT_ROWS or self._pieces[0]["t"][-1] < rows.columns["t"][-1] - KEPT_S:
            self._rows -= len(self._pieces.popleft()["t"])

    def envelopes(self, names: Sequence[str], span_s: float, buckets: int) -> dict[str, Any]:
        """Each column's [least, greatest] in equal steps of time up to now, so that no peak is lost."""
        pieces = list(self._pieces)
        if not pieces:
            return {}
        start_s = pieces[-1]["t"][-1] - span_s
        pieces = [piece for piece in pieces if piece["t"][-1] >= start_s]
        t = np.concatenate([piece["t"] for piece in pieces])
        shown = t >= start_s
        bucket = np.minimum(((t[shown] - start_s) / span_s * buckets).astype(int), buckets - 1)
        filled, firsts = np.unique(bucket, return_index=True)
        envelopes = {}
        for name in names:
            parts = [piece[name] if name in piece else np.full(len(piece["t"]), np.nan) for piece in pieces]
            values, envelope = np.concatenate(parts)[shown], np.full((buckets, 2), np.nan)
            envelope[filled, 0] = np.fmin.reduceat(values, firsts)
            envelope[filled, 1] = np.fmax.reduceat(values, firsts)
            envelopes[name] = envelope
        return envelopes
