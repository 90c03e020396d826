"""A rough model of how one output answers one input, and cautious PD gains for it.

It only has to hold the rig while the real experiments run. No certificate rests on it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from controllers.arrays import Array

# The gains must hold with the plant this much weaker or stronger: a rig's gain changes as it moves.
GAIN_ERRORS = (0.7, 2.5)
# And with this share of the time scale as extra delay, which stands for the modes that were not seen.
DELAY_ERROR = 0.08
_FORMS = ((True, False), (False, False), (False, True))  # whether of first order, and whether damped


@dataclass(frozen=True)
class Stretch:
    """An unbroken run of samples. `loads` are other signals that push the output, with unknown weights."""

    output: Array
    drive: Array
    loads: Sequence[Array] = ()


@dataclass(frozen=True)
class Response:
    """y'' = gain u(t - delay_s) - damping y' - stiffness y + the loads."""

    gain: float
    damping: float
    stiffness: float
    delay_s: float
    time_scale_s: float
    """Over which it was fitted. It says little of anything much faster."""
    load_weights: tuple[float, ...] = ()
    unexplained: float = 0.0
    """The share of the input's effect that the fit misses."""

    @property
    def input_per_output(self) -> float:
        """How much more input holds the output one unit higher."""
        return self.stiffness / self.gain


def fit_response(
    stretches: Sequence[Stretch], period_s: float, time_scale_s: float, sign: float
) -> Response | None:
    """Least squares on the smoothed equation, in the form and at the delay that fit best.

    None if no fit is stable and has a gain of that `sign`.
    """
    corner = min(4 / time_scale_s, 0.5 / period_s)
    keep = max(int(0.2 / (corner * period_s)), 1)

    def smoothed(signal: Array) -> Array:
        return _smoothed(signal, corner, period_s)

    level, rate, acceleration = np.hstack([smoothed(each.output)[:, ::keep] for each in stretches])
    pushes = [np.column_stack([smoothed(x)[0] for x in (each.drive, *each.loads)]) for each in stretches]
    starts = block_diag(*(_start_shapes(each, corner, period_s)[::keep] for each in stretches))
    unknown = np.linalg.qr(np.column_stack([starts, np.ones(len(starts))]))[0]

    def fit(delay: int, late: Array, first_order: bool, damped: bool, stiff: bool) -> Response:
        target = rate if first_order else acceleration
        regressors = np.hstack([np.column_stack([-rate * damped, -level * stiff]), late, starts])
        sizes = np.linalg.norm(regressors, axis=0) + 1e-300
        weights = np.linalg.lstsq(regressors / sizes, target, rcond=1e-8)[0] / sizes
        pushed = late @ weights[2 : 2 + late.shape[1]]
        effect = np.linalg.norm(pushed - unknown @ (unknown.T @ pushed)) + 1e-300
        unexplained = float(np.linalg.norm(target - regressors @ weights) / effect)
        damping, stiffness = weights[0] * damped, weights[1] * stiff
        if first_order:  # the second pole is put too far away to matter
            fast = 10 * corner
            damping, stiffness, weights = fast + stiffness, fast * stiffness, fast * weights
        gain, *others = weights[2 : 2 + late.shape[1]].tolist()
        return Response(
            gain, float(damping), float(stiffness), delay * period_s, time_scale_s, tuple(others), unexplained
        )

    fits = []
    for delay in np.unique(np.round(np.linspace(0, 0.8 * time_scale_s / period_s, 13)).astype(int)).tolist():
        late = np.vstack([_delayed(each, delay)[::keep] for each in pushes])
        fits += [fit(delay, late, *form, stiff) for form in _FORMS for stiff in (False, True)]
    # The rig is known not to run away, so neither coefficient may be negative.
    sound = [each for each in fits if min(each.damping, each.stiffness) >= 0 and each.gain * sign > 0]
    return min(sound, key=lambda each: each.unexplained, default=None)


def with_slow_view(response: Response, stretches: Sequence[Stretch], period_s: float) -> tuple[Response, ...]:
    """`response`, and a slower fit too if that shows its stiffness to be only a resonance of a free load."""
    long_s = min(5 * response.time_scale_s, period_s * len(stretches[0].output) / 5)
    if long_s < 2 * response.time_scale_s or response.stiffness * response.time_scale_s**2 < 0.3:
        return (response,)
    slow = fit_response(stretches, period_s, long_s, response.gain)
    free = (
        slow and slow.unexplained < 0.3 and abs(slow.input_per_output) < 0.3 * abs(response.input_per_output)
    )
    return (response, slow) if slow and free else (response,)


def _smoothed(signal: Array, corner: float, period_s: float) -> Array:
    """`signal` through three equal lags, with the result's first and second derivatives."""
    half = corner * period_s / 2
    lags = [signal]
    for _ in range(3):
        lags.append(lfilter([half, half], [1 + half, half - 1], lags[-1]))
    _, first, second, third = lags
    return np.array([third, corner * (second - third), corner**2 * (first - 2 * second + third)])


def _start_shapes(stretch: Stretch, corner: float, period_s: float) -> Array:
    """What an unknown start adds to every smoothed signal."""
    age = corner * period_s * np.arange(len(stretch.output))[:, None]
    return age ** np.arange(3) * np.exp(-age)


def _delayed(columns: Array, ticks: int) -> Array:
    return np.pad(columns, ((ticks, 0), (0, 0)))[: len(columns)]


@dataclass(frozen=True)
class PdGains:
    """u = -proportional y - derivative y', and how fast the loop then settles on the rough model."""

    proportional: float
    derivative: float
    decay_per_s: float


def cautious_gains(
    responses: Sequence[Response],
    period_s: float,
    filter_s: float,
    most_proportional: float,
    most_derivative: float,
) -> PdGains:
    """The gains, within those bounds, under which the worst of several wrong plants settles fastest.

    `responses` are views of one plant on different time scales, the fastest first.
    """
    response = responses[0]
    natural = 1 / (abs(response.gain) * response.time_scale_s**2)
    strongest = natural * (30 + 5 * response.damping * response.time_scale_s)
    proportional = np.append(0.0, min(most_proportional, strongest) * np.geomspace(1e-3, 1, 25))
    derivative = np.append(
        0.0, min(most_derivative, 10 * natural * response.time_scale_s) * np.geomspace(0.02, 1, 12)
    )
    kp, kd = (grid.ravel() for grid in np.meshgrid(proportional, np.unique(derivative)))

    def decay(gain_error: float, extra_s: float) -> Array:
        rates = []
        for view in responses:
            scale, delay_s = abs(view.gain) * gain_error, view.delay_s + 1.5 * period_s + extra_s
            rates.append(_decay(view, scale * kp, scale * kd, delay_s, filter_s))
        return np.asarray(np.min(rates, axis=0))

    extra_s = DELAY_ERROR * response.time_scale_s
    worst = np.min([decay(error, late_s) for error in GAIN_ERRORS for late_s in (0.0, extra_s)], axis=0)
    # Among nearly equal choices, a stiffer loop holds its place better against loads.
    nearly = np.flatnonzero(worst >= worst.max() - 0.25 * abs(worst.max()))
    best = nearly[np.lexsort((worst[nearly], kp[nearly]))[-1]]
    sign = np.sign(response.gain)
    return PdGains(float(sign * kp[best]), float(sign * kd[best]), float(decay(1.0, 0.0)[best]))


def _decay(response: Response, kp: Array, kd: Array, delay_s: float, filter_s: float) -> Array:
    """The slowest closed-loop pole's decay rate, with the delay as a Padé fraction."""
    lagging, leading = ([delay_s**2 / 12, sign * delay_s / 2, 1] for sign in (1, -1))
    plant = np.polymul(np.polymul([1, response.damping, response.stiffness], [filter_s, 1]), lagging)
    by_kp, by_kd = (np.pad(np.polymul(part, leading), (2, 0)) for part in ([filter_s, 1], [1, 0]))
    polynomials = plant + kp[:, None] * by_kp + kd[:, None] * by_kd
    companions = np.tile(np.eye(5, k=-1), (len(kp), 1, 1))
    companions[:, 0] = -polynomials[:, 1:] / plant[0]
    return np.asarray(-np.linalg.eigvals(companions).real.max(axis=1))
