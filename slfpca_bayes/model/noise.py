"""What a subject's rows say about that subject's noise level."""

import numpy as np
from scipy import interpolate, special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.estimate import NOISE_FLOOR
from slfpca_bayes.gaussian.likelihood import Parameters, log_likelihood
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.record import Fitted

_COARSE, _FINE, _CELLS = 41, 2001, 100
_TYPICAL_SPREAD = 0.3


def _profile(visits: Visits, parameters: Parameters, log_sd: Floats) -> Floats:
    """The log-likelihood (grid, I) with the noise sd set to each ``log_sd`` (grid, 1 or I)."""
    fixed = (parameters.mean, parameters.subject, parameters.visit)
    mean, subject, visit = (np.broadcast_to(array, (len(log_sd), *array.shape)) for array in fixed)
    return log_likelihood(visits, Parameters(mean, subject, visit, np.exp(2 * log_sd) + NOISE_FLOOR))


def noise_evidence(fit: Fitted) -> tuple[Floats, Floats]:
    """A normal approximation, as centre and precision, to each subject's likelihood for its log sd.

    It is taken where the subject's posterior is likely to be, and only steers the sampler.
    """
    typical, step = np.log(fit.estimate.noise) / 2, 0.05
    at = np.full(fit.visits.n_subjects, typical)
    for _ in range(8):
        below, middle, above = _profile(fit.visits, fit.parameters, at + step * np.array([[-1], [0], [1]]))
        slope, precision = (
            (above - below) / (2 * step),
            np.maximum((2 * middle - above - below) / step**2, 0.1),
        )
        estimate = at + slope / precision
        move = (slope - (at - typical) / _TYPICAL_SPREAD**2) / (precision + _TYPICAL_SPREAD**-2)
        at = at + np.clip(move, -0.5, 0.5)
    return estimate, precision


def update_noise(
    visits: Visits, reference: Parameters, center: Floats, spread: Floats, rng: np.random.Generator
) -> Floats:
    """Draw one subject's log sd given its ``visits``, under the prior N(center, spread) of each draw.

    The likelihood is taken at the ``reference`` mean and loadings. It depends on them only weakly, and
    one curve for all draws keeps a forecast fast.
    """
    middle, width = center.mean(), np.sqrt(center.var() + (spread**2).max())
    coarse = middle + max(3.0, 6 * width) * np.linspace(-1, 1, _COARSE)
    profile = _profile(visits, reference, coarse[:, None])[:, 0]
    # The profile is near −n·x − RSS·exp(−2x)/2, which a spline follows best on a log scale.
    top = profile.max() + visits.count.sum() + 1
    spline = interpolate.CubicSpline(coarse, np.log(top - profile))

    def likelihood(points: Floats) -> Floats:
        return -np.exp(spline(points))

    fine = np.linspace(coarse[0], coarse[-1], _FINE)
    live = np.zeros(_FINE, dtype=bool)
    for scale in (np.sqrt(center.var() + spread.min() ** 2), width):
        density = likelihood(fine) - 0.5 * ((fine - middle) / scale) ** 2
        live |= density > density.max() - 12
    step = fine[1] - fine[0]
    edges = np.linspace(fine[live][0] - step, fine[live][-1] + step, _CELLS + 1)
    cells = (edges[1:] + edges[:-1]) / 2
    scale = np.maximum(spread, (edges[1] - edges[0]) / 2)[:, None]  # no narrower than a cell can show
    weights = special.softmax(likelihood(cells) - 0.5 * ((cells - center[:, None]) / scale) ** 2, axis=1)
    chosen = (weights.cumsum(1)[:, :-1] < rng.uniform(size=(len(center), 1))).sum(1)
    return rng.uniform(edges[chosen], edges[chosen + 1])
