"""Constraints and costs that a researcher adds to the program, judged on the true plant."""

import cvxpy as cp
import numpy as np
import pytest

import hil
from tests import judge

ACROSS = np.array([[False, True, False, True], [True, False, True, False]])


def zones(unit=1.0, **design):
    """Two heaters that warm each other, the second read in another unit: the rig, a log and the plant."""

    def plant(x, u):
        T1, T2 = x[0], x[1] / unit
        return [-0.15 * T1 + 0.05 * T2 + 4 * u[0], unit * (0.05 * T1 - 0.1 * T2 + u[0] + 3 * u[1])]

    random = np.random.default_rng(0)
    x, u = random.uniform(-9, 9, (2, 40)) * [[1], [unit]], random.uniform(-1, 1, (2, 40))
    names = ("T1", "T2", "q1", "q2", "T1_dot", "T2_dot")
    log = {"t": np.arange(40) / 10} | dict(zip(names, [*x, *u, *plant(x, u)], strict=True))
    rig = hil.Rig.from_tables(
        plant={"states": ["T1", "T2"], "inputs": ["q1", "q2"], "rate_hz": 10},
        design={"track": {"T1": 1.0, "T2": 0.0}, "beta": 0.2, "noise": "none"} | design,
    )
    return rig, log, plant


def adding(constraints=lambda program: [], cost=lambda program: 0):
    return lambda program: cp.Problem(
        cp.Minimize(program.cost + cost(program)), program.constraints + constraints(program)
    )


decentralised = adding(lambda program: [program.P[np.vstack([ACROSS] * 2)] == 0, program.Y[ACROSS] == 0])


@pytest.mark.parametrize(("unit", "design"), [(1.0, {}), (1e-5, {}), (1e5, {"beta": None})])
def test_zeros_in_the_gains_are_exact_and_verified(tmp_path, unit, design):
    rig, log, plant = zones(unit, **design)
    hil.synth_custom(rig, log, decentralised, tmp_path / "c.json")
    controller = hil.verify(tmp_path / "c.json").controller
    assert np.array_equal(controller.K == 0, ACROSS) and controller.margins.proved
    assert judge.is_true(controller.to_json(), plant)


def test_an_unchanged_program_gives_the_usual_gains_and_a_cost_changes_them():
    rig, log, plant = zones()
    usual = hil.synth(rig, log).controller
    assert usual.K.all()
    np.testing.assert_allclose(hil.synth_custom(rig, log, adding()).controller.K, usual.K, rtol=0.01)
    spare_q1 = adding(cost=lambda program: 100 * cp.sum_squares(program.Y[0]))
    sparing = hil.synth_custom(rig, log, spare_q1).controller
    assert np.linalg.norm(sparing.K[0]) < 0.9 * np.linalg.norm(usual.K[0])
    assert judge.is_true(sparing.to_json(), plant)


def test_the_programs_letters_mean_what_they_say(configs, tmp_path):
    rig, seen = hil.load_rig(configs / "surge.toml"), []
    hil.acquire(rig, tmp_path / "log.arrow", fast=True)
    controller = hil.synth_custom(
        rig, tmp_path / "log.arrow", lambda p: seen.append(p) or adding()(p)
    ).controller
    program = seen[-1]
    P, Y, K2 = program.P.value, program.Y.value, program.Y2.value @ np.linalg.inv(program.Lambda.value)
    K = np.hstack([Y @ np.linalg.inv(P) - K2 @ program.C, K2])
    np.testing.assert_allclose(program.input_sizes[:, None] * K / program.sizes, controller.K, rtol=1e-4)
    assert np.linalg.eigvalsh(P)[0] == pytest.approx(1, abs=1e-3)
    drift = program.A @ P + program.B @ Y
    assert np.linalg.eigvalsh(drift + drift.T + program.beta * P)[-1] < 0


@pytest.mark.parametrize(
    ("customise", "error", "message"),
    [
        (adding(lambda p: [p.Y == 0]), hil.NoCertificate, "added constraints leave no gains at β = 0.2"),
        (adding(cost=lambda p: -1e3 * cp.trace(p.P)), hil.NoCertificate, "unbounded"),
        (adding(lambda p: [p.Y @ p.P == 0]), hil.InputError, "not convex"),
        (lambda p: [p.Y == 0], hil.InputError, "must return a cvxpy.Problem, not list"),
        (lambda p: cp.Problem(cp.Minimize(p.cost)), hil.InputError, "keep program.constraints"),
    ],
)
def test_a_problem_with_no_use_is_refused_with_its_cause(tmp_path, customise, error, message):
    with pytest.raises(error, match=message):
        hil.synth_custom(*zones()[:2], customise, tmp_path / "c.json")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("design", [{"auto": True}, {"tuning": "gentle"}, {"settling_time_s": 30.0}])
def test_a_design_that_would_ignore_the_constraints_is_refused(design):
    with pytest.raises(hil.InputError, match=f"design.{next(iter(design))}: "):
        hil.synth_custom(*zones(beta=None, **design)[:2], decentralised)
