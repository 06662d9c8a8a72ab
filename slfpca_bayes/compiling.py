"""Numba's compiler, with the settings that every kernel shares."""

from collections.abc import Callable
from typing import Any

import numba

njit: Any = numba.njit  # its declared type lacks some of its options
_INNER = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": True}


def compiled(function: Callable[..., Any], nogil: bool = True) -> Any:
    """``function`` compiled on first use, free of the GIL, and cached on disk where that can be written.

    The cache sees changes to the function's own file only. After editing a compiled helper that another
    file calls, delete the ``__pycache__`` folders.
    """
    options: dict[str, Any] = {"nogil": nogil, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return njit(**options)(function)


def brief(function: Callable[..., Any]) -> Any:
    """A `compiled` function that keeps the GIL, since taking it back would cost more than the call."""
    return compiled(function, nogil=False)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only compiled code calls, and that is cached as part of its callers."""
    return njit(forceinline=False, **_INNER)(function)  # left unsaid, it would follow its first caller


def inlined(function: Callable[..., Any]) -> Any:
    """A `helper` too small to be worth a call."""
    return njit(forceinline=True, **_INNER)(function)
