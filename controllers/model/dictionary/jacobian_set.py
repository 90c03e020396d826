"""One description for every class of nonlinearity, so that one matrix inequality serves them all."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controllers.arrays import Array
from controllers.model.dictionary.slopes import Slopes


@dataclass(frozen=True)
class JacobianSet:
    """The Jacobian of some signals w(z) is `centre` + δ, where for all multipliers λ > 0

        δᵀ Λ⁻¹ R δ + S Λ⁻¹ δ + (S Λ⁻¹ δ)ᵀ ⪯ G diag(λ[owner])⁻¹ Gᵀ,     Λ = diag(share λ),

    with R = `weight`, S = `cross` and G one of `reaches`; or else δ is a convex combination of such δ.
    """

    centre: Array
    weight: Array
    cross: Array
    reaches: tuple[Array, ...]
    owner: NDArray[np.intp]
    share: Array
    assumptions: tuple[str, ...] = ()
    """What could not be proved of the signals, and is taken on the user's word."""

    @property
    def multipliers(self) -> int:
        return self.share.shape[1]


def from_slopes(slopes: Sequence[Slopes], size: int) -> JacobianSet:
    """The set for terms of `size` variables with these slopes.

    Each slope has its own multiplier and a term has their sum, by the Cauchy-Schwarz inequality.
    """
    term_of = [index for index, term in enumerate(slopes) for _ in term.radius]
    columns = [column for term in slopes for column in term.radius[:, None] * term.directions]
    return JacobianSet(
        centre=np.array([term.centre @ term.directions for term in slopes]).reshape(len(slopes), size),
        weight=np.eye(len(slopes)),
        cross=np.zeros((size, len(slopes))),
        reaches=(np.array(columns).reshape(len(columns), size).T,),
        owner=np.arange(len(columns)),
        share=np.eye(len(slopes))[:, term_of],
    )


def from_inequality(weight: Array, cross: Array, reach: Array) -> JacobianSet:
    """Every Jacobian D with Dᵀ weight D + cross D + (cross D)ᵀ ⪯ reach reachᵀ."""
    return JacobianSet(
        centre=np.zeros(cross.T.shape),
        weight=weight,
        cross=cross,
        reaches=(reach,),
        owner=np.zeros(reach.shape[1], dtype=np.intp),
        share=np.ones((len(weight), 1)),
    )


def from_vertices(vertices: Array) -> JacobianSet:
    """The convex hull of these Jacobians."""
    centre = vertices.max(axis=0) / 2 + vertices.min(axis=0) / 2
    terms = len(centre)
    return JacobianSet(
        centre=centre,
        weight=np.eye(terms),
        cross=np.zeros(centre.T.shape),
        reaches=tuple((vertex - centre).T for vertex in vertices),
        owner=np.arange(terms),
        share=np.eye(terms),
    )


def stack(sets: Sequence[JacobianSet], size: int) -> JacobianSet:
    """The signals of `sets`, one after another, as functions of `size` variables that begin with theirs."""

    def padded(matrix: Array) -> Array:
        return np.pad(matrix, ((0, size - len(matrix)), (0, 0)))

    first_multiplier = np.cumsum([0, *(part.multipliers for part in sets)])
    return JacobianSet(
        centre=np.vstack([padded(part.centre.T).T for part in sets]),
        weight=block_diagonal([part.weight for part in sets]),
        cross=np.hstack([padded(part.cross) for part in sets]),
        reaches=tuple(
            np.hstack([padded(reach) for reach in choice])
            for choice in itertools.product(*(part.reaches for part in sets))
        ),
        owner=np.concatenate([part.owner + first_multiplier[index] for index, part in enumerate(sets)]),
        share=block_diagonal([part.share for part in sets]),
        assumptions=tuple(text for part in sets for text in part.assumptions),
    )


def corners(slopes: Sequence[Slopes], size: int, most: int) -> Array:
    """The Jacobians with every slope at one of its bounds: all of them, or a repeatable choice of `most`."""
    derived = from_slopes(slopes, size)
    count = derived.multipliers
    if 2**count <= most:
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    else:
        signs = np.random.default_rng(0).choice((-1.0, 1.0), (most // 2, count))
        signs[0] = 1.0
        signs = np.vstack([signs, -signs])
    return derived.centre + (derived.share * signs[:, None, :]) @ derived.reaches[0].T


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """As scipy's block_diag, which is too slow to import where the loop is starting."""
    matrix = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def square_root(matrix: Array) -> Array:
    """G with G Gᵀ = `matrix`, which is positive semidefinite and may mix very different units."""
    unit = np.sqrt(np.abs(np.diag(matrix)))
    divisor = np.where(unit > 0, unit, 1.0)
    values, vectors = np.linalg.eigh(matrix / divisor / divisor[:, None])
    return unit[:, None] * vectors * np.sqrt(values.clip(min=0))


def inverse_root(matrix: Array) -> Array:
    """Lower triangular W with WᵀW the inverse of `matrix`, which is positive definite in any units."""
    unit = np.sqrt(np.diag(matrix))
    return np.linalg.inv(np.linalg.cholesky(matrix / unit / unit[:, None])) / unit


def is_semidefinite(matrix: Array) -> bool:
    """Whether `matrix` is symmetric and positive semidefinite, up to rounding."""
    root = square_root(matrix)
    unit = np.sqrt(np.abs(np.diag(matrix)))
    return bool(np.all(np.abs(root @ root.T - matrix) <= 1e-9 * np.outer(unit, unit)))
