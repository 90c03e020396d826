"""Expected failures. Each message names the cause and what to try."""

import difflib
from collections.abc import Iterable

__all__ = ["InputError", "NoCertificate"]


class InputError(ValueError):
    """A file, an expression or an argument is wrong."""

    exit_status = 2


class NoCertificate(Exception):
    """The data are poor, the program is infeasible, or a check failed."""

    exit_status = 3


def nearest_hint(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else lists them all."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {', '.join(by_lower.values())}." if by_lower else "None is defined."
