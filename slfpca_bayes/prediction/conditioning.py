"""The data that bear on a request: its subjects' fitted rows and the given ones, with their covariates."""

from dataclasses import replace

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.request import Request
from slfpca_bayes.formulas.records import Matrices
from slfpca_bayes.gaussian.points import Points
from slfpca_bayes.lfpca.prediction import request_visits
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.model.noise import update_noise
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws

_VISITS_AT_ONCE = 4000


def request_data(structure: Structure, request: Request, matrices: Matrices) -> Observed:
    """At the population level nothing is observed."""
    design = structure.design
    given = request.given
    known = np.flatnonzero(request.fitted_curve >= 0)
    points = design.points(given.curve, given.position, given.value, given.offsets, matrices.row)
    structure.family.coded(points.value, "`given`")
    sums = design.sums(points, len(request.time))
    sums[known] += structure.sums[request.fitted_curve[known]]
    visits = design.visits(request_visits(structure.fit, request, bool(structure.serial)), matrices, sums)
    if structure.family.is_exact:
        return Observed(structure.family, visits, None)
    if len(known) and request.level != "population":
        structure.require_answers("a prediction for a fitted subject")
        index, place = structure.observed.rows_in(request.fitted_curve[known])
        points = Points.joined([structure.observed.rows.take(index, known[place]), points])
    # A stranger's noise differs much from draw to draw, so the sites have further to go.
    return Observed(structure.family, visits, points, sweeps=2 if len(given.curve) else 1)


def learnt_noise(draws: Draws, observed: Observed, floor: Floats, rng: np.random.Generator) -> Floats:
    """σ² (D, subjects), drawn from the population and updated by each subject's rows."""
    if draws.structure.noise != "subject":
        return np.repeat(draws.parameters.noise, observed.visits.n_subjects, axis=1)
    population = draws.noise_population()
    return np.hstack(
        [
            update_noise(observed.between(first, end), draws.reference, *population, floor[first:end], rng)
            for first, end in observed.visits.runs(_VISITS_AT_ONCE)
        ]
    )


def noise_floors(structure: Structure, fitted_subject: np.ndarray) -> Floats:
    """A stranger's stands last, where their −1 finds it."""
    return np.broadcast_to(structure.noise_floor, structure.visits.n_subjects + 1)[fitted_subject]


def request_noise(draws: Draws, request: Request, observed: Observed, rng: np.random.Generator) -> Floats:
    """σ² of the request's subjects: as fitted, unless they are new or have further rows."""
    noise = draws.noise_of(request.fitted_subject)
    changed = request.fitted_subject < 0
    changed[request.subject[request.given.curve]] = True
    if changed.any():
        starts = np.append(0, np.diff(request.starts)[changed].cumsum())
        own = observed.of_visits(np.flatnonzero(changed[request.subject]), starts)
        noise[:, changed] = learnt_noise(
            draws, own, noise_floors(draws.structure, request.fitted_subject[changed]), rng
        )
    return noise


def settled_at(draws: Draws, observed: Observed, noise: Floats) -> Observed:
    """``observed``, ready for draws in which its subjects have this ``noise``."""
    return observed.settled(replace(draws.reference, noise=np.exp(np.log(noise).mean(0))))
