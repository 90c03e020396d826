"""How the loop's functions are compiled: cached, with allocation off, and never from a stale cache.

numba notices a change only in a function's own file. A record layout that changed in another one would
leave it reading the wrong memory, so a hash of all that the file imports goes into the cache's key.
A cache that is damaged, or that cannot be written anywhere, costs a compilation and nothing more.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, ccallback, sigutils

# Without numba's runtime, code that would allocate does not compile.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_IMPORT = re.compile(rb"^from ((?:hil|controllers|firmware_bridge)[\w.]*) import (.*)", re.MULTILINE)


def compiled(function: Callable[..., Any]) -> Any:
    """`numba.njit`, inlined into its callers: a real call would copy each array's whole header."""
    return _cached(numba.njit(nogil=True, forceinline=True, **_OPTIONS)(_keyed(function)), function)


def internal(function: Callable[..., Any]) -> Any:
    """As `compiled`, for what only compiled code calls. A way in for Python takes long to compile."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(nogil=True, forceinline=True, **options)(_keyed(function))


def allocating(function: Callable[..., Any]) -> Any:
    """As `compiled`, for code outside the loop, which may make arrays."""
    return _cached(numba.njit(nogil=True, **_OPTIONS | {"_nrt": True})(_keyed(function)), function)


def c_function(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """`numba.cfunc`."""

    def decorate(function: Callable[..., Any]) -> Any:
        made = ccallback.CFunc(_keyed(function), sigutils.normalize_signature(signature), {}, dict(_OPTIONS))
        _cached(made, function).compile()
        return made

    return decorate


class _ForgivingCache(caching.FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a file that a power cut left empty or cut short raises any of a dozen kinds
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(sig, data)


def _cached(made: Any, function: Callable[..., Any]) -> Any:
    """What `cache=True` does, trying HIL_CACHE_DIR if none of numba's own folders can be written."""
    configured = numba.config.CACHE_DIR
    for folder in (configured, os.environ.get("HIL_CACHE_DIR", "")):
        numba.config.CACHE_DIR = folder
        try:
            made._cache = _ForgivingCache(function)
            break
        except RuntimeError:
            continue
        finally:
            numba.config.CACHE_DIR = configured
    return made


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
