"""The Gaussian model written out as one multivariate normal over all rows."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.reference.splines import bspline


@dataclass
class Rows:
    subject: np.ndarray
    curve: np.ndarray
    time: np.ndarray
    position: np.ndarray
    value: np.ndarray
    design: np.ndarray

    def __getitem__(self, keep):
        return Rows(*(field[keep] for field in vars(self).values()))


def random_rows(rng, subjects=6, most_visits=5, most_points=5, columns=2):
    visits = rng.integers(1, most_visits + 1, subjects)
    subject = np.repeat(np.arange(subjects), visits)
    curve = np.repeat(np.arange(len(subject)), rng.integers(1, most_points + 1, len(subject)))
    time, design = rng.normal(size=len(subject)), rng.normal(size=(len(subject), columns))
    n = len(curve)
    return Rows(subject[curve], curve, time[curve], rng.uniform(size=n), rng.normal(size=n), design[curve])


def factors(rows, mean, subject, visit):
    """Each row's mean, and its loadings on its subject's and its visit's scores."""
    basis = bspline(rows.position, len(visit))
    wide = basis if len(subject) == len(visit) else np.hstack([basis, rows.time[:, None] * basis])
    return np.einsum("nc,cd,nd->n", basis, mean, rows.design), wide @ subject, basis @ visit


def moments(rows, mean, subject, visit, noise):
    centre, z, w = factors(rows, mean, subject, visit)
    covariance = (z @ z.T) * np.equal.outer(rows.subject, rows.subject)
    covariance += (w @ w.T) * np.equal.outer(rows.curve, rows.curve)
    return centre, covariance + np.diag(noise[rows.subject])


def log_density(rows, *parameters):
    if not len(rows.value):
        return 0.0
    return stats.multivariate_normal(*moments(rows, *parameters)).logpdf(rows.value)


def blup(rows, mean, subject, visit, noise):
    """Mean and covariance of all scores: every subject's, then every visit's."""
    centre, z, w = factors(rows, mean, subject, visit)
    design = np.hstack(
        [z * (rows.subject == i)[:, None] for i in range(rows.subject.max() + 1)]
        + [w * (rows.curve == j)[:, None] for j in range(rows.curve.max() + 1)]
    )
    gain = design.T @ np.linalg.inv(design @ design.T + np.diag(noise[rows.subject]))
    return gain @ (rows.value - centre), np.eye(design.shape[1]) - gain @ design
