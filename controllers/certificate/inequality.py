"""The matrix inequality behind every certificate, evaluated on given gains with eigenvalues alone.

With T1 = [I; K1 + K2 C; C] and T2 = [0; K2; I], so that a displacement of [z; v; w] is (T1 + T2 δ) dz:

    [ Sym(Θ T1 P) + βP + μ E Eᵀ   Θ T2 Λ - P S   P G    (F T1 P)ᵀ ]
    [             ⋆                   -R Λ        0     (F T2 Λ)ᵀ ]  ≺ 0
    [             ⋆                    ⋆         -Λ̃         0     ]
    [             ⋆                    ⋆          ⋆        -μI    ]

Θ, E and F are the extended plant's theta, error_scale and leverage.
C, R, S, G, Λ and Λ̃ are the Jacobian set's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controllers.arrays import Array
from controllers.certificate.claim import Claim
from controllers.certificate.extended import ExtendedPlant
from controllers.model.dictionary.jacobian_set import JacobianSet, block_diagonal, inverse_root


@dataclass(frozen=True)
class Inequality:
    """The inequality for the gains, metric and multipliers of `controller`."""

    controller: Claim
    extended: ExtendedPlant
    signals: JacobianSet

    def proved_beta(self) -> float:
        """Nearly the largest β at which it holds, rounding allowed for. Not positive if there is none."""
        estimate = self.estimated_beta(self.controller.noise_multiplier)
        if not estimate > 0:
            return estimate
        for slack in (1e-6, 1e-4, 1e-3, 1e-2, 1e-1):
            # Twice the slack is given up, so that the answer also holds on another machine's arithmetic.
            if self.holds(estimate * (1 - slack)):
                return estimate * (1 - 2 * slack)
        return 0.0

    def holds(self, beta: float) -> bool:
        """Whether it holds at `beta` by more than floating-point error could account for."""
        mu = self.controller.noise_multiplier
        if not (beta > 0 and self._well_posed(mu)):
            return False
        with np.errstate(all="ignore"):
            for reach in self.signals.reaches:
                matrix = self._matrix(reach, beta, mu, lambda factor: factor)
                # Any invertible congruence keeps the sign, so this one need not be accurate.
                congruence = self._whitening(matrix, beta)
                whitened = congruence @ matrix @ congruence.T
                # The error of a sum of products is bounded by the same sum over absolute values.
                sizes = np.abs(congruence) @ self._matrix(reach, beta, mu, np.abs) @ np.abs(congruence).T
                if not np.all(np.isfinite(sizes)):
                    return False
                error = 8 * len(matrix) * np.finfo(float).eps * np.linalg.norm(sizes, 2)
                if not np.linalg.eigvalsh(whitened)[-1] + error < 0:
                    return False
        return True

    def estimated_beta(self, mu: float) -> float:
        """The β at which it turns singular with this noise multiplier, by a Schur complement."""
        if not self._well_posed(mu):
            return -math.inf
        size, beta = self.extended.size, math.inf
        with np.errstate(all="ignore"):
            for reach in self.signals.reaches:
                matrix = self._matrix(reach, 0.0, mu, lambda factor: factor)
                congruence = self._whitening(matrix, 1.0)
                whitened = congruence @ matrix @ congruence.T
                if not np.all(np.isfinite(whitened)):
                    return -math.inf
                try:
                    coupling = np.linalg.solve(
                        np.linalg.cholesky(-whitened[size:, size:]), whitened[size:, :size]
                    )
                    beta = min(beta, -np.linalg.eigvalsh(whitened[:size, :size] + coupling.T @ coupling)[-1])
                except np.linalg.LinAlgError:
                    return -math.inf
        return float(beta)

    def _well_posed(self, mu: float) -> bool:
        metric, multipliers = self.controller.P, self.controller.multipliers
        if len(multipliers) != self.signals.multipliers or not all(value > 0 for value in (mu, *multipliers)):
            return False
        if not (np.array_equal(metric, metric.T) and np.all(np.diag(metric) > 0)):
            return False
        with np.errstate(all="ignore"):
            unit = np.sqrt(np.diag(metric))
            balanced = metric / unit / unit[:, None]
        return bool(np.all(np.isfinite(balanced)) and np.linalg.eigvalsh(balanced)[0] > 1e-13)

    def _whitening(self, matrix: Array, beta: float) -> Array:
        rest = np.diag(1 / np.sqrt(-np.diag(matrix)[len(self.controller.P) :]))
        return block_diagonal([inverse_root(self.controller.P) / math.sqrt(beta), rest])

    def _matrix(self, reach: Array, beta: float, mu: float, each: Callable[[Array], Array]) -> Array:
        """The matrix, with `each` applied to every factor before any arithmetic."""
        extended, signals = self.extended, self.signals
        size, count = extended.size, len(signals.centre)
        multipliers = np.array(self.controller.multipliers)
        shared = signals.share @ multipliers
        K1, K2 = map(each, extended.gains(self.controller))
        P, C, E, F = map(each, (self.controller.P, signals.centre, extended.error_scale, extended.leverage))
        theta = each(extended.known) + each(extended.fitted)
        H1 = np.vstack([np.eye(size), K1 + K2 @ C, C]) @ P
        H2 = np.vstack([np.zeros((size, count)), K2, np.eye(count)]) * shared

        drift = theta @ H1
        matrix = block_diagonal(
            [
                drift + drift.T + beta * P + mu * E @ E.T,
                each(-signals.weight) * shared,
                each(-np.diag(multipliers[signals.owner])),
                each(-mu * np.eye(len(F))),
            ]
        )
        top = np.hstack([theta @ H2 + P @ each(-signals.cross), P @ each(reach), (F @ H1).T])
        matrix[:size, size:], matrix[size:, :size] = top, top.T
        noise = len(matrix) - len(F)
        matrix[noise:, size : size + count], matrix[size : size + count, noise:] = F @ H2, (F @ H2).T
        return matrix
