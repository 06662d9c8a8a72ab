"""Positions on a circle: the domain that a period gives, and whether the rows suit one."""

import math
import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from slfpca_bayes.arguments import interval
from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError

# Three splines are tied, and a level and two harmonics take five. With fewer, the visits' open curves take
# up what the closed ones cannot draw, and people's differences pass for runs of days.
_FEWEST_SPLINES = 8
_DAY = 24.0
_LONGEST_GAP = 4.0  # hours; six samples a day are the usual least for a rhythm
_THINNEST = 0.25  # of an even spread. A diary's few answers at night do not fill the clock
# Months and weeks also run to 24, so the column's name must speak of the clock.
_HOURS = re.compile(r"hour|time|clock|stunde|heure|(?<![a-z])(h|hrs?|tod|h?ora|uhr|uur)(?![a-z])")


def checked_cycle(period: Any, domain: Any, n_basis: int) -> tuple[float, float]:
    """The domain of a fit with this ``period``."""
    if isinstance(period, bool) or not (isinstance(period, Real) and 0 < float(period) < np.inf):
        raise DataError(f"`period` must be a positive number in the position's unit, as 24, not {period!r}")
    if n_basis < _FEWEST_SPLINES:
        raise DataError(
            f"a period ties three of the splines, so `n_basis` must be at least {_FEWEST_SPLINES}, "
            f"not {n_basis}"
        )
    length = float(period)
    start, end = (0.0, length) if domain is None else interval("domain", domain)
    if not math.isclose(end - start, length):
        raise DataError(
            f"with period={length:g}, `domain` is one whole cycle and only says where it starts; pass "
            f"domain=({start:g}, {start + length:g}), or leave `period` out to fit {start:g} to {end:g} alone"
        )
    return start, end


def window_ends(window: Any, period: float | None) -> tuple[float, float]:
    """In rising order. Under a period a window may cross the join, and (22, 6) then means 22 to 30."""
    if period is not None:
        with suppress(TypeError, ValueError):
            low, high = map(float, window)
            if high < low and (high - low) % period > 0:
                return low, low + (high - low) % period
    low, high = interval("window", window)
    if period is not None and high - low > period * (1 + 1e-9):
        raise DataError(f"the window ({low:g}, {high:g}) is longer than the period of {period:g}; shorten it")
    return low, high


def uncovered_cycle(counts: Floats, schema: Schema) -> str | None:
    """The warning that most of the circle has no rows. ``counts`` is a histogram over the domain."""
    name, period, bins = schema.columns.position, schema.period, len(counts)
    occupied = np.flatnonzero(counts)
    gap = np.diff(occupied, append=occupied[0] + bins).max()
    if gap >= bins - 1:
        raise DataError(
            f"with period={period:g}, all rows of column {name!r} fall on one point of the cycle; give "
            "`period` in that column's unit"
        )
    if gap <= bins / 2 + 1:
        return None
    return (
        f"the rows of column {name!r} cover only {1 - gap / bins:.0%} of the period of {period:g}, and the "
        "curves over the rest are mostly guesswork; check that `period` is in that column's unit, or leave "
        "it out"
    )


def whole_clock(counts: Floats, schema: Schema) -> str | None:
    """The advice to give a period, where positions look like hours all around the clock."""
    name, (low, high) = schema.columns.position, schema.domain
    if not (_HOURS.search(name.lower()) and 0 <= low <= _DAY / 2 and high - low <= _DAY):
        return None
    width = (high - low) / len(counts)
    if _DAY - (high - low) > max(np.diff(np.flatnonzero(counts)).max() + 1, 1 / width) * width + 1e-9:
        return None  # the ends are further apart than any other neighbours
    hours = (np.arange(len(counts)) + 0.5) * width
    ahead = (hours - np.arange(_DAY)[:, None]) % _DAY <= _LONGEST_GAP + width
    if (ahead @ counts).min() < _THINNEST * counts.sum() * _LONGEST_GAP / _DAY:
        return None
    start = math.floor(low) if high > _DAY else 0
    return (
        f"column {name!r} runs from {low:.4g} to {high:.4g} and fills the whole clock, yet the curves' two "
        "ends are fitted apart. If these are hours of the day, pass period=24"
        + f" with domain=({start}, {start + 24})" * bool(start)
        + f" to join them (--period on the command line); if not, pass domain=({low:.12g}, {high:.12g})"
    )
