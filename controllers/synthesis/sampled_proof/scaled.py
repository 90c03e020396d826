"""A `LoopModel` in units where the Lyapunov matrix and every multiplier are near one, for the solver."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance, solve_continuous_lyapunov

from controllers.arrays import Array
from controllers.certificate.proof.loop import LoopModel
from controllers.model.dictionary.jacobian_set import inverse_root

Indices = NDArray[np.intp]

FREQUENCIES = 24
# A channel whose gains are all below this, as on exact data, is left out here. The check still counts it.
NEGLIGIBLE = 1e-4


class Hopeless(Exception):
    """No multipliers can exist, as is plain without a solver."""


@dataclass(frozen=True)
class ScaledChannel:
    columns: slice
    bound: Array


class ScaledLoop:
    """dξ/dt = `rates` [ξ; e], with the decay included, ξ = `to_state` times the scaled state, and so on.

    The channels in `widened` are scaled as if their bounds were `stretch` times as large, which is about as
    large as the loop can bear.

    Raises Hopeless if the loop with no errors is unstable, or a channel's gain to itself is one or more.
    """

    def __init__(self, model: LoopModel, widened: Collection[str] = ()) -> None:
        self.model, self.size = model, len(model.state)
        size, width = self.size, model.width
        rates = model.rates.widened(width)[0]
        A, (unit, _) = matrix_balance(
            rates[:, :size] + model.decay * np.eye(size), permute=False, separate=True
        )
        poles = np.linalg.eigvals(A)
        if not poles.real.max() < 0:
            raise Hopeless

        # One more channel, from and to the certificate's own metric, keeps every state in view.
        whitening, speed = inverse_root(model.claim.P), np.sqrt(-poles.real.max())
        views = np.vstack([whitening @ view.widened(width)[0, :, :size] for view in (model.true, model.seen)])
        B = np.hstack([rates[:, size:], speed * model.start()[0] @ np.linalg.inv(whitening)]) / unit[:, None]
        bounds = [channel.bound.widened(width)[0] for channel in model.channels.values()]
        bounds.append(np.pad(speed * views, ((0, 0), (0, width - size))))
        C, D = (
            np.vstack(bounds)[:, :size] * unit,
            np.pad(np.vstack(bounds)[:, size:], ((0, 0), (0, len(whitening)))),
        )
        row_owner = np.repeat(np.arange(len(bounds)), [len(bound) for bound in bounds])
        column_owner = np.full(B.shape[1], len(model.channels))
        for index, channel in enumerate(model.channels.values()):
            column_owner[channel.columns.start - size : channel.columns.stop - size] = index

        gains = _gains(A, B, C, D, poles, row_owner, column_owner)
        wide = np.array([name in widened for name in model.channels] + [False])
        self.stretch = max(1.0, 0.5 / max(np.diag(gains)[wide].max(initial=0.0), 1e-6)) if widened else 1.0
        stretches = np.where(wide, self.stretch, 1.0)
        gains = stretches[:, None] * gains
        scales = _balancing(gains)
        gains = scales[:, None] * gains / scales
        B, C = B / scales[column_owner], scales[row_owner, None] * C
        D = scales[row_owner, None] * D / scales[column_owner]
        self.units = dict(zip(model.channels, scales**2, strict=False))
        """The physical multiplier that a scaled one of 1 stands for."""

        forward = _balanced_states(A, B, stretches[row_owner, None] * C)
        back = np.linalg.inv(forward)
        # Rows of fast and slow states would otherwise differ in size as their speeds do.
        self.state_unit = np.abs(np.diag(back @ A @ forward)) ** -0.5
        """X is near the square of this, on its diagonal."""
        forward, back = forward * self.state_unit, back / self.state_unit[:, None]
        self.to_state, self.from_state = unit[:, None] * forward, back / unit
        kept = np.maximum(gains.max(axis=0), gains.max(axis=1))[:-1] > NEGLIGIBLE
        columns = np.isin(column_owner, np.flatnonzero(kept))
        self.rates = np.hstack([back @ A @ forward, back @ B[:, columns]])
        self.outputs = np.hstack([C @ forward, D[:, columns]])
        self.channels: dict[str, ScaledChannel] = {}
        for index, name in enumerate(model.channels):
            if kept[index]:
                own = size + np.flatnonzero(column_owner[columns] == index)
                first, last = (own[0], own[-1] + 1) if len(own) else (0, 0)
                self.channels[name] = ScaledChannel(slice(first, last), self.outputs[row_owner == index])

    def supplies(self) -> Array:
        """A column for each channel: the matrix of |bound [ξ; e]|² - |its own e|², flattened."""
        width = self.rates.shape[1]
        supplies = np.zeros((len(self.channels), width, width))
        for supply, channel in zip(supplies, self.channels.values(), strict=True):
            own = np.arange(width)[channel.columns]
            supply += channel.bound.T @ channel.bound
            supply[own, own] -= 1
        return supplies.reshape(len(supplies), width**2).T


def _gains(A: Array, B: Array, C: Array, D: Array, poles: Array, rows: Indices, columns: Indices) -> Array:
    """Roughly, the peak gain from each channel's error to each channel's bound."""
    speeds = np.abs(poles)
    spaced = np.geomspace(speeds.min() / 3, speeds.max() * 3, FREQUENCIES)
    frequencies = np.concatenate([[0.0], spaced, poles.imag[poles.imag > 0]])
    response = C @ np.linalg.solve(1j * frequencies[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    power, count = np.abs(response) ** 2, rows.max() + 1
    by_row, by_column = np.eye(count)[:, rows], np.eye(count)[columns]
    into = by_row @ power
    own = into.max(axis=0)[columns, np.arange(len(columns))]
    if not np.all(own[columns < count - 1] < 1):
        raise Hopeless
    return np.sqrt((into @ by_column).max(axis=0))


def _balancing(gains: Array) -> Array:
    """Scales, the last of them 1, under which each channel's gains in and out are about equal (Osborne)."""
    power, squares = gains**2 * (1 - np.eye(len(gains))), np.ones(len(gains))
    for _ in range(12):
        for k in range(len(gains) - 1):
            sent, received = squares @ power[:, k], power[k] @ (1 / squares)
            if sent > 0 and received > 0:
                squares[k] = np.sqrt(sent / received)
            elif sent > 0 or received > 0:  # no loop passes through it, so it can be made harmless
                squares[k] = sent / NEGLIGIBLE**3 if sent else NEGLIGIBLE**3 / received
    return np.sqrt(squares)


def _balanced_states(A: Array, B: Array, C: Array) -> Array:
    """The basis in which the two Gramians are equal. X lies between one and the other's inverse."""
    roots = []
    for gramian in (solve_continuous_lyapunov(A, -B @ B.T), solve_continuous_lyapunov(A.T, -C.T @ C)):
        unit = np.sqrt(np.abs(np.diag(gramian)))
        unit = np.maximum(unit, 1e-12 * unit.max())
        values, vectors = np.linalg.eigh(gramian / unit / unit[:, None])
        roots.append(unit[:, None] * vectors * np.sqrt(values.clip(min=1e-8)))
    _, values, right = np.linalg.svd(roots[1].T @ roots[0])
    return roots[0] @ right.T / np.sqrt(values)
