"""Expected information, block by block, for preconditioning and for choosing smoothing and ranks.

The blocks for the mean and the subject loadings are exact. The block for the visit loadings leaves
out the small terms that link two visits of one subject, and the blocks are taken as uncorrelated.
"""

from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, subject_weigher, thread_map
from slfpca_bayes.gaussian.conditional import condition
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits

_RUN_ENTRIES = 100_000  # visits × c² held at once


class LevelInformation(NamedTuple):
    """For a level's units (subjects or visits), with X their design, G = XᵀV⁻¹X and w = XᵀV⁻¹r."""

    loadings: Floats  # information for the loadings, flattened row by row
    expected: Floats  # ΣG
    observed: Floats  # Σwwᵀ; the gradient by the level's covariance is (observed − expected) / 2


class Information(NamedTuple):
    mean: Floats  # (c·d, c·d)
    mean_scatter: Floats  # Σ over subjects of the outer product of the mean's gradient
    subject: LevelInformation
    visit: LevelInformation


def _level(precision: Floats, residual: Floats, loadings: Floats) -> LevelInformation:
    """½ tr(V⁻¹ ∂V V⁻¹ ∂V) for V = X L Lᵀ Xᵀ + ..., which is Σ G_ab (LᵀGL)_kl + (GL)_al (GL)_bk."""
    n, (m, k) = len(precision), loadings.shape
    product = (precision.reshape(n * m, m) @ loadings).reshape(n, m, k)
    inner = loadings.T @ product
    first = (precision.reshape(n, m * m).T @ inner.reshape(n, k * k)).reshape(m, m, k, k)
    flat = product.reshape(n, m * k)
    second = (flat.T @ flat).reshape(m, k, m, k)
    total = first.transpose(0, 2, 1, 3) + second.transpose(0, 3, 2, 1)
    return LevelInformation(total.reshape(m * k, m * k), precision.sum(0), residual.T @ residual)


def _information(visits: Visits, parameters: Parameters) -> Information:
    c, (n, d), starts = visits.size, visits.design.shape, visits.starts
    (p, q), noise = parameters.ranks, float(parameters.noise[0])
    subjects, scores = condition(visits, parameters)
    xi, zeta = subjects.mean[0].T[visits.subject], scores.mean(subjects.mean)[0].T
    covariance = np.ascontiguousarray(subjects.covariance[0].transpose(2, 0, 1))
    powers = visits.time[:, None] ** np.arange(len(parameters.subject) // c)  # R = (1, T)
    r = powers.shape[1]
    loadings = (powers @ parameters.subject.reshape(r, c * p)).reshape(n, c, p)

    gram = visits.dense_gram() / noise
    own = (gram.reshape(n * c, c) @ parameters.visit).reshape(n, c, q)
    own_covariance = np.ascontiguousarray(scores.covariance[0].transpose(2, 0, 1))
    alone = gram - own @ (own_covariance @ own.swapaxes(1, 2))  # BᵀV_j⁻¹B with ξ known
    shared = alone @ loadings
    fitted = visits.design @ parameters.mean.T + zeta @ parameters.visit.T
    fitted += np.einsum("jcp,jp->jc", loadings, xi)
    residual = visits.cross / noise - np.einsum("jab,jb->ja", gram, fitted)

    def by_subject(weights: Floats, values: Floats) -> Floats:
        """Σ_j weights_j ⊗ values_j for each subject."""
        return subject_weigher(weights, starts) @ values.reshape(n, -1)

    count = visits.n_subjects
    link = by_subject(visits.design, shared).reshape(count, d, c, p).swapaxes(1, 2).reshape(count, c * d, p)
    outer = np.einsum("ja,jb->jab", visits.design, visits.design).reshape(n, d * d)
    mean = (alone.reshape(n, c * c).T @ outer).reshape(c, c, d, d).swapaxes(1, 2).reshape(c * d, c * d)
    mean = mean - np.tensordot(link @ covariance, link, axes=([0, 2], [0, 2]))
    gradient = by_subject(residual, visits.design).reshape(count, c * d)

    link = by_subject(powers, shared).reshape(count, r * c, p)
    moments = by_subject(visits.time[:, None] ** np.arange(2 * r - 1), alone).reshape(count, -1, c, c)
    precision = np.block([[moments[:, a + b] for b in range(r)] for a in range(r)])
    precision = precision - link @ covariance @ link.swapaxes(1, 2)
    subject = _level(precision, by_subject(powers, residual).reshape(count, r * c), parameters.subject)
    precision = alone - shared @ (covariance[visits.subject] @ shared.swapaxes(1, 2))
    return Information(mean, gradient.T @ gradient, subject, _level(precision, residual, parameters.visit))


def information(visits: Visits, parameters: Parameters) -> Information:
    """The information at one set of parameters with a shared noise variance."""
    runs = visits.runs(max(_RUN_ENTRIES // visits.size**2, 256))

    def add(total: Information, part: Information) -> Information:
        subject = LevelInformation(*map(np.add, total.subject, part.subject))
        visit = LevelInformation(*map(np.add, total.visit, part.visit))
        return Information(total.mean + part.mean, total.mean_scatter + part.mean_scatter, subject, visit)

    def work(share: list[tuple[int, int]]) -> Information:
        total = _information(visits.between(*share[0]), parameters)
        for run in share[1:]:
            total = add(total, _information(visits.between(*run), parameters))
        return total

    # A fixed number of shares keeps the order of the sums, and so the result, the same on any machine.
    first, *others = thread_map(work, [runs[k::4] for k in range(min(4, len(runs)))])
    for other in others:
        first = add(first, other)
    return first
