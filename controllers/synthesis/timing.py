"""Searching for gains, and a velocity filter, that still work once the loop is sampled."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from controllers.certificate.controller import Controller
from controllers.certificate.sampled import SampledLoop
from controllers.synthesis.operating_point import with_offset
from controllers.synthesis.problem import Problem
from controllers.synthesis.program import certified_gains
from controllers.synthesis.search import round_down

# Enough: the sampled loop keeps this much of β with a tick, and a fifth of the dead time, to spare.
ENOUGH_OF_BETA = 0.5
# The step in an input that one encoder count causes, as a fraction of half its range: aimed at, and borne.
QUIET_CHATTER, MOST_CHATTER = 0.1, 0.5
# Multiples of β, and shares of the lag to design against. More decay leaves more for the lag to eat.
ALTERNATIVES = ((1.0, 0.5), (1.0, 1.0), (1.0, 0.25), (1.5, 0.5), (1.5, 1.0), (2.5, 0.5))


@dataclass(frozen=True)
class Trial:
    """Certified gains, and the fraction of the requested β that their sampled loop keeps."""

    controller: Controller
    kept: float
    kept_when_late: float

    @property
    def good(self) -> bool:
        decays = min(self.kept, self.kept_when_late) >= ENOUGH_OF_BETA
        return decays and chatter(self.controller) <= MOST_CHATTER

    @property
    def merit(self) -> tuple[bool, bool, float]:
        """Higher is better: good, then stable even when late, then by what is kept."""
        worst = min(self.kept, self.kept_when_late)
        return self.good, worst > 0, min(worst if worst > 0 else self.kept, ENOUGH_OF_BETA)


def first_trial(problem: Problem, beta: float) -> Trial | None:
    """The least gains at `beta`, with their filter. None if the program has no answer."""
    controller = certified_gains(problem, beta)
    return None if controller is None else _with_filter(with_offset(controller, problem.rest), beta)


def best_trial(problem: Problem, beta: float) -> Trial | None:
    """As `first_trial`, but if sampling harms those gains, the first that it does not, or else the best."""
    best = first_trial(problem, beta)
    if best is None or best.good:
        return best
    lag = lag_s(best.controller)
    for faster, share in ALTERNATIVES:
        controller = certified_gains(problem, faster * beta, share * lag)
        if controller is not None:
            other = _with_filter(with_offset(controller, problem.rest), beta)
            best = max(best, other, key=lambda trial: trial.merit)
        if best.good:
            break
    return best


def lag_s(controller: Controller) -> float:
    """From a change in the state to the input's answer: dead time, hold and filter."""
    corner_hz = controller.velocity_filter_hz if controller.plant.unmeasured else None
    filter_s = 1 / (2 * math.pi * corner_hz) if corner_hz else 0.0
    return controller.plant.dead_time_s + 1 / controller.system.rate_hz + filter_s


def chatter(controller: Controller) -> float:
    """The largest step that one count on each encoder gives a limited input, over half that input's range."""
    plant, system = controller.plant, controller.system
    if not (plant.unmeasured and controller.velocity_filter_hz):
        return 0.0
    period_s = 1 / system.rate_hz
    smoothing_s = 1 / (2 * math.pi * controller.velocity_filter_hz) + period_s
    counts = [
        plant.resolution.get(system.derivative_of[name], 0.0) if name in plant.unmeasured else 0.0
        for name in system.states
    ]
    # A dynamic law integrates the spike in the velocity, whose area is the count.
    steps = np.abs(controller.K[:, : len(counts)]) @ counts / (1.0 if controller.dynamic else smoothing_s)
    limits = np.array([system.limits.get(name, (-math.inf, math.inf)) for name in system.inputs])
    return float(np.max(2 * steps / (limits[:, 1] - limits[:, 0])))


def _with_filter(controller: Controller, beta: float) -> Trial:
    """With the lowest corner that is good enough, since a higher one lets more noise through."""
    loop, best = SampledLoop.of(controller), None
    rate_hz, dead_time_s = controller.system.rate_hz, controller.plant.dead_time_s
    for corner_hz in _corners(loop):
        filtered = dataclasses.replace(controller, velocity_filter_hz=corner_hz)
        loop = dataclasses.replace(loop, controller=filtered)
        late_s = 1.2 * dead_time_s + 1 / rate_hz
        trial = Trial(filtered, loop.beta(rate_hz, dead_time_s) / beta, loop.beta(rate_hz, late_s) / beta)
        best = trial if best is None or trial.merit > best.merit else best
        if best.good:
            break
    assert best is not None
    return best


def _corners(loop: SampledLoop) -> list[float | None]:
    controller, system = loop.controller, loop.controller.system
    if system.velocity_filter_hz or not system.derivative_of:
        return [system.velocity_filter_hz]
    loop_hz = max(loop.fastest_mode(), controller.beta / 2) / (2 * math.pi)
    highest_hz = system.rate_hz / 2
    corner_hz = min(10 * loop_hz, highest_hz / 2)
    while corner_hz > 3 * loop_hz:
        if chatter(dataclasses.replace(controller, velocity_filter_hz=corner_hz)) <= QUIET_CHATTER:
            break
        corner_hz /= 1.2
    count = min(math.ceil(math.log(highest_hz / corner_hz, 1.5)), 7) + 1
    corners = np.geomspace(corner_hz, highest_hz, count) if controller.plant.unmeasured else [corner_hz]
    return [round_down(corner, digits=2) for corner in corners]
