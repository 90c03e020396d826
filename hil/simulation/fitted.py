"""The plants that fit a controller's data, [ẋ; y] = Θ [x; v; Q; ζ] + bias + friction, ready to evaluate.

v is the effect of the input, Q is the dictionary, and ζ are the lags that stand in for hidden states.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from controllers.arrays import Array
from controllers.certificate.claim import Claim
from controllers.model.expressions import parse
from controllers.model.plant_set import PlantSet
from hil.rig import Rig
from hil.rig.twin_section import TwinSection
from hil.simulation.integrator import MOST_DEFAULT_SUBSTEPS, Equations, slots
from hil.simulation.simulator import Simulator

STEP_RAD = 0.2  # of the fastest mode, in one RK4 step
FRICTION_STEP_RAD = 2.0  # friction near rest is steep, but there RK4 need only be stable


class FittedModel:
    """The best fit, in NumPy. A point of it is [x; ζ; v], whose entries are called `names`."""

    def __init__(self, controller: Claim) -> None:
        self.controller, self.plant, system = controller, controller.plant, controller.system
        self.states = system.states + self.plant.lags.names
        self.names = self.states + system.inputs
        self.terms = {
            text: parse(text, system.states + system.inputs, system.parameters)
            for text in (*controller.dictionary, *(friction.term for friction in self.plant.friction))
        }

    def point(self, values: Mapping[str, float]) -> Array:
        """[x; ζ; v] with these states and inputs, the latter as sent, and with every lag at rest."""
        known = self.with_terms(self.effects(values))
        known |= {lag.name: known[lag.signal] for lag in self.plant.lags.lags}
        return np.array([known[name] for name in self.names], dtype=float)

    def effects(self, values: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """`values`, with each shaped input replaced by its effect."""
        shaped = {name: shaping.effect(values[name]) for name, shaping in self.plant.shaping.items()}
        return {**values, **shaped}

    def with_terms(self, values: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
        """`values`, and the dictionary's and friction's terms at them."""
        return {**values, **{text: term.evaluate(values) for text, term in self.terms.items()}}

    def field(self, point: Array) -> Array:
        """[ẋ; ζ̇; y] at a point, without friction."""
        values = self.with_terms(dict(zip(self.names, point, strict=True)))
        rows = self.plant.theta @ np.array([values[name] for name in self.controller.regressors])
        lags = [
            lag.pole_rad_s * np.subtract(values[lag.signal], values[lag.name]) for lag in self.plant.lags.lags
        ]
        return np.insert(rows + self.plant.bias, len(self.controller.states), lags)

    def jacobian(self, function: Callable[[Array], Array], point: Array) -> Array:
        """The slopes of a function of [x; ζ; v], by central differences."""
        sizes = np.array([self.plant.spread.get(name) or 1.0 for name in self.names])
        steps = np.diag(1e-5 * (sizes + np.abs(point)))
        return np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps]).T


class FittedSimulator(Simulator):
    """A simulator of any plant in the set. It begins as the best fit, with no noise and no friction."""

    def __init__(
        self,
        rig: Rig,
        model: FittedModel,
        rest: Array,
        *,
        measured: tuple[str, ...],
        dead_time_s: float,
        floors: Mapping[str, float],
    ) -> None:
        setup = TwinSection.model_construct(
            dynamics={},
            hidden=model.plant.lags.names,
            measured=measured,
            send_derivative=False,
            dead_time_s=dead_time_s,
        )
        equations = _equations(model, _substeps(model, rest, rig.plant.rate_hz), floors)
        super().__init__(rig, setup, equations, _parameters(model.plant, with_friction=False), seed=0)

    def restart(self, state: ArrayLike, u: ArrayLike) -> None:
        """`state` is [x; ζ]. The free positions start at zero."""
        super().restart(np.pad(np.asarray(state), (0, len(self.state) - np.size(state))), u)

    def become(self, plant: PlantSet, *, imperfect: bool) -> None:
        """Be this plant. An `imperfect` one has the friction, noise and quantisation that the data showed."""
        self.parameters[:] = _parameters(plant, with_friction=imperfect)
        steps = plant.resolution if imperfect else {}
        # The noise that was measured includes the rounding, whose variance is a twelfth of the step squared.
        noise = {
            name: math.sqrt(max(deviation**2 - steps.get(name, 0.0) ** 2 / 12, 0.0))
            for name, deviation in (plant.sensor_noise.items() if imperfect else ())
        }
        self.set_sensor_flaws(noise, steps)


def _parameters(plant: PlantSet, *, with_friction: bool) -> Array:
    levels = [np.multiply(friction.levels, with_friction) for friction in plant.friction]
    return np.column_stack([plant.theta, *levels, plant.bias]).ravel()


def _equations(model: FittedModel, substeps: int, floors: Mapping[str, float]) -> Equations:
    controller, plant = model.controller, model.plant
    named = slots(model.states, controller.inputs)
    shared: list[str] = []
    formulas = {name: parse(each.effect_formula("u"), ["u"]) for name, each in plant.shaping.items()}
    for name, formula in formulas.items():
        shared.append(f"q{len(shared)} = {formula.python_source({'u': named[name]})}")
        named[name] = f"q{len(shared) - 1}"
    for text, term in model.terms.items():
        shared.append(f"q{len(shared)} = {term.python_source(named)}")
        named[text] = f"q{len(shared) - 1}"

    columns = [named[name] for name in (*controller.regressors, *(each.term for each in plant.friction))]
    columns.append("1.0")
    rows = [
        " + ".join(f"p[{row * len(columns) + k}] * {column}" for k, column in enumerate(columns))
        for row in range(len(plant.theta))
    ]
    lags = [
        f"{float(lag.pole_rad_s)!r} * ({named[lag.signal]} - {named[lag.name]})" for lag in plant.lags.lags
    ]
    n = len(controller.states)
    by_index = {model.states.index(name): floor for name, floor in floors.items()}
    speeds = [named[v] for v, x in controller.system.derivative_of.items() if x not in controller.states]
    return Equations([*rows[:n], *lags, *speeds], rows[n:], substeps, shared, by_index)


def _substeps(model: FittedModel, rest: Array, rate_hz: float) -> int:
    size = len(model.states)
    slopes = np.nan_to_num(model.jacobian(model.field, rest)[:size, :size])
    needed = [np.abs(np.linalg.eigvals(slopes)).max() / STEP_RAD]
    for friction in model.plant.friction:
        level = friction.levels[model.states.index(friction.velocity)]
        needed.append(abs(level) / friction.width / FRICTION_STEP_RAD)
    # Powers of two, so that new gains for the same rig seldom need a new compilation.
    return min(1 << (max(math.ceil(max(needed) / rate_hz), 2) - 1).bit_length(), MOST_DEFAULT_SUBSTEPS)
