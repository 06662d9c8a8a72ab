"""Values that lie far from all others, as 999 does where it stands for "missing"."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.tables.parsing import missing_advice

_KEPT = 100  # distinct values kept at each end of a column
_SAMPLE = 100_000
# The last are the limits of integer types, which devices write when they have no reading.
_CODE = re.compile(
    r"-?(9+[78]?|77+|88+|99+\.9+|9\.99+|666+)|-[178]|-66|255|-?3276[78]|65535|-?2\.147484e\+09"
)

# A gap is measured in ranges of the other values. A usual code for "missing" needs less of one.
_FAR, _FAR_FOR_DIGIT, _FAR_FOR_CODE = 3.0, 0.75, 0.4
_RARE = 0.05  # a greater share of rows that stand apart is taken as the study's design
_FAR_FOR_HEAP = 0.1  # for a code that many rows of a measurement share
_FEWEST_ROWS = 8
_FINE_SCALE = 30  # distinct values; among fewer, a wide gap above the least is no surprise
_SHOWN = 5


def _spell(value: float) -> str:
    return f"{value:.15g}"


def is_code(values: Floats) -> np.ndarray:
    """Which values are usual codes for "missing"."""
    return np.array([_CODE.fullmatch(f"{value:.7g}") is not None for value in values], dtype=bool)


def _gap_needed(values: Floats, nearest: Floats | float) -> Floats:
    """The gap beyond which each value is far, in ranges of the others, of which it faces ``nearest``.

    A value that has lost a digit, as 12 among blood pressures has, cannot lie further away than zero does.
    """
    plain = np.where((values >= 0) & (4 * values < nearest), _FAR_FOR_CODE, _FAR)
    return np.where(is_code(values), np.where(np.abs(values) < 10, _FAR_FOR_DIGIT, _FAR_FOR_CODE), plain)


@dataclass(frozen=True)
class Tails:
    """A column's least and greatest distinct values. Those of a table's parts can be joined."""

    values: Floats  # ascending
    counts: Ints
    rows: np.ndarray  # the label of the first row that holds each
    total: int
    measured: bool = False  # the values were not set by design, as doses and days of follow-up are
    is_amount: bool = True  # zero means none of it, unlike a position's or a time's

    @classmethod
    def of(cls, values: Floats, rows: pd.Index, kept: Ints | None = None) -> Self:
        """``values`` has no NaN, and stands in ``rows``, or at the places ``kept`` of them."""
        places = np.arange(0)
        if len(values):  # a sample's tails reach at least as far in as the column's
            sample = np.unique(values[:: len(values) // _SAMPLE + 1])
            low, high = sample[: _KEPT + 1][-1], sample[-_KEPT - 1 :][0]
            places = np.flatnonzero((values <= low) | (values >= high))
        codes, distinct = pd.factorize(values[places])
        first = places[np.searchsorted(np.maximum.accumulate(codes), np.arange(len(distinct)))]
        labels = rows[first if kept is None else kept[first]].to_numpy(dtype=object)
        return cls._ends(distinct, np.bincount(codes), labels, len(values))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        values, counts, rows = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("values", "counts", "rows")
        )
        distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
        counts = np.bincount(codes, counts).astype(np.int64)
        return cls._ends(distinct, counts, rows[first], sum(part.total for part in parts))

    @classmethod
    def _ends(cls, values: Floats, counts: Ints, rows: np.ndarray, total: int) -> Self:
        order = np.argsort(values)
        order = np.delete(order, np.s_[_KEPT : max(_KEPT, len(order) - _KEPT)])
        return cls(values[order], counts[order], rows[order], total)

    def far(self) -> Ints:
        """The places of the values that do not belong with the rest."""
        apart = self._apart()
        if not self.measured:
            return apart
        rest = np.delete(np.arange(len(self.values)), apart)
        return np.union1d(apart, np.append(self._heap(rest), self._heap(rest[::-1])))

    def _heap(self, order: Ints) -> Ints:
        """The first of ``order``, if many rows share it and it is off the scale, as 9 is off 1 to 7."""
        if len(order) < 5 or self.counts[order[0]] < _FEWEST_ROWS:
            return order[:0]
        gap, *steps = np.abs(np.diff(self.values[order]))
        needed = _FAR_FOR_HEAP if is_code(self.values[order[:1]])[0] else _FAR
        return order[: int(gap > max(1.5 * max(steps[:10]), needed * sum(steps)))]

    def _apart(self) -> Ints:
        """The places of the values that a wide gap parts from the rest, at either end or at both."""
        n = len(self.values)
        if n < 3 or self.total < _FEWEST_ROWS:
            return np.arange(0)
        # Try every number of values cut from below, against every number cut from above.
        cuts = np.arange(min(n - 1, _KEPT))
        below, above = cuts[:, None], cuts[None, :]
        low_reach, low_rows = self._reach(self.values, self.counts, cuts)
        high_reach, high_rows = self._reach(self.values[::-1], self.counts[::-1], cuts)
        rest = self.values[n - 1 - above] - self.values[below] + np.diff(self.values).min()
        apart = (low_reach[below] > rest) & (high_reach[above] > rest)
        apart &= (below + above <= n - 2) & (2 * (low_rows[below] + high_rows[above]) < self.total)
        low, high = np.unravel_index(np.argmax(apart * (below + above)), apart.shape)
        return np.r_[:low, n - high : n]

    def _reach(self, values: Floats, counts: Ints, cuts: Ints) -> tuple[Floats, Ints]:
        """For each cut from one end: the widest rest from which those values are far, and their rows."""
        cut = values[cuts[:-1]]
        needed = _gap_needed(cut, values[cuts[1:]] if self.is_amount and len(values) >= _FINE_SCALE else 0.0)
        counts = counts[cuts[:-1]]
        rows, uncoded = np.cumsum(counts), np.cumsum(counts * ~is_code(cut))
        reach = np.abs(np.diff(values[cuts])) / needed * (uncoded <= max(1, _RARE * self.total))
        return np.append(np.inf, reach), np.append(0, rows)

    def warning(self, name: str, spell: Callable[[float], str] = _spell, unit: str = "row") -> str | None:
        """What to tell the user of the far values, if there are any."""
        if not len(far := self.far()):
            return None
        low, high = np.delete(self.values, far)[[0, -1]]
        far = far[np.argsort(-self.counts[far], kind="stable")]
        if spell is _spell:  # a code must be exact, but a range reads better without all its digits
            low, high = (round(end, 4 - int(np.log10(high - low or 1))) for end in (low, high))
        codes = [spell(value) for value in self.values[far[:_SHOWN]]]
        return (
            f"column {name!r} is {' or '.join(codes)}{' or the like' * (len(far) > _SHOWN)} in "
            f"{self.counts[far].sum():,} {unit}(s), such as row {self.rows[far[0]]}, far from its other "
            f"values ({spell(low)} to {spell(high)}); {missing_advice(name, codes)}, and if it is a slip, "
            "correct it"
        )


def far_from_fitted(name: str, values: Floats, rows: pd.Index, fitted: tuple[float, float]) -> str | None:
    """The warning for a later table's values that lie far outside the range of the fitted ones, or None."""
    low, high = fitted
    gaps = np.maximum(low - values, values - high) / (high - low)
    outside = np.flatnonzero(gaps > _FAR_FOR_CODE)
    if not len(far := outside[gaps[outside] > _gap_needed(values[outside], low)]):
        return None
    code = _spell(values[far[0]])
    return (
        f"column {name!r} is far from the fitted values ({low:.6g} to {high:.6g}) in {len(far):,} row(s), "
        f"such as {code} in row {rows[far[0]]}; {missing_advice(name, [code], 'sb.read_table')}"
    )
