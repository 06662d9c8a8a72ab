"""What a command prints besides its results: warnings and errors, in flags and in any encoding."""

import codecs
import io
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from slfpca_bayes.errors import SlfpcaWarning
from slfpca_bayes.report.advice import as_flags

WARNINGS: list[str] = []  # the package's own that this command has shown, for its report
_IN_ASCII = {"−": "-", "–": "-", "—": "-", "×": "x", "±": "+/-", "≥": ">=", "≤": "<=", "’": "'", "→": "->"}


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Signs keep their meaning and letters lose their accents. Anything else shows its code."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    bare = unicodedata.normalize("NFD", character).encode("ascii", "ignore")
    plain = bare or character.encode("ascii", "backslashreplace")
    return _IN_ASCII.get(character, plain.decode()), error.start + 1


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {as_flags(str(message))}", file=sys.stderr)


def _show_warning(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
    if str(message) not in WARNINGS:
        complain("warning", message)
        if issubclass(category, SlfpcaWarning):
            WARNINGS.append(str(message))


@contextmanager
def console() -> Iterator[None]:
    """Show each warning once. Redirected output has the system's code page, which may lack a minus sign."""
    codecs.register_error(__name__, _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=__name__)
    WARNINGS.clear()
    with warnings.catch_warnings(action="always", category=SlfpcaWarning):
        warnings.showwarning = _show_warning
        yield
