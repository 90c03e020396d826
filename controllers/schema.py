"""The base of every validated table of settings, and the types that files hold."""

import math
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainSerializer, ValidateAs

from controllers.arrays import Array


class Section(BaseModel):
    """A table of the rig file: immutable, and an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if not bounds[0] < bounds[1]:
        raise ValueError(f"write [low, high] with low below high, not {list(bounds)}")
    return bounds


# Strict, so that `true` and "200" are not taken for numbers.
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
_Bound = Annotated[float, Field(strict=True)]
Range = Annotated[tuple[_Bound, _Bound], AfterValidator(_ordered)]
Matrix = tuple[tuple[Finite, ...], ...]


def _with_open_ends(ends: tuple[float | None, float | None]) -> tuple[float, float]:
    low, high = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    if low > high:
        raise ValueError("write [low, high], with low first")
    return low, high


# JSON has no infinity, so the open end of an interval is null.
Interval = Annotated[tuple[float, float], ValidateAs(tuple[Finite | None, Finite | None], _with_open_ends)]
StoredArray = Annotated[
    Array,
    ValidateAs(list[Finite] | list[list[Finite]], np.array),
    PlainSerializer(lambda array: np.asarray(array).tolist()),
]
