"""The programs in cvxpy: who solves them, what a failure means, and who must not import them."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import hil
from controllers.synthesis import inequalities, program
from controllers.synthesis.solver import SolverFailure, is_infeasible
from tests.controllers.plants import PLANE, design_from, pendulum, samples, true_design

SINE = {"dictionary": ["sin(x1)"], "beta": 2.0}
SAMPLE = Path(__file__).parents[1] / "samples" / "controller_v2.json"


@pytest.fixture
def solvers(monkeypatch):
    """The solver that answered each cvxpy problem."""
    names, solve = [], cp.Problem.solve

    def recorded(problem, **options):
        solve(problem, **options)
        names.append(problem.solver_stats.solver_name)

    monkeypatch.setattr(cp.Problem, "solve", recorded)
    return names


@pytest.mark.slow
def test_clarabel_solves_every_program_unless_another_is_chosen(solvers):
    other = true_design(PLANE, pendulum, **SINE, solver="scs")
    assert set(solvers) == {"SCS"} and other.margins.proved
    solvers.clear()
    usual = true_design(PLANE, pendulum, **SINE)
    assert set(solvers) == {"CLARABEL"} and usual.margins.proved
    np.testing.assert_allclose(other.K, usual.K, rtol=0.01)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("clarabell", "knows no solver 'clarabell'.*CLARABEL"),
        ("OSQP", "OSQP cannot solve semidefinite programs.*CLARABEL.*SCS"),
        (min({"MOSEK", "SDPA", "COPT"} - set(cp.installed_solvers())), "is not installed.*CLARABEL"),
    ],
)
def test_a_solver_that_cannot_be_used_is_named_before_any_log_is_read(configs, solver, message):
    rig = hil.load_rig(configs / "arm.toml").updated(design={"solver": solver})
    data = {"t": np.arange(20.0)} | dict.fromkeys((*rig.system.states, *rig.system.inputs), np.ones(20))
    with pytest.raises(hil.InputError, match=f"design.solver: .*{message}"):
        hil.synth(rig, data)


def test_an_answer_depends_on_nothing_that_was_solved_before_or_beside_it():
    def gains(beta):
        return design_from(PLANE, [samples(PLANE, pendulum)], **SINE | {"beta": beta}).K

    alone = [gains(2.0), gains(5.0)]
    with ThreadPoolExecutor(2) as threads:
        together = list(threads.map(gains, (5.0, 2.0)))
    assert np.array_equal(gains(2.0), alone[0]) and np.allclose(alone, together[::-1], rtol=1e-9)


def test_a_breakdown_on_an_infeasible_program_gives_the_same_refusal(monkeypatch):
    def refusal():
        # The slope by which x2 moves x1 changes sign, which no test of the linear part can see.
        log = samples(PLANE, lambda x, u: [x[0] + 0.5 * x[1] + np.sin(x[1]), u[0]])
        with pytest.raises(hil.NoCertificate) as caught:
            design_from(PLANE, [log], dictionary=["sin(x2)"], beta=1.0, nonlinearity=claim)
        return str(caught.value)

    def breaking(problem, settings):
        if solve(problem, settings):
            return True
        raise SolverFailure("NumericalError")

    claim, solve = {"kind": "lipschitz", "R_Q": [[0.0], [1.0]]}, program.solve
    told = refusal()
    monkeypatch.setattr(program, "solve", breaking)
    assert refusal() == told and "solver" not in told
    monkeypatch.setattr(program, "is_infeasible", lambda _: False)
    assert "the solver failed" in refusal()


@pytest.mark.parametrize(("pole", "infeasible"), [(-0.01, False), (0.01, True)])
def test_loosening_tells_a_feasible_program_from_an_infeasible_one(pole, infeasible):
    P, A = cp.Variable((2, 2), symmetric=True), np.array([[pole, 1.0], [0.0, -1.0]])
    assert is_infeasible(cp.Problem(cp.Minimize(0), [P >> np.eye(2), A @ P << 0])) == infeasible


def test_the_inequalities_are_the_papers_matrices():
    random, (n, terms, T) = np.random.default_rng(0), (3, 2, 7)
    X1, Y1, G2, R_Q, E_Delta = (
        random.normal(size=shape) for shape in ((n, T), (T, n), (T, terms), (n, 1), (n, n))
    )
    P, alpha, mu = np.eye(n), 0.3, 0.7  # with this P, βP is the paper's αI
    lipschitz = inequalities.SlopeBound(np.eye(terms), np.zeros((n, terms)), R_Q)
    theorem_1 = inequalities.contraction(
        X1, *map(cp.Constant, (Y1, G2, P)), alpha, lipschitz, np.eye(terms), np.eye(1)
    )
    noise = inequalities.FitError(E_Delta @ E_Delta.T, np.eye(T))
    theorem_3 = inequalities.despite_noise(theorem_1, cp.hstack([Y1, G2]), cp.Constant(mu), noise)
    M = X1 @ Y1 + (X1 @ Y1).T + alpha * np.eye(n) + mu * E_Delta @ E_Delta.T
    printed = np.block(
        [
            [M, X1 @ G2, P @ R_Q, Y1.T],
            [G2.T @ X1.T, -np.eye(terms), np.zeros((terms, 1)), G2.T],
            [R_Q.T @ P, np.zeros((1, terms)), -np.eye(1), np.zeros((1, T))],
            [Y1, G2, np.zeros((T, 1)), -mu * np.eye(T)],
        ]
    )
    np.testing.assert_allclose(theorem_3.value, printed, atol=1e-12)


def test_only_synthesis_loads_a_solver():
    code = f"""
import sys, hil
hil.run, hil.run_daemon, hil.DaemonClient, hil.verify({str(SAMPLE)!r})
assert not {{"cvxpy", "clarabel"}} & set(sys.modules)
hil.synth
assert "cvxpy" in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
