"""The warnings raised while a file is read, kept so that a fit of its table can repeat them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from slfpca_bayes.errors import warn

_NOTES: ContextVar[list[str]] = ContextVar("notes")


def note(message: str) -> None:
    warn(message)
    _NOTES.get([]).append(message)


@contextmanager
def kept_notes() -> Iterator[list[str]]:
    """A list that gains each `note` made in the block, by this thread."""
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)
