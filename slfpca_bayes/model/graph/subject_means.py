"""Each subject's mean answer, as observed and for a fresh subject seen at the same rows."""

import numpy as np

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.conditional import draw_coefficients
from slfpca_bayes.gaussian.likelihood import noise_by_visit
from slfpca_bayes.likelihood.observed import Observed


def _means(observed: Observed, totals: Floats) -> Floats:
    visits = observed.visits
    return sum_by_subject(totals, visits.starts) / sum_by_subject(visits.count, visits.starts)


def observed_means(observed: Observed) -> Floats:
    if observed.family.is_exact:
        return observed.family.latent(
            _means(observed, observed.visits.cross[:, : observed.visits.splines].sum(1))
        )
    return _means(observed, np.bincount(observed.rows.curve, observed.rows.value))


def replicate_means(observed: Observed, point: Unknowns, rng: np.random.Generator) -> Floats:
    visits = observed.visits
    family = observed.family
    at = point.as_draws()
    curves = draw_coefficients(observed.emptied().eliminate(at), np.arange(len(visits.time)), rng)
    coefficients = curves.whole[0].T
    if family.is_exact:
        totals = (visits.basis_sums() * coefficients).sum(1)
        return family.latent(
            _means(observed, rng.normal(totals, np.sqrt(visits.count * noise_by_visit(visits, point))))
        )
    rows = observed.rows
    latent = (rows.basis(visits.basis) * coefficients[rows.curve]).sum(1)[None] + rows.offset
    answers = family.draw(at, latent, observed.noise_by_row(at), rng)
    return _means(observed, np.bincount(rows.curve, answers[0]))
