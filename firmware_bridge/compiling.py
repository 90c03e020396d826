"""How the loop's functions are compiled: cached, with allocation off, and never from a stale cache.

numba notices a change only in a function's own file. A record layout that changed in another one would
leave it reading the wrong memory, so a hash of all that the file imports goes into the cache's key.
"""

import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Without numba's runtime, code that would allocate does not compile.
_OPTIONS = {"cache": True, "error_model": "numpy", "_nrt": False}
_IMPORT = re.compile(rb"^from ((?:hil|controllers|firmware_bridge)[\w.]*) import (.*)", re.MULTILINE)


def compiled(function: Callable[..., Any]) -> Any:
    """`numba.njit`, inlined into its callers: a real call would copy each array's whole header."""
    return numba.njit(nogil=True, forceinline=True, **_OPTIONS)(_keyed(function))


def allocating(function: Callable[..., Any]) -> Any:
    """As `compiled`, for code outside the loop, which may make arrays."""
    return numba.njit(nogil=True, **_OPTIONS | {"_nrt": True})(_keyed(function))


def c_function(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """`numba.cfunc`."""
    return lambda function: numba.cfunc(signature, **_OPTIONS)(_keyed(function))


def _keyed(function: Callable[..., Any]) -> Callable[..., Any]:
    function.__qualname__ += f"_{_fingerprint(function.__module__)}"
    return function


@functools.cache
def _fingerprint(module: str) -> str:
    digest, names = hashlib.sha256(), [module]
    for name in names:  # it grows
        source = Path(sys.modules[name].__file__ or "").read_bytes()
        digest.update(source)
        for parent, members in _IMPORT.findall(source):
            inside = (f"{parent.decode()}.{word}" for word in re.findall(r"\w+", members.decode()))
            names += [
                each for each in (parent.decode(), *inside) if each in sys.modules and each not in names
            ]
    return digest.hexdigest()[:12]
