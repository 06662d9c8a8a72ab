"""The mean and the effects as generalised least squares, with any groups' effects integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.groups import group_information
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.group_fit import GroupFit
from slfpca_bayes.model.linear import WIGGLES, Linear
from slfpca_bayes.model.parameters import parameters
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.groups import part_covariance


@dataclass(frozen=True)
class LinearFit:
    """The linear model for the mean and the effects, with the variances at the posterior's centre."""

    draws: Draws

    @property
    def is_available(self) -> bool:
        structure = self.draws.structure
        return not structure.confined and (structure.family.is_exact or structure.fit.rows is not None)

    @cached_property
    def linear(self) -> Linear:
        return Linear.of(self.draws.structure, parameters(self.draws.structure))

    @cached_property
    def data(self) -> tuple[Visits, Parameters]:
        return self.draws.observed.as_gaussian(self.draws.reference)

    @cached_property
    def groups(self) -> GroupFit | None:
        if not (groups := self.draws.structure.groups):
            return None
        return GroupFit(group_information(*self.data), groups.precision(part_covariance(self.draws).mean(0)))

    @cached_property
    def precision(self) -> Floats:
        wiggle_sd = self.draws.values.get("effect_wiggle_sd")
        return self.linear.precision(None if wiggle_sd is None else np.exp(np.log(wiggle_sd).mean(0)))

    @cached_property
    def covariance(self) -> Floats:
        taken = self.groups.taken if self.groups else 0.0
        return self.linear.covariance(information(*self.data).mean - taken, self.precision)

    def freedom(self, weights: Floats) -> Floats:
        """For the sums ``weights`` over M, the data's share in each direction of their posterior variance."""
        influence = weights @ self.linear.directions @ self.covariance
        places = self.linear.split(np.arange(len(self.precision)))
        own = np.concatenate([places[WIGGLES], places["effect_line"]], axis=None)
        prior = influence[:, own] * self.precision[own] @ influence[:, own].T
        return np.clip(1 - linalg.eigvalsh(prior, influence @ (weights @ self.linear.directions).T), 0, 1)
