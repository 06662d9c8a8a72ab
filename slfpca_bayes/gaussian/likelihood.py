"""The parameters, the marginal log-likelihood and its gradient."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from slfpca_bayes.arrays import Floats, n_threads, slices, thread_map
from slfpca_bayes.gaussian import kernel
from slfpca_bayes.gaussian.visits import Packed, Visits

_BLOCKS_PER_THREAD = 8  # below this, handing work to a thread costs more than it saves


@dataclass(frozen=True)
class Parameters:
    """One set of parameters or, with a leading axis on each, D draws of them."""

    mean: Floats  # (c, d): M
    subject: Floats  # (c, p): A₀; or (2c, p): A₀ above A₁
    visit: Floats  # (c, q): C
    noise: Floats  # (1,) or (I,): σ²

    @property
    def ranks(self) -> tuple[int, int]:
        return self.subject.shape[-1], self.visit.shape[-1]

    def as_draws(self) -> Self:
        if self.noise.ndim == 2:
            return self
        return type(self)(self.mean[None], self.subject[None], self.visit[None], self.noise[None])

    def select(self, draws: slice) -> Self:
        return type(self)(self.mean[draws], self.subject[draws], self.visit[draws], self.noise[draws])


class Gradient(NamedTuple):
    mean: Floats
    subject: Floats
    visit: Floats
    log_noise: Floats  # (I,): by log σ_i²


def _kernel_arguments(parameters: Parameters, n_subjects: int) -> tuple[Floats, Floats, int, int, Floats]:
    draws = parameters.as_draws()
    c = draws.visit.shape[1]
    parts = [draws.visit, draws.subject[:, :c]]
    if draws.subject.shape[1] > c:
        parts.append(draws.subject[:, c:])
    loadings = np.ascontiguousarray(np.concatenate(parts, axis=2).transpose(0, 2, 1))
    noise = np.empty((len(loadings), n_subjects))
    noise[:] = draws.noise
    return np.array(draws.mean, order="C"), loadings, *draws.ranks, noise


_NO_VECTOR, _NO_MATRIX, _NO_STACK = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0))


def eliminate(visits: Visits, parameters: Parameters, keep: int) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood (D, I) and the kernel's swept matrices for ``keep`` levels (0, 1 or 2)."""
    arguments = _kernel_arguments(parameters, visits.n_subjects)
    (p, q), (n_draws, n_subjects) = parameters.ranks, arguments[-1].shape
    terms = np.empty((n_draws, n_subjects))
    subject = np.empty((n_draws * (keep > 0), (p + 1) * (p + 2) // 2, n_subjects))
    visit = np.empty((n_draws * (keep > 1), (p + q + 1) * (p + q + 2) // 2 + q, len(visits.time)))
    unused = (_NO_MATRIX, _NO_MATRIX, _NO_VECTOR)
    data, blocks, starts, pairs = visits.packed
    kernel.run(data, blocks, starts, pairs, *arguments, _NO_VECTOR, terms, *unused, subject, visit)
    return terms, subject, visit


def log_likelihood(visits: Visits, parameters: Parameters) -> Floats:
    """Each subject's marginal log-likelihood: (I,), or (D, I) for draws."""
    terms = eliminate(visits, parameters, keep=0)[0]
    return terms if parameters.noise.ndim == 2 else terms[0]


def value_and_gradient(
    packed: Packed, parameters: Parameters, weights: Floats | None = None, *, parallel: bool = False
) -> tuple[Floats, Gradient]:
    """Each subject's log-likelihood, and the gradient of their sum, weighted if ``weights`` is given."""
    data, blocks, starts, pairs = packed
    n_subjects = len(starts) - 1
    arguments = _kernel_arguments(parameters, n_subjects)
    weights = np.ones(n_subjects) if weights is None else weights
    terms, d_noise = np.empty((1, n_subjects)), np.zeros(n_subjects)

    def work(part: slice) -> tuple[Floats, Floats]:
        sums = np.zeros(arguments[0].shape[1:]), np.zeros(arguments[1].shape[1:])
        outputs = (terms, *sums, d_noise, _NO_STACK, _NO_STACK)
        kernel.run(data, blocks[part], starts, pairs, *arguments, weights, *outputs)
        return sums

    if parallel and len(blocks) > _BLOCKS_PER_THREAD:
        share = max(_BLOCKS_PER_THREAD, -(-len(blocks) // n_threads()))
        d_mean, d_loadings = np.zeros(arguments[0].shape[1:]), np.zeros(arguments[1].shape[1:])
        for part_mean, part_loadings in thread_map(work, slices(len(blocks), share)):
            d_mean += part_mean
            d_loadings += part_loadings
    else:
        d_mean, d_loadings = work(slice(None))
    p, q = parameters.ranks
    d_subject = d_loadings[q : q + p].T
    if len(parameters.subject) > len(parameters.visit):
        d_subject = np.concatenate([d_subject, d_loadings[q + p :].T])
    return terms[0], Gradient(d_mean, d_subject, d_loadings[:q].T, d_noise)
