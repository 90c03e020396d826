"""Solving a cvxpy problem with the solver that the design chose."""

import contextvars
import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import cvxpy as cp
import numpy as np

from controllers.arrays import Array
from controllers.errors import InputError, nearest_hint
from controllers.model.design import Design
from controllers.threads import single_threaded

Function = TypeVar("Function", bound=Callable[..., Any])
Settings = dict[str, dict[str, Any]]
"""Options of `cvxpy.Problem.solve`, by the solver that they are for."""

SETTINGS: Settings = {
    cp.CLARABEL: {
        # Programs are scaled to be near one and every answer is checked, so few digits are needed.
        "tol_feas": 1e-7,
        "tol_gap_abs": 1e-6,
        "tol_gap_rel": 1e-4,
        # For the same reason, a rough answer is better than none when rounding ends the progress.
        "reduced_tol_feas": 1e-2,
        "reduced_tol_gap_abs": 1e-2,
        "reduced_tol_gap_rel": 1e-2,
        # With its default regularisation, Clarabel breaks down on many programs at the edge of feasibility.
        "static_regularization_constant": 1e-6,
        "dynamic_regularization_enable": False,
        # Refinement takes a third of the time, and the next step mends the same error.
        "iterative_refinement_enable": False,
        # A loop may be holding the rig on the other core.
        "max_threads": 1,
    },
    cp.SCS: {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 20_000},
}
# Inequalities that must be loosened by more than this, to have any answer, are infeasible.
LOOSENED = 1e-5

_chosen: contextvars.ContextVar[str] = contextvars.ContextVar("solver", default=cp.CLARABEL)


class SolverFailure(Exception):
    """The solver gave neither an answer nor a proof that there is none."""


@functools.cache
def checked_solver(name: str) -> str:
    """cvxpy's spelling of `name`. Raises InputError unless it can solve semidefinite programs here."""
    solver, known = name.upper(), sorted(cp.settings.SOLVERS)
    if solver not in known:
        raise InputError(f"solver: cvxpy knows no solver {name!r}. {nearest_hint(solver, known)}")
    if solver == cp.CLARABEL or _solves_sdps(solver):
        return solver
    usable = ", ".join(filter(_solves_sdps, cp.installed_solvers()))
    fault = "cannot solve semidefinite programs" if solver in cp.installed_solvers() else "is not installed"
    raise InputError(f"solver: {solver} {fault}. Those that can be used here are {usable}.")


def _solves_sdps(solver: str) -> bool:
    X = cp.Variable((3, 3), symmetric=True)
    try:
        cp.Problem(cp.Minimize(cp.trace(X)), [X >> np.eye(3)]).get_problem_data(solver)
    except cp.SolverError:
        return False
    return True


def with_chosen_solver(function: Function) -> Function:
    """Within `function`, whose third argument is a design, every program goes to that design's solver."""

    @functools.wraps(function)
    def solving(data: Any, system: Any, design: Design, *others: Any, **options: Any) -> Any:
        before = _chosen.set(checked_solver(design.solver))
        try:
            return function(data, system, design, *others, **options)
        finally:
            _chosen.reset(before)

    return cast(Function, solving)


@single_threaded
def solve(problem: cp.Problem, settings: Settings | None = None) -> bool:
    """Whether `problem` has an answer, which its variables then hold. Raises SolverFailure.

    `settings` are laid over `SETTINGS`. The answer meets the constraints only nearly, so it must be checked.
    """
    solver = _chosen.get()
    options = SETTINGS.get(solver, {}) | (settings or {}).get(solver, {})
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            # A warm start would let the answer depend on what was solved before.
            problem.solve(solver=solver, warm_start=False, canon_backend="COO", **options)
    except BaseException as error:
        # A panic of Clarabel's Rust is no Exception, and its class cannot be imported.
        if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
            raise SolverFailure(f"{solver} gave up") from error
        raise
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return False
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverFailure(f"{solver} ended with the status {problem.status}")
    return True


def is_infeasible(problem: cp.Problem) -> bool:
    """Whether a problem that the solver gave up on is shown to have no answer.

    Solvers often break down on their way to proving that. How far the matrix inequalities must be loosened is
    a question that does have an answer, so it is the easier one.
    """
    loosening = cp.Variable(nonneg=True)
    loosened = [
        each.expr + loosening * np.eye(each.shape[0]) >> 0 if isinstance(each, cp.PSD) else each
        for each in problem.constraints
    ]
    try:
        return not solve(cp.Problem(cp.Minimize(loosening), loosened)) or value(loosening).item() > LOOSENED
    except SolverFailure:
        return False


def value(expression: cp.Expression) -> Array:
    """What `expression` comes to in the last answer."""
    return np.asarray(expression.value, dtype=float)
