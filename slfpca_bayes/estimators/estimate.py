"""What each of the three methods returns, on the working scale."""

from dataclasses import dataclass

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import Components
from slfpca_bayes.gaussian.likelihood import Parameters

# The least noise variance, as a share of the values' variance. Below it the sums of squares cancel.
NOISE_FLOOR = 1e-8
DEFAULT_PVE = 0.99


@dataclass(frozen=True)
class Estimate:
    mean: Floats  # (c, d)
    mean_covariance: Floats  # (c·d, c·d), clustered by subject
    subject: Components  # all that have variance, before any cut
    visit: Components
    noise: float  # σ²
    smoothing: dict[str, float]
    supported: tuple[int, int] | None = None  # the ranks that the likelihood supports, where it was used
    converged: bool = True
    notes: tuple[str, ...] = ()  # what the user is warned of
    serial: tuple[float, ...] = ()  # see `gaussian.serial`

    def parameters(self, ranks: tuple[int, int]) -> Parameters:
        subject, visit = self.subject.first(ranks[0]), self.visit.first(ranks[1])
        noise = np.array([self.noise])
        serial = np.array(self.serial)
        return Parameters(self.mean, subject.loadings, visit.loadings, noise, serial)

    def ranks_for(self, pve: float) -> tuple[int, int]:
        return self.subject.rank_for(pve), self.visit.rank_for(pve)
