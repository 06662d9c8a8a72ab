"""`method="likelihood"`: the ranks and the correlation that the data support, and the final fit.

A component is kept if it raises twice the log-likelihood by more than 2.5 for each effective
coefficient that it adds, plus 6. Where no variance exists, that gain is the squared top eigenvalue of
a d × d Gaussian noise matrix, about 2d at most, and the bar lies near its 99th percentile for any d.

Correlation between visits is tried only after the ranks have been found without it. A long-lived process
can pass for a subject component, and tried first it would win by having fewer coefficients. For the same
reason the processes are held while a subject component is judged, or they would lengthen to take its place.
"""

from collections.abc import Iterator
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
_PER_COEFFICIENT = 2.5
_PER_COMPONENT = 6.0
_NEGLIGIBLE = 1e-6  # of the values' variance: no test is needed to drop such a component
_START_PVE = 0.9
_START_SMOOTHING = 10.0
_PER_PROCESS = 8.0  # the gain in twice the log-likelihood that keeps a process
_WORTH_A_TRY = 1.0  # the gain at a starting point that makes a process worth fitting
_SERIAL_STARTS = [(persistence, independence) for persistence in (0.1, 0.4) for independence in (0.2, 0.7)]
_SLOW_START = (0.25, 0.3)


def _components(problem: Problem, fit: Refined, level: str) -> Components:
    loadings = getattr(fit.parameters, level)
    return decompose(loadings @ loadings.T, problem.visits.basis)


def _rank(fit: Refined, level: str) -> int:
    return getattr(fit.parameters, level).shape[1]


def _with_loadings(fit: Refined, level: str, loadings: Floats) -> Parameters:
    return replace(fit.parameters, **{level: loadings})


def _worth_it(problem: Problem, larger: Refined, smaller: Refined, level: str) -> bool:
    real = np.count_nonzero(_components(problem, larger, level).values > _NEGLIGIBLE)
    bar = _PER_COEFFICIENT * max(larger.freedom - smaller.freedom, 1.0) + _PER_COMPONENT
    gain = 2 * (larger.log_likelihood - smaller.log_likelihood)
    return bool(real > _rank(smaller, level) and gain > bar)


def _grown(problem: Problem, fit: Refined, level: str) -> Refined | None:
    """The fit with one more component, started along the direction in which variance is most wanting."""
    found = getattr(fit.information, level)
    loadings = getattr(fit.parameters, level)
    basis = problem.visits.basis.of_level(level)
    embedding = basis.embedding(len(loadings))
    if loadings.shape[1] == embedding.shape[1]:
        return None
    names = SUBJECT_SURFACES[: len(loadings) // basis.size] if level == "subject" else VISIT_SURFACES
    block = loadings_block(names, basis, 1, float(np.mean(problem.visits.time**2)))
    # The new component may be rougher than the old ones, so their smoothing must not hide it.
    mild = {name: min(fit.smoothing[name], _START_SMOOTHING) for name in names}
    observed, expected = (embedding.T @ own @ embedding for own in (found.observed, found.expected))
    excess = observed - expected - block.penalty(mild)
    root = block.root(expected, mild)
    expected = expected + np.diag(block.ridge + 1e-10 * np.diag(expected))
    gains, directions = linalg.eigh(root.T @ excess @ root)
    v = root @ directions[:, -1]
    if gains[-1] <= 0 or v @ expected @ v <= 0:  # the second only by rounding, where there is almost no noise
        return None
    units = problem.visits.n_subjects if level == "subject" else len(problem.visits.time)
    variance = units * gains[-1] / (v @ expected @ v) ** 2  # one scoring step from zero
    variance = min(variance, 1 / np.mean(block.ridge * basis.free * v**2))  # and no more than the values have
    start = _with_loadings(fit, level, np.column_stack([loadings, embedding @ v * np.sqrt(variance)]))
    return refine(problem, start, fit.smoothing | mild, ROUGH)


def _shrunk(problem: Problem, fit: Refined, level: str) -> Refined | None:
    """The fit without its least component, unless that earns its place."""
    rank = _rank(fit, level)
    is_held = level == "subject" and len(fit.parameters.serial) > 0
    if is_held and rank == 1:
        return None  # `person_prior` gives no chance to runs without people
    start = _with_loadings(fit, level, _components(problem, fit, level).first(rank - 1).loadings)
    smaller = refine(problem, start, fit.smoothing, replace(ROUGH, moves_serial=not is_held))
    if _worth_it(problem, fit, smaller, level):
        return None
    if is_held:
        return refine(problem, smaller.parameters, smaller.smoothing, ROUGH, smaller.information)
    return smaller


def _search(problem: Problem, fit: Refined, advance: Advance) -> Refined:
    """Add components while they earn their place, then drop those that no longer do."""
    levels = LEVELS[:1] if problem.kind == "single-level" else LEVELS
    growing = set(levels)
    last_grown = None
    while growing:
        for level in sorted(growing, reverse=True):
            larger = _grown(problem, fit, level)
            advance(1)
            if larger and _worth_it(problem, larger, fit, level):
                fit = larger
                last_grown = level
                growing = set(levels)
            else:
                growing.discard(level)
    for level in levels:
        while level != last_grown and _rank(fit, level):
            smaller = _shrunk(problem, fit, level)
            advance(1)
            if smaller is None:
                break
            fit = smaller
            last_grown = None
    return fit


def _with_another_process(problem: Problem, fit: Refined) -> Refined:
    """The fit with one more process between visits, if that earns its place or is asked for."""
    pace = problem.pace
    at = fit.parameters
    if not (pace and problem.serial and at.ranks[1]):
        return fit
    forced = problem.serial is True and not len(at.serial)
    if len(at.serial):
        start = replace(at, serial=np.array(pace.serial([*pace.coordinates(at.serial), *_SLOW_START])))
    else:
        starts = [replace(at, serial=np.array(pace.serial(each))) for each in _SERIAL_STARTS]
        gains = [2 * (problem.log_likelihood(each) - fit.log_likelihood) for each in starts]
        if not (max(gains) > _WORTH_A_TRY or forced):
            return fit
        start = starts[np.argmax(gains)]
    larger = refine(problem, start, fit.smoothing, ROUGH)
    return larger if forced or 2 * (larger.log_likelihood - fit.log_likelihood) > _PER_PROCESS else fit


def _with_processes(problem: Problem, fit: Refined) -> Refined:
    """The fit with as many of the two processes as earn their place."""
    with_one = _with_another_process(problem, fit)
    return fit if with_one is fit else _with_another_process(problem, with_one)


def supported_serial(problem: Problem, start: Estimate, ranks: tuple[int, int]) -> Floats:
    """The processes between visits that the data support at these ranks, for an estimate that has none."""
    return _with_processes(problem, _first_fit(problem, start, ranks)).parameters.serial


def _first_fit(problem: Problem, start: Estimate, ranks: tuple[int, int]) -> Refined:
    parameters = replace(start.parameters(ranks), noise=np.array([max(start.noise, 0.01)]))
    surfaces = SUBJECT_SURFACES[: len(start.subject.vectors) // problem.visits.size]
    names = (*problem.mean.penalties, *surfaces, *VISIT_SURFACES)
    smoothing = {name: problem.fixed.get(name, _START_SMOOTHING) for name in names}
    return refine(problem, parameters, smoothing, ROUGH)


def _mean_covariance(problem: Problem, fit: Refined) -> Floats:
    model = problem.mean
    found = fit.information
    if not model.width:
        return np.zeros((0, 0))
    penalty = model.block(problem.visits, fit.parameters).penalty(fit.smoothing)
    gram, scatter = (model.embedding.T @ m @ model.embedding for m in (found.mean, found.mean_scatter))
    return clustered_covariance(model, gram, penalty, scatter, problem.visits.n_subjects)


def _notes(fit: Refined) -> Iterator[str]:
    if not fit.converged:
        yield (
            f"the likelihood did not converge in {FULL.rounds} rounds, so the estimates may be off; "
            "try a smaller `n_basis`, fewer components or a fixed `smoothing`"
        )
    if fit.parameters.noise[0] < 1.01 * NOISE_FLOOR:
        yield f"the data show no noise; its variance is held at {NOISE_FLOOR:g} of the values' variance"


def fit_likelihood(
    problem: Problem, start: Estimate, at_least: tuple[int, int] = (0, 0), advance: Advance = silent
) -> Estimate:
    """Refine ``start`` at the ranks that the data support, or at the ranks ``at_least`` if they are more."""
    fit = _search(problem, _first_fit(problem, start, start.ranks_for(_START_PVE)), advance)
    if (correlated := _with_processes(problem, fit)) is not fit:
        fit = _search(problem, correlated, advance)
    supported = fit.parameters.ranks
    for level, wanted in zip(LEVELS, at_least, strict=True):
        while _rank(fit, level) < wanted and (larger := _grown(problem, fit, level)):
            fit = larger
    fit = refine(problem, fit.parameters, fit.smoothing, FULL, fit.information)

    smoothing = dict(fit.smoothing)
    if problem.kind == "single-level":
        del smoothing["KW"]
    visit = _components(problem, fit, "visit")
    return Estimate(
        mean=fit.parameters.mean,
        mean_covariance=_mean_covariance(problem, fit),
        subject=_components(problem, fit, "subject"),
        visit=visit,
        noise=float(fit.parameters.noise[0]),
        smoothing=smoothing,
        supported=supported,
        converged=fit.converged,
        notes=tuple(_notes(fit)),
        serial=tuple(fit.parameters.serial.tolist()) if len(visit) else (),
    )
