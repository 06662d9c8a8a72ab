"""Traits and covariates on standard scales, and each diary as a factor on the traits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.outcomes.traits.laws import Laws

_LEAST_OWN_SHARE = 1e-6  # of a trait's variance, that the traits before it must leave
# Of a trait's variance. A subject seen once may have fewer scores than traits, and so a singular law.
_RIDGE = 1e-7


class Standard(NamedTuple):
    """Traits are worked with as (t − center)/sd."""

    center: Floats
    sd: Floats
    root: Floats  # of their covariance, so measured, in the diary's model
    typical: Floats  # the mean over subjects of each one's prior variance


def standard_of(laws: Laws, names: Sequence[str]) -> Standard:
    center, prior = laws.prior_mean.mean(0), laws.prior_covariance.mean(0)
    covariance = prior + (laws.prior_mean - center).T @ (laws.prior_mean - center) / len(laws.prior_mean)
    for k, name in enumerate(names):
        own = prior[k, k] - prior[k, :k] @ np.linalg.solve(prior[:k, :k], prior[:k, k])
        if not own > _LEAST_OWN_SHARE * covariance[k, k]:
            others = f" beyond {' and '.join(names[:k])}" * bool(k)
            raise DataError(
                f"in the diary's model nobody differs in {name}{others}, so it can have no effect; leave it "
                "out, or sample that model with eigenfunctions='uncertain'"
            )
    sd = np.sqrt(np.diag(covariance))
    return Standard(center, sd, np.linalg.cholesky(covariance / np.outer(sd, sd)), np.diag(prior))


def refuse_dependent(laws: Laws, standard: Standard, names: Sequence[str]) -> None:
    """Subjects' times differ, so the traits may have full rank over all of them and not for any one."""
    least = np.linalg.eigvalsh(laws.prior_covariance / np.outer(standard.sd, standard.sd))[:, :1]
    if names and np.median(least) < 10 * _RIDGE:
        raise DataError(
            f"in the diary's model one of {', '.join(names)} follows from the others; leave it out, or "
            "sample that model with eigenfunctions='uncertain'"
        )


def factors(laws: Laws, standard: Standard) -> tuple[Floats, Floats]:
    """Each diary's precision and shift: its law with the diary's prior divided out."""
    squares, ridge = np.outer(standard.sd, standard.sd), _RIDGE * np.eye(len(standard.sd))
    before, after = (np.linalg.inv(own / squares + ridge) for own in (laws.prior_covariance, laws.covariance))
    prior_mean, mean = ((own - standard.center) / standard.sd for own in (laws.prior_mean, laws.mean))
    values, vectors = np.linalg.eigh(after - before)
    # A wild row can widen a law, but says nothing.
    precision = (vectors * values.clip(0)[:, None]) @ vectors.mT
    return precision, np.matvec(precision + before, mean) - np.matvec(before, prior_mean)


def _independent(columns: Floats) -> list[int]:
    """The places of those centred ``columns`` that do not follow from the ones before them."""
    centred, kept = columns - columns.mean(0), list[int]()
    for k, column in enumerate(centred.T):
        rest = column - centred[:, kept] @ np.linalg.lstsq(centred[:, kept], column)[0] if kept else column
        if np.linalg.norm(rest) > 1e-7 * np.linalg.norm(columns[:, k]) + 1e-300:
            kept.append(k)
    return kept


class Orthonormal(NamedTuple):
    """Takes candidate columns to orthonormal ones."""

    center: Floats
    mixing: Floats

    @classmethod
    def of(cls, columns: Floats) -> "Orthonormal":
        kept, center = _independent(columns), columns.mean(0)
        mixing = np.zeros((columns.shape[1], len(kept)))
        if kept:
            root = np.linalg.qr((columns - center)[:, kept] / np.sqrt(len(columns)), mode="r")
            mixing[kept] = linalg.inv(root * np.sign(np.diag(root))[:, None])
        return cls(center, mixing)

    def __call__(self, columns: Floats) -> Floats:
        return (columns - self.center) @ self.mixing
