"""Smoothing by approximate marginal likelihood: the Fellner–Schall fixed point, with a weak prior.

Plain Fellner–Schall sends λ to infinity whenever the data cannot rule out a straight line, and bands
built on that would allow no curvature at all. An exponential prior on the roughness sd λ^(−1/2),
maximised on the log scale, keeps about one penalised degree of freedom. Its rate also keeps λ away
from zero where the data say nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats

_PRIOR_RATE = 2.0  # a second difference of coefficients is half the values' sd, a priori
_LARGEST_MOVE = 30.0  # the factor by which one quadratic approximation is trusted to move λ


@dataclass(frozen=True)
class Block:
    """Coefficients with roughness penalties that commute.

    They are a smooth part plus standard normal multiples of any ``spared`` shapes, however rough those are.
    """

    penalties: dict[str, Floats]
    ridge: Floats  # a diagonal that makes the curvature invertible; it never enters the objective
    spared: Floats | None = None  # (coefficients, shapes)

    def penalty(self, smoothing: Mapping[str, float]) -> Floats:
        """The coefficients' prior precision."""
        none = np.zeros((len(self.ridge),) * 2)
        roughness = sum((smoothing[name] * matrix for name, matrix in self.penalties.items()), none)
        if self.spared is None:
            return roughness
        pull = roughness @ self.spared
        return roughness - pull @ np.linalg.solve(np.eye(pull.shape[1]) + self.spared.T @ pull, pull.T)

    def root(self, information: Floats, smoothing: Mapping[str, float]) -> Floats:
        """R with RRᵀ the inverse of the penalised curvature."""
        curvature = information + self.penalty(smoothing)
        curvature += np.diag(self.ridge + 1e-11 * np.abs(np.diag(curvature)))
        factor, failed = linalg.lapack.dpotrf(curvature, clean=True)
        if failed:  # rounding, where there is almost no noise
            values, vectors = linalg.eigh(curvature)
            return vectors / np.sqrt(np.maximum(np.abs(values), self.ridge.min()))
        return linalg.lapack.dtrtri(factor)[0] if len(factor) else factor

    @cached_property
    def spectra(self) -> dict[str, Floats]:
        """The penalties' eigenvalues, in one basis that diagonalises them all."""
        vectors = linalg.eigh(sum(map(np.multiply, (1.0, np.pi), self.penalties.values())))[1]
        spectra = {name: np.einsum("ak,ak->k", vectors, P @ vectors) for name, P in self.penalties.items()}
        return {name: np.where(values > 1e-9, values, 0.0) for name, values in spectra.items()}


def update_smoothing(
    block: Block,
    beta: Floats,
    gradient: Floats,
    information: Floats,
    smoothing: Mapping[str, float],
    fixed: Mapping[str, float],
) -> dict[str, float]:
    """The block's λ under the quadratic approximation of the log-likelihood at ``beta``.

    The roughness of spared shapes counts here. They are only estimates, and a λ that relied on them would
    hold the coefficients to their errors.
    """
    free = [name for name in block.penalties if name not in fixed]
    current = {name: smoothing[name] for name in block.penalties}
    if not (free and len(beta)):
        return current
    for _ in range(25):
        root = block.root(information, current)
        inverse = root @ root.T
        best = beta + inverse @ (gradient - block.penalty(current) @ beta)
        total = sum(current[name] * values for name, values in block.spectra.items())
        before = dict(current)
        for name in free:
            value = before[name]
            matrix = block.penalties[name]
            prior = np.sum(block.spectra[name] / np.where(total > 0, total, np.inf))
            freedom = max(value * (prior - np.vdot(inverse, matrix)), 0.0)
            value *= (freedom + _PRIOR_RATE / np.sqrt(value)) / (value * (best @ matrix @ best) + 1)
            least = smoothing[name] / _LARGEST_MOVE
            most = smoothing[name] * _LARGEST_MOVE
            current[name] = float(np.clip(value, least, most))
        if max(abs(np.log(current[name] / before[name])) for name in free) < 2e-3:
            break
    return current
