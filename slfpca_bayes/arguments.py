"""Checks of the arguments that many calls share."""

import difflib
from collections.abc import Hashable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from slfpca_bayes.errors import DataError


def nearest_hint(name: Hashable, choices: Iterable[Hashable]) -> str:
    """The end of a message about an unknown name: the nearest choice, or else the choices."""
    known = {str(choice).casefold(): str(choice) for choice in choices}
    if close := difflib.get_close_matches(str(name).casefold(), known, n=1, cutoff=0.5):
        return f"did you mean {known[close[0]]!r}?"
    shown = ", ".join(map(repr, list(known.values())[:12]))
    return f"choose from {shown}{', ...' if len(known) > 12 else ''}" if known else "there are none"


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_prob(prob: float) -> None:
    if not (isinstance(prob, Real) and 0 < prob < 1):
        raise DataError(f"`prob` must lie between 0 and 1, as 0.95 does, not {prob!r}")


def interval(name: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise DataError(f"`{name}` must be (low, high) with low < high, not {ends!r}")
    return low, high
