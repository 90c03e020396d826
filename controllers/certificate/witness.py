"""What a controller file stores of the sampled loop's proof."""

from collections.abc import Mapping
from dataclasses import dataclass

from controllers.schema import StoredArray

__all__ = ["Timing", "Witness"]


@dataclass(frozen=True)
class Timing:
    """A family of ways to run a law: every period and every constant dead time in these ranges."""

    period_s: tuple[float, float]
    dead_time_s: tuple[float, float]
    """The range may start below zero. Only the part from zero up is claimed."""
    estimated: tuple[str, ...] = ()
    """The velocities that the law takes from its filter."""
    uneven: bool = False
    """Whether each tick may have a period of its own, as when ticks are late or missed."""


@dataclass(frozen=True, eq=False)
class Witness:
    """The numbers which show that every plant in the set converges under every timing of a family."""

    timing: Timing
    beta: float
    """Errors shrink at least as fast as exp(-βt/2). At zero they still shrink exponentially."""
    pade_order: int
    """Of the rational model of the delay. At zero, the whole delay counts as an error."""
    claimed_class: bool
    """Whether the dictionary is bounded by the user's class, instead of by its own slopes."""
    storage: StoredArray
    """The Lyapunov matrix X."""
    multipliers: Mapping[str, float]
    """By the name of the error channel."""
