"""Errors that a longer log does not average away: sensor noise in the regressors, and quadrature.

Both are estimated on the pilot blocks, as a mean for one row of the regression.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controllers.data.blocks import Array
from controllers.data.model import Model
from controllers.data.regression import Regression
from controllers.data.rows import Rows
from controllers.data.survey import Survey

# How far an estimated amplitude is trusted to fall short.
MARGIN = 2.0


@dataclass(frozen=True)
class SensorEffect:
    """What white noise of unit variance on one measured state does to a row, as second moments."""

    state: str
    on_regressors: Array
    on_residual: Array


def sensor_effects(pilot: Sequence[Rows], theta: Array, survey: Survey) -> list[SensorEffect]:
    """Add a little seeded noise to each sensor in turn, and see what changes."""
    model = pilot[0].model
    count = sum(map(len, pilot))
    clean = [_columns(rows, rows.signals()) for rows in pilot]
    effects = []
    for state in model.measured:
        random = np.random.default_rng(0)
        size = 1e-4 * survey.spread[state] or 1.0
        changes = []
        for rows, before in zip(pilot, clean, strict=True):
            noise = size * random.standard_normal(len(rows.block))
            changes.append(np.nan_to_num(_columns(rows, rows.signals({state: noise})) - before) / size)
        regressors, targets = np.hsplit(np.vstack(changes), [theta.shape[1]])
        residual = targets - regressors @ theta.T
        effects.append(SensorEffect(state, regressors.T @ regressors / count, residual.T @ residual / count))
    return effects


def _columns(rows: Rows, values: dict[str, Array]) -> Array:
    return rows.average(np.hstack([rows.regressors(values), rows.targets(values)]))


def largest_variance(effect: SensorEffect, regression: Regression) -> float:
    """The most noise that this sensor can have, given that it would show in the residual."""
    seen = (regression.residual_norms**2 + (1e-13 * regression.magnitudes) ** 2) / max(regression.spare, 1)
    caused = np.diag(effect.on_residual)
    return float(np.min(seen[caused > 0] / caused[caused > 0], initial=np.inf))


def regressor_noise(
    effects: Sequence[SensorEffect], regression: Regression, model: Model, survey: Survey
) -> tuple[Array, Array]:
    """Gram matrices, where ΦΦᵀ is the identity, of the noise in Φ and of its part that biases the fit."""
    whole, biasing = np.zeros((2, regression.width, regression.width))
    for effect in effects:
        most = largest_variance(effect, regression)
        gram = regression.rows * regression.whitener.T @ effect.on_regressors @ regression.whitener
        if not model.pointwise:
            # A disturbance or a missing term moves the states much as sensor noise does, and an encoder's
            # error is far from white. So all of the residual is allowed to be of this kind.
            whole += most * gram
            biasing += most * gram
            continue
        variance = min(most, survey.sensor_noise[effect.state] ** 2)
        whole += variance * gram
        # Noise on a state that the dynamics hardly use biases the fit only as much as they use it.
        biasing += variance * gram * min(1.0, MARGIN * len(effects) * variance / most if most else 0.0)
    return whole, biasing


def sensor_residual(effects: Sequence[SensorEffect], regression: Regression, survey: Survey) -> Array:
    """An allowance for the sensors' part of NNᵀ, the noise that a stated bound on d(t) leaves out."""
    total = np.zeros_like(regression.residual_gram)
    for effect in effects:
        most = largest_variance(effect, regression)
        white = survey.sensor_noise[effect.state] ** 2
        total += effect.on_residual * (most if effect.state in survey.resolution else min(most, white))
    return MARGIN**2 * regression.rows * total


def quadrature_norms(pilot: Sequence[Rows], regression: Regression) -> Array:
    """For each target, an allowance for the norm over all rows of the error of linear interpolation."""
    squares = sum(np.sum(_quadrature_errors(rows, regression.theta) ** 2, axis=1) for rows in pilot)
    share = regression.rows / sum(map(len, pilot))
    # Differences of positions amplify rounding, even where the interpolation is exact.
    return MARGIN * np.sqrt(share * squares).sum(axis=0) + 1e-8 * regression.target_norms


def _quadrature_errors(rows: Rows, theta: Array) -> Array:
    """The leading terms of the error, by kind, row and target.

    Interpolating z is off by h² z̈ / 12, where z̈ leaves out the kinks that steps of the input put in z.
    """
    model, values = rows.model, rows.signals()
    states, inputs = model.system.states, model.system.inputs
    regressors = rows.regressors(values)
    held = np.zeros(regressors.shape[1], dtype=bool)
    held[len(states) : len(states) + len(inputs)] = held[len(model.names) :] = True
    driven = [i for i, term in enumerate(model.regressors) if model.driven(term)]
    with np.errstate(all="ignore"):
        bend = np.roll(regressors, 1, axis=0) - 2 * regressors + np.roll(regressors, -1, axis=0)
        push = regressors[:, driven] @ theta[:, driven].T
        kinks = (np.roll(push, -1, axis=0) - np.roll(push, 1, axis=0)) * rows.step_s[:, None] / 24
        offsets = {name: kinks[:, i] for i, name in enumerate(model.fitted_states) if name in model.measured}
        changes = [bend * ~held / 12, rows.regressors(rows.signals(offsets)) - regressors]
        # A delay between two samples is a blend of both.
        changes.append(bend * held / 8 * (rows.delay_rows % 1 > 0))
        # Smoothing twice as wide makes four times the error in an estimated velocity.
        changes.append((rows.regressors(rows.signals(smoothing=2)) - regressors) / 3)
        errors = [rows.average(np.nan_to_num(change) @ theta.T) for change in changes]
    table = rows.table()
    return np.array([table.without_shapes(error) for error in errors])
