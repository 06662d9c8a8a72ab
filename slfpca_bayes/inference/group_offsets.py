"""Coordinates for the groups' standard scores e, which the data see only in the effects L·e.

They make a funnel with L where the data say much of each group, as the effects would where they say little.
So each group's scores are measured from the normal law that they would have given L, were all else as in the
initial fit.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import compiled, helper
from slfpca_bayes.inference.conditional_offsets import place, pull_back
from slfpca_bayes.mcmc.change import Placed
from slfpca_bayes.model.graph.initial import GroupEvidence
from slfpca_bayes.model.terms.groups import Block


class GroupOffsets(NamedTuple):
    """A `Change` from offsets to one grouping's scores.

    The parts are taken from last to first, so that a group's effects are e·F with F lower triangular. Where
    the data say much, an offset then means the same at any F.
    """

    scores: Ints  # (G, K): where they stand among the coordinates
    factor: Ints  # (K, K): the links, with the logarithms of the sds on the diagonal
    information: Floats  # (G, K, K), for effects in the user's unit
    pull: Floats  # (G, K)

    @classmethod
    def of(
        cls, block: Block, evidence: GroupEvidence, unit: float, places: Mapping[str, Ints]
    ) -> "GroupOffsets":
        factor = np.diag(places["group_sd"][block.parts])
        if len(factor) > 1:
            factor[np.tril_indices(len(factor), -1)] = places["group_link"][block.pairs]
        arrays = (
            places["group_score"][block.places[:, ::-1]],
            factor[::-1, ::-1].T,
            evidence.information[:, ::-1, ::-1] / unit**2,
            evidence.pull[:, ::-1] / unit,
        )
        return cls._make(np.array(array, order="C") for array in arrays)

    def place(self, y: Floats) -> Placed:
        count, k = self.scores.shape
        x = y.copy()
        offsets = np.empty((2, count, k))
        matrices = np.empty((2, count, k, k))
        log_jacobian = _place(self, x, offsets, matrices)

        def pull_back(gradient: Floats) -> Floats:
            _pull_back(self, x, offsets, matrices, gradient)
            return gradient

        return Placed(x, log_jacobian, pull_back)


@helper
def _factor(at: GroupOffsets, x: Floats, out: Floats, lengths: Floats) -> None:
    """F, and the ``lengths`` that each of its columns had as a one above its links."""
    for j in range(len(out)):
        square = 1.0
        for i in range(j + 1, len(out)):
            square += x[at.factor[i, j]] ** 2
        lengths[j] = np.sqrt(square)
        out[j, j] = np.exp(x[at.factor[j, j]]) / lengths[j]
        for i in range(j + 1, len(out)):
            out[i, j] = out[j, j] * x[at.factor[i, j]]


@compiled
def _place(at: GroupOffsets, x: Floats, offsets: Floats, matrices: Floats) -> float:
    """Turn the offsets in ``x`` into scores, and give the log of that change's Jacobian.

    A group's scores have the precision I + F·P·Fᵀ and the pull F·b. ``offsets`` is left with each group's z
    and c, and ``matrices`` with its R and F·P.
    """
    count, k = at.scores.shape
    work = np.zeros((3, k, k))
    factor, precision = work[0], work[1]
    vectors = np.zeros((2, k))
    pull, scores = vectors[0], vectors[1]
    _factor(at, x, factor, work[2, 0])
    log_jacobian = 0.0
    for a in range(count):
        product = matrices[1, a]
        for i in range(k):
            offsets[0, a, i] = x[at.scores[a, i]]
            pull[i] = 0.0
            for n in range(i + 1):
                pull[i] += factor[i, n] * at.pull[a, n]
            for j in range(k):
                product[i, j] = 0.0
                for n in range(i + 1):
                    product[i, j] += factor[i, n] * at.information[a, n, j]
            for j in range(i + 1):
                precision[i, j] = 1.0 * (i == j)
                for n in range(j + 1):
                    precision[i, j] += product[i, n] * factor[j, n]
        log_jacobian += place(precision, pull, offsets[0, a], matrices[0, a], offsets[1, a], scores)
        for i in range(k):
            x[at.scores[a, i]] = scores[i]
    return log_jacobian


@compiled
def _pull_back(at: GroupOffsets, x: Floats, offsets: Floats, matrices: Floats, gradient: Floats) -> None:
    """Turn the ``gradient`` at ``x`` into that by the offsets, the sds and the links."""
    count, k = at.scores.shape
    work = np.zeros((3, k, k))
    factor, by_factor, by_precision = work[0], work[1], work[2]
    vectors = np.zeros((4, k))
    lengths, by_scores, by_z, by_pull = vectors[0], vectors[1], vectors[2], vectors[3]
    _factor(at, x, factor, lengths)
    for a in range(count):
        for i in range(k):
            by_scores[i] = gradient[at.scores[a, i]]
        pull_back(matrices[0, a], offsets[0, a], offsets[1, a], by_scores, by_z, by_pull, by_precision)
        for i in range(k):
            gradient[at.scores[a, i]] = by_z[i]
            for j in range(i + 1):
                by_factor[i, j] += by_pull[i] * at.pull[a, j]
                for n in range(k):
                    by_factor[i, j] += (by_precision[i, n] + by_precision[n, i]) * matrices[1, a, n, j]
    for j in range(k):
        by_log_sd = 0.0
        for i in range(j, k):
            by_log_sd += by_factor[i, j] * factor[i, j]
        gradient[at.factor[j, j]] += by_log_sd
        for i in range(j + 1, k):
            link = x[at.factor[i, j]]
            gradient[at.factor[i, j]] += by_factor[i, j] * factor[j, j] - by_log_sd * link / lengths[j] ** 2
