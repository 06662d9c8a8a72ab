"""What a subject's rows say about that subject's noise level."""

from dataclasses import replace

import numpy as np
from scipy import interpolate, special

from slfpca_bayes.arrays import Floats, slices, sum_by_subject
from slfpca_bayes.estimators.estimate import NOISE_FLOOR
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.model.assembly import above_floor

_COARSE, _FINE, _CELLS = 41, 2001, 100
_FEWEST_ALIKE = 5  # rows, before it means anything that they are all the same


def never_varying(visits: Visits) -> np.ndarray:
    """Which subjects gave one answer throughout."""
    total, squares, count = (
        sum_by_subject(x, visits.starts) for x in (visits.cross.sum(1), visits.squares, visits.count)
    )
    return (count >= _FEWEST_ALIKE) & (squares - total**2 / count < 1e-11 * (squares + count))


def noise_variance(log_sd: Floats, floor: Floats) -> Floats:
    return above_floor(np.exp(log_sd), floor) ** 2 + NOISE_FLOOR


def _profile(observed: Observed, at: Unknowns, log_sd: Floats, floor: Floats) -> Floats:
    """The log-likelihood (grid, I) with the noise sd set to each ``log_sd`` (grid, 1 or I)."""
    noise = np.broadcast_to(noise_variance(log_sd, floor), (len(log_sd), observed.visits.n_subjects))
    grid = replace(at.repeated(len(log_sd)), noise=noise)
    parts = slices(len(log_sd), 4_000_000 // (observed.floats_per_draw() + 1))
    return np.concatenate([observed.log_likelihood(grid.select(part)) for part in parts])


def noise_evidence(observed: Observed, at: Unknowns, log_sd: Floats, floor: Floats) -> tuple[Floats, Floats]:
    """The slope and the curvature, which is kept positive, of each subject's log-likelihood at ``log_sd``."""
    step = 0.05
    below, middle, above = _profile(observed, at, log_sd + step * np.array([[-1], [0], [1]]), floor)
    return (above - below) / (2 * step), np.maximum((2 * middle - above - below) / step**2, 0.1)


def noise_profiles(
    observed: Observed, reference: Unknowns, center: Floats, spread: Floats, floor: Floats
) -> tuple[Floats, Floats]:
    """A grid of log σ that holds every draw's prior N(center, spread), and the log-likelihood (grid, I)."""
    width = np.sqrt(center.var() + (spread**2).max())
    coarse = center.mean() + max(3.0, 6 * width) * np.linspace(-1, 1, _COARSE)
    typical = replace(
        reference, noise=noise_variance(np.full(observed.visits.n_subjects, center.mean()), floor)
    )
    profiles = _profile(replace(observed.settled(typical), sweeps=2), reference, coarse[:, None], floor)
    if not observed.family.is_exact:
        log_prior = -0.5 * ((coarse[:, None] - center.mean()) / max(width, 0.05)) ** 2
        profiles = _nearest_hill(profiles + log_prior) - log_prior
    return coarse, profiles


def update_noise(
    observed: Observed,
    reference: Unknowns,
    center: Floats,
    spread: Floats,
    floor: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draw each subject's σ², (D, I), given its rows, under each draw's prior N(center, spread) for log σ.

    The likelihood is taken at the ``reference`` mean and loadings. It depends on them only weakly, and
    one curve for all draws keeps a forecast fast.
    """
    counts = sum_by_subject(observed.visits.count, observed.visits.starts)
    log_sd = rng.normal(center[:, None], spread[:, None], (len(center), len(counts)))
    if counts.any():
        coarse, profiles = noise_profiles(observed, reference, center, spread, floor)
        for i in np.flatnonzero(counts):
            log_sd[:, i] = _draw(coarse, profiles[:, i], counts[i], center, spread, rng)
    return noise_variance(log_sd, floor)


def _nearest_hill(density: Floats) -> Floats:
    """Each column of a log ``density``, cut down so that it only falls from the peak nearest the middle.

    Under Student noise that is far smaller than what the other rows leave open, expectation propagation
    breaks down, and its likelihood can be hundreds too high.
    """
    hills = density.copy()
    for own in hills.T:
        peak = len(own) // 2
        while 0 < peak < len(own) - 1 and max(own[peak - 1], own[peak + 1]) > own[peak]:
            peak += 1 if own[peak + 1] > own[peak - 1] else -1
        own[peak:], own[peak::-1] = np.fmin.accumulate(own[peak:]), np.fmin.accumulate(own[peak::-1])
    return hills


def _draw(
    coarse: Floats, profile: Floats, count: float, center: Floats, spread: Floats, rng: np.random.Generator
) -> Floats:
    # The profile is near −n·x − RSS·exp(−2x)/2, which a spline follows best on a log scale.
    spline = interpolate.CubicSpline(coarse, np.log(profile.max() + count + 1 - profile))

    def likelihood(points: Floats) -> Floats:
        return -np.exp(spline(points))

    fine = np.linspace(coarse[0], coarse[-1], _FINE)
    live = np.zeros(_FINE, dtype=bool)
    on_fine = likelihood(fine)
    for scale in np.sqrt(center.var() + np.array([spread.min(), spread.max()]) ** 2):
        density = on_fine - 0.5 * ((fine - center.mean()) / scale) ** 2
        live |= density > density.max() - 12
    step = fine[1] - fine[0]
    edges = np.linspace(fine[live][0] - step, fine[live][-1] + step, _CELLS + 1)
    cells = (edges[1:] + edges[:-1]) / 2
    scale = np.maximum(spread, (edges[1] - edges[0]) / 2)[:, None]  # no narrower than a cell can show
    weights = special.softmax(likelihood(cells) - 0.5 * ((cells - center[:, None]) / scale) ** 2, axis=1)
    chosen = (weights.cumsum(1)[:, :-1] < rng.uniform(size=(len(center), 1))).sum(1)
    return rng.uniform(edges[chosen], edges[chosen + 1])
