"""The base of every validated table of settings."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field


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
