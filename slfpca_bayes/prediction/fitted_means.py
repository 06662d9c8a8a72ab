"""Two curves that a log link takes from the fitted people, found once for a model's draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.population import Population, positions_of

_DRAWS, _POINTS_PER_SPLINE = 40, 5


@dataclass(frozen=True)
class FittedMeans:
    few: Draws
    grid: Floats

    @classmethod
    def of(cls, draws: Draws) -> Self:
        if cls not in draws.cache:
            grid = np.linspace(0, 1, _POINTS_PER_SPLINE * draws.structure.design.splines)
            draws.cache[cls] = cls(draws.thinned(_DRAWS), grid)
        return draws.cache[cls]

    @cached_property
    def _splines(self) -> Floats:
        return self.few.structure.visits.basis.at(self.grid)

    @cached_property
    def _rates(self) -> Floats:
        visits, design = self.few.structure.visits, self.few.structure.design
        row = np.zeros((len(visits.time), len(self.grid), design.n_row))
        population = Population.of(self.few)
        return population.mean_curve(visits, self._splines, row, variation.row_variance(self.few)).mean(0)

    def rate(self, positions: Floats) -> Floats:
        """The population's mean answer for one unit of exposure, at working ``positions``, over all times."""
        return np.interp(positions, self.grid, self._rates)

    @cached_property
    def _excess(self) -> Floats:
        covariance = variation.covariance(self.few, "visit", as_in_fit=False)
        normal = (
            self.few.structure.family.unit * variation.along(covariance, self._splines, self._splines) / 2
        )
        return (normal - Population.of(self.few).visits_gain(self._splines)).mean(0)

    def excess(self, splines: Floats) -> Floats:
        """By how much the visits' normal law overstates a subject's log mean, on the working scale.

        Real days fall far below a person's usual more often than they rise far above it, and active people's
        vary least. So the normal law alone put people's step counts a fifth too high.
        """
        return np.interp(positions_of(splines), self.grid, self._excess)
