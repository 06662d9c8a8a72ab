"""Rows that were exported twice, told apart from honest ties on a rating scale."""

from typing import NamedTuple

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints

_LEVEL = 1e-3  # the chance of a false alarm, at most


class Tally(NamedTuple):
    """Counts over whole visits, so that those of a table's parts add up. A tie is a shared position."""

    ties: float = 0  # rows at the position of an earlier row of their visit
    repeats: float = 0  # those that have an earlier row's value too
    tied_pairs: float = 0
    equal_tied_pairs: float = 0
    steps: float = 0  # from one position of a visit to its next, in the visits that have ties
    equal_steps: float = 0
    tied_visits: float = 0  # those with three or more distinct rows, two values, and no lone position
    doubled_visits: float = 0  # those in which every row stands an even number of times


def _runs(*keys: np.ndarray) -> tuple[Ints, Ints]:
    """Where each run of equal sorted keys starts, and its length."""
    starts = np.flatnonzero(np.append(True, np.any([key[1:] != key[:-1] for key in keys], axis=0)))
    return starts, np.diff(starts, append=len(keys[0]))


def _in_tied_visits(curve: Ints, position: Floats) -> Ints:
    """The rows of the visits that have a tie. Most tables have none, and are spared all but one sort."""
    key = position / 2
    key += curve
    if (key[1:] > key[:-1]).all():
        return np.arange(0)
    key.sort()
    return np.flatnonzero(np.isin(curve, key[1:][key[1:] == key[:-1]].astype(np.int64)))


def tally(curve: Ints, position: Floats, value: Floats) -> Floats:
    """The fields of `Tally`, for rows on the working scale that hold whole visits."""
    rows = _in_tied_visits(curve, position)
    if not len(rows):
        return np.array(Tally(), dtype=float)
    rows = rows[np.argsort(curve[rows] + position[rows] / 2, kind="stable")]
    curve, position, value = curve[rows], position[rows], value[rows]
    places, at_place = _runs(curve, position)
    # Taken before the values are sorted, which would set a position's greatest beside the next one's least.
    steps = places[1:][curve[places[1:]] == curve[places[1:] - 1]]
    equal_steps = np.count_nonzero(value[steps] == value[steps - 1])
    value = value[np.lexsort((value, np.repeat(places, at_place)))]
    distinct, copies = _runs(curve, position, value)

    visits = _runs(curve)[0]
    first_place, first_distinct = np.searchsorted(places, visits), np.searchsorted(distinct, visits)
    tied = (np.minimum.reduceat(at_place, first_place) > 1) & (
        np.diff(first_distinct, append=len(copies)) > 2
    )
    tied &= np.minimum.reduceat(value, visits) < np.maximum.reduceat(value, visits)
    doubled = tied & (np.add.reduceat(copies % 2, first_distinct) == 0)
    found = Tally(
        ties=len(curve) - len(places),
        repeats=len(curve) - len(distinct),
        tied_pairs=float(at_place @ (at_place - 1) / 2),
        equal_tied_pairs=float(copies @ (copies - 1) / 2),
        steps=len(steps),
        equal_steps=int(equal_steps),
        tied_visits=int(tied.sum()),
        doubled_visits=int(doubled.sum()),
    )
    return np.array(found, dtype=float)


def _unlikely(found: float, trials: float, chance: float) -> bool:
    """Whether ``found`` or more of ``trials`` is beyond chance."""
    return bool(found >= 1 and special.bdtrc(int(found) - 1, int(trials), chance) < _LEVEL)


def repeated_rows(counts: Floats, coarseness: float) -> int:
    """The number of repeated rows, or 0 if honest ties explain them.

    ``counts`` is a sum of results of `tally`, and ``coarseness`` the chance that any two values are equal.
    """
    found = Tally(*counts)
    if not found.repeats:
        return 0
    # Honest values at one position agree more often than neighbours do, so allow them far more agreement.
    neighbours = max(found.equal_steps / max(found.steps, 1), coarseness)
    generous = 1 - (1 - neighbours) ** 6
    honest = min(generous, max(np.sqrt(neighbours), 0.9 * (found.repeats < found.ties)))
    agreeing = found.ties * found.equal_tied_pairs / found.tied_pairs
    if _unlikely(agreeing, found.ties, honest) or _unlikely(
        found.doubled_visits, found.tied_visits, max(honest, 0.5) ** 3
    ):
        return int(found.repeats)
    return 0


def coarseness(values: Floats) -> float:
    """The chance that two values picked at random are equal: near 0 unless they are on a scale of steps."""
    counts = np.unique(values[:: len(values) // 10_000 + 1], return_counts=True)[1]
    n = int(counts.sum())
    return float(counts @ (counts - 1)) / max(n * (n - 1), 1)
