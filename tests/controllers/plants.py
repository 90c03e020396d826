"""The paper's plants, and sets of plants made from their equations by plain least squares."""

import numpy as np
from numpy import cos

from controllers.data.plant_set import PlantSet
from controllers.design import Design
from controllers.expressions import parse
from controllers.synthesis import synthesize
from controllers.system import System

ARM = System(("x1", "x2", "x3", "x4"), ("u",), rate_hz=1000.0)
PLANE = System(("x1", "x2"), ("u",), rate_hz=1000.0)


def arm(x, u):
    return [x[1], -2 * x[0] + x[2] - 1.96 * cos(x[0]), x[3], (4 * x[0] - 2 * x[2] + 20 * u[0]) / 3]


def surge(x, u):
    return [-x[1] - 1.5 * x[0] ** 2 - 0.5 * x[0] ** 3, u[0]]


def reactor(x, u):
    return [4.25 * x[0] + x[1] - 0.25 * u[0] - x[0] * u[0], -6.25 * x[0] - 2 * x[1]]


def pendulum(x, u):
    return [x[1], 10 * np.sin(x[0]) - 0.5 * x[1] + 4 * u[0]]


def sample(
    system, dynamics, dictionary=(), *, count=40, noise=0.0, outputs=None, size=1.0, centre=0.0, seed=0
):
    """Regressors [x; u; Q] and targets [ẋ; y] at random points, with |noise| bounded at each."""
    generator = np.random.default_rng(seed)
    names, n = (*system.states, *system.inputs), len(system.states)
    points = (centre + size * generator.uniform(-1, 1, (count, len(names)))).T
    values = dict(zip(names, points, strict=True))
    regressors = np.array([*points, *(parse(text, names).evaluate(values) for text in dictionary)])
    measured = outputs(points[:n], points[n:]).values() if outputs else ()
    targets = np.array([*dynamics(points[:n], points[n:]), *measured])
    errors = generator.normal(size=targets.shape)
    return regressors, targets + noise * errors / np.linalg.norm(errors, axis=0)


def plant_set(system, dynamics, dictionary=(), *, noise=0.0, **sampling):
    """The exact or worst-case set for `sample`."""
    regressors, targets = sample(system, dynamics, dictionary, noise=noise, **sampling)
    unit, count = np.linalg.norm(regressors, axis=1), regressors.shape[1]
    basis, triangle = np.linalg.qr(regressors.T / unit)
    F = np.linalg.inv(triangle).T / unit
    theta = targets @ basis @ F
    residual = targets - theta @ regressors
    S = noise**2 * count * np.eye(len(targets)) - residual @ residual.T
    names = (*system.states, *system.inputs)
    return PlantSet(
        theta=theta,
        S=S if noise else np.zeros_like(S),
        F=F,
        bias=np.zeros(len(targets)),
        guarantee="worst-case" if noise else "exact",
        confidence=None,
        samples=count,
        spread=dict(zip((*names, *dictionary), regressors.std(axis=1).tolist(), strict=True)),
        covered={name: (row.min(), row.max()) for name, row in zip(names, regressors, strict=False)},
    )


def design_for(system, dynamics, sampling=None, **keys):
    """The controller that these [design] keys give on data from `dynamics`."""
    design = Design(**keys)
    return synthesize(plant_set(system, dynamics, design.dictionary, **(sampling or {})), system, design)
