"""Visits whose values never vary, as when a device is off or stuck, told apart from honest ties."""

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import shown
from slfpca_bayes.data.schema import Columns

_FEWEST_ROWS = 4
_LEVEL = 0.01
# People who keep to a scale's floor have up to about three flat visits for each that is flat but for one row.
# In simulated sliders that rises to 6 where half the visits are flat, and to 14 where three quarters are.
_HONEST_ODDS = 3.0


def flat_sums(n_curves: int, curve: Ints, position: Floats, value: Floats) -> Floats:
    """Each whole visit's rows, the most that share its least or its greatest value, and its total."""
    at_ends = []
    for extreme, start in ((np.minimum, np.inf), (np.maximum, -np.inf)):
        end = np.full(n_curves, start)
        extreme.at(end, curve, value)
        at_ends.append(np.bincount(curve[value == end[curve]], minlength=n_curves))
    count = np.bincount(curve, minlength=n_curves)
    return np.array([count, np.maximum(*at_ends), np.bincount(curve, value, n_curves)])


def flat_visits(sums: Floats) -> Ints:
    """The visits that never vary, or none if ties explain them. ``sums`` comes from `flat_sums`.

    Ties that make some visits flat make others nearly so. A device that is off makes only flat ones.
    """
    count, alike, _ = sums
    judged = count >= _FEWEST_ROWS
    flat = np.flatnonzero(judged & (alike == count))
    varied = judged & (alike < count)
    if not len(flat) or not varied.any():
        return flat
    nearly = np.count_nonzero(varied & (alike == count - 1))
    tied = np.mean((alike[varied] - 1) / count[varied])
    odds = _HONEST_ODDS * (judged.sum() / varied.sum()) ** 1.5
    honest = min(odds / (1 + odds), 10 * tied)  # the share of flat among the flat and the nearly flat
    return flat if special.bdtrc(len(flat) - 1, len(flat) + nearly, honest) < _LEVEL else flat[:0]


def flat_warning(flat: Ints, values: Floats, curves: Curves, columns: Columns) -> str:
    """``values`` has the one value of each of the ``flat`` visits."""
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    usual = counts.argmax()
    example = flat[first[usual]]
    unit = "visit" if columns.visit_key else "subject"
    where = f"subject {shown(curves.subjects[curves.subject[example]])}"
    if columns.visit_key:
        where = f"visit {shown(curves.visit[example])} of {where}"
    return (
        f"column {columns.value!r} never varies within {len(flat):,} of {len(curves):,} {unit}s, too many "
        f"for chance; {counts[usual]:,} stay at {distinct[usual]:g}, such as {where}. They count as real, "
        f"which inflates the variation between {unit}s; if a device was off or stuck, or nobody really "
        f"answered, leave out those {unit}s' rows"
    )
