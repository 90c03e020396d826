"""Reads each claim from a certificate's printed text, and tries to refute it with code of its own."""

import math
import re

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from benchmarks.claims.true_loop import LinearLoop, Recipe, run, run_whole

NUMBER = r"(-?[\d,]*\.?\d+(?:e-?\d+)?)"
TIME = NUMBER + r" (µs|ms|s|min|h)\b"
UNITS_S = {"µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
MOST_STEPS = 1200
# Steps of the references, as shares of the way to the output's nearer limit.
SMALL_STEP, LARGE_STEP = 1e-4, 0.3


def ticks_of(gaps, steps):
    """Whether there is a tick, by step and by pattern. Each pattern of gaps repeats."""
    return np.column_stack(
        [np.isin(np.arange(steps), np.cumsum([0, *np.resize(each, steps)])) for each in gaps]
    )


def dies_away(sizes):
    """By a half at least, so that a steady swing cannot pass by chance."""
    return sizes[-len(sizes) // 6 :].max() < 0.5 * sizes[: len(sizes) // 2].max()


class Judge:
    """One certificate, as its file and its text, beside the true plant.

    `new_law(u)` gives the whole law as it runs, plan included, for a plant that has had the input u.
    """

    def __init__(self, document, text, plant, hidden_weights, log, new_law):
        self.document, self.plant, self.log, self.new_law = document, plant, log, new_law
        self.lines = {
            label: " ".join(body.split())
            for label, body in re.findall(r"(?m)^(\w[\w -]*):(.*(?:\n .*)*)", text)
        }
        self.law, self.random = Recipe(document, plant), np.random.default_rng(0)
        self.period_s, self.exact = 1 / document["rig"]["rate_hz"], document["guarantee"] == "exact"
        self.P, self.names = np.array(document["P"]), document["terms"][: len(document["P"])]
        self.root = np.linalg.cholesky(self.P)
        self.hidden = np.zeros((0, len(plant.states))) if hidden_weights is None else hidden_weights[None]
        self.rest = fsolve(
            lambda z: self.field(z[:, None])[:, 0], np.zeros(len(self.P)), xtol=1e-12, full_output=True
        )[0]
        self.bounds = {
            name: np.clip(
                document["rig"]["limits"].get(name, (-np.inf, np.inf)),
                *document["region"].get(name, (None, np.inf)),
            )
            for name in (*plant.states, *plant.inputs, *plant.output_names)
        }
        x, u = self.physical(self.rest[:, None])
        self.rest_within = self.within(x[None], u[None], plant.measure(x, u)[None])
        low, high = np.array([self.bounds[name] for name in (*plant.states, *plant.inputs)]).clip(-3, 3).T
        points = [(x[:, 0], u[:, 0])] * self.rest_within
        for _ in range(3 if plant.terms else not points):
            points.append(
                np.split(np.clip(self.random.uniform(1.3 * low, 1.3 * high), low, high), [len(plant.states)])
            )
        self.slopes = [plant.slopes(*point) for point in points]

    def read(self, label, pattern):
        """The number or the time that `pattern` finds in a line, or None."""
        found = re.search(pattern, self.lines.get(label, ""))
        return found and float(found[1].replace(",", "")) * UNITS_S.get(found[found.lastindex], 1.0)

    def parts(self, z):
        n, m = len(self.plant.states), len(self.plant.inputs)
        seen, held, integrals, lags = np.split(z, np.cumsum([n, m * self.law.dynamic, len(self.law.track)]))
        return seen, held if self.law.dynamic else np.zeros((m, z.shape[1])), integrals, lags

    def physical(self, z):
        seen, held, integrals, lags = self.parts(z)
        u = held if self.law.dynamic else self.law.output(seen, held, integrals, lags)
        return np.vstack([seen, self.hidden @ np.vstack([seen, lags])]), u

    def field(self, z):
        """The true closed loop in continuous time."""
        law, (x, u), parts = self.law, self.physical(z), self.parts(z)
        named = law.named(x, u, self.plant.measure(x, u))
        held = law.output(*parts)[: len(u) * law.dynamic]
        lags = law.poles * (law.lagged(named) - parts[3])
        return np.vstack([self.plant.rates(x, u)[: len(parts[0])], held, law.errors(named), lags])

    def jacobian(self, z):
        return self.field(z[:, None] + 1e-30j * np.eye(len(z))).imag / 1e-30

    def within(self, x, u, y, spare=0.0):
        signals = np.concatenate([x[:, : len(self.plant.states)], u, y], axis=1)
        low, high = np.array(list(self.bounds.values())).T[:, :, None]
        return bool(np.all((low + spare <= signals) & (signals <= high - spare)))

    def decays(self, period_s, dead_time_s, beta=0.0, slopes=None):
        loops = (
            LinearLoop(self.document, self.plant, each, period_s, dead_time_s)
            for each in slopes or self.slopes
        )
        return all(loop.decays(beta) for loop in loops)

    def verdicts(self):
        """For each claim that is printed and whose conditions can be met, whether it is true."""
        checks = (self.data_range, self.contraction, self.sampled_decay, self.delay_margin, self.lowest_rate)
        found = {check.__name__: check() for check in checks}
        if self.rest_within:
            found |= self.runs() | self.whole_law()
            found |= {"transients": self.transients(), "equilibrium": self.equilibrium()}
            found |= {"settling": self.settling(), "likely_margin": self.likely_margin()}
        return {name: bool(verdict) for name, verdict in found.items() if verdict is not None}

    def data_range(self):
        ends = [self.read("Range", rf"x0 in \[{pattern}") for pattern in (NUMBER, rf"\S+ {NUMBER}")]
        return np.allclose(ends, [self.log["x0"].min(), self.log["x0"].max()], atol=0.006)

    def contraction(self):
        low, high = np.array([self.document["region"].get(name, (-5, 5)) for name in self.names]).T
        points = np.clip(
            self.random.uniform(1.3 * low, 1.3 * high, (40 if self.plant.terms else 1, len(low))), low, high
        )
        whitened = np.array([np.linalg.solve(self.root, self.jacobian(z) @ self.root) for z in points])
        return np.linalg.eigvalsh(whitened + whitened.swapaxes(1, 2)).max() <= -self.read(
            "Contraction", f"β = {NUMBER}"
        )

    def sampled_decay(self):
        beta = self.read("Sampled loop", f"β = {NUMBER}") or 0.0
        return self.decays(self.period_s, self.plant.dead_time_s, beta)

    def delay_margin(self):
        extras_s = np.linspace(0, self.read("Margins", f"Delay margin {TIME}"), 25)[1:]
        return all(self.decays(self.period_s, self.plant.dead_time_s + extra_s) for extra_s in extras_s)

    def likely_margin(self):
        """An estimate: the loop must be stable a little short of it, and unstable somewhere about it."""
        if not (self.exact and (margin_s := self.read("Margins", f"delay margin is about {TIME}"))):
            return None
        shares = (0.5, 0.85, *np.linspace(0.95, 1.15, 21))
        delays_s = (self.plant.dead_time_s + share * margin_s for share in shares)
        stable = [self.decays(self.period_s, delay_s, slopes=self.slopes[:1]) for delay_s in delays_s]
        return all(stable[:2]) and not all(stable)

    def share_of_true_margin(self):
        """The printed delay margin, as a share of the first at which the loop fails at its equilibrium."""
        margin_s = self.read("Margins", f"Delay margin {TIME}")
        for growth in 1.025 ** np.arange(1, 95):
            if not self.decays(
                self.period_s, self.plant.dead_time_s + growth * margin_s, slopes=self.slopes[:1]
            ):
                break
        return 1 / growth if margin_s else 0.0

    def lowest_rate(self):
        link_s = self.document["plant"]["command_lag_s"]
        periods_s = np.linspace(self.period_s, 1 / self.read("Margins", f"lowest safe rate {NUMBER}"), 13)[1:]
        return all(
            self.decays(h, self.plant.dead_time_s + link_s * (h / self.period_s - 1)) for h in periods_s
        )

    def edge(self, count):
        """Points on the edge of the safe set that is claimed for this plant, if there is one."""
        reach, share = self.read("Safe set", f"x0 ±{NUMBER}"), self.read("Safe set", rf"Shrunk to {NUMBER}%")
        if reach is None or ("too uncertain" in self.lines["Safe set"] and not self.exact):
            return None
        centre = self.rest.copy()
        for index, name in enumerate(() if self.exact else self.names):
            centre[index] = self.read("Equilibrium", f"(?<!_){name} = {NUMBER}")
        # Towards each coordinate's extreme, towards each input's, and at random.
        gain = self.law.K[:, : len(centre)]
        rays = np.hstack([self.root.T, self.root.T @ gain.T, self.random.normal(size=(len(centre), count))])
        rays = rays / np.linalg.norm(rays, axis=0)
        radius = reach / math.sqrt(self.P[0, 0]) * (share or 100) / 100
        return centre[:, None] + radius * self.root @ np.hstack([rays, -rays])

    def missed_ticks(self):
        return int(self.read("Margins", rf"or {NUMBER} ticks? missed") or 0)

    def steps(self):
        return min(round(30 / self.document["beta"] / self.period_s), MOST_STEPS)

    def gaps(self, missed):
        """Four patterns of the periods from one tick to the next."""
        most = missed + 1
        return [[most], [most, 1], [most, 1, 1, most], self.random.integers(1, most + 1, 99)]

    def runs(self):
        """The safe set and the missed ticks, on the nonlinear sampled loop."""
        if not self.lines["Margins"].startswith("Proved"):
            return {}
        missed = self.missed_ticks()
        edge = self.edge(4) if "sampled loop" in self.lines["Safe set"] else None
        near = self.rest[:, None] + 1e-4 * self.root @ self.random.normal(size=(len(self.P), 1))
        z = np.hstack([np.tile(near, 4), *([] if edge is None else [edge])])
        steps = self.steps()
        ticking = np.ones((steps, z.shape[1]), dtype=bool)
        ticking[:, :4] = ticks_of(self.gaps(missed), steps)
        seen, held, integrals, lags = self.parts(z)
        memory = np.vstack([seen, held, integrals, lags, lags])
        x, u, y = run(self.document, self.plant, self.physical(z)[0], memory, ticking)

        n = len(seen)
        distances = np.linalg.norm(
            (x[:, :n] - self.rest[:n, None]) / np.sqrt(np.diag(self.P))[:n, None], axis=1
        )
        shrinks = distances[-steps // 3 :].max(axis=0) < distances[: steps // 2].max(axis=0)
        safe = None if edge is None else shrinks[4:].all() and self.within(x[..., 4:], u[..., 4:], y[..., 4:])
        return {"missed_ticks": shrinks[:4].all() if missed else None, "safe_set": safe}

    def whole_law(self):
        """The law itself starts at rest, and then its references step: with no tick missed, with each number
        in a row that is claimed, and with mixtures. It must come to rest again, at the new references.

        The claim is for motions that clip nothing and keep within the bounds. A large step may not, and is
        then excused. A small one can get that far only if the law is unstable.
        """
        if not (self.lines["Margins"].startswith("Proved") and self.law.track):
            return {}
        missed, steps = self.missed_ticks(), self.steps()
        gaps = [[gap] for gap in range(1, missed + 2)] + (self.gaps(missed)[1:] if missed else [])
        ticking = np.vstack([np.ones((steps, len(gaps)), dtype=bool), ticks_of(gaps, steps)]).repeat(
            2, axis=1
        )
        count, sizes = ticking.shape[1], np.tile([SMALL_STEP, LARGE_STEP], len(gaps))
        references = np.tile(list(self.law.track.values()), (2 * steps, count, 1)).astype(float)
        room = [np.abs(self.bounds[name] - value).min() for name, value in self.law.track.items()]
        references[steps + 1 :] -= np.outer(sizes, room)

        start, first = self.physical(np.tile(self.rest[:, None], count))
        laws = [self.new_law(first[:, 0]) for _ in range(count)]
        x, u, y = run_whole(laws, self.plant, self.period_s, start, first, ticking, references)
        named = self.law.named(*(each.swapaxes(0, 1) for each in (x, u, y)))
        errors = np.stack([named[name] for name in self.law.track], axis=-1) - references

        def comes_to_rest(k):
            motion = (x[steps:, :, k], u[steps:, :, k], y[steps:, :, k])
            if not self.within(*(each[..., None] for each in motion), spare=1e-9):
                return sizes[k] == LARGE_STEP
            return dies_away(np.abs(errors[steps:, k]).max(axis=1)) and dies_away(
                np.abs(motion[1] - motion[1][-1]).max(axis=1)
            )

        if not self.within(x[:steps], u[:steps], y[:steps], spare=1e-9):  # a poor model gave a rough start
            return {}
        verdicts = [comes_to_rest(k) for k in range(count)]
        return {
            "whole_law": all(verdicts[:2]),
            "whole_law_with_missed_ticks": all(verdicts[2:]) if missed else None,
        }

    def transients(self):
        """They are claimed of the fitted plant, which is the true one only on exact data."""
        size, edge = self.read("Transients", f"of up to {NUMBER}"), self.edge(0)
        if not (self.exact and size) or edge is None:
            return None
        n, jacobian = len(self.plant.states), self.jacobian(self.rest)
        worst = np.linalg.svd(np.linalg.inv(jacobian)[:n, :n])[2][0]
        pushes = np.zeros((len(self.P), 4))
        pushes[:n, :2] = size * np.outer(worst, [1, -1])
        starts = np.column_stack([self.rest, self.rest, edge[:, 0], edge[:, len(self.P) - 1]])
        times_s = np.linspace(0, 8 / self.document["beta"], 200)
        motion = solve_ivp(
            lambda _, z: (self.field(z.reshape(-1, 4)) + pushes).ravel(),
            times_s[[0, -1]],
            starts.ravel(),
            "LSODA",
            times_s,
            rtol=1e-4,
            atol=1e-6 * np.sqrt(np.diag(self.P)).repeat(4),
        )
        away = motion.y.reshape(len(self.P), 4, -1) - self.rest[:, None, None]
        moved, distances = np.linalg.norm(away[:n, :2], axis=0).max(), np.linalg.norm(away[:, 2:], axis=0)
        grows = (distances / distances[:, :1]).max() <= self.read("Transients", f"at most {NUMBER}-fold")
        return grows and moved <= size * self.read("Transients", f"by at most {NUMBER} times")

    def equilibrium(self):
        printed = [self.read("Equilibrium", f"(?<!_){name} = {NUMBER}") for name in self.plant.states]
        return np.allclose(printed, self.rest[: len(printed)], rtol=1e-3, atol=1e-6) if self.exact else None

    def settling(self):
        """The estimate for a change of load. It must lie about between the true times to 6% and to 4%."""
        printed_s = self.read("Settling", f"dies away in {TIME}")
        if not (self.exact and printed_s and self.law.track):
            return None
        loop = LinearLoop(self.document, self.plant, self.slopes[0], self.period_s, self.plant.dead_time_s)
        closed = loop.closed()
        states = np.linalg.solve(
            np.eye(len(closed)) - closed, np.pad(loop.B, ((0, len(closed) - len(loop.B)), (0, 0)))
        )
        stride = max(round(printed_s / self.period_s / 200), 1)
        step, sizes = np.linalg.matrix_power(closed, stride), []
        for _ in range(600):
            sizes.append(np.abs(loop.watched @ states[: len(loop.B)]).max(axis=0))
            states = step @ states
        shares = (sizes / np.max(sizes, axis=0)).max(axis=1)
        soonest_s, latest_s = (
            np.flatnonzero(shares > band).max() * stride * self.period_s for band in (0.06, 0.04)
        )
        return 0.9 * soonest_s - self.period_s <= printed_s <= 1.1 * latest_s + self.period_s
