"""Numbers and lists, as they are written in a sentence."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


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


def _ratio(value: float, spread: float, is_end: bool) -> str:
    """An end never reads as 1, since its side decides what is called clear."""
    if not 0.1 <= value < 100:
        return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.2g}"
    places = max(_decimals(spread), 2 if value < 10 else 1)
    if is_end and round(value, places) == 1:
        places = _decimals(abs(value - 1), 1)
    return f"{value:.{places}f}"


def sized(bounds: Any, is_ratio: bool = False) -> tuple[str, str]:
    """An effect and its interval. With ``is_ratio``, ``bounds`` are logarithms, and the text is of ratios."""
    estimate, lower, upper = bounds
    if not is_ratio:
        return number(estimate, upper - lower), between(lower, upper)
    estimate, lower, upper = np.exp(np.clip(np.array(bounds, dtype=float), -700, 700))
    ends = [_ratio(end, upper - lower, is_end=True) for end in (lower, upper)]
    return _ratio(estimate, upper - lower, is_end=False), " to ".join(ends)


def size(bounds: Any, is_ratio: bool = False) -> str:
    return "{} ({})".format(*sized(bounds, is_ratio))


def is_clear(bounds: Any) -> bool:
    return bool(bounds[1] > 0 or bounds[2] < 0)


def upwards(bounds: Any) -> Any:
    """A negative effect as a positive one, for a sentence that says "lower" or "fell"."""
    return bounds if bounds[0] > 0 else [-bounds[0], -bounds[2], -bounds[1]]


def trimmed(text: str) -> str:
    return text.rstrip("0").removesuffix(".") if "." in text else text


def plainly(value: float) -> str:
    """A whole number in full, and any other to three digits or more."""
    return trimmed(number(value, 10 if value == round(value) else abs(value) / 10))


def percent(share: float) -> str:
    return f"{share:.1%}" if share < 0.01 or share > 0.99 else f"{share:.0%}"


def percents(estimate: float, lower: float, upper: float) -> str:
    return f"{percent(estimate)} ({percent(lower)} to {percent(upper)})"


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
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[str], last: str = "and") -> str:
    return f" {last} ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])} {last} {items[-1]}"


def paragraphs(*sentences: Sequence[str]) -> str:
    """One a line. Empty sentences and paragraphs are left out."""
    return "\n".join(filter(None, (" ".join(filter(None, own)) for own in sentences)))


def sentence(text: str) -> str:
    """With a capital, unless it starts with a name from the code, and with a full stop."""
    if text.split(" ")[0].removesuffix(",").isalpha():
        text = text[0].upper() + text[1:]
    return text if text.endswith(".") else f"{text}."
