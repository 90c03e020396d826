"""The point check, which stands in where the sampled loop has no proof.

The loop is linearised at a finite set of points: extreme slopes of the nonlinear terms, on plants at the edge
of the set that fits the data. Each is discretised exactly and must be stable. That proves nothing of other
points, or of motion between them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm, matrix_balance

from controllers.arrays import Array
from controllers.certificate.claim import Claim
from controllers.certificate.extended import extend
from controllers.certificate.points import plant_errors, signal_slopes
from controllers.certificate.proof.coverage import covers
from controllers.certificate.proof.wrapping import require_readable
from controllers.errors import NoCertificate
from controllers.law.linear import linear_tick
from controllers.model.dictionary.jacobian_set import square_root
from controllers.printing import duration

__all__ = ["SampledLoop", "require_sampled"]

# A dead time of more ticks than this is checked at a slower tick, with the same lag in all.
MAX_DELAY_TICKS = 48
SEARCH_PRECISION = 1.03


def require_sampled(
    controller: Claim, *, rate_hz: float, link_delay_s: float, estimated: tuple[str, ...]
) -> tuple[str, ...]:
    """Raise NoCertificate, naming the rate needed, unless the loop is stable at `rate_hz`.

    `link_delay_s` is from a command to the plant applying it. `estimated` are the velocities that the plant
    does not send, which the law takes from its filter. Returns a warning if the controller has a proof of its
    sampled loop that does not reach this far, so that the point check had to stand in.
    """
    plant = controller.plant
    require_readable(controller, rate_hz, estimated)
    shortest_s, dead_time_s = plant.dead_times_over(link_delay_s)
    if controller.sampled_proof and covers(controller, rate_hz, (shortest_s, dead_time_s), estimated):
        return ()
    # A file of version 1 is held to the points at which it was accepted. Its summary tells of any others.
    loop = SampledLoop.of(controller, estimated, steepest=controller.format_version > 1)
    for end_s in dict.fromkeys((dead_time_s, shortest_s if controller.format_version > 1 else dead_time_s)):
        if not loop.beta(rate_hz, end_s) > 0:
            raise NoCertificate(
                loop.refusal(rate_hz, end_s, min(max(link_delay_s, plant.command_lag_s), end_s))
            )
    if controller.objections or not controller.sampled_proof:
        return ()
    filtered = f" and {', '.join(estimated)} estimated" if estimated else ""
    return (
        f"The proof of the sampled loop does not cover this link: {rate_hz:g} Hz with "
        f"{duration(dead_time_s)} of dead time{filtered}. It is stable there at the points checked. For a "
        "proof, run `hil synth` on logs from this link.",
    )


@dataclass(frozen=True)
class SampledLoop:
    """The loop's linearisations, stacked along the first axis of each array."""

    controller: Claim
    estimated: tuple[str, ...]
    rates: Array
    """d[x; ζ]/dt by [x; ζ; u]. Free positions follow ζ, here and in the readings."""
    readings: Array
    """The states, then the measured outputs, by [x; ζ; u]."""
    slopes: Array
    """The law's nonlinear terms, by its variables."""

    @classmethod
    def of(
        cls, controller: Claim, estimated: tuple[str, ...] | None = None, steepest: bool = True
    ) -> "SampledLoop":
        """By default, the velocities that were missing from the data are estimated."""
        extended, plant = extend(controller), controller.plant
        n, m, index = len(controller.states), len(controller.inputs), range(extended.known.shape[1])
        moving = [*index[:n], *index[controller.lag_slice]]
        inputs = index[n : n + m] if controller.dynamic else index[extended.size : extended.size + m]
        slopes, errors = signal_slopes(controller, extended, steepest), plant_errors(extended)
        # Every corner on the fitted plant, and again on each of the others.
        errors = np.repeat(errors, len(slopes), axis=0)
        slopes = np.tile(slopes, (len(errors) // len(slopes), 1, 1))
        chain = np.tile(np.eye(len(index), extended.size + m), (len(slopes), 1, 1))
        chain[:, extended.size + m :, : extended.size] = slopes
        chain = chain[..., [*moving, *inputs]]
        rates = (extended.theta + extended.error_scale @ errors @ extended.leverage)[:, moving] @ chain
        outputs = (plant.theta + square_root(plant.S) @ errors @ plant.F)[:, n:] @ extended.select @ chain
        states = np.broadcast_to(np.eye(n, len(moving) + m), (len(chain), n, len(moving) + m))
        readings = np.concatenate([states, outputs], axis=1)
        slopes = slopes[:, : len(extended.terms), : len(controller.variables)]
        return cls.around(controller, rates, readings, slopes, estimated)

    @classmethod
    def around(
        cls,
        controller: Claim,
        rates: Array,
        readings: Array,
        slopes: Array,
        estimated: tuple[str, ...] | None = None,
    ) -> "SampledLoop":
        """The controller's law around any linear plants whose first states are its own."""
        for velocity, position in controller.system.derivative_of.items():
            if position in controller.system.free_positions:
                last, speed = rates.shape[1], controller.states.index(velocity)
                rates = np.insert(np.concatenate([rates, readings[:, [speed]]], axis=1), last, 0.0, axis=2)
                readings = np.pad(np.insert(readings, last, 0.0, axis=2), ((0, 0), (0, 1), (0, 0)))
                readings[:, -1, last] = 1.0
        estimated = controller.plant.unmeasured if estimated is None else estimated
        return cls(controller, estimated, rates, readings, slopes)

    def with_input_gain(self, gain: float) -> "SampledLoop":
        """The loop around plants that answer their inputs so many times more strongly."""
        n, size = self.rates.shape[1:]
        factors = np.where(np.arange(size) < n, 1.0, gain)
        return replace(self, rates=self.rates * factors, readings=self.readings * factors)

    def beta(self, rate_hz: float, dead_time_s: float) -> float:
        """The slowest decay among the points, as a β. Not positive if one is unstable."""
        return float(-2 * self.poles(1 / rate_hz, dead_time_s).real.max())

    def least_beta(self, rate_hz: float, dead_times_s: tuple[float, float]) -> float:
        """The lesser β of the two ends of a range of dead time."""
        return min(self.beta(rate_hz, each) for each in {*dead_times_s})

    def poles(self, period_s: float, dead_time_s: float, most_ticks: int = MAX_DELAY_TICKS) -> Array:
        """The closed loop's poles at each point, in rad/s."""
        if dead_time_s > most_ticks * period_s:
            lag_s = dead_time_s + period_s / 2
            period_s = lag_s / (most_ticks + 0.5)
            dead_time_s = most_ticks * period_s
        ticks = math.floor(dead_time_s / period_s + 1e-9)
        with np.errstate(all="ignore"):
            A, B, C = self.opened(period_s, max(dead_time_s - ticks * period_s, 0.0))
            size, m = B.shape[1:]
            closed = np.tile(np.eye(size + m * ticks, k=-m), (len(A), 1, 1))
            closed[:, : size + m] = 0
            closed[:, :size, :size] = A if ticks else A + B @ C
            if ticks:
                closed[:, :size, -m:], closed[:, size : size + m, :size] = B, C
            finite = np.isfinite(closed).all(axis=(1, 2))
            roots = np.full(closed.shape[:2], 1e300, dtype=complex)
            roots[finite] = np.linalg.eigvals(closed[finite])
            return np.log(np.where(np.abs(roots) < 1e-300, 1e-300, roots)) / period_s

    def opened(self, period_s: float, late_s: float) -> tuple[Array, Array, Array]:
        """A, B and C of one tick, from a command that starts to act `late_s` into it to the law's next one.

        The state is [x; ζ], the command that was acting before, and then the law's own.
        """
        tick = linear_tick(self.controller.law_spec(), self.estimated, period_s)
        A, B, C, D = tick.closed(self.slopes)
        n, sensed = self.rates.shape[1:]
        whole, end = self._held_step(period_s), self._held_step(period_s - late_s) if late_s else None
        pushed = (whole if end is None else end)[..., n:]
        step = np.zeros((len(A), sensed + A.shape[1], sensed + A.shape[1]))
        step[:, :n, :n], step[:, :n, n:sensed] = whole[..., :n], whole[..., n:] - pushed
        step[:, sensed:, :sensed], step[:, sensed:, sensed:] = B @ self.readings, A
        # A free position never settles, so it is counted from where it was at the last tick.
        step[:, :n, n - len(self.controller.system.free_positions) : n] = 0
        step[:, [sensed + k for k, name in enumerate(tick.states) if name.startswith("position_")]] = 0
        entry = np.zeros((len(A), step.shape[1], sensed - n))
        entry[:, :n], entry[:, n:sensed] = pushed, np.eye(sensed - n)
        return step, entry, np.concatenate([D @ self.readings, C], axis=-1)

    def refusal(self, rate_hz: float, dead_time_s: float, link_lag_s: float) -> str:
        """Why the loop cannot run at `rate_hz`, and at which rate it could. The link's lag scales too."""
        conditions = [f"{duration(dead_time_s)} of dead time"] if dead_time_s else []
        if self.estimated:
            conditions.append(
                f"{', '.join(self.estimated)} filtered at {self.controller.velocity_filter_hz:g} Hz"
            )
        message = (
            f"these gains contract in continuous time, but the sampled loop is unstable at {rate_hz:g} Hz"
        )
        message += f" with {' and '.join(conditions)}." if conditions else "."

        def stable(faster_hz: float) -> bool:
            return self.beta(faster_hz, dead_time_s - link_lag_s * (1 - rate_hz / faster_hz)) > 0

        high = next((rate_hz * 2**power for power in range(1, 15) if stable(rate_hz * 2**power)), None)
        if high is None:
            return f"{message} A faster rate would not help these gains: the lag is too long for them."
        low = high / 2
        while high > SEARCH_PRECISION * low:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if stable(middle) else (middle, high)
        step = 10.0 ** (math.floor(math.log10(high)) - 1)
        return f"{message} They need at least {math.ceil(high / step) * step:g} Hz."

    def fastest_mode(self) -> float:
        """The fastest mode in rad/s of the plant, or of the closed loop with no delay and no filter."""
        controller, n = self.controller, self.rates.shape[1]
        # The law's memory of the last tick adds modes that die within this very short one.
        period_s = 1e-3 / controller.system.rate_hz
        closed = np.abs(replace(self, estimated=()).poles(period_s, 0.0))
        open_speed = np.abs(np.linalg.eigvals(self.rates[..., :n]))
        return float(max(open_speed.max(), closed[closed < 0.5 / period_s].max(initial=0.0)))

    def _held_step(self, duration_s: float) -> Array:
        """[x; ζ] after `duration_s` by [x; ζ; u], with u held."""
        n, size = self.rates.shape[1:]
        flow = np.pad(self.rates, ((0, 0), (0, size - n), (0, 0))) * duration_s
        unit = matrix_balance(np.abs(flow).max(axis=0) + np.eye(size), permute=False, separate=True)[1][0]
        return np.asarray(expm(flow * unit / unit[:, None]) * unit[:, None] / unit)[:, :n]
