"""A subject's log noise sd, averaged over their visits where it has covariates."""

import numpy as np
from scipy import interpolate, special

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.model.noise import noise_profiles, noise_variance
from slfpca_bayes.outcomes.traits.diaries import Diaries
from slfpca_bayes.outcomes.traits.laws import Laws
from slfpca_bayes.prediction.conditioning import noise_floors

_GRID_POINTS = 1001


def _in_user_unit(diaries: Diaries, noise: Floats, effects: Floats) -> Floats:
    """From each subject's working σ², (..., I), and the ``effects`` (..., g) of the noise's covariates."""
    visits = diaries.observed.visits
    covariates = sum_by_subject(visits.noise_design, visits.starts) / np.diff(visits.starts)[:, None]
    return np.log(diaries.draws.structure.family.unit * np.sqrt(noise)) + effects @ covariates.T


def variability_draws(diaries: Diaries) -> Floats:
    """(D, I)."""
    return _in_user_unit(diaries, diaries.noise, diaries.draws.parameters.noise_effect)


def variability_laws(diaries: Diaries) -> Laws:
    """At the posterior's centre, by quadrature. Where a diary says little, draws would hide how little."""
    draws, (center, spread) = diaries.draws, diaries.draws.noise_population()
    floor = noise_floors(draws.structure, diaries.fitted_subject)
    coarse, profiles = noise_profiles(diaries.observed, draws.reference, center, spread, floor)
    grid = np.linspace(coarse[0], coarse[-1], _GRID_POINTS)[:, None]
    values = _in_user_unit(diaries, noise_variance(grid, floor), draws.reference.noise_effect)
    log_prior = -0.5 * (grid - center.mean()) ** 2 / np.mean(spread**2)

    def moments(log_density: Floats) -> tuple[Floats, Floats]:
        weights = special.softmax(log_density, axis=0)
        mean = (weights * values).sum(0)
        return mean[:, None], (weights * (values - mean) ** 2).sum(0)[:, None, None]

    log_likelihood = interpolate.CubicSpline(coarse, profiles)(grid[:, 0])
    return Laws(*moments(log_prior), *moments(log_prior + log_likelihood))
