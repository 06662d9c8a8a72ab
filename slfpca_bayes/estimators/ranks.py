"""`method="likelihood"`: the search for the ranks that the data support, and the final fit.

A component is kept if it raises twice the log-likelihood by more than 2.5 for each effective
coefficient that it adds, plus 6. Where no variance exists, that gain is the squared top eigenvalue of
a d × d Gaussian noise matrix, about 2d at most, and the bar lies near its 99th percentile for any d.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import Components, decompose
from slfpca_bayes.estimators.estimate import NOISE_FLOOR, Estimate
from slfpca_bayes.estimators.mean import clustered_covariance
from slfpca_bayes.estimators.moments import Problem
from slfpca_bayes.estimators.refine import (
    FULL,
    ROUGH,
    SUBJECT_SURFACES,
    VISIT_SURFACES,
    Refined,
    loadings_block,
    refine,
)
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.progress import Advance, silent

LEVELS = ("subject", "visit")
_PER_COEFFICIENT, _PER_COMPONENT = 2.5, 6.0
_NEGLIGIBLE = 1e-6  # of the values' variance: no test is needed to drop such a component
_START_PVE, _START_SMOOTHING = 0.9, 10.0


def _components(fit: Refined, level: str) -> Components:
    loadings = getattr(fit.parameters, level)
    return decompose(loadings @ loadings.T, len(fit.parameters.visit))


def _with(fit: Refined, level: str, loadings: Floats) -> Parameters:
    return replace(fit.parameters, **{level: loadings})


def _worth_it(larger: Refined, smaller: Refined, level: str) -> bool:
    real = np.count_nonzero(_components(larger, level).values > _NEGLIGIBLE)
    bar = _PER_COEFFICIENT * max(larger.freedom - smaller.freedom, 1.0) + _PER_COMPONENT
    gain = 2 * (larger.log_likelihood - smaller.log_likelihood)
    return bool(real > getattr(smaller.parameters, level).shape[1] and gain > bar)


def _grown(problem: Problem, fit: Refined, level: str) -> Refined | None:
    """The fit with one more component, started along the direction in which variance is most wanting."""
    found, loadings, c = getattr(fit.information, level), getattr(fit.parameters, level), problem.visits.size
    if loadings.shape[1] == len(loadings):
        return None
    names = SUBJECT_SURFACES[: len(loadings) // c] if level == "subject" else VISIT_SURFACES
    block = loadings_block(names, c, 1, float(np.mean(problem.visits.time**2)))
    # The new component may be rougher than the old ones, so their smoothing must not hide it.
    mild = {name: min(fit.smoothing[name], _START_SMOOTHING) for name in names}
    ridge = np.diag(block.ridge + 1e-10 * np.diag(found.expected))
    excess, expected = found.observed - found.expected - block.penalty(mild), found.expected + ridge
    gains, directions = linalg.eigh(excess, expected + block.penalty(mild))
    if gains[-1] <= 0:
        return None
    v, units = (
        directions[:, -1],
        problem.visits.n_subjects if level == "subject" else len(problem.visits.time),
    )
    variance = units * (v @ excess @ v) / (v @ expected @ v) ** 2  # one scoring step from zero
    start = _with(fit, level, np.column_stack([loadings, v * np.sqrt(variance)]))
    return refine(problem, start, fit.smoothing | mild, ROUGH)


def _shrunk(problem: Problem, fit: Refined, level: str) -> Refined:
    rank = getattr(fit.parameters, level).shape[1]
    return refine(
        problem, _with(fit, level, _components(fit, level).first(rank - 1).loadings), fit.smoothing, ROUGH
    )


def _search(problem: Problem, fit: Refined, advance: Advance) -> Refined:
    """Add components while they earn their place, then drop those that no longer do."""
    levels = LEVELS[:1] if problem.kind == "single-level" else LEVELS
    growing, last_grown = set(levels), None
    while growing:
        for level in sorted(growing, reverse=True):
            larger = _grown(problem, fit, level)
            advance(1)
            if larger and _worth_it(larger, fit, level):
                fit, last_grown, growing = larger, level, set(levels)
            else:
                growing.discard(level)
    for level in levels:
        while level != last_grown and getattr(fit.parameters, level).shape[1]:
            smaller = _shrunk(problem, fit, level)
            advance(1)
            if _worth_it(fit, smaller, level):
                break
            fit, last_grown = smaller, None
    return fit


def _starting_smoothing(problem: Problem, start: Estimate) -> Mapping[str, float]:
    names = (*problem.mean.penalties, *SUBJECT_SURFACES[: len(start.subject.vectors) // problem.visits.size])
    return {name: problem.fixed.get(name, _START_SMOOTHING) for name in (*names, *VISIT_SURFACES)}


def fit_likelihood(
    problem: Problem, start: Estimate, at_least: tuple[int, int] = (0, 0), advance: Advance = silent
) -> Estimate:
    """Refine ``start`` at the ranks that the data support, or at the ranks ``at_least`` if they are more."""
    parameters = replace(
        start.parameters(start.ranks_for(_START_PVE)), noise=np.array([max(start.noise, 0.01)])
    )
    fit = _search(problem, refine(problem, parameters, _starting_smoothing(problem, start), ROUGH), advance)
    supported = fit.parameters.ranks
    for level, wanted in zip(LEVELS, at_least, strict=True):
        while getattr(fit.parameters, level).shape[1] < wanted and (larger := _grown(problem, fit, level)):
            fit = larger
    fit = refine(problem, fit.parameters, fit.smoothing, FULL, fit.information)

    model, found, noise = problem.mean, fit.information, float(fit.parameters.noise[0])
    covariance = np.zeros((0, 0))
    if model.width:
        penalty = model.penalty(fit.smoothing)
        gram, scatter = (model.embedding.T @ m @ model.embedding for m in (found.mean, found.mean_scatter))
        covariance = clustered_covariance(model, gram, penalty, scatter, problem.visits.n_subjects)
    notes = []
    if not fit.converged:
        notes.append(
            f"the likelihood did not converge in {FULL.rounds} rounds, so the estimates may be off; try a "
            "smaller `n_basis`, fewer components or a fixed `smoothing`"
        )
    if noise < 1.01 * NOISE_FLOOR:
        notes.append(
            f"the data show no noise; its variance is held at {NOISE_FLOOR:g} of the values' variance"
        )
    smoothing = {
        name: value for name, value in fit.smoothing.items() if name != "KW" or problem.kind != "single-level"
    }
    subject, visit = (_components(fit, level) for level in LEVELS)
    return Estimate(
        fit.parameters.mean,
        covariance,
        subject,
        visit,
        noise,
        smoothing,
        supported,
        fit.converged,
        tuple(notes),
    )
