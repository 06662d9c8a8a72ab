"""The scores given the data: moments, exact draws and leave-one-out densities."""

from dataclasses import dataclass

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.gaussian import kernel
from slfpca_bayes.gaussian.likelihood import Parameters, eliminate
from slfpca_bayes.gaussian.visits import Visits


def _triangle(order: int) -> Ints:
    """Where each entry of a symmetric matrix stands in the kernel's lower triangle."""
    index = np.arange(order)
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return high * (high + 1) // 2 + low


def _correlate(covariance: Floats, normals: Floats) -> Floats:
    """chol(covariance) · normals, for (D, k, k, n) and (D, k, n). LAPACK is slow on tiny matrices."""
    remainder, result = covariance.copy(), np.zeros_like(normals)
    for k in range(normals.shape[1]):
        # A pivot can round to zero or below only where the data pin the score down exactly.
        pivot = remainder[:, k, k]
        column = remainder[:, k:, k] / np.sqrt(np.where(pivot > 0, pivot, np.inf))[:, None]
        result[:, k:] += column * normals[:, k, None]
        remainder[:, k + 1 :, k + 1 :] -= column[:, 1:, None] * column[:, None, 1:]
    return result


@dataclass(frozen=True)
class SubjectScores:
    """ξ given the data, for D draws of the parameters. Subjects run along the last axis."""

    mean: Floats  # (D, p, I)
    covariance: Floats  # (D, p, p, I)

    def transform(self, normals: Floats) -> Floats:
        """Draws of ξ from independent standard normals of the same shape."""
        return self.mean + _correlate(self.covariance, normals)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.transform(rng.standard_normal(self.mean.shape))


@dataclass(frozen=True)
class VisitScores:
    """ζ given the data and ξ: N(offset − gain·ξ, covariance). Visits run along the last axis."""

    subject: Ints  # (J,)
    offset: Floats  # (D, q, J)
    gain: Floats  # (D, q, p, J)
    covariance: Floats  # (D, q, q, J)

    def mean(self, subject_scores: Floats) -> Floats:
        return self.offset - np.einsum("dqpj,dpj->dqj", self.gain, subject_scores[..., self.subject])

    def transform(self, subject_scores: Floats, normals: Floats) -> Floats:
        return self.mean(subject_scores) + _correlate(self.covariance, normals)

    def draw(self, subject_scores: Floats, rng: np.random.Generator) -> Floats:
        return self.transform(subject_scores, rng.standard_normal(self.offset.shape))


def _subject_scores(swept: Floats, p: int) -> SubjectScores:
    where = _triangle(p + 1)
    return SubjectScores(swept[:, where[p, :p]], -swept[:, where[:p, :p]])


def condition_subjects(visits: Visits, parameters: Parameters) -> SubjectScores:
    swept = eliminate(visits, parameters, keep=1)[1]
    return _subject_scores(swept, parameters.ranks[0])


def condition(
    visits: Visits, parameters: Parameters, wanted: Ints | slice = slice(None)
) -> tuple[SubjectScores, VisitScores]:
    """The solution of the mixed model equations and its covariance, for the visits ``wanted``."""
    p, q = parameters.ranks
    _, subject, swept = eliminate(visits, parameters, keep=2)
    where, swept = _triangle(p + q + 1), swept[..., wanted]
    offset, gain, covariance = swept[:, where[-1, :q]], swept[:, where[:q, q:-1]], -swept[:, where[:q, :q]]
    return _subject_scores(subject, p), VisitScores(visits.subject[wanted], offset, gain, covariance)


def subject_loadings_at(loadings: Floats, basis: Floats, time: Floats) -> Floats:
    """bᵀ(A₀ + T·A₁) at n points: (..., p, n), from ``loadings`` (..., c or 2c, p) and ``basis`` (n, c)."""
    if loadings.shape[-2] > basis.shape[1]:
        basis = np.hstack([basis, time[:, None] * basis])
    return loadings.swapaxes(-1, -2) @ basis.T


def point_moments(
    visits: Visits, parameters: Parameters, curve: Ints, basis: Floats, *, with_visit: bool = True
) -> tuple[Floats, Floats]:
    """Mean and variance, each (D, n), of the noise-free curves of visits ``curve`` at n points.

    ``basis`` (n, c) is the basis at the points. Without ``with_visit``, C·ζ is left out.
    """
    parameters = parameters.as_draws()
    subjects, scores = condition(visits, parameters, curve)
    fixed = (basis[:, :, None] * visits.design[curve][:, None]).reshape(len(curve), -1)
    mean = parameters.mean.reshape(len(parameters.mean), -1) @ fixed.T
    variance = np.zeros_like(mean)
    weights = subject_loadings_at(parameters.subject, basis, visits.time[curve])
    if with_visit:
        own = parameters.visit.swapaxes(1, 2) @ basis.T
        mean += np.einsum("dqn,dqn->dn", own, scores.offset)
        variance += np.einsum("dan,dabn,dbn->dn", own, scores.covariance, own)
        weights -= np.einsum("dqn,dqpn->dpn", own, scores.gain)
    mean += np.einsum("dpn,dpn->dn", weights, subjects.mean[..., scores.subject])
    variance += np.einsum("dan,dabn,dbn->dn", weights, subjects.covariance[..., scores.subject], weights)
    return mean, np.maximum(variance, 0.0)  # negative only by rounding


def leave_visit_out(visits: Visits, parameters: Parameters) -> Floats:
    """log p(a visit's values | the subject's other visits), (D, J)."""
    parameters = parameters.as_draws()
    p, q = parameters.ranks
    terms, _, swept = eliminate(visits, parameters, keep=2)
    rows, columns = np.tril_indices(p + 1)
    messages = swept[:, _triangle(p + q + 1)[q + rows, q + columns]]
    totals = np.add.reduceat(messages, visits.starts[:-1], axis=2)
    totals += ((rows == columns) & (rows < p))[:, None]

    def subject_part(matrices: Floats) -> Floats:
        lanes = np.array(matrices.transpose(1, 0, 2), order="C").reshape(len(rows), -1)
        pivots = np.empty((p, lanes.shape[1]))
        kernel.sweep(lanes, p + 1, pivots)
        return (np.log(pivots).sum(0) + lanes[-1]).reshape(len(matrices), -1)

    noise = np.broadcast_to(parameters.noise, terms.shape)[:, visits.subject]
    own = visits.count * np.log(2 * np.pi * noise) + np.log(swept[:, swept.shape[1] - q :]).sum(1)
    others = subject_part(totals[..., visits.subject] - messages)
    return -0.5 * (own + subject_part(totals)[:, visits.subject] - others)


def leave_row_out(
    visits: Visits, parameters: Parameters, curve: Ints, basis: Floats, value: Floats
) -> tuple[Floats, Floats]:
    """Mean and variance, each (D, n), of observed rows given all their subject's other rows."""
    parameters = parameters.as_draws()
    mean, variance = point_moments(visits, parameters, curve, basis)
    noise = np.broadcast_to(parameters.noise, (len(mean), visits.n_subjects))[:, visits.subject[curve]]
    inflation = 1 / np.maximum(1 - variance / noise, np.finfo(float).eps)  # 1 / (1 − leverage)
    return value - (value - mean) * inflation, noise * inflation
