"""The fitted plant and closed loop in continuous time, and where they rest.

Points are over `controller.coordinates`, in physical units. The equilibrium is that of the fitted plant under
the constant load seen in the data, so on noisy data it is an estimate.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from controllers.arrays import Array
from controllers.certificate.claim import Claim
from controllers.certificate.extended import ExtendedPlant, extend, typical_sizes
from controllers.errors import InputError, nearest_hint
from controllers.model.dictionary.classes import jacobians_at
from controllers.model.dictionary.jacobian_set import inverse_root
from controllers.model.dictionary.slopes import UNBOUNDED

__all__ = ["ClosedLoop", "Equilibrium", "OpenLoop", "equilibrium"]

References = Mapping[str, float] | None


@dataclass(frozen=True)
class Equilibrium:
    """Where the closed loop comes to rest."""

    point: Array
    values: Mapping[str, float]
    """Each coordinate and each input, by name. A shaped input is given as sent, not as its effect."""
    outputs: Mapping[str, float]
    """Each measured output."""
    friction: Array
    """What dry friction adds to dz/dt there."""


class OpenLoop:
    """The fitted extended plant as a function of [z; v], along the last axis."""

    def __init__(self, controller: Claim, references: References = None) -> None:
        for name in references or {}:
            if name not in controller.track:
                raise InputError(f"{name!r} is not tracked. {nearest_hint(name, controller.track)}")
        self.variables = controller.variables
        self.extended: ExtendedPlant = extend(controller)
        self._constant = self.extended.constant.copy()
        self._constant[controller.integrator_slice] -= list(
            {**controller.track, **(references or {})}.values()
        )
        self._A, self._B, by_signal = self.extended.split(self.extended.theta)
        self._N = by_signal[:, : len(self.extended.terms)]

    def terms(self, z: Array) -> Array:
        values = {name: z[..., index] for index, name in enumerate(self.variables)}
        columns = [term.evaluate(values)[..., None] for term in self.extended.terms]
        return np.concatenate([z[..., :0], *columns], axis=-1)

    def term_slopes(self, z: Array) -> Array:
        slopes = jacobians_at(self.extended.terms, self.variables, z[None, : len(self.variables)])[0]
        return np.pad(slopes, ((0, 0), (0, len(z) - len(self.variables))))

    def field(self, z: Array, v: Array) -> Array:
        return z @ self._A.T + v @ self._B.T + self.terms(z) @ self._N.T + self._constant

    def jacobians(self, z: Array) -> tuple[Array, Array]:
        """By z and by v."""
        return self._A + self._N @ self.term_slopes(z), self._B


class ClosedLoop:
    """The fitted plant under the law, in continuous time, with no clipping and no dry friction."""

    def __init__(self, controller: Claim, references: References = None) -> None:
        self._controller, self._plant = controller, OpenLoop(controller, references)
        self.extended = self._plant.extended
        self._K1, K2 = self._plant.extended.gains(controller)
        self._K2 = K2[:, : len(self._plant.extended.terms)]

    def command(self, z: ArrayLike) -> Array:
        """K Z + offset, for each point along the last axis."""
        z = np.asarray(z, dtype=float)
        return z @ self._K1.T + self._plant.terms(z) @ self._K2.T + self._controller.offset

    def field(self, z: ArrayLike) -> Array:
        """dz/dt, for each point along the last axis."""
        return self._plant.field(np.asarray(z, dtype=float), self.command(z))

    def jacobian(self, z: ArrayLike) -> Array:
        """The Jacobian of `field` at one point."""
        z = np.asarray(z, dtype=float)
        A, B = self._plant.jacobians(z)
        return A + B @ self.gain(z)

    def gain(self, z: Array) -> Array:
        """The Jacobian of `command` at one point."""
        return self._K1 + self._K2 @ self._plant.term_slopes(z)

    def friction(self, z: Array) -> Array:
        """What the fitted dry friction would add to `field` at one point."""
        controller, total = self._controller, np.zeros(len(z))
        for each in controller.plant.friction:
            speed = z[controller.states.index(each.velocity)] / each.width
            total += self.extended.place @ each.levels * (math.tanh(speed) if abs(speed) > 1e-6 else 0.0)
        return total

    def regressors(self, z: Array) -> Array:
        """What the plant set's columns multiply, at one point."""
        select = self.extended.select
        signals = np.concatenate([z, self.command(z), self._plant.terms(z)])
        return select[:, : len(signals)] @ signals

    def named(self, z: Array) -> dict[str, float]:
        """Each coordinate, and the effect of each input, at one point."""
        controller = self._controller
        inputs = (
            {} if controller.dynamic else dict(zip(controller.inputs, self.command(z).tolist(), strict=True))
        )
        return dict(zip(controller.coordinates, z.tolist(), strict=True)) | inputs


def equilibrium(controller: Claim, references: References = None) -> Equilibrium | None:
    """The fitted closed loop's equilibrium at these references (or the file's), if one is found."""
    loop, whitening = ClosedLoop(controller, references), inverse_root(controller.P)
    start = np.zeros(len(controller.P))
    start[: len(controller.variables)] = resting_values(controller, controller.variables)
    root = np.linalg.inv(whitening)

    def solve(friction: Array) -> Array | None:
        step = least_squares(
            lambda step: whitening @ (loop.field(start + root @ step) + friction),
            lambda step: whitening @ loop.jacobian(start + root @ step) @ root,
            len(start),
        )
        point = start + root @ step
        # Contraction bounds the distance to the equilibrium by 2/β times the speed.
        distance = 2 / controller.beta * np.linalg.norm(whitening @ (loop.field(point) + friction))
        return point if distance <= 1e-6 * (1 + np.linalg.norm(whitening @ point)) else None

    friction = np.zeros(len(start))
    if (point := solve(friction)) is None:
        return None
    # Where a shaft keeps turning, dry friction is a constant load. Where it would stop the shaft, it is none.
    sliding = loop.friction(point)
    loaded = solve(sliding) if sliding.any() else None
    if loaded is not None and np.allclose(loop.friction(loaded), sliding, rtol=0.01, atol=0):
        point, friction = loaded, sliding
    values = loop.named(point)
    # What rounding leaves of a zero would only puzzle a reader.
    floors = 1e-12 * typical_sizes(controller, tuple(values))
    values = {
        name: value if abs(value) > floor else 0.0
        for (name, value), floor in zip(values.items(), floors, strict=True)
    }
    outputs = (controller.plant.theta @ loop.regressors(point) + controller.plant.bias)[
        len(controller.states) :
    ]
    values |= {name: float(each.command(values[name])) for name, each in controller.plant.shaping.items()}
    return Equilibrium(
        point, values, dict(zip(controller.system.outputs, outputs.tolist(), strict=True)), friction
    )


def leverage_at(controller: Claim, point: Array) -> float:
    """At `point`, another plant of the set differs from the fitted one by S^(1/2) times at most this."""
    plant, regressors = controller.plant, ClosedLoop(controller).regressors(point)
    return math.hypot(*(plant.F @ (regressors - (plant.middle or 0.0))), plant.bias_leverage)


def resting_values(controller: Claim, names: tuple[str, ...]) -> Array:
    """Where each name is taken to be at rest: zero, unless the data or the region lie far from zero."""
    values, covered = [], controller.shaped(controller.plant.covered)
    for name in names:
        low, high = covered.get(name, (0.0, 0.0))
        value = (low + high) / 2 if max(low, -high) > 0.2 * (high - low) else 0.0
        low, high = controller.region.get(name, UNBOUNDED)
        values.append(min(max(value, low), high))
    return np.array(values)


def least_squares(residual: Callable[[Array], Array], jacobian: Callable[[Array], Array], size: int) -> Array:
    """A point near zero where `residual` is least. Where it has no value or no slope there, zero."""
    start = np.zeros(size)
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        # This method takes the shortest step where several would do.
        tolerances = {"ftol": None, "gtol": 1e-15, "xtol": 1e-14}
        return np.asarray(optimize.least_squares(residual, start, jacobian, method="dogbox", **tolerances).x)
    return start
