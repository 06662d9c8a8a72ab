"""Progress bars, on standard error and only where someone can watch them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

type Advance = Callable[[int], None]


def silent(steps: int) -> None:
    """The progress callback of work that nobody watches."""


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
    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeElapsedColumn(),
        console=console,
        disable=not (console.is_terminal or console.is_jupyter),
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)
        bar.update(task, total=total or 1, completed=total or 1)
