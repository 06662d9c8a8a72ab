"""Plain statistics of the answers, which need no model: means, least-squares effects, the ICC and extremes.

They are found for many sets of answers at once, (D, n), with the rows in the order of their visits.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints, sum_by_subject
from slfpca_bayes.families.family import recording_unit
from slfpca_bayes.lfpca.bins import bins_of, fitted_rows
from slfpca_bayes.model.structure import Structure

MEAN, EFFECT, ICC, EXTREME = "mean", "least-squares effect", "icc", "share of answers"
_POSITION_BINS, _TIME_BINS, _MOST_GROUPS = 24, 10, 20


class Label(NamedTuple):
    statistic: str
    where: str
    along: str = ""  # "position" or "time", for a mean in one of their bins


def _indicators(codes: Ints) -> sparse.csr_array:
    """(categories, n)."""
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _averages(codes: Ints) -> sparse.csr_array:
    return sparse.diags_array(1 / np.bincount(codes)) @ _indicators(codes)


def _bin_labels(structure: Structure, rows: pd.DataFrame, over: str, bins: Ints) -> list[Label]:
    schema, ends = structure.fit.schema, rows[over].groupby(bins).agg(["min", "max"]).to_numpy()
    if over == "time" and schema.dates:
        texts = [pd.DatetimeIndex(schema.user_times(own)).strftime("%Y-%m-%d") for own in ends]
    else:
        texts = [[f"{end:.4g}" for end in own] for own in ends]
    name = getattr(schema.columns, over)
    return [Label(MEAN, f"{name} {low}" + f" to {high}" * (high != low), over) for low, high in texts]


def _groups(structure: Structure, order: Ints) -> Iterator[tuple[list[Label], Ints]]:
    """For each covariate that has categories or two values, its groups and each row's."""
    variables = structure.regressors.variables
    by_row = {name: values[structure.observed.rows.curve] for name, values in variables.of_visits.items()}
    for name, values in (by_row | {name: values[order] for name, values in variables.rows.items()}).items():
        distinct, codes = np.unique(values, return_inverse=True)
        categories = variables.categories.get(name)
        if 2 <= len(distinct) <= (_MOST_GROUPS if categories else 2):
            labels = [categories[int(value)] if categories else f"{value:g}" for value in distinct]
            yield [Label(MEAN, f"{name} = {label}") for label in labels], codes


class _Adjustment:
    """Least squares on a few sparse ``columns`` (k, n), which may be dependent."""

    def __init__(self, columns: sparse.csr_array) -> None:
        self.columns = columns
        self.inverse = np.linalg.pinv((columns @ columns.T).toarray(), rcond=1e-10, hermitian=True)

    def residuals(self, values: Floats) -> Floats:
        return values - (values @ self.columns.T) @ self.inverse @ self.columns


def _effect_weights(structure: Structure, by_position: Ints) -> tuple[list[Label], Floats]:
    """All the columns in one regression, with a mean for each bin of positions and a line in the time."""
    design, visits, rows, fit = structure.design, structure.visits, structure.observed.rows, structure.fit
    names = design.curve_names + [column.name for column in structure.regressors.columns["row"]]
    columns = np.vstack([visits.design[rows.curve, design.first_curve :].T, rows.covariates.T])
    if fit.problem.mean.has_time:
        names.append(str(fit.schema.columns.time))
        columns = np.vstack([columns, fit.curves.time[rows.curve] - fit.curves.time.mean()])
    columns = _Adjustment(_indicators(by_position)).residuals(columns)
    norms = np.linalg.norm(columns, axis=1, keepdims=True).clip(min=1e-300)
    return [Label(EFFECT, name) for name in names], np.linalg.pinv(columns / norms, rcond=1e-8).T / norms


class PlainStatistics:
    """The linear ones come first, and the extremes last."""

    def __init__(self, structure: Structure) -> None:
        fit = structure.fit
        order = fit.require_rows("a comparison with the plain data").of_curves(0, len(fit.curves))
        rows = fitted_rows(fit).iloc[order]
        self.answers, self.step = rows["value"].to_numpy(), recording_unit(rows["value"].to_numpy())
        self._visits, self._visit_means = structure.visits, _averages(structure.observed.rows.curve)

        bins = {"position": bins_of(rows, "position", _POSITION_BINS)}
        if fit.schema.columns.time:
            bins["time"] = bins_of(rows, "time", _TIME_BINS)
        self._surface = _Adjustment(sparse.vstack([*map(_indicators, bins.values())], format="csr"))
        cells = [
            ([Label(MEAN, "all rows")], np.zeros(len(rows), np.int64)),
            *((_bin_labels(structure, rows, over, own), own) for over, own in bins.items()),
            *_groups(structure, order),
        ]
        self._means = sparse.vstack([_averages(codes) for _, codes in cells], format="csr")
        effects, self._effects = _effect_weights(structure, bins["position"])

        self.has_icc = bool((np.diff(self._visits.starts) > 1).any())
        self.labels = [
            *(label for labels, _ in cells for label in labels),
            *effects,
            *[Label(ICC, "subject")] * self.has_icc,
            Label(EXTREME, f"at or below {self.answers.min():.4g}"),
            Label(EXTREME, f"at or above {self.answers.max():.4g}"),
        ]

    def linear(self, answers: Floats) -> Floats:
        return np.hstack([answers @ self._means.T, answers @ self._effects.T])

    def grains(self) -> Floats:
        """The most that each linear statistic moves when one answer moves to the next."""
        return self.step * np.append(self._means.max(axis=1).toarray(), np.abs(self._effects).max(axis=1))

    def _icc(self, answers: Floats) -> Floats:
        """By moments. Subjects weigh alike in the variance between them, much as in a mixed model."""
        residuals, starts = self._surface.residuals(answers), self._visits.starts
        means, pairs = self._visit_means @ residuals.T, np.diff(starts) * (np.diff(starts) - 1)
        products = sum_by_subject(means, starts) ** 2 - sum_by_subject(means**2, starts)
        covariances = products[pairs > 0] / pairs[pairs > 0, None]
        counts = sum_by_subject(self._visits.count, starts)[pairs > 0]
        within = (residuals**2).mean(1) - counts @ covariances / counts.sum()
        total = covariances.mean(0) + within
        return covariances.mean(0) / np.where(total > 0, total, np.inf)

    def __call__(self, answers: Floats) -> Floats:
        """(D, statistics). An answer counts as the one to which it would be rounded."""
        lowest = (answers <= self.answers.min() + self.step / 2).mean(1)
        highest = (answers >= self.answers.max() - self.step / 2).mean(1)
        icc = [self._icc(answers)] if self.has_icc else []
        return np.column_stack([self.linear(answers), *icc, lowest, highest])
