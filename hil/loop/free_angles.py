"""Angles that wrap and have no limits, whose references are reached the short way round.

Only the reference is moved, by whole turns. The law goes on seeing an angle that never jumps, so its gain on
the angle, its integrator and its plan need to know nothing of this.
"""

import math
from dataclasses import dataclass

import numpy as np

from controllers.arrays import Array
from controllers.certificate.claim import Claim
from hil.rig import Rig

NEGLIGIBLE = 0.1  # of the inputs' usual effect: what a whole turn may add to the model and still be no spring
PROBES = 16  # points at which a term is compared with itself a turn later


@dataclass(frozen=True)
class FreeAngle:
    """What a controller knows of a tracked angle."""

    periodic: bool
    """Whether its model is the same a turn later, so that what it claims of one turn holds for each."""
    low: float
    high: float
    """Its region, or else the range of its data."""
    everywhere: bool
    """Whether no part of the circle is outside the claim."""

    def folded(self, angle: float) -> float:
        """The same direction, in the turn that the controller was designed for."""
        if self.low <= angle <= self.high:
            return angle
        nearest = angle - math.tau * round((angle - (self.low + self.high) / 2) / math.tau)
        return nearest if self.periodic or self.low <= nearest <= self.high else angle

    def anchor(self, first_reference: float) -> float:
        """The value near which the first reading is taken to lie. NaN leaves that to the rig file."""
        if self.everywhere:
            return self.folded(first_reference)
        if self.high - self.low >= math.tau:
            return math.nan
        # A rig that starts inside the region must stay there, so the half turn on each side has to hold it.
        return min(max(self.folded(first_reference), self.high - math.pi), self.low + math.pi)


def free_angles(rig: Rig, controller: Claim) -> dict[str, FreeAngle]:
    """The tracked outputs that are such angles."""
    angles = {}
    for name in controller.track:
        if name in rig.plant.angles and rig.limits_of(name) == (-math.inf, math.inf):
            region = controller.region.get(name, (-math.inf, math.inf))
            bounded = 0 < region[1] - region[0] < math.inf
            low, high = region if bounded else controller.plant.covered.get(name, (-math.pi, math.pi))
            periodic = _terms_repeat(controller, name) and not _has_spring(controller, name)
            shaped = any(name in term.names for term in controller.law_spec().nonlinear_terms)
            everywhere = periodic and (not shaped or region[1] - region[0] >= math.tau)
            angles[name] = FreeAngle(periodic, low, high, everywhere)
    return angles


def region_to_keep(rig: Rig, controller: Claim) -> dict[str, tuple[float, float]]:
    """The region, less the angles of which every turn is as good as the first. A local claim has none."""
    free = {name for name, angle in free_angles(rig, controller).items() if angle.everywhere}
    return {} if controller.local else {x: ends for x, ends in controller.region.items() if x not in free}


def _terms_repeat(controller: Claim, angle: str) -> bool:
    """Whether the dictionary and the other tracked outputs are the same a turn later."""
    law, random = controller.law_spec(), np.random.default_rng(0)
    here = {name: random.uniform(0.1, 3.0, PROBES) for name in (*law.variables, *law.outputs)}
    later = here | {angle: here[angle] + math.tau}
    terms = [law.parse(text) for text in (*law.dictionary, *law.track) if text != angle]
    return all(np.allclose(term.evaluate(here), term.evaluate(later), equal_nan=True) for term in terms)


def _has_spring(controller: Claim, angle: str) -> bool:
    """Whether the data show a force that grows with the angle itself, as a twisted cable's does."""
    plant = controller.plant
    sources = {lag.name: lag.signal for lag in plant.lags.lags}

    def held(signal: str) -> Array:
        """The regressors' change once `signal` has risen by one and its lags have followed."""
        return np.array([sources.get(name, name) == signal for name in controller.regressors], dtype=float)

    stiffness = np.abs(plant.theta @ held(angle))
    doubt = np.sqrt(np.abs(np.diag(plant.S))) * np.linalg.norm(plant.F @ held(angle))
    drive = sum(np.abs(plant.theta @ held(name)) * plant.spread.get(name, 0.0) for name in controller.inputs)
    return bool((stiffness > doubt + NEGLIGIBLE * drive / math.tau + 1e-12).any())
