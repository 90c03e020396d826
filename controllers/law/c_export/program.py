"""The law as C sees it: which signal sits where, the block of gains, and the structure's fingerprint."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from controllers.law.c_export.text import Precision, rounded
from controllers.law.spec import Law

__all__ = ["Program"]

_UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Program:
    """A law together with the rig's limits, at one precision."""

    law: Law
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    measured: tuple[str, ...] | None = None
    """The signals that C is given, in order. None: every state, then every output."""
    safe_input: tuple[float, ...] | None = None
    """None: as near zero as the limits allow."""
    angles: tuple[str, ...] = ()
    precision: Precision = "float"

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.law.states, *self.law.outputs) if self.measured is None else self.measured

    @property
    def estimated(self) -> tuple[str, ...]:
        """The states that come from the velocity filter, each after the one that it is derived from."""
        missing = [state for state in self.law.states if state not in self.signals]

        def order(state: str) -> int:
            return 1 + order(self.law.derivative_of[state]) if state in missing else 0

        return tuple(sorted(missing, key=order))

    @property
    def integrators(self) -> range:
        """Where they sit in Z."""
        end = len(self.law.terms) - len(self.law.dictionary)
        return range(end - len(self.law.track), end)

    @property
    def safe(self) -> tuple[float, ...]:
        if self.safe_input is not None:
            return self.safe_input
        return tuple(float(np.clip(0.0, *self.bounds(name))) for name in self.law.inputs)

    def bounds(self, name: str) -> tuple[float, float]:
        return self.limits.get(name, _UNBOUNDED)

    @property
    def rounded_law(self) -> Law:
        """The law with its gains as C holds them."""
        as_held = np.vectorize(lambda value: rounded(value, self.precision), otypes=[float])
        return replace(self.law, K=as_held(self.law.K), offset=as_held(self.law.offset))

    @property
    def gains(self) -> dict[str, NDArray[np.float64]]:
        """The members of `hil_law_gains`, in order. They can change while the structure stays."""
        law = self.rounded_law
        members = {"K": law.K, "offset": law.offset}
        if law.track:
            members["reference"] = np.array(list(law.track.values()), dtype=float)
            members["transfer"] = np.linalg.pinv(law.K[:, self.integrators]).astype(float)
        if self.estimated:
            assert law.velocity_filter_hz is not None
            members["filter_tau_s"] = np.array(1 / (2 * math.pi * law.velocity_filter_hz))
        return members

    @property
    def gain_block(self) -> tuple[float, ...]:
        """`gains` as they lie in memory."""
        return tuple(
            rounded(value, self.precision) for member in self.gains.values() for value in member.ravel()
        )

    @property
    def structure_hash(self) -> int:
        """Nonzero, 32 bits, and equal for programs that differ in `gains` alone."""
        law = self.law

        def tree(text: str) -> object:
            return law.parse(text).fold(lambda value: [value], lambda name: [name], lambda *parts: [*parts])

        structure = {
            "layout": list(self.gains),
            "names": [law.states, law.inputs, self.signals],
            "dynamic": law.dynamic,
            "dictionary": [tree(term) for term in law.dictionary],
            "track": [tree(output) for output in law.track],
            "estimated": [(state, law.derivative_of[state]) for state in self.estimated],
            "limits": [[*map(float, self.bounds(name))] for name in (*law.states, *law.inputs, *law.outputs)],
            "angles": sorted(self.angles),
            "safe": [*map(float, self.safe)],
        }
        return zlib.crc32(json.dumps(structure).encode()) or 1
