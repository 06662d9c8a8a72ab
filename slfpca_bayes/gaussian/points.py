"""Single rows against the kernel's layout: their moments out of it, and their weighted sums into it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.splines import basis
from slfpca_bayes.splines.statistics import bordered_sums


@dataclass(frozen=True)
class Points:
    """Rows, in the order of their visits."""

    curve: Ints
    position: Floats
    covariates: Floats  # (n, m)
    value: Floats

    def __len__(self) -> int:
        return len(self.curve)

    def take(self, index: Ints | slice, curve: Ints) -> Self:
        """The rows ``index``, as rows of the visits ``curve``."""
        return type(self)(curve, self.position[index], self.covariates[index], self.value[index])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        whole = cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        order = np.argsort(whole.curve, kind="stable")
        return whole.take(order, whole.curve[order])

    def basis(self, splines: int) -> Floats:
        """(b(s), w) at each row, (n, c)."""
        return np.hstack([basis.evaluate(self.position, splines), self.covariates])

    def sums(self, n_curves: int, splines: int) -> Floats:
        return bordered_sums(self.curve, self.position, self.value, self.covariates, n_curves, splines)


class Seats(NamedTuple):
    """Where each row's visit stands in `Packed`, and the k = 4 + m basis functions that are alive at it."""

    step: Ints
    lane: Ints
    interval: Ints
    values: Floats  # (n, k)
    entries: (
        Ints  # (intervals, k, k + 1): the place of each product among a visit's sums; then the function's
    )

    @classmethod
    def of(cls, visits: Visits, points: Points) -> Self:
        s, c, pairs = visits.splines, visits.size, visits.pairs
        alive = np.array([[*range(first, first + 4), *range(s, c)] for first in range(s - 3)])
        place = np.zeros((c, c), np.int64)
        place[pairs[:, 0], pairs[:, 1]] = np.arange(len(pairs))
        entries = np.dstack([place[alive[:, :, None], alive[:, None]], len(pairs) + alive])
        interval = np.clip((points.position * (s - 3)).astype(np.int64), 0, s - 4)
        values = np.take_along_axis(points.basis(s), alive[interval], axis=1)
        step, lane = visits.packed.step[points.curve], visits.packed.lane[points.curve]
        return cls(step, lane, interval, np.ascontiguousarray(values), np.ascontiguousarray(entries))


@compiled
def row_moments(seats: Seats, moments: Floats) -> Floats:
    """The mean and the variance of each row's noise-free value, (D, 2, n), from the kernel's ``moments``."""
    n, k = seats.values.shape
    out = np.empty((len(moments), 2, n))
    for draw in range(len(moments)):
        for row in range(n):
            step, lane, interval, mean, square = (
                seats.step[row],
                seats.lane[row],
                seats.interval[row],
                0.0,
                0.0,
            )
            for a in range(k):
                own = seats.values[row, a]
                total = 0.5 * own * moments[draw, step, seats.entries[interval, a, a], lane]
                for b in range(a + 1, k):
                    total += seats.values[row, b] * moments[draw, step, seats.entries[interval, a, b], lane]
                square += 2 * own * total
                mean += own * moments[draw, step, seats.entries[interval, a, k], lane]
            out[draw, 0, row], out[draw, 1, row] = mean, max(square - mean * mean, 0.0)
    return out


@compiled
def add_sites(seats: Seats, sites: Floats, sums: Floats) -> None:
    """Add to the kernel's ``sums`` the factors exp(νf − τf²/2), for ``sites`` (ν, τ) of shape (D, 2, n)."""
    n, k = seats.values.shape
    for draw in range(len(sites)):
        for row in range(n):
            step, lane, interval = seats.step[row], seats.lane[row], seats.interval[row]
            for a in range(k):
                weighted = sites[draw, 1, row] * seats.values[row, a]
                for b in range(a, k):
                    sums[draw, step, seats.entries[interval, a, b], lane] += weighted * seats.values[row, b]
                sums[draw, step, seats.entries[interval, a, k], lane] += (
                    sites[draw, 0, row] * seats.values[row, a]
                )
