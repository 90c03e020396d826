"""A true plant under the law of a controller file, by the recipe of docs/controller-file.md.

It imports nothing from the library. Every function takes one column for each run.
"""

import contextlib
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

# Beyond this many ticks of delay, poles are counted by the argument principle instead of being found.
MOST_TICKS = 50


@functools.cache
def formula(text):
    code = compile(text, "term", "eval")
    return lambda scope: eval(code, {"sin": np.sin, "tanh": np.tanh}, scope)  # noqa: S307


@dataclass
class TruePlant:
    """ẋ = A x + B u + N terms(x, u) and y = outputs [x; u]. The last `hidden` states are not measured."""

    A: np.ndarray
    B: np.ndarray
    N: np.ndarray | None = None
    terms: tuple = ()
    outputs: np.ndarray | None = None
    hidden: int = 0
    dead_time_s: float = 0.0

    def __post_init__(self):
        size, inputs = self.B.shape
        self.N = np.zeros((size, 0)) if self.N is None else self.N
        self.outputs = np.zeros((0, size + inputs)) if self.outputs is None else self.outputs
        self.states = tuple(f"x{i}" for i in range(size - self.hidden))
        self.inputs = tuple(f"u{i}" for i in range(inputs))
        self.output_names = tuple(f"y{i}" for i in range(len(self.outputs)))

    def nonlinear(self, x, u):
        scope = dict(zip(self.states, x, strict=False)) | dict(zip(self.inputs, u, strict=True))
        return np.array([formula(text)(scope) for text in self.terms]).reshape(-1, x.shape[1])

    def rates(self, x, u):
        return self.A @ x + self.B @ u + self.N @ self.nonlinear(x, u)

    def measure(self, x, u):
        return self.outputs @ np.vstack([x, u])

    def slopes(self, x, u):
        """Of the terms, by the measured states and the inputs, at one point."""
        point, n = np.concatenate([x[: len(self.states)], u]), len(self.states)
        nudged = point[:, None] + 1e-30j * np.eye(len(point))
        return self.nonlinear(nudged[:n], nudged[n:]).imag / 1e-30

    def held(self, duration_s, slopes=None):
        """x after `duration_s`, by x and by a constant added to ẋ, and B. `slopes` linearise it."""
        A, B, size = self.A, self.B, len(self.A)
        if slopes is not None:
            by_state, by_input = np.split(self.N @ slopes, [len(self.states)], axis=1)
            A, B = A + np.pad(by_state, ((0, 0), (0, self.hidden))), B + by_input
        step = expm(np.block([[A, np.eye(size)], [np.zeros((size, 2 * size))]]) * duration_s)
        return step[:size, :size], step[:size, size:], B


class Recipe:
    """The law of a controller file. Its memory is one array, so that a tick can be applied to a matrix."""

    def __init__(self, document, plant, slopes=None):
        """With `slopes`, it is the law's linearisation."""
        self.plant, self.slopes, self.dynamic = plant, slopes, document["law"] == "dynamic"
        self.K, self.offset = (
            np.array(document["K"]),
            np.array(document["offset"])[:, None] * (slopes is None),
        )
        self.track = {name: value * (slopes is None) for name, value in document["track"]}
        self.estimated = {
            name: document["rig"]["derivative_of"][name] for name in document["plant"]["unmeasured"]
        }
        self.tau_s = 1 / (2 * math.pi * (document["velocity_filter_hz"] or 1.0))
        bank = document["plant"]["lags"]
        self.lags = [(pole, signal) for pole in bank["poles_rad_s"] for signal in bank["signals"]]
        self.poles = np.array([pole for pole, _ in self.lags]).reshape(-1, 1)
        sizes = [len(plant.states), len(plant.inputs), len(self.track), len(self.lags), len(self.lags)]
        self.edges, self.size = np.cumsum(sizes)[:-1], sum(sizes)

    def terms(self, x, u):
        return self.plant.nonlinear(x, u) if self.slopes is None else self.slopes @ np.vstack([x, u])

    def output(self, seen, held, integrals, lags):
        Z = np.vstack([seen, held[: len(held) * self.dynamic], integrals, lags, self.terms(seen, held)])
        return self.K @ Z + self.offset

    def errors(self, named):
        return np.array([named[name] - value for name, value in self.track.items()]).reshape(
            -1, named["x0"].size
        )

    def lagged(self, named):
        return np.array([named[signal] for _, signal in self.lags]).reshape(-1, named["x0"].size)

    def named(self, x, u, y):
        names = (*self.plant.states, *self.plant.inputs, *self.plant.output_names)
        return dict(zip(names, [*x[: len(self.plant.states)], *u, *y], strict=True))

    def tick(self, memory, x, y, dt_s, settled=False):
        """The command and the next memory. A `settled` tick takes the estimates in `memory` as they are."""
        before, held, integrals, lags, sources = np.split(memory, self.edges)
        seen, index = x[: len(before)].copy(), self.plant.states.index
        if not settled:
            lags = lags + (1 - np.exp(-self.poles * dt_s)) * (sources - lags)
            for v, p in ((index(v), index(p)) for v, p in self.estimated.items()):
                seen[v] = (self.tau_s * before[v] + seen[p] - before[p]) / (self.tau_s + dt_s)
        command = self.output(seen, held, integrals, lags)
        command = held + dt_s * command if self.dynamic else command
        named = self.named(seen, command, y) | dict(
            zip(self.plant.terms, self.terms(seen, held), strict=True)
        )
        return command, np.vstack(
            [seen, command, integrals + dt_s * self.errors(named), lags, self.lagged(named)]
        )


class LinearLoop:
    """The sampled loop with its nonlinear terms frozen at `slopes`. The state is [x; last input; memory]."""

    def __init__(self, document, plant, slopes, period_s, dead_time_s):
        law, (size, m) = Recipe(document, plant, slopes), plant.B.shape
        self.period_s, self.ticks = period_s, math.floor(dead_time_s / period_s + 1e-9)
        x, last, memory, new = np.split(
            np.eye(size + 2 * m + law.size), [size, size + m, size + m + law.size]
        )
        command, memory = law.tick(memory, x, plant.measure(x, last), period_s)
        self.watched = law.errors(law.named(x, last, plant.measure(x, last)))[:, :-m]
        late_s = max(dead_time_s - self.ticks * period_s, 0.0)
        for u, duration_s in ((last, late_s), (new, period_s - late_s)):
            step, push, B = plant.held(duration_s, slopes)
            x = step @ x + push @ B @ u
        self.A, self.B = np.hsplit(np.vstack([x, new, memory]), [-m])
        self.C = command[:, :-m]

    def closed(self):
        (size, m), ticks = self.B.shape, self.ticks
        if not ticks:
            return self.A + self.B @ self.C
        matrix = np.eye(size + m * ticks, k=-m)
        matrix[: size + m] = 0
        matrix[:size, :size], matrix[:size, -m:], matrix[size : size + m, :size] = self.A, self.B, self.C
        return matrix

    def decays(self, beta=0.0):
        """Whether every pole is inside the circle of radius exp(-βh/2)."""
        radius = math.exp(-beta * self.period_s / 2)
        if self.ticks * self.B.shape[1] <= MOST_TICKS:
            return bool(np.abs(np.linalg.eigvals(self.closed())).max() < radius)

        def characteristic(angles):
            z = radius * np.exp(1j * angles)[:, None, None]
            return np.linalg.det(z * np.eye(len(self.A)) - self.A - self.B @ self.C / z**self.ticks)

        resonances = np.abs(np.angle(np.linalg.eigvals(self.A)))
        slowest = np.geomspace(1e-3, 60, 240) / self.ticks
        angles = np.unique(
            np.concatenate([np.linspace(0, math.pi, 60), slowest, resonances]).clip(max=math.pi)
        )
        values = characteristic(angles)
        for _ in range(30):
            turns = np.angle(values[1:] / values[:-1])
            if not (coarse := np.flatnonzero(np.abs(turns) > 0.6)).size:
                break
            middles = (angles[coarse] + angles[coarse + 1]) / 2
            angles, values = (
                np.insert(angles, coarse + 1, middles),
                np.insert(values, coarse + 1, characteristic(middles)),
            )
        return round(turns.sum() / math.pi) == len(self.A)


def drive(plant, period_s, x, first, steps, tick):
    """The nonlinear sampled plant under `tick(step, x, y)`, with the command `first` already acting.

    Returns the states, the commands and the measured outputs, by step.
    """
    ticks = math.floor(plant.dead_time_s / period_s + 1e-9)
    late_s = max(plant.dead_time_s - ticks * period_s, 0.0)
    stages = [(age, *plant.held(span_s)) for age, span_s in ((1, late_s), (0, period_s - late_s)) if span_s]
    sent, history = [first] * (ticks + 1), []
    for step in range(steps):
        y = plant.measure(x, sent[-1 - ticks])
        sent.append(tick(step, x, y))
        history.append((x, sent[-1], y))
        for age, flow, push, B in stages:  # exponential Runge-Kutta of order two, for the stiff plants' sake
            u = sent[-1 - ticks - age]
            terms = plant.nonlinear(x, u)
            x = flow @ x + push @ (B @ u + plant.N @ terms)
            x = x + push @ plant.N @ (plant.nonlinear(x, u) - terms) / 2 if plant.terms else x
    return tuple(map(np.array, zip(*history, strict=True)))


def run(document, plant, x, memory, ticking):
    """`drive` under the recipe, unclipped, from settled starts. `ticking` says when each run ticks."""
    law, period_s = Recipe(document, plant), 1 / document["rig"]["rate_hz"]
    y = plant.measure(x, np.zeros((len(plant.inputs), x.shape[1])))
    held, since_s = law.tick(memory, x, y, period_s, settled=True)[0], np.full(x.shape[1], period_s)

    def tick(step, x, y):
        nonlocal held, memory, since_s
        now, (command, after) = ticking[step], law.tick(memory, x, y, since_s, settled=not step)
        memory, since_s = np.where(now, after, memory), np.where(now, 0.0, since_s) + period_s
        held = np.where(now, command, held)
        return held

    return drive(plant, period_s, x, held, len(ticking), tick)


def run_whole(laws, plant, period_s, x, first, ticking, references):
    """`drive` under the laws that are on trial, one for each run, with `references` by step and by run.

    A law is a black box: it is given its `references`, and `step(signals, dt_s)` returns its command.
    """
    held, last = first.copy(), np.full(len(laws), -1)

    def tick(step, x, y):
        signals = np.vstack([x[: len(plant.states)], y]).T
        for k in np.flatnonzero(ticking[step]):
            laws[k].references[:] = references[step, k]
            with contextlib.suppress(FloatingPointError):  # only once the plant is long past its limits
                held[:, k] = laws[k].step(signals[k], (step - last[k]) * period_s)
            last[k] = step
        return held.copy()

    with np.errstate(over="ignore", invalid="ignore"):
        return drive(plant, period_s, x, first, len(ticking), tick)
