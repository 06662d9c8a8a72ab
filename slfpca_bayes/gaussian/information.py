"""Expected information, block by block, for preconditioning and for choosing smoothing and ranks.

The blocks for the mean and the subject loadings are exact. The block for the visit loadings leaves
out the terms that link two visits of one subject, and the blocks are taken as uncorrelated.
"""

from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, subject_weigher, thread_map
from slfpca_bayes.gaussian.likelihood import Elimination, Parameters, noise_by_visit
from slfpca_bayes.gaussian.visits import Visits

_RUN_ENTRIES = 200_000  # visits × c² held at once
# These sums cancel to about 1e-16/σ⁴, so with less noise than this they would be rounding error alone.
_LEAST_NOISE = 1e-6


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


class _Laws(NamedTuple):
    """The kernel's results for some subjects, as in `kernel.Outputs`."""

    subjects: Floats
    visits: Floats
    filtered: Floats


def _level(
    precision: Floats, residual: Floats, loadings: Floats, learnt: float | None = None
) -> LevelInformation:
    """½ tr(V⁻¹ ∂V V⁻¹ ∂V) for V = X L Lᵀ Xᵀ + ..., which is Σ G_ab (LᵀGL)_kl + (GL)_al (GL)_bk.

    For independent units, Σ tr(LᵀGL) is the variance that the data explain of their scores. For correlated
    ones it is more, so the information is scaled to that variance, ``learnt``.
    """
    n = len(precision)
    m, k = loadings.shape
    product = (precision.reshape(n * m, m) @ loadings).reshape(n, m, k)
    inner = loadings.T @ product
    first = (precision.reshape(n, m * m).T @ inner.reshape(n, k * k)).reshape(m, m, k, k)
    flat = product.reshape(n, m * k)
    second = (flat.T @ flat).reshape(m, k, m, k)
    total = first.transpose(0, 2, 1, 3) + second.transpose(0, 3, 2, 1)
    if learnt is not None and 0 < learnt < np.einsum("nkk->", inner):
        total *= learnt / np.einsum("nkk->", inner)
    return LevelInformation(total.reshape(m * k, m * k), precision.sum(0), residual.T @ residual)


def _carried(
    visits: Visits, weights: Floats, loadings: Floats, rate: Floats, own: Floats, alone: Floats, link: Floats
) -> Floats:
    """What correlated visits take from each subject's XᵀV⁻¹X given ξ, for X_j = weights_j ⊗ I.

    The kernel's gains (``link``) are applied to X's columns, as the kernel applies them to the values.
    """
    n, _, q = own.shape
    order = visits.order

    def for_columns(matrices: Floats) -> Floats:
        return (weights[:, None, :, None] * matrices[:, :, None]).reshape(n, q, -1)

    taken = for_columns(link.mT @ own.mT)
    kept = np.eye(q) - link.mT @ (loadings.T @ own)
    decay = np.exp(-visits.gaps[:, None, None] * rate[:, None])
    predicted = np.zeros_like(taken)
    for step in range(1, np.diff(visits.starts).max()):
        places = visits.starts[:-1][np.diff(visits.starts) > step] + step
        now = order[places]
        before = order[places - 1]
        predicted[now] = decay[now] * (kept[before] @ predicted[before] + taken[before])
    seen = loadings.T @ alone
    partner = for_columns(seen) - 0.5 * (seen @ loadings) @ predicted
    size = taken.shape[2]
    halves = np.array(
        [
            predicted[a:b].reshape(-1, size).T @ partner[a:b].reshape(-1, size)
            for a, b in pairwise(visits.starts)
        ]
    )
    return halves + halves.mT


def _information(
    visits: Visits, at: Parameters, own_loadings: Floats, rate: Floats, laws: _Laws
) -> Information:
    c = visits.size
    n, d = visits.design.shape
    count = visits.n_subjects
    p = at.ranks[0]
    q = own_loadings.shape[1]
    r = visits.multipliers.shape[1]
    noise = noise_by_visit(visits, at)
    covariance = laws.subjects[..., :p]
    xi = laws.subjects[visits.subject, :, p]
    gain = laws.visits[..., q:-1]
    loadings = (visits.multipliers @ at.subject.reshape(r, c * p)).reshape(n, c, p) + own_loadings @ gain
    fitted = visits.design @ at.mean.T + laws.visits[..., -1] @ own_loadings.T
    fitted += np.einsum("jcp,jp->jc", loadings, xi) + visits.groups.coefficients(at.groups)
    gram = visits.dense_gram() / noise[:, None, None]
    residual = visits.cross / noise[:, None] - np.einsum("jab,jb->ja", gram, fitted)
    own = (gram.reshape(n * c, c) @ own_loadings).reshape(n, c, q)
    alone = gram - own @ (laws.filtered[..., :q] @ own.mT)  # BᵀV⁻¹B given ξ and the earlier visits
    shared = gram @ loadings  # BᵀV⁻¹A given ξ

    def by_subject(weights: Floats, values: Floats) -> Floats:
        """Σ_j weights_j ⊗ values_j for each subject."""
        return subject_weigher(weights, visits.starts) @ values.reshape(n, -1)

    def squares(weights: Floats) -> Floats:
        return np.einsum("ja,jb->jab", weights, weights).reshape(n, -1)

    mean: Floats = (squares(visits.design).T @ alone.reshape(n, c * c)).reshape(d, d, c, c)
    precision = by_subject(squares(visits.multipliers), alone).reshape(count, r, r, c, c)
    mean = mean.swapaxes(1, 2).reshape(d * c, d * c)
    precision = precision.swapaxes(2, 3).reshape(count, r * c, -1)
    learnt = None
    if len(rate):
        weights = np.hstack([visits.design, visits.multipliers])
        less = _carried(visits, weights, own_loadings, rate, own, alone, laws.filtered[..., q:])
        mean = mean - less[:, : d * c, : d * c].sum(0)
        precision = precision - less[:, d * c :, d * c :]
        alone = gram - own @ (laws.visits[..., :q] @ own.mT)  # now given all the other visits
        learnt = (
            n * q
            - np.einsum("jkk->", laws.visits[..., :q])
            - np.vdot(gain @ covariance[visits.subject], gain)
        )

    link = by_subject(visits.design, shared).reshape(count, d * c, p)
    mean -= np.tensordot(link @ covariance, link, axes=([0, 2], [0, 2]))
    mean = mean.reshape(d, c, d, c).transpose(1, 0, 3, 2).reshape(c * d, c * d)
    gradient = by_subject(residual, visits.design).reshape(count, c * d)
    link = by_subject(visits.multipliers, shared).reshape(count, r * c, p)
    precision = precision - link @ covariance @ link.mT
    subject = _level(precision, by_subject(visits.multipliers, residual).reshape(count, r * c), at.subject)
    precision = alone - shared @ (covariance[visits.subject] @ shared.mT)
    return Information(mean, gradient.T @ gradient, subject, _level(precision, residual, at.visit, learnt))


def _add(total: Information, part: Information) -> Information:
    subject = LevelInformation(*map(np.add, total.subject, part.subject))
    visit = LevelInformation(*map(np.add, total.visit, part.visit))
    return Information(total.mean + part.mean, total.mean_scatter + part.mean_scatter, subject, visit)


def information(visits: Visits, parameters: Parameters) -> Information:
    """The information at one set of parameters."""
    noise = np.broadcast_to(np.maximum(parameters.noise, _LEAST_NOISE), visits.n_subjects)
    elimination = Elimination(visits, replace(parameters, noise=noise))
    out = elimination.run(*_Laws._fields, parallel=True)
    processes = elimination.processes
    subjects = elimination.by_subject(out.subjects)[0]
    runs = visits.runs(max(_RUN_ENTRIES // visits.size**2, 256))

    def of_run(run: tuple[int, int]) -> Information:
        own = slice(*run)
        rows = slice(*visits.starts[list(run)])
        laws = _Laws(
            subjects[own], *(elimination.by_visit(part, rows)[0] for part in (out.visits, out.filtered))
        )
        at = replace(parameters, noise=noise[own])
        return _information(visits.between(*run), at, processes.loadings[0], processes.dynamics[0, 1], laws)

    # A fixed number of shares keeps the order of the sums, and so the result, the same on any machine.
    shares = [runs[k::4] for k in range(min(4, len(runs)))]
    return reduce(_add, thread_map(lambda share: reduce(_add, map(of_run, share)), shares))
