"""The paper's programs as printed, with their T-sized variables. They are a reference, not the product.

Each takes the paper's matrices, with a column a sample, and returns (K, P), or None if it is infeasible.
"""

import warnings

import cvxpy as cp
import numpy as np


def contraction(X1, Z0, U0, R_Q, *, W=None, E_Delta=None, R_D=None):
    """The Lipschitz program; with W, known frequencies; with E Δ, noise; with R_D, a remainder too."""
    n, T = X1.shape
    P, Y1, G2, alpha, constraints = _variables(n, Z0)
    if W is not None:
        constraints += [W @ Y1 == 0, W @ G2 == 0]
    corner, coupling, reach, padded = X1 @ Y1 + (X1 @ Y1).T + alpha * np.eye(n), X1 @ G2, R_Q, G2
    if R_D is not None:
        coupling, reach = cp.hstack([coupling, np.eye(n)]), np.hstack([R_Q, R_D])
        padded = cp.hstack([G2, np.zeros((T, n))])
    side = cp.hstack([coupling, P @ reach])
    if E_Delta is None:
        matrix = cp.bmat([[corner, side], [side.T, -np.eye(side.shape[1])]])
    else:
        mu, below = cp.Variable(), cp.hstack([padded, np.zeros((T, reach.shape[1]))])
        matrix = cp.bmat(
            [
                [corner + mu * E_Delta @ E_Delta.T, side, Y1.T],
                [side.T, -np.eye(side.shape[1]), below.T],
                [Y1, below, -mu * np.eye(T)],
            ]
        )
    return _solve(0, [*constraints, matrix << 0], U0, P, Y1, G2)


def linear(X1, Z0, U0, *, cancel):
    """Stabilise the linear part, and if `cancel`, leave the least of the dictionary in the closed loop."""
    P, Y1, G2, alpha, constraints = _variables(len(X1), Z0)
    constraints.append(X1 @ Y1 + (X1 @ Y1).T + alpha * np.eye(len(X1)) << 0)
    return _solve(cp.norm(X1 @ G2, 2) if cancel else 0, constraints, U0, P, Y1, G2)


def _variables(n, Z0):
    s, T = Z0.shape
    P, Y1, G2 = cp.Variable((n, n), symmetric=True), cp.Variable((T, n)), cp.Variable((T, s - n))
    alpha = cp.Variable()
    strict = [P >> 1e-4 * np.eye(n), alpha >= 1e-4]  # a solver has no strict inequality
    return P, Y1, G2, alpha, [*strict, np.eye(s, n) @ P == Z0 @ Y1, np.eye(s)[:, n:] == Z0 @ G2]


def _solve(cost, constraints, U0, P, Y1, G2):
    program = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return None
    if program.status != cp.OPTIMAL:
        return None
    return U0 @ np.hstack([Y1.value @ np.linalg.inv(P.value), G2.value]), P.value
