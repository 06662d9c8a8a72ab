"""A stretch of the domain with almost no rows: an end that a few stray rows hold open, or a hole."""

import math

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, slices
from slfpca_bayes.data.schema import Schema

MANY_POSITIONS = 20  # fewer distinct ones were probably set by design

_BINS = 200
_NARROWEST_END, _NARROWEST_HOLE, _WIDEST_HOLE = 0.15, 0.25, 0.6  # of the domain
_SPARSE, _NEARLY_EMPTY = 0.1, 0.04  # densities, against the domain's average
_MOST_LOST = 0.05  # of the rows
_FEWEST_EXPECTED = 20  # rows; a stretch that would hold fewer may be empty by chance
_GUESSWORK = "The curves there are mostly guesswork, yet count in the eigenfunctions and eigenvalues"


def position_counts(curve: Ints, position: Floats, value: Floats, n: int, group: Ints) -> Floats:
    """A histogram of the positions, as one row of sums."""
    counts = np.zeros(_BINS + 1)
    for part in slices(len(position), 50_000):
        counts += np.bincount((position[part] * _BINS).astype(np.intp), minlength=_BINS + 1)
    return np.append(counts[:-2], counts[-2:].sum())[None]


def _emptiest(counts: Floats, narrowest: float, most_before: float = 1.0) -> tuple[int, int]:
    """The bins at which a nearly empty stretch starts and ends, or else (0, 0).

    At most the share ``most_before`` of the rows lies before its end.
    """
    before = np.append(0, np.cumsum(counts))
    average = counts.mean()
    shortfall = _SPARSE * average * np.arange(_BINS + 1) - before
    depth = (shortfall - np.minimum.accumulate(shortfall)) * (before <= most_before * before[-1])
    end = int(np.argmax(depth))
    start = int(np.argmin(shortfall[: end + 1]))
    expected = average * (end - start)
    wide = end - start >= narrowest * _BINS and expected >= _FEWEST_EXPECTED
    return (start, end) if wide and before[end] - before[start] <= _NEARLY_EMPTY * expected else (0, 0)


def _rounded(start: int, end: int, schema: Schema) -> tuple[float, float]:
    """Round positions that enclose the bins from ``start`` to ``end``."""
    low, high = schema.user_positions(np.array([start, end]) / _BINS)
    step = 10.0 ** math.floor(math.log10((schema.domain[1] - schema.domain[0]) / 20))
    return math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step


def _ends(counts: Floats, schema: Schema) -> str | None:
    below, above = (_emptiest(side, _NARROWEST_END, _MOST_LOST)[1] for side in (counts, counts[::-1]))
    lost = counts[:below].sum() + counts[_BINS - above :].sum()
    is_small_wave = np.count_nonzero(counts) < MANY_POSITIONS and lost >= _FEWEST_EXPECTED
    if not (below or above) or is_small_wave:
        return None
    (first, last) = schema.domain
    low, high = _rounded(below, _BINS - above, schema)
    stretches = [f"below {low:.12g} (down to {first:.6g})"] * bool(below)
    stretches += [f"above {high:.12g} (up to {last:.6g})"] * bool(above)
    return (
        f"column {schema.columns.position!r} has almost no rows {' or '.join(stretches)}: at most "
        f"{lost:,.0f} of {counts.sum():,.0f}, in {(below + above) / _BINS:.0%} of the domain. {_GUESSWORK}; "
        f"pass domain=({low:.12g}, {high:.12g}) to leave those rows out (--domain on the command line), or "
        "the whole range to keep them"
    )


def _hole(counts: Floats, schema: Schema) -> str | None:
    """One hole in a domain that is otherwise covered. Gaps between fixed hours are a study's design."""
    start, end = _emptiest(counts, _NARROWEST_HOLE)
    occupied = np.flatnonzero(counts)
    gaps = np.diff(occupied)[(occupied[1:] <= start) | (occupied[:-1] >= end)]
    if not end or end - start > _WIDEST_HOLE * _BINS or not len(gaps) or gaps.max() > 0.04 * _BINS:
        return None
    sides = _rounded(0, start, schema), _rounded(end, _BINS, schema)
    low, high = sides[bool(counts[end:].sum() > counts[:start].sum())]
    return (
        f"column {schema.columns.position!r} has almost no rows between {sides[0][1]:.12g} and "
        f"{sides[1][0]:.12g}: at most {counts[start:end].sum():,.0f} of {counts.sum():,.0f}, in "
        f"{(end - start) / _BINS:.0%} of the domain. {_GUESSWORK}; pass domain=({low:.12g}, {high:.12g}) to "
        "fit the fuller side alone (--domain on the command line), or the whole range to keep both"
    )


def nearly_empty_stretch(counts: Floats, schema: Schema) -> str | None:
    """The warning for a stretch that holds almost no rows. ``counts`` comes from `position_counts`."""
    return _ends(counts, schema) or _hole(counts, schema)
