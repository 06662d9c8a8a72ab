"""Progress on standard error: a bar where someone can watch it, and elsewhere a rare line."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib.util import find_spec
from time import monotonic

type Advance = Callable[[int], None]

_SECONDS_A_LINE = 30


def silent(steps: int) -> None:
    """The progress callback of work that nobody watches."""


def _in_lines(description: str, total: int) -> Advance:
    """For a log file. Work that ends within half a minute writes nothing."""
    lock, done, started = threading.Lock(), 0, monotonic()
    written = started

    def advance(steps: int) -> None:
        nonlocal done, written
        with lock:
            done, now = done + steps, monotonic()
            if now - written >= _SECONDS_A_LINE and 0 < done < total:
                left = timedelta(seconds=round((now - started) * (total - done) / done))
                print(f"{description}: {done / total:.0%}, about {left} left", file=sys.stderr, flush=True)
                written = now

    return advance


@contextmanager
def progress(description: str, total: int | None, show: bool) -> Iterator[Advance]:
    """Show a bar, and yield the function that advances it."""
    if not show:
        yield silent
        return
    from rich import progress as bars
    from rich.console import Console

    # Rich can draw in a notebook only through ipywidgets, and complains without them.
    console = Console(stderr=True, force_jupyter=None if find_spec("ipywidgets") else False)
    if not (console.is_terminal or console.is_jupyter):
        yield _in_lines(description, total) if total else silent
        return
    left = [bars.TimeRemainingColumn(), bars.TextColumn("left")] if total else []
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        *left,
        console=console,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)
        bar.update(task, total=total or 1, completed=total or 1)
