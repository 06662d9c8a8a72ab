"""Numba's compiler, with the settings that every kernel shares."""

import hashlib
import inspect
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from types import ModuleType
from typing import Any

import numba
import numpy as np

njit: Any = numba.njit  # its declared type lacks some of its options
_INNER = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}
_COMPILES = re.compile(rf"^(from|import) (numba|{__name__})\b", re.MULTILINE)


@cache
def _compiled_source(module: ModuleType) -> str:
    """The module's text if it holds compiled code, and otherwise nothing."""
    text = inspect.getsource(module)
    return text if _COMPILES.search(text) else ""


def _ingredients(module: ModuleType, seen: set[ModuleType]) -> Iterator[bytes]:
    """What Numba builds into a module's kernels: compiled sources, constants and the fields of records."""
    if module in seen or not _compiled_source(module):
        return
    seen.add(module)
    yield _compiled_source(module).encode()
    for value in vars(module).values():
        if isinstance(value, int | float | np.number | np.ndarray):
            yield np.asarray(value).tobytes()
        if isinstance(value, type) and issubclass(value, tuple):
            yield repr(getattr(value, "_fields", ())).encode()
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        if str(home).startswith(f"{__package__}."):
            yield from _ingredients(sys.modules[str(home)], seen)


def compiled(function: Callable[..., Any], nogil: bool = True) -> Any:
    """``function`` compiled on first use, free of the GIL, and cached on disk where that can be written.

    Numba's own cache sees changes to the function's file only. This one also sees the compiled files that
    it imports, and the constants that any of them imports by name.
    """
    options: dict[str, Any] = {"nogil": nogil, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        kernel = njit(cache=True, **options)(function)
        ingredients = b"".join(_ingredients(sys.modules[function.__module__], set()))
    except (RuntimeError, OSError):  # no writable folder or no source, so each process compiles for itself
        return njit(**options)(function)
    index = kernel._cache._cache_file  # Numba has no public way to add to the stamp
    index._source_stamp = (index._source_stamp, hashlib.sha256(ingredients).digest())
    return kernel


def brief(function: Callable[..., Any]) -> Any:
    """A `compiled` function that keeps the GIL, since taking it back would cost more than the call."""
    return compiled(function, nogil=False)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls, and that is cached as part of its callers."""
    return njit(forceinline=False, **_INNER)(function)  # left unsaid, it would follow its first caller


def inlined(function: Callable[..., Any]) -> Any:
    """A `helper` too small to be worth a call."""
    return njit(forceinline=True, **_INNER)(function)
