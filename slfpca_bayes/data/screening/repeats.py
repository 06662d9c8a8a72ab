"""Rows that were exported twice, told apart from honest ties on a rating scale."""

from typing import NamedTuple

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints

_LEVEL = 1e-3  # the chance of a false alarm, at most

# Rows are compared on two grids. A copy that went through a text file may differ in its last digit, and one
# in single precision or with six decimals in many. On the rough grid, dense smooth curves have a few repeats.
_FINE = 2.0**36
_ROUGH = 2.0**16
_FEWEST_ROUGH = 0.03


class Tally(NamedTuple):
    """Counts over whole visits, so that those of a table's parts add up. A tie is a shared position."""

    ties: float = 0  # rows at the position of an earlier row of their visit
    repeats: float = 0  # those that have an earlier row's value too
    tied_pairs: float = 0
    equal_tied_pairs: float = 0
    steps: float = 0  # from one position of a visit to its next, in the visits that have ties
    equal_steps: float = 0
    tied_visits: float = 0  # those with three or more distinct rows, two values, and no lone position
    doubled_visits: float = 0  # those that are two or more copies of one set of rows
    other_pairs: float = 0  # the tied pairs in the visits that are not `tied_visits`
    equal_other_pairs: float = 0


def _runs(*keys: np.ndarray) -> tuple[Ints, Ints]:
    """Where each run of equal sorted keys starts, and its length."""
    starts = np.flatnonzero(np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0)))
    return starts, np.diff(starts, append=len(keys[0]))


def _in_tied_visits(curve: Ints, position: Floats, grid: float) -> Ints:
    """The rows of the visits that have a tie. Most tables have none, and are spared all but one sort."""
    key = np.rint(position * grid)
    key /= 2 * grid
    key += curve
    if (key[1:] > key[:-1]).all():
        return np.arange(0)
    key.sort()
    return np.flatnonzero(np.isin(curve, key[1:][key[1:] == key[:-1]].astype(np.int64)))


def tally(curve: Ints, position: Floats, value: Floats) -> Floats:
    """A `Tally` on the fine grid and one on the rough, for whole visits' rows on the working scale."""
    rough = _tally(curve, position, value, _ROUGH)
    return np.array([_tally(curve, position, value, _FINE) if rough.ties else rough, rough], dtype=float)


def _tally(curve: Ints, position: Floats, value: Floats, grid: float) -> Tally:
    rows = _in_tied_visits(curve, position, grid)
    if not len(rows):
        return Tally()
    curve = curve[rows]
    position = np.rint(position[rows] * grid)
    value = np.rint(value[rows] * grid)
    order = np.argsort(curve + position / (2 * grid), kind="stable")
    curve, position, value = curve[order], position[order], value[order]
    places, at_place = _runs(curve, position)
    # Taken before the values are sorted, which would set a position's greatest beside the next one's least.
    steps = places[1:][curve[places[1:]] == curve[places[1:] - 1]]
    equal_steps = np.count_nonzero(value[steps] == value[steps - 1])
    value = value[np.lexsort((value, np.repeat(places, at_place)))]
    distinct, copies = _runs(curve, position, value)

    visits = _runs(curve)[0]
    first_place, first_distinct = np.searchsorted(places, visits), np.searchsorted(distinct, visits)
    tied = np.minimum.reduceat(at_place, first_place) > 1
    tied &= np.diff(first_distinct, append=len(copies)) > 2
    tied &= np.minimum.reduceat(value, visits) < np.maximum.reduceat(value, visits)
    doubled = tied & (np.gcd.reduceat(copies, first_distinct) > 1)
    pairs = np.add.reduceat(at_place * (at_place - 1) / 2, first_place)
    equal_pairs = np.add.reduceat(copies * (copies - 1) / 2, first_distinct)
    return Tally(
        ties=len(curve) - len(places),
        repeats=len(curve) - len(distinct),
        tied_pairs=float(pairs.sum()),
        equal_tied_pairs=float(equal_pairs.sum()),
        steps=len(steps),
        equal_steps=int(equal_steps),
        tied_visits=int(tied.sum()),
        doubled_visits=int(doubled.sum()),
        other_pairs=float(pairs[~tied].sum()),
        equal_other_pairs=float(equal_pairs[~tied].sum()),
    )


def _at_least(found: float, trials: float, chance: float) -> float:
    """The chance of ``found`` or more successes in ``trials``."""
    return float(special.bdtrc(int(found) - 1, int(trials), chance)) if found >= 1 else 1.0


def repeated_rows(counts: Floats, n_rows: int, coarseness: float, level: float = _LEVEL) -> int:
    """The number of repeated rows, or 0 if honest ties explain them.

    ``counts`` is a sum of results of `tally`, and ``coarseness`` the chance that any two values are equal.
    """
    fine, rough = (_beyond_chance(Tally(*on_grid), coarseness, level) for on_grid in counts)
    return rough if rough - fine > _FEWEST_ROUGH * n_rows else fine


def _beyond_chance(found: Tally, coarseness: float, level: float) -> int:
    if not found.repeats:
        return 0
    # Honest values at one position agree more often than neighbours do, so allow them far more agreement.
    neighbours = max(found.equal_steps / max(found.steps, 1), coarseness)
    generous = 1 - (1 - neighbours) ** 6
    honest = min(generous, max(np.sqrt(neighbours), 0.9 * (found.repeats < found.ties)))
    agreeing = found.ties * found.equal_tied_pairs / found.tied_pairs
    by_rows = _at_least(agreeing, found.ties, honest)
    if found.other_pairs >= 20:  # then the table itself shows how often honest ties agree
        honest = min(honest, 0.1 + found.equal_other_pairs / found.other_pairs)
    by_visits = _at_least(found.doubled_visits, found.tied_visits, max(honest, 0.5) ** 3)
    return int(found.repeats) if min(by_rows, by_visits) < level else 0


def coarseness(values: Floats) -> float:
    """The chance that two values picked at random are equal: near 0 unless they are on a scale of steps."""
    counts = np.unique(values[:: len(values) // 10_000 + 1], return_counts=True)[1]
    n = int(counts.sum())
    return float(counts @ (counts - 1)) / max(n * (n - 1), 1)
