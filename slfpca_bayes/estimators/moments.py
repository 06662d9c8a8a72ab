"""The paper's Algorithm 1: the mean, the between-subject covariances, then K_W and σ²."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import optimize

from slfpca_bayes.data.observations import RowSource
from slfpca_bayes.data.schema import Kind
from slfpca_bayes.estimators.components import decompose
from slfpca_bayes.estimators.estimate import DEFAULT_PVE, NOISE_FLOOR, Estimate
from slfpca_bayes.estimators.igcv import fit_regression
from slfpca_bayes.estimators.mean import MeanModel, fit_mean
from slfpca_bayes.estimators.products import between_regression, surface, within_regression
from slfpca_bayes.estimators.weights import Weights
from slfpca_bayes.gaussian.likelihood import Parameters, log_likelihood
from slfpca_bayes.gaussian.serial import Pace
from slfpca_bayes.gaussian.visits import Visits


class Refiner(Protocol):
    """Another likelihood of the same parameters."""

    def __call__(self, start: Parameters, smoothing: Mapping[str, float], effort: Any) -> Any:
        """As `refine.refine`."""

    def log_likelihood(self, at: Parameters) -> float: ...


@dataclass(frozen=True)
class Problem:
    """The data and the model that every method works on."""

    kind: Kind
    visits: Visits  # with the mean's design
    mean: MeanModel
    fixed: Mapping[str, float]  # the smoothing that the user set
    serial: bool | str = False  # whether visits are correlated, or "auto" to let the likelihood say
    holds_noise: bool = False  # at its start, as where the sums carry their rows' own precisions
    refiner: Refiner | None = None  # for rows that are not Gaussian, whose sums then only start the fit

    @cached_property
    def pace(self) -> Pace | None:
        return Pace.of(self.visits)

    def log_likelihood(self, at: Parameters) -> float:
        return (
            self.refiner.log_likelihood(at) if self.refiner else float(log_likelihood(self.visits, at).sum())
        )


def fit_moments(
    problem: Problem, rows: RowSource, weights: Weights | None = None, polish: bool = True
) -> Estimate:
    """Algorithm 1, unweighted or with ``weights``. Without ``polish``, smoothing is only coarsely chosen."""
    visits = problem.visits
    c = problem.visits.size
    single = problem.kind == "single-level"
    mean, mean_covariance, smoothing = fit_mean(visits, problem.mean, problem.fixed, polish)
    fitted = visits.design @ mean.T
    residuals = visits.less(fitted)

    order = 2 * c if problem.kind == "longitudinal" else c
    theta = np.zeros((order, order))
    if not single:
        regression = between_regression(residuals, order > c, weights.between() if weights else None)
        alpha, chosen = fit_regression(regression, problem.fixed, polish)
        theta = surface(alpha, visits.basis, order)
        smoothing |= chosen
    subject = decompose(theta, visits.basis)

    weighted = weights.within(subject.covariance) if weights else None
    name = "K0" if single else "KW"
    regression = within_regression(residuals, rows, fitted, subject.covariance, name, weighted)
    alpha, chosen = fit_regression(regression, problem.fixed, polish)
    basis = visits.basis.of_level("subject" if single else "visit")
    visit = decompose(surface(alpha[:-1], basis, c), basis)
    if single:  # the one curve's covariance is the subject's
        subject, visit = visit, subject
    estimate = Estimate(mean, mean_covariance, subject, visit, float(alpha[-1]), smoothing | chosen)
    return estimate if estimate.noise > NOISE_FLOOR else _with_likely_noise(estimate, visits)


def _with_likely_noise(estimate: Estimate, visits: Visits) -> Estimate:
    """Replace a σ² that is not positive. A tiny floor would make every prediction chase the noise."""
    parameters = estimate.parameters(estimate.ranks_for(DEFAULT_PVE))

    def loss(log_noise: float) -> float:
        return -log_likelihood(visits, replace(parameters, noise=np.exp([log_noise]))).sum()

    noise = float(np.exp(optimize.minimize_scalar(loss, bounds=(np.log(NOISE_FLOOR), 1.0)).x))
    note = (
        f"the moment estimate of the noise variance was not positive ({estimate.noise:.3g} of the values' "
        f"variance), so the most likely value given the covariances ({noise:.3g}) is used instead"
    )
    return replace(estimate, noise=noise, notes=(note,))
