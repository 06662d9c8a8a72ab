"""The population's mean along the time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.formulas.dependencies import near_dependencies
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.contrasts import mean_curve
from slfpca_bayes.prediction.response import Response

_POSITIONS = 12
# Off the latent scale, each point is an average over hundreds of people in every draw.
_MOST_TIMES, _MOST_COSTLY_TIMES = 31, 15


def nearest_shares(grid: Floats, values: Floats, weights: Floats | None = None) -> Floats:
    """The share of ``values`` that lies nearest to each point of a rising ``grid``."""
    counts = np.bincount(np.searchsorted((grid[1:] + grid[:-1]) / 2, values), weights, len(grid))
    return counts / counts.sum()


def row_shares(fit: Fitted, grid: Floats) -> Floats:
    """The weights that average a curve on ``grid`` over the fitted rows; even ones if they were not kept."""
    return nearest_shares(grid, grid if fit.rows is None else fit.schema.user_positions(fit.rows.position))


def _typical_positions(fit: Fitted) -> tuple[Floats, Floats]:
    """A few positions, and weights with which they stand for all the rows'."""
    positions = fit.schema.grid(101) if fit.rows is None else fit.schema.user_positions(fit.rows.position)
    if len(np.unique(positions)) > _POSITIONS:
        positions = np.quantile(positions, (np.arange(_POSITIONS) + 0.5) / _POSITIONS)
    distinct, counts = np.unique(positions, return_counts=True)
    return distinct, counts / counts.sum()


def _settings(structure: Structure, times: Floats) -> list[dict[str, Any]]:
    """Each time, with the value then of every covariate that nearly follows from it, such as "after"."""
    fit, variables = structure.fit, structure.regressors.variables
    clock = fit.schema.columns.time or ""
    names = [name for name in structure.regressors.names("visit") if name not in variables.of_time]
    followers = [
        name for name, source, _ in near_dependencies(structure.regressors, names) if source == clock
    ]
    found = []
    for time, shown in zip(times, fit.schema.user_times(times), strict=True):
        setting = {clock: shown}
        for name in followers:
            value = np.quantile(variables.of_visits[name][fit.curves.time == time], 0.5, method="lower")
            setting[name] = variables.categories[name][int(value)] if name in variables.categories else value
        found.append(setting)
    return found


@dataclass(frozen=True)
class Course:
    """The mean at some of the fitted times, averaged over the rows' positions and the other covariates."""

    times: Floats  # (T,), numeric
    shares: Floats  # (T,): of the rows
    means: Floats  # (D, T)

    @classmethod
    def of(cls, draws: Draws, at: Mapping[str, Any] | None = None, scale: str = "response") -> Self:
        fit = draws.structure.fit
        most = _MOST_TIMES if Response(draws, "population", scale).is_latent else _MOST_COSTLY_TIMES
        times = np.unique(np.quantile(np.unique(fit.curves.time), np.linspace(0, 1, most), method="nearest"))
        positions, weights = _typical_positions(fit)
        means = [
            mean_curve(draws, setting | dict(at or {}), positions, scale).values @ weights
            for setting in _settings(draws.structure, times)
        ]
        shares = nearest_shares(times, fit.curves.time, fit.visits.count)
        return cls(times, shares, np.reshape(means, (len(times), -1)).T)

    @property
    def slope(self) -> Floats:
        """Of the least-squares line over the rows, (D,)."""
        centred = self.times - self.shares @ self.times
        return self.means @ (self.shares * centred) / (self.shares @ centred**2)
