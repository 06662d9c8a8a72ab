"""Covariates that nearly follow from others, so that the data hardly show one changing alone."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.formulas.records import LEVELS, Column
from slfpca_bayes.formulas.regressors import Regressors

_NEARLY = 0.9
_MOST_CROSSINGS = 2  # of its mean, by a column that marks one phase of a study
_MOST_PIECES, _UNITS_A_PIECE = 30, 10


def _pieces(n_units: int) -> int:
    return max(2, min(_MOST_PIECES, n_units // _UNITS_A_PIECE))


def _piece_of(x: Floats, pieces: int) -> Ints:
    """Each point's place among up to ``pieces`` stretches of ``x``."""
    distinct, piece = np.unique(x, return_inverse=True)
    if len(distinct) <= pieces:
        return piece
    edges = np.quantile(x, np.linspace(0, 1, pieces + 1)[1:-1])
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]


def _explained(y: Floats, x: Floats, pieces: int) -> float:
    """The adjusted R² of the columns ``y`` on a line in each of up to ``pieces`` stretches of ``x``."""
    piece = _piece_of(x, pieces)
    both = pd.DataFrame(np.column_stack([(x - x.mean()) / x.std(), y]))
    centred = (both - both.groupby(piece).transform("mean")).to_numpy()
    spread = np.bincount(piece, centred[:, 0] ** 2)
    sloped = spread > 1e-12
    along = sum(
        np.sum(np.bincount(piece, centred[:, 0] * z)[sloped] ** 2 / spread[sloped]) for z in centred.T[1:]
    )
    free = len(x) - len(spread) - sloped.sum()
    return (
        float(1 - (np.sum(centred[:, 1:] ** 2) - along) / free / y.var(0, ddof=1).sum()) if free > 0 else 0.0
    )


def _recurs(y: Floats, time: Floats, pieces: int) -> bool:
    """Whether a column comes and goes over time, as weekends do, so that no smooth trend can stand for it."""
    means = pd.DataFrame(y - y.mean(0)).groupby(_piece_of(time, pieces)).mean().to_numpy()
    return bool(np.diff(means > 0, axis=0).sum(0).max() > _MOST_CROSSINGS)


def nearly_held(regressors: Regressors, time_design: Floats) -> dict[str, float]:
    """The R² of each column that the mean nearly holds. ``time_design`` is the mean's, (J, d)."""
    data = regressors.variables.data
    shares: dict[Column, float] = {}
    if data.holds_time:
        design = np.column_stack([np.ones(len(time_design)), time_design])
        visit = regressors.fitted.visit
        weights, _, rank, _ = np.linalg.lstsq(design, visit)
        unexplained = ((visit - design @ weights) ** 2).sum(0) / max(len(visit) - int(rank), 1)
        shares |= zip(regressors.columns["visit"], 1 - unexplained / visit.var(0, ddof=1), strict=True)
    if data.holds_position and data.rows is not None and len(regressors.fitted.row):
        for column, values in zip(regressors.columns["row"], regressors.fitted.row.T, strict=True):
            shares[column] = _explained(values[:, None], data.rows.position, _pieces(len(values)))
    return {column.name: min(float(share), 1.0) for column, share in shares.items() if share > _NEARLY}


class Sources:
    """The fitted values of the covariates, the time and the position, each at its level or a finer one."""

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.data = variables.data
        self.time = self.data.matcher.schema.columns.time
        self.position = self.data.matcher.schema.columns.position
        self.levels = variables.levels | {self.position: "row"} | ({self.time: "visit"} if self.time else {})

    def at_hand(self, name: str) -> bool:
        if name == self.position:
            return self.data.rows is not None
        return name in self.levels and (self.levels[name] != "row" or name in self.variables.rows)

    def values(self, name: str, level: str) -> Floats:
        if name == self.position:
            return self.data.require_rows(name).position
        if name == self.time and name not in self.variables.levels:
            return self.data.matcher.curves.time[self.units("visit", level)]
        return self.variables.fitted(level)[name]

    def units(self, coarser: str, level: str) -> Ints:
        """The unit of the ``coarser`` level to which each unit of ``level`` belongs."""
        cases = self.variables.fitted(level)
        if coarser == level:
            return np.arange(len(cases))
        return cases.subject if coarser == "subject" else self.data.require_rows(level).curve


def near_dependencies(regressors: Regressors, names: Iterable[str]) -> list[tuple[str, str, float]]:
    """(set column, unset column, R²) wherever one of ``names`` nearly follows from another column."""
    variables = regressors.variables
    data = variables.data
    sources = Sources(variables)
    curves, time, levels = data.matcher.curves, sources.time, sources.levels
    names = list(filter(sources.at_hand, names))
    used = [*regressors.names(*LEVELS), *([time] if time and data.holds_time else []), sources.position]
    taken = set(map(variables.source, names))
    unset = [name for name in dict.fromkeys(map(variables.source, used)) if name not in taken]
    sizes = {"subject": len(curves.subjects), "visit": len(curves), "row": int(data.counts.sum())}
    found = []
    for name in names:
        for other in filter(sources.at_hand, unset):
            coarser, finer = sorted((levels[name], levels[other]), key=LEVELS.index)
            y = sources.values(name, finer)[:, None]
            if name in variables.categories:
                y = (y == np.unique(y)) * 1.0
            pieces = len(variables.categories.get(other, ())) or _pieces(sizes[coarser])
            x = sources.values(other, finer)
            if (share := _explained(y, x, pieces)) > _NEARLY and not (
                other == time and _recurs(y, x, pieces)
            ):
                found.append((name, other, min(share, 1.0)))
    return found
