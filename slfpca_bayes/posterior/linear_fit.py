"""The mean and the effects as generalised least squares, which gives sandwich sds and degrees of freedom."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats, subject_weigher
from slfpca_bayes.gaussian.conditional import weighted_residuals
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.linear import WIGGLES, Linear
from slfpca_bayes.model.parameters import parameters
from slfpca_bayes.posterior.draws import Draws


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
    def precision(self) -> Floats:
        wiggle_sd = self.draws.values.get("effect_wiggle_sd")
        return self.linear.precision(None if wiggle_sd is None else np.exp(np.log(wiggle_sd).mean(0)))

    @cached_property
    def covariance(self) -> Floats:
        return self.linear.covariance(information(*self.data).mean, self.precision)

    def _scores(self, visits: Visits, at: Parameters) -> Floats:
        """Each subject's XᵀV⁻¹(y − mean), by θ."""
        by_subject = subject_weigher(visits.design, visits.starts) @ weighted_residuals(visits, at)
        return (
            by_subject.reshape(visits.n_subjects, -1, visits.size).mT.reshape(visits.n_subjects, -1)
            @ self.linear.directions
        )

    @cached_property
    def scores(self) -> Floats:
        return self._scores(*self.data)

    @cached_property
    def _without_values(self) -> Visits:
        return replace(self.data[0], cross=0 * self.data[0].cross)

    def clustered(self, weights: Floats) -> tuple[float, float]:
        """The sandwich sd of a sum over M, and its degrees of freedom.

        Each subject's squared influence is scaled up by what the fit takes from it under the model, as in
        Bell and McCaffrey's correction. The prior's part of the variance is added as it is.
        """
        influence = self.covariance @ (weights @ self.linear.directions)
        at = self.data[1]
        shifted = replace(at, mean=-(self.linear.directions @ influence).reshape(at.mean.shape))
        pulls = self._scores(self._without_values, shifted)
        own = np.maximum(pulls @ influence, 1e-300)
        left = np.maximum(own - np.einsum("ia,ia->i", pulls @ self.covariance, pulls), 0.05 * own)
        variance = (self.scores @ influence) ** 2 @ (own / left) + self.precision @ influence**2
        return float(np.sqrt(variance)), float(own.sum() ** 2 / (own @ own))

    def freedom(self, weights: Floats) -> Floats:
        """For the sums ``weights`` over M, the data's share in each direction of their posterior variance."""
        influence = weights @ self.linear.directions @ self.covariance
        places = self.linear.split(np.arange(len(self.precision)))
        own = np.concatenate([places[WIGGLES], places["effect_line"]], axis=None)
        prior = influence[:, own] * self.precision[own] @ influence[:, own].T
        return np.clip(1 - linalg.eigvalsh(prior, influence @ (weights @ self.linear.directions).T), 0, 1)
