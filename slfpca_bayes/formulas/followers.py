"""Covariates that nearly follow from others, so that the data hardly show one changing alone."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.formulas.study import LEVELS, Column
from slfpca_bayes.formulas.terms import Terms

_NEARLY = 0.9
_MOST_PIECES, _UNITS_A_PIECE = 30, 10


def _pieces(n_units: int) -> int:
    return max(2, min(_MOST_PIECES, n_units // _UNITS_A_PIECE))


def _explained(y: Floats, x: Floats, pieces: int) -> float:
    """The adjusted R² of the columns ``y`` on a line in each of up to ``pieces`` stretches of ``x``."""
    distinct, piece = np.unique(x, return_inverse=True)
    if len(distinct) > pieces:
        edges = np.quantile(x, np.linspace(0, 1, pieces + 1)[1:-1])
        piece = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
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


def nearly_held(terms: Terms, time_design: Floats) -> dict[str, float]:
    study, shares = terms.variables.study, dict[Column, float]()
    if study.holds_time:
        design, visit = np.column_stack([np.ones(len(time_design)), time_design]), terms.fitted.visit
        weights, _, rank, _ = np.linalg.lstsq(design, visit)
        unexplained = ((visit - design @ weights) ** 2).sum(0) / max(len(visit) - int(rank), 1)
        shares |= zip(terms.columns["visit"], 1 - unexplained / visit.var(0, ddof=1), strict=True)
    if study.holds_position and study.rows is not None and len(terms.fitted.row):
        for column, values in zip(terms.columns["row"], terms.fitted.row.T, strict=True):
            shares[column] = _explained(values[:, None], study.rows.position, _pieces(len(values)))
    return {column.name: min(float(share), 1.0) for column, share in shares.items() if share > _NEARLY}


def followers(terms: Terms, names: Iterable[str]) -> list[tuple[str, str, float]]:
    variables, study = terms.variables, terms.variables.study
    curves, time = study.matcher.curves, study.matcher.schema.columns.time
    position = study.matcher.schema.columns.position
    levels = variables.levels | {position: "row"} | ({time: "visit"} if time else {})

    def source(name: str) -> str:
        if name in variables.of_position:
            return position
        return time if time and name in variables.of_time else name

    def values(name: str, level: str) -> Floats:
        if name == position:
            return study.require_rows(name).position
        if name == time and name not in variables.levels:
            return curves.time[study.require_rows(name).curve] if level == "row" else curves.time
        return variables.fitted(level)[name]

    def at_hand(name: str) -> bool:
        if name == position:
            return study.rows is not None
        return name in levels and (levels[name] != "row" or name in variables.rows)

    names, found = list(filter(at_hand, names)), []
    used = [*terms.names(*LEVELS), *([time] if time and study.holds_time else []), position]
    unset = [name for name in dict.fromkeys(map(source, used)) if name not in map(source, names)]
    sizes = {"subject": len(curves.subjects), "visit": len(curves), "row": int(study.counts.sum())}
    for name in names:
        for other in filter(at_hand, unset):
            coarser, finer = sorted((levels[name], levels[other]), key=LEVELS.index)
            y = values(name, finer)[:, None]
            if name in variables.categories:
                y = (y == np.unique(y)) * 1.0
            pieces = len(variables.categories.get(other, ())) or _pieces(sizes[coarser])
            if (share := _explained(y, values(other, finer), pieces)) > _NEARLY:
                found.append((name, other, min(share, 1.0)))
    return found
