"""Single rows against the kernel's layout: their moments out of it, and their weighted sums into it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled
from slfpca_bayes.gaussian.visits import Packed, Visits
from slfpca_bayes.splines.basis import Basis
from slfpca_bayes.splines.statistics import bordered_sums


@dataclass(frozen=True)
class Points:
    """Rows, in the order of their visits."""

    curve: Ints
    position: Floats
    covariates: Floats  # (n, m)
    value: Floats
    offset: Floats  # the working log exposure, which a row's latent value has beyond its curve

    def __len__(self) -> int:
        return len(self.curve)

    def take(self, index: Ints | slice, curve: Ints) -> Self:
        """The rows ``index``, as rows of the visits ``curve``."""
        return type(self)(
            curve, self.position[index], self.covariates[index], self.value[index], self.offset[index]
        )

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        whole = cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        order = np.argsort(whole.curve, kind="stable")
        return whole.take(order, whole.curve[order])

    def basis(self, splines: Basis) -> Floats:
        """(b(s), w) at each row, (n, c)."""
        return np.hstack([splines.at(self.position), self.covariates])

    def sums(self, n_curves: int, splines: Basis) -> Floats:
        """For working values."""
        return bordered_sums(
            self.curve, self.position, self.value - self.offset, self.covariates, n_curves, splines
        )


type _Places = NDArray[np.uint32]  # compiled code tests every signed index for counting from the end


class Seats(NamedTuple):
    """Where each row's visit stands in `Packed`, and the k = 4 + m basis functions that are alive at it.

    The rows are in the order of the steps, so that one pass over them is one pass over the kernel's arrays.
    """

    row: _Places
    step: _Places
    lane: _Places
    interval: _Places
    values: Floats  # (n, k)
    entries: _Places  # (intervals, k, k + 1): each product's place among a visit's sums; then the function's

    @classmethod
    def of(cls, visits: Visits, packed: Packed, points: Points) -> Self:
        s, c, pairs = visits.splines, visits.size, visits.pairs
        alive = np.array([[*range(first, first + 4), *range(s, c)] for first in range(s - 3)])
        place = np.zeros((c, c), np.int64)
        place[pairs[:, 0], pairs[:, 1]] = np.arange(len(pairs))
        entries = np.dstack([place[alive[:, :, None], alive[:, None]], len(pairs) + alive])
        interval = np.clip((points.position * (s - 3)).astype(np.int64), 0, s - 4)
        values = np.take_along_axis(points.basis(visits.basis), alive[interval], axis=1)
        order = np.argsort(packed.step[points.curve], kind="stable")
        curve = points.curve[order]
        places = np.array([order, packed.step[curve], packed.lane[curve], interval[order]], np.uint32)
        row, step, lane, first = places
        return cls(row, step, lane, first, values[order], entries.astype(np.uint32, order="C"))


@compiled
def row_moments(seats: Seats, moments: Floats) -> Floats:
    """The mean and the variance of each row's noise-free value, (D, 2, n), from the kernel's ``moments``."""
    n, k = seats.values.shape
    out = np.empty((len(moments), 2, n))
    for draw in range(len(moments)):
        for i in range(n):
            step, lane, interval, mean, square = seats.step[i], seats.lane[i], seats.interval[i], 0.0, 0.0
            for a in range(np.uint64(k)):
                own = seats.values[i, a]
                total = -0.5 * own * moments[draw, step, seats.entries[interval, a, a], lane]
                for b in range(a, np.uint64(k)):
                    total += seats.values[i, b] * moments[draw, step, seats.entries[interval, a, b], lane]
                square += 2 * own * total
                mean += own * moments[draw, step, seats.entries[interval, a, k], lane]
            out[draw, 0, seats.row[i]], out[draw, 1, seats.row[i]] = mean, max(square - mean * mean, 0.0)
    return out


@compiled
def add_sites(seats: Seats, sites: Floats, sums: Floats) -> None:
    """Add to the kernel's ``sums`` the factors exp(νf − τf²/2), for ``sites`` (ν, τ) of shape (D, 2, n)."""
    n, k = seats.values.shape
    for draw in range(len(sites)):
        for i in range(n):
            step, lane, interval = seats.step[i], seats.lane[i], seats.interval[i]
            shift, precision = sites[draw, 0, seats.row[i]], sites[draw, 1, seats.row[i]]
            for a in range(np.uint64(k)):
                own = seats.values[i, a]
                weighted = precision * own
                for b in range(a, np.uint64(k)):
                    sums[draw, step, seats.entries[interval, a, b], lane] += weighted * seats.values[i, b]
                sums[draw, step, seats.entries[interval, a, k], lane] += shift * own
