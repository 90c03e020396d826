"""The matrix inequalities, as cvxpy expressions. Each function returns a matrix that must be negative.

Letters and theorem numbers are those of Hu, De Persis and Tesi, "Enforcing contraction via data". The paper's
Y1 and G2 have a row for each sample. Ours have a row for each regressor in [x; u; Q(x)]:

    Y1 = [P; Y; 0]      G2 = [0; Y2; Λ]      K = [Y P⁻¹, Y2 Λ⁻¹]

That meets the paper's equalities on Z0 Y1 and Z0 G2 by construction, and X1 becomes the fitted plant.
Theorems 2, 4 and 6 are Theorem 1 or 3 for a plant with more rows or columns, which
`controllers.certificate.extended` adds. Theorem 5 is met by the fit. Nothing here knows of units or scaling.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from controllers.arrays import Array

Matrix = cp.Expression | Array
Scalar = cp.Expression | float


class SlopeBound(NamedTuple):
    """Dᵀ R D + S D + Dᵀ Sᵀ ⪯ R_Q R_Qᵀ for D = ∂Q/∂x. The Lipschitz bound has R = I and S = 0."""

    R: Matrix
    S: Matrix
    R_Q: Matrix


class FitError(NamedTuple):
    """The plant is X1 + E Δ Υ F for some ‖Υ‖ ≤ 1. With a row for each sample, as in the paper, F = I."""

    E_Delta_squared: Matrix
    """E Δ Δᵀ Eᵀ."""
    F: Matrix


def linear_contraction(X1: Matrix, Y1: cp.Expression, P: cp.Expression, beta: Scalar) -> cp.Expression:
    """Theorem 1 with no dictionary. βP stands for the paper's αI, so that the rate can be asked for."""
    return _sym(X1 @ Y1) + beta * P


def contraction(
    X1: Matrix,
    Y1: cp.Expression,
    G2: cp.Expression,
    P: cp.Expression,
    beta: Scalar,
    bound: SlopeBound,
    Lambda: Matrix,
    Lambda_Q: Matrix,
) -> cp.Expression:
    """Theorem 1, with the general bound of its remarks. The paper has I for the multipliers Λ and Λ_Q."""
    R, S, R_Q = bound
    return symmetric(
        [linear_contraction(X1, Y1, P, beta)],
        [(X1 @ G2 - P @ S).T, -R @ Lambda],
        [R_Q.T @ P, None, -Lambda_Q],
    )


def despite_noise(
    theorem_1: cp.Expression, Y1_G2: cp.Expression, mu: cp.Expression, bound: FitError
) -> cp.Expression:
    """Theorem 3, which borders the matrix of Theorem 1 by Petersen's lemma. `Y1_G2` is [Y1 G2]."""
    E_Delta_squared, F = bound
    size, rows = theorem_1.shape[0], F.shape[0]
    return symmetric(
        [theorem_1 + _padded(mu * E_Delta_squared, size, size)],
        [_padded(F @ Y1_G2, rows, size), -mu * np.eye(rows)],
    )


def gain_bound(Y: cp.Expression, P: cp.Expression, gamma: Scalar) -> cp.Expression:
    """K P Kᵀ ⪯ γ I for K = Y P⁻¹, by a Schur complement. The paper takes any K that is feasible."""
    return -symmetric([gamma * np.eye(Y.shape[0])], [Y.T, P])


def dissipation(X: cp.Expression, G: Matrix, tau: cp.Expression, supplies: Matrix) -> cp.Expression:
    """The sampled loop's form 2 ξᵀ X G [ξ; e] + Σ τₖ (|Cₖ [ξ; e]|² - |eₖ|²), of docs/proof.md.

    It is not in the paper. Column k of `supplies` is the matrix of the form that τₖ multiplies, flattened.
    """
    width = G.shape[1]
    return _sym(_padded(X @ G, width, width)) + cp.reshape(supplies @ tau, (width, width), order="F")


def symmetric(*rows: list) -> cp.Expression:
    """The symmetric matrix with this lower triangle of blocks, in which None is zero."""
    sizes = [row[-1].shape[0] for row in rows]

    def block(i: int, j: int) -> Matrix:
        if j > i:
            return block(j, i).T
        return np.zeros((sizes[i], sizes[j])) if rows[i][j] is None else rows[i][j]

    return cp.bmat([[block(i, j) for j in range(len(rows))] for i in range(len(rows))])


def _sym(matrix: cp.Expression) -> cp.Expression:
    return matrix + matrix.T


def _padded(matrix: cp.Expression, rows: int, columns: int) -> cp.Expression:
    """`matrix` in the top left corner of zeros."""
    if columns > matrix.shape[1]:
        matrix = cp.hstack([matrix, np.zeros((matrix.shape[0], columns - matrix.shape[1]))])
    if rows > matrix.shape[0]:
        matrix = cp.vstack([matrix, np.zeros((rows - matrix.shape[0], columns))])
    return matrix
