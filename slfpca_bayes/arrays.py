"""Array types, and the little that every layer needs to run array work on all cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from threadpoolctl import ThreadpoolController

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Seed = int | np.random.Generator | np.random.SeedSequence | None

_LIMIT: ContextVar[int | None] = ContextVar("thread_limit", default=None)
_SINGLES: ContextVar[bool] = ContextVar("singles_allowed", default=False)


def n_threads() -> int:
    """Threads to use: ``SLFPCA_NUM_THREADS``, or the cores open to this process, up to 8."""
    if limit := _LIMIT.get():
        return limit
    if setting := os.environ.get("SLFPCA_NUM_THREADS"):
        return max(1, int(setting))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Make `n_threads` give ``count``, in the calling thread alone."""
    token = _LIMIT.set(count)
    try:
        yield
    finally:
        _LIMIT.reset(token)


def singles_allowed() -> bool:
    """Whether the caller takes a likelihood in single precision, and checks its rounding."""
    return _SINGLES.get()


@contextmanager
def allowing_singles() -> Iterator[None]:
    """Make `singles_allowed` true, in the calling thread alone."""
    token = _SINGLES.set(True)
    try:
        yield
    finally:
        _SINGLES.reset(token)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that Numba's kernels call)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Our matrices are small, and the cores go to blocks or chains."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="slfpca", initializer=_LIMIT.set, initargs=(1,))


def thread_map[T, R](work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``[work(item) for item in items]`` on the shared pool. Within ``work``, `n_threads` is 1."""
    items = list(items)
    if len(items) < 2 or n_threads() == 1:
        return [work(item) for item in items]
    return list(_pool(n_threads(), os.getpid()).map(work, items))


def slices(total: int, size: int) -> list[slice]:
    """Consecutive slices of at most ``size`` that cover ``range(total)``."""
    size = max(1, size)
    return [slice(low, min(low + size, total)) for low in range(0, total, size)]


def subject_runs(starts: Ints, most: int) -> Ints:
    """Boundaries of runs of whole subjects, each of at most ``most`` visits or a single subject."""
    bounds = [0]
    while bounds[-1] < len(starts) - 1:
        reach = int(np.searchsorted(starts, starts[bounds[-1]] + most, side="right")) - 1
        bounds.append(max(reach, bounds[-1] + 1))
    return np.array(bounds, dtype=np.int64)


def sum_by_subject(values: Floats, starts: Ints) -> Floats:
    """Sum the first axis over each subject's visits. Every subject has at least one."""
    return np.add.reduceat(values, starts[:-1], axis=0)


def subject_weigher(weights: Floats, starts: Ints) -> sparse.csc_array:
    """The matrix (I·k, J) that takes Σ_j weights[j, a]·values[j] for each subject and each of k weights."""
    n, k = weights.shape
    subject = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    rows = (subject[:, None] * k + np.arange(k)).ravel()
    return sparse.csc_array((weights.ravel(), rows, np.arange(n + 1) * k), shape=((len(starts) - 1) * k, n))
