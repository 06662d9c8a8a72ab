"""A paper's first table: the fitted rows in plain counts, means and sds, from no model."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.lfpca.record import Fitted

_QUANTILES = {"min": 0.0, "lower quartile": 0.25, "median": 0.5, "upper quartile": 0.75, "max": 1.0}


class _Entry(NamedTuple):
    quantity: str
    statistic: str
    value: float
    note: str = ""


def _quantiles(quantity: str, values: Floats | None) -> list[_Entry]:
    if values is None:
        return [_Entry(quantity, name, np.nan, "needs the rows") for name in _QUANTILES]
    return [_Entry(quantity, name, float(np.quantile(values, share))) for name, share in _QUANTILES.items()]


def _spread(quantity: str, values: Floats) -> list[_Entry]:
    moments = [_Entry(quantity, "mean", values.mean()), _Entry(quantity, "sd", values.std(ddof=1))]
    return moments + _quantiles(quantity, values)


def _counts(fit: Fitted) -> list[_Entry]:
    found = [_Entry("subjects", "count", len(fit.curves.subjects))]
    if "visit" in fit.levels:
        found.append(_Entry("visits", "count", len(fit.curves)))
    return [
        *found,
        _Entry("rows", "count", fit.intake.n_used),
        _Entry("rows left out", "count", fit.intake.n_read - fit.intake.n_used),
        *(_Entry(f"rows left out where {why}", "count", n) for why, n in fit.intake.dropped.items()),
    ]


def _design(fit: Fitted) -> list[_Entry]:
    """How the rows spread over subjects, visits and time."""
    curves = fit.curves
    found = _spread("rows per subject", np.bincount(curves.subject, fit.visits.count))
    if "visit" in fit.levels:
        found += _spread("visits per subject", np.diff(curves.starts).astype(float))
        found += _spread("rows per visit", fit.visits.count)
    if fit.schema.columns.time:
        spans = curves.time[curves.starts[1:] - 1] - curves.time[curves.starts[:-1]]
        found += _spread("time from first to last visit" + ", in days" * fit.schema.dates, spans)
    return found


def _nested_variances(fit: Fitted, totals: Floats, total_square: float) -> Floats:
    """The working variance at each level and then within the last, by Henderson's first method.

    Each grouping's sum of n·mean² is set equal to its expectation, which allows for unequal sizes.
    """
    counts = fit.visits.count
    n = fit.visits.count.sum()
    levels = [fit.curves.subject, np.arange(len(counts))][: len(fit.levels)]

    def sizes(group: Ints) -> Floats:
        return np.bincount(group, counts)[group]

    squares, expected = [], []
    for group in (0 * fit.curves.subject, *levels):
        squares.append(np.sum(np.bincount(group, totals) ** 2 / np.bincount(group, counts)))
        shared = [counts @ np.minimum(sizes(level) / sizes(group), 1) for level in levels]
        expected.append([*shared, group.max() + 1])
    squares.append(np.float64(total_square))
    expected.append([n] * (len(levels) + 1))
    try:
        return np.linalg.solve(np.diff(np.array(expected, dtype=float), axis=0), np.diff(squares))
    except np.linalg.LinAlgError:
        return np.full(len(levels) + 1, np.nan)


def _sd(name: str, variance: float) -> _Entry:
    if np.isnan(variance):
        return _Entry("value", name, np.nan, "no subject or no visit is repeated")
    if variance < 0:
        return _Entry("value", name, 0.0, f"the estimate of its variance is negative, {variance:.3g}")
    return _Entry("value", name, variance**0.5)


def _values(fit: Fitted) -> list[_Entry]:
    schema = fit.schema
    n = fit.visits.count.sum()
    answers = None if fit.rows is None else schema.answers(fit.rows.value)
    center, unit = schema.value_center, schema.value_unit
    totals = fit.visits.cross.sum(1)  # B-splines sum to one
    squares = fit.visits.squares.sum()
    if schema.link and fit.rows is not None and answers is not None:  # the sums are of logarithms
        center, unit = float(answers.mean()), 1.0
        totals = np.bincount(fit.rows.curve, answers - center)
        squares = np.sum((answers - center) ** 2)
    variance = (squares - totals.sum() ** 2 / n) / (n - 1)
    names = [*(f"sd between {level}s" for level in fit.levels), f"sd within {fit.levels[-1]}s"]
    moments = [
        _Entry("value", "mean", center + unit * totals.sum() / n),
        _Entry("value", "sd", unit * variance**0.5),
        *map(_sd, names, _nested_variances(fit, totals, squares) * unit**2),
    ]
    if schema.link and answers is None:
        moments = [entry._replace(value=np.nan, note="needs the rows") for entry in moments]
    return moments + _quantiles("value", answers)


def describe(fit: Fitted) -> pd.DataFrame:
    positions = None if fit.rows is None else fit.schema.user_positions(fit.rows.position)
    return pd.DataFrame(_counts(fit) + _design(fit) + _quantiles("position", positions) + _values(fit))
