"""Compiling a program once for all data of one shape. cvxpy takes longer over a small one than the solver."""

import functools
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import cvxpy as cp
import numpy as np

from controllers.synthesis.solver import SolverFailure

# With a larger inequality, compiling is a small part of the time, and the solver's workspace too big to keep.
MOST_ROWS = 28


class HasProblem(Protocol):
    problem: cp.Problem


Built = TypeVar("Built", bound=HasProblem)


@dataclass(frozen=True)
class _Shape:
    of_array: tuple[int, ...]


def compiled(build: Callable[..., Built], *data: Any) -> Built:
    """As `build(*data)`, but with a cvxpy parameter for each array. It is good until the next call.

    `data` are arrays, floats and tuples of them. None and integers may be among them, and count as shape. The
    problem must follow cvxpy's rules for parameters (DPP), by which no product has them on both sides.

    Raises SolverFailure if a number is not finite.
    """
    arrays = list(_leaves(data))
    if not all(np.all(np.isfinite(array)) for array in arrays):
        raise SolverFailure("the program holds a number that is not finite")
    shapes = _map(lambda array: _Shape(np.shape(array)), data)
    kept = _with_parameters(build, shapes, threading.get_ident())
    if kept is None:
        return build(*data)
    built, parameters = kept
    for parameter, array in zip(_leaves(parameters), arrays, strict=True):
        parameter.value = array
    return built


@functools.lru_cache(maxsize=128)
def _with_parameters(build: Callable[..., Any], shapes: tuple, _thread: int) -> tuple[Any, tuple] | None:
    """Parameters and variables hold values, so threads cannot share them."""
    parameters = _map(lambda shape: cp.Parameter(shape.of_array), shapes)
    built = build(*parameters)
    small = all(each.size <= MOST_ROWS**2 for each in built.problem.constraints)
    return (built, parameters) if small else None


def _map(function: Callable[[Any], Any], data: Any) -> Any:
    if not isinstance(data, tuple):
        return data if isinstance(data, int | None) else function(data)
    return getattr(data, "_make", tuple)(_map(function, each) for each in data)


def _leaves(data: tuple) -> Iterator[Any]:
    for each in data:
        if isinstance(each, tuple):
            yield from _leaves(each)
        elif not isinstance(each, int | None):
            yield each
