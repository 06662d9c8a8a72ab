"""Numbers, lists and stretches of a curve, as they are written in a sentence."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats


class Statement(NamedTuple):
    title: str
    text: str


def _decimals(spread: float, digits: int = 2) -> int:
    """Those that show ``digits`` of the ``spread``."""
    return digits - 1 - math.floor(math.log10(spread)) if 0 < spread < math.inf else digits


def number(value: float, spread: float) -> str:
    """As finely as an interval of the width ``spread`` warrants."""
    places = _decimals(spread)
    text = f"{round(value, places) + 0.0:,.{max(places, 0)}f}"
    return text.replace("-", "−")


def between(lower: float, upper: float) -> str:
    """An end that is not zero never reads as zero, since its side decides what is called clear."""
    width = upper - lower
    spreads = (width if round(end, _decimals(width)) or not end else 10 * abs(end) for end in (lower, upper))
    return " to ".join(map(number, (lower, upper), spreads))


def estimated(estimate: float, lower: float, upper: float, suffix: str = "") -> str:
    return f"{number(estimate, upper - lower)}{suffix} ({between(lower, upper)})"


def percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.01 or share > 0.99 else f"{share:.0%}"


def chance(probability: float, n_draws: int) -> str:
    """A probability, no finer than ``n_draws`` can show."""
    places = _decimals(1 / n_draws, 1)
    least = math.ceil(round(10**places / n_draws, 6)) / 10**places
    if probability < least:
        return f"< {least:.{places}f}"
    if probability > 1 - least:
        return f"> {1 - least:.{places}f}"
    return f"{probability:.{2 if 0.1 <= probability <= 0.9 else min(max(places, 2), 3)}f}"


def counted(count: float, noun: str) -> str:
    return f"{count:,.{0 if count == round(count) else 2}f} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], last: str = "and") -> str:
    return f" {last} ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])}, {last} {items[-1]}"


def sentence(text: str) -> str:
    """With a capital, unless it starts with a name from the code, and with a full stop."""
    if text.split(" ")[0].isalpha():
        text = text[0].upper() + text[1:]
    return text if text.endswith(".") else f"{text}."


def place(position: float, grid: Floats) -> str:
    text = number(position, np.ptp(grid) / 3)
    return text.rstrip("0").removesuffix(".") if "." in text else text


def stretches(grid: Floats, chosen: Any) -> str:
    """Where ``chosen`` holds along the grid, as in "from 1 to 3.5 and at 9"."""
    edges = np.flatnonzero(np.diff(np.asarray(chosen, dtype=int), prepend=0, append=0)).reshape(-1, 2)
    ends = [(place(grid[first], grid), place(grid[end - 1], grid)) for first, end in edges]
    return listed([f"at {low}" if low == high else f"from {low} to {high}" for low, high in ends])
