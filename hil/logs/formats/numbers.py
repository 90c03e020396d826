"""Numbers as people and programs write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "<na>"})

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "－": "-", "．": ".", "，": ",", "D": "e", "d": "e"})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+|\d*,\d+)([eE][+-]?\d+)?")
# Thousands marked in a way that cannot be a decimal mark.
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}(?:([,.'’\u00a0\u202f\u2009])\d{3})(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?"
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


class Ambiguous(ValueError):
    """A cell has two readings. The message says which, and how to choose."""


@dataclass(frozen=True)
class NumberStyle:
    """How a file writes its numbers. The mark settles only cells like 1,234; others speak for themselves."""

    decimal: str = "."
    declared: bool = False

    @classmethod
    def of(cls, cells: Iterable[str], declared: str | None, likely: str = ".") -> "NumberStyle":
        """The style that the rig file declares, or the one that most of `cells` prove, or else `likely`."""
        if declared:
            return cls(declared, declared=True)
        telling = [cell for cell in cells if _PLAIN.fullmatch(cell) and not _EITHER.fullmatch(cell)]
        commas, points = (sum(mark in cell for cell in telling) for mark in ",.")
        return cls(likely if commas == points else "," if commas > points else ".")

    def read(self, cell: str) -> float:
        """The value of a stripped cell, NaN if it marks a missing one. Raises ValueError."""
        if (either := _EITHER.fullmatch(cell)) and either[1] != self.decimal:
            whole = cell.replace(either[1], "")
            if self.declared:
                return float(whole)
            raise Ambiguous(
                f"it may be {whole} or {cell.replace(',', '.')}. Say which mark is the decimal one: "
                'under [log], decimal = "," or decimal = "."'
            )
        return _read_either_style(cell)


def is_number(cell: str) -> bool:
    """Whether a stripped cell holds a finite number in some style."""
    try:
        return math.isfinite(_read_either_style(cell))
    except ValueError:
        return False


def _read_either_style(cell: str) -> float:
    if "_" not in cell:  # which Python alone takes for part of a number
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.lower() in MISSING:
        return math.nan
    cell = cell.translate(_TYPOGRAPHY)
    if _PLAIN.fullmatch(cell):
        return float(cell.replace(",", "."))
    if grouped := _GROUPED.fullmatch(cell):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}")
    raise ValueError("not a number")
