"""The cvxpy problem for the least gain that contracts. Its size is the same for any log."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from controllers.synthesis.inequalities import (
    FitError,
    Matrix,
    Scalar,
    SlopeBound,
    contraction,
    despite_noise,
    gain_bound,
    linear_contraction,
    symmetric,
)

# The price of a large P beside the gain. It keeps the metric well conditioned.
REGULARISATION = 1e-3
# The price of large λ and μ beside that of P. It keeps them finite.
MULTIPLIER_PRICE = 0.01


class Dictionary(NamedTuple):
    """The nonlinear terms, whose multipliers are Λ = diag(`share` λ) and Λ_Q = diag(`owner` λ)."""

    R: Matrix
    S: Matrix
    R_Q: tuple[Matrix, ...]
    """One, or one for each vertex of a convex hull."""
    share: Matrix
    owner: Matrix
    weights: Matrix
    """Diagonal: how much each term's gains count in the gain."""
    Y2_sizes: tuple[int, ...]
    """Roughly how large each column of Y2 will be."""


class Structure(NamedTuple):
    """What is known beforehand of K = [K1 K2]."""

    K1: Matrix | None = None
    K2: Matrix | None = None
    unused_inputs: Matrix | None = None
    """`unused_inputs` K = 0."""
    unused_terms: Matrix | None = None
    """K2 `unused_terms` = 0."""


class Data(NamedTuple):
    X1: Matrix
    beta: Scalar
    floor: Matrix
    """P ⪰ `floor`. The inequalities are homogeneous, so this sets the scale."""
    dictionary: Dictionary | None
    noise: FitError | None
    structure: Structure
    X1_late: Matrix | None
    """The plant with its input delayed, which is to keep half of β."""


class LeastGain:
    """Minimise γ with K P Kᵀ ⪯ γ I, under Theorem 3, or under Theorem 1 if the data are exact."""

    def __init__(self, data: Data) -> None:
        self.data = data
        n, terms = data.X1.shape[0], data.dictionary.R.shape[0] if data.dictionary else 0
        m = data.X1.shape[1] - n - terms
        self.P, self.Y = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
        self.gamma, self.mu = cp.Variable(), cp.Variable()
        self.constraints: list[cp.Constraint] = [self.P >> data.floor]
        size = cp.trace(self.P) / n

        if data.dictionary:
            self.Y2 = cp.Variable((m, terms)) @ np.diag(np.array(data.dictionary.Y2_sizes, dtype=float))
            self.multipliers = cp.Variable(data.dictionary.share.shape[1])
            # Λ has unknowns of its own, since cvxpy cannot keep a product of two parameters compiled.
            diagonal = cp.Variable(terms)
            self.Lambda = cp.diag(diagonal)
            self.constraints.append(diagonal == data.dictionary.share @ self.multipliers)
            self.Y1 = cp.vstack([self.P, self.Y, np.zeros((terms, n))])
            self.G2 = cp.vstack([np.zeros((n, terms)), self.Y2, self.Lambda])
            Y1_G2: cp.Expression = cp.hstack([self.Y1, self.G2])
            size += MULTIPLIER_PRICE * cp.sum(self.multipliers) / self.multipliers.size
        else:
            Y1_G2 = self.Y1 = cp.vstack([self.P, self.Y])

        matrices = self._theorem_1(data.X1, data.beta)
        if data.noise:
            matrices = [despite_noise(each, Y1_G2, self.mu, data.noise) for each in matrices]
            size += MULTIPLIER_PRICE * self.mu
        if data.X1_late is not None:
            matrices += self._theorem_1(data.X1_late, data.beta / 2)
        self.constraints += [each << 0 for each in (*matrices, self._gain_bound())] + self._structure()
        self.cost = self.gamma + REGULARISATION * size
        self.problem = cp.Problem(cp.Minimize(self.cost), self.constraints)

    def _theorem_1(self, X1: Matrix, beta: Scalar) -> list[cp.Expression]:
        terms = self.data.dictionary
        if not terms:
            return [linear_contraction(X1, self.Y1, self.P, beta)]
        Lambda_Q = cp.diag(terms.owner @ self.multipliers)
        bounds = (SlopeBound(terms.R, terms.S, R_Q) for R_Q in terms.R_Q)
        return [
            contraction(X1, self.Y1, self.G2, self.P, beta, each, self.Lambda, Lambda_Q) for each in bounds
        ]

    def _gain_bound(self) -> cp.Expression:
        if not self.data.dictionary:
            return gain_bound(self.Y, self.P, self.gamma)
        Y = cp.hstack([self.Y, self.Y2 @ self.data.dictionary.weights])
        return gain_bound(Y, symmetric([self.P], [None, self.Lambda]), self.gamma)

    def _structure(self) -> list[cp.Constraint]:
        K1, K2, unused_inputs, unused_terms = self.data.structure
        equalities = []
        if K1 is not None:
            equalities.append(self.Y - K1 @ self.P)
        if K2 is not None:
            equalities.append(self.Y2 - K2 @ self.Lambda)
        if unused_inputs is not None:
            equalities.append(unused_inputs @ self.Y)
        if unused_inputs is not None and self.data.dictionary and K2 is None:
            equalities.append(unused_inputs @ self.Y2)
        if unused_terms is not None:
            equalities.append(self.Y2 @ unused_terms)
        return [each == 0 for each in equalities]
