"""An end of the domain that a few stray rows hold open."""

import math

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, slices
from slfpca_bayes.data.schema import Schema

_BINS = 200
_NARROWEST = 0.15  # of the domain
_SPARSE, _NEARLY_EMPTY = 0.1, 0.04  # densities, against the domain's average
_MOST_LOST = 0.05  # of the rows
_FEWEST_EXPECTED = 20  # rows; a stretch that would hold fewer may be empty by chance


def position_counts(curve: Ints, position: Floats, value: Floats, n: int, group: Ints) -> Floats:
    """A histogram of the positions, as one row of sums."""
    counts = np.zeros(_BINS + 1)
    for part in slices(len(position), 50_000):
        counts += np.bincount((position[part] * _BINS).astype(np.intp), minlength=_BINS + 1)
    return np.append(counts[:-2], counts[-2:].sum())[None]


def _bins_to_cut(counts: Floats) -> int:
    """The bins from the start to the end of a nearly empty stretch, if few rows lie before it; or else 0."""
    before, average = np.append(0, np.cumsum(counts)), counts.mean()
    shortfall = _SPARSE * average * np.arange(_BINS + 1) - before
    depth = (shortfall - np.minimum.accumulate(shortfall)) * (before <= _MOST_LOST * before[-1])
    end = int(np.argmax(depth))
    start = int(np.argmin(shortfall[: end + 1]))
    expected = average * (end - start)
    wide = end - start >= _NARROWEST * _BINS and expected >= _FEWEST_EXPECTED
    return end if wide and before[end] - before[start] <= _NEARLY_EMPTY * expected else 0


def nearly_empty_ends(counts: Floats, schema: Schema) -> str | None:
    """The warning for a domain whose ends hold almost no rows. ``counts`` comes from `position_counts`."""
    below, above = _bins_to_cut(counts), _bins_to_cut(counts[::-1])
    if not below and not above:
        return None
    first, last = schema.domain
    low, high = schema.user_positions(np.array([below, _BINS - above]) / _BINS)
    step = 10.0 ** math.floor(math.log10((last - first) / 20))
    low, high = math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step
    stretches = [f"below {low:.12g} (down to {first:.6g})"] * bool(below)
    stretches += [f"above {high:.12g} (up to {last:.6g})"] * bool(above)
    lost = counts[:below].sum() + counts[_BINS - above :].sum()
    return (
        f"column {schema.columns.position!r} has almost no rows {' or '.join(stretches)}: at most "
        f"{lost:,.0f} of {counts.sum():,.0f}, in {(below + above) / _BINS:.0%} of the domain. The curves "
        "there are mostly guesswork, yet count in the eigenfunctions and eigenvalues; pass "
        f"domain=({low:.12g}, {high:.12g}) "
        "to leave those rows out (--domain on the command line), or the whole range to keep them"
    )
