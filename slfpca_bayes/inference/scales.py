"""Coordinates for the sds of scores that are seen through noise.

From n units the data estimate v + v₀, the scores' variance with the noise that it is seen through, and
log(1 + v/v₀) is near normal with the sd κ = √(2/n). The sd's own logarithm has a wall on one side and a long
tail on the other. So z is measured by log(1 + v/v₀) = κ·p²/(1 + p), for p = softplus(z), which becomes the
sd's logarithm only where v cannot be told from zero.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.compiling import brief
from slfpca_bayes.inference.factors import Product
from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.mcmc.change import Placed
from slfpca_bayes.model.structure import Structure


class Scales(NamedTuple):
    """A `Change` from z to the sds' logarithms."""

    where: Ints  # where they stand among the coordinates
    noise: Floats  # v₀
    spread: Floats  # κ

    @classmethod
    def of(cls, structure: Structure, products: Sequence[Product], places: Mapping[str, Ints]) -> "Scales":
        """For the sds of components whose shapes are uncertain, and of remainders, slopes and groups."""
        initial = initial_fit(structure)
        known = [(places[own.names[1]], own.noise, own.spread) for own in products]
        by_subjects = (2 / structure.visits.n_subjects) ** 0.5
        for name, error in initial.variance_errors.items():  # near zero, v's standard error is κ·v₀
            known.append((places[name], error / by_subjects, by_subjects))
        for block, evidence in zip(structure.groups.blocks, initial.groups, strict=True):
            precision = np.sqrt((np.einsum("gkk->gk", evidence.information) ** 2).mean(0))
            seen_through = structure.family.unit**2 / precision
            known.append((places["group_sd"][block.parts], seen_through, (2 / block.shape[0]) ** 0.5))
        where = [place for own, _, _ in known for place in own]
        noise = [own for _, noises, _ in known for own in noises]
        spread = [own for _, noises, own in known for _ in noises]
        return cls(np.array(where, dtype=np.int64), np.array(noise), np.array(spread))

    def coordinates(self, log_sd: Floats) -> Floats:
        """z, from the sds' logarithms."""
        u = np.log1p(np.exp(2 * log_sd) / self.noise) / self.spread
        p = (u + np.sqrt(u * u + 4 * u)) / 2
        return p + np.log(-np.expm1(-p))

    def place(self, y: Floats) -> Placed:
        x = y.copy()
        slopes, jacobian_slopes = np.empty((2, len(self.where)))
        log_jacobian = _place(*self, x, slopes, jacobian_slopes)

        def pull_back(gradient: Floats) -> Floats:
            gradient[self.where] = gradient[self.where] * slopes + jacobian_slopes
            return gradient

        return Placed(x, log_jacobian, pull_back)


@brief
def _place(
    where: Ints, noise: Floats, spread: Floats, x: Floats, slopes: Floats, jacobian_slopes: Floats
) -> float:
    """Turn z in ``x`` into the sds' logarithms, and give the log of that change's Jacobian.

    The last two arguments are left with the derivatives of both by z.
    """
    log_jacobian = 0.0
    for k in range(len(where)):
        z = x[where[k]]
        p = max(z, 0.0) + math.log1p(math.exp(-abs(z)))
        share = 1 / (1 + math.exp(-z))  # dp/dz
        ratio = math.expm1(spread[k] * p * p / (1 + p))  # v/v₀
        rate = spread[k] * share * p * (p + 2) / (1 + p) ** 2
        x[where[k]] = math.log(noise[k] * ratio) / 2
        slopes[k] = rate * (1 + 1 / ratio) / 2
        jacobian_slopes[k] = 1 - share + share * (1 / p + 1 / (p + 2) - 2 / (1 + p)) - rate / ratio
        log_jacobian += math.log(slopes[k])
    return log_jacobian
