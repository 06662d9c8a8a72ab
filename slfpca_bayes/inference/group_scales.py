"""The initial fit's steps for groups, with each grouping's parts taken as uncorrelated."""

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.model.graph.initial import GroupEvidence
from slfpca_bayes.model.group_fit import GroupFit
from slfpca_bayes.model.terms.groups import Groups

_GRID = np.geomspace(0.01, 3.0, 60)  # in scales of an sd's prior
_CYCLES = 2


def grouping_evidence(
    groups: Groups, fitted: GroupFit, effects: Floats, gradient: Floats
) -> list[GroupEvidence]:
    """For each grouping, with the finer ones integrated out: a school says no more than its classes do."""
    counts = np.concatenate([np.full(block.places.size, block.shape[0]) for block in groups.blocks])
    return [
        fitted.evidence(block, effects, gradient, np.flatnonzero(counts > block.shape[0]))
        for block in groups.blocks
    ]


def _scores_law(evidence: GroupEvidence, sds: Floats) -> tuple[Floats, Floats]:
    """The covariance (G, K, K) and the mean (G, K) of the standard scores."""
    covariance = np.linalg.inv(np.eye(len(sds)) + evidence.information * np.outer(sds, sds))
    return covariance, np.matvec(covariance, evidence.pull * sds)


def _fitted_sd(evidence: GroupEvidence, sds: Floats, k: int, prior_sd: float) -> float:
    """The root of part k's posterior mean variance, with the other sds held."""
    others = np.where(np.arange(len(sds)) == k, 0.0, sds)
    covariance, mean = _scores_law(evidence, others)
    shared = evidence.information[:, k] * others
    precision = evidence.information[:, k, k] - np.vecdot(shared, np.matvec(covariance, shared))
    pull = evidence.pull[:, k] - np.vecdot(shared, mean)
    variances = (prior_sd * _GRID[:, None]) ** 2
    widened = 1 + variances * np.maximum(precision, 0)
    log_likelihood = 0.5 * (variances * pull**2 / widened - np.log(widened)).sum(1)
    weights = special.softmax(log_likelihood + np.log(_GRID) - 0.5 * _GRID**2)
    return float(np.sqrt(weights @ variances[:, 0]))


def fitted_sds(groups: Groups, evidence: list[GroupEvidence]) -> Floats:
    """Of each part, on the working scale."""
    sds = groups.prior_sd / 2
    for block, own in zip(groups.blocks, evidence, strict=True):
        for k in [*range(len(block.names))] * _CYCLES:
            sds[block.parts][k] = _fitted_sd(own, sds[block.parts], k, groups.prior_sd[block.parts][k])
    return sds


def drawn_scores(
    groups: Groups, evidence: list[GroupEvidence], sds: Floats, rng: np.random.Generator
) -> Floats:
    """From their posterior. At its mean they would leave too little variance to the subjects."""
    found = []
    for block, own in zip(groups.blocks, evidence, strict=True):
        covariance, mean = _scores_law(own, sds[block.parts])
        found.append(mean + np.matvec(np.linalg.cholesky(covariance), rng.standard_normal(mean.shape)))
    return np.concatenate(found, axis=None)
