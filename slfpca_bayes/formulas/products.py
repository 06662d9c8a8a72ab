"""Columns of the table that are ready-made products, which setting one of their factors does not change."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import warn
from slfpca_bayes.formulas.dependencies import Sources
from slfpca_bayes.formulas.records import GROUPS, LEVELS
from slfpca_bayes.formulas.regressors import Regressors

_LEFT_OVER = 1e-3  # of what the factors alone leave; a product that was rounded leaves less
_CHANCE = 1e-6  # many pairs of columns are tried, and none should be named by luck
_MOST_UNITS, _MOST_COLUMNS = 2_000, 200  # for speed: an exact relation shows in any sample


def _unexplained(y: Floats, x: Floats) -> float:
    x = np.column_stack([np.ones(len(x)), x])
    return float(np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2))


def _is_product(sources: Sources, column: str, factor: str, others: list[str]) -> bool:
    """Whether ``column`` follows from ``factor`` times the ``others``, and not from their sum."""
    level = sources.levels[column]

    def coded(name: str) -> Floats:
        values = sources.values(name, level)
        values = values[np.linspace(0, len(values) - 1, min(len(values), _MOST_UNITS)).astype(int), None]
        if name in sources.variables.categories:
            return (values == np.unique(values)[1:]) * 1.0
        return (values - values.mean()) / (values.std() or 1.0)

    if not (others := [name for name in others if LEVELS.index(sources.levels[name]) <= LEVELS.index(level)]):
        return False
    y = coded(column)
    x = coded(factor)
    rest = np.hstack([*map(coded, others)])
    if (1 + x.shape[1]) * (1 + rest.shape[1]) > min(len(y) / 2, _MOST_COLUMNS):
        return False
    additive = np.hstack([x, rest])
    products = (x[:, :, None] * rest[:, None, :]).reshape(len(y), -1)
    left = _unexplained(y, additive)
    return left > 1e-12 * len(y) and _unexplained(y, np.hstack([additive, products])) < _LEFT_OVER * left


def _vanishes_with(sources: Sources, column: str, factor: str) -> bool:
    """Whether ``column`` is zero wherever ``factor`` is, as when the other factor is not in the model."""
    if column in sources.variables.categories:
        return False
    level, own = sources.levels[column], sources.levels[factor]
    is_zero = (
        pd.Series(sources.values(column, level) == 0).groupby(sources.units(own, level)).all().to_numpy()
    )
    values = sources.values(factor, own)
    # Any category may be the one that was coded as zero.
    zeros = np.unique(values) if factor in sources.variables.categories else [0.0]
    groups = [values == zero for zero in zeros]
    return any(is_zero[group].all() and is_zero.mean() ** group.sum() < _CHANCE for group in groups)


def warn_of_unset_products(regressors: Regressors, names: Iterable[str]) -> None:
    """Warn of each column that is not among the set ``names``, but was computed from one of them."""
    sources = Sources(regressors.variables)
    chosen = list(filter(sources.at_hand, names))
    used = list(filter(sources.at_hand, regressors.names(*GROUPS)))
    axes = list(filter(sources.at_hand, filter(None, [sources.time, sources.position])))
    for column in (
        name for name in used if name not in chosen and regressors.variables.source(name) not in axes
    ):
        for factor in chosen:
            if LEVELS.index(sources.levels[column]) < LEVELS.index(sources.levels[factor]):
                continue
            others = [name for name in dict.fromkeys([*used, *axes]) if name not in (column, factor)]
            if _vanishes_with(sources, column, factor) or _is_product(sources, column, factor, others):
                warn(
                    f"{column!r} is a product of {factor!r} and something else, but stays as it was while "
                    f"{factor!r} is set, so the result lacks its part; write that product with ':' in the "
                    f"formula, or set {column!r} as well"
                )
                break
