"""The Gaussian model written out as one multivariate normal over all rows."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from tests.reference.splines import bspline

NONE = np.zeros(0)


@dataclass
class Rows:
    subject: np.ndarray
    curve: np.ndarray
    time: np.ndarray
    position: np.ndarray
    value: np.ndarray
    design: np.ndarray
    covariates: np.ndarray = None  # those that change from row to row
    sloped: np.ndarray = None  # visit covariates with personal slopes
    noisy: np.ndarray = None  # covariates of the log noise sd

    def __post_init__(self):
        for name in ("covariates", "sloped", "noisy"):
            if getattr(self, name) is None:
                setattr(self, name, np.zeros((len(self.value), 0)))

    def __getitem__(self, keep):
        return Rows(*(field[keep] for field in vars(self).values()))

    def basis(self, size):
        return np.hstack([bspline(self.position, size - self.covariates.shape[1]), self.covariates])


def random_rows(rng, subjects=6, most_visits=5, most_points=5, columns=2, extras=0):
    """Times come in no order, with gaps and ties, and the first subject has one visit."""
    visits = np.append(1, rng.integers(1, most_visits + 1, subjects - 1))
    subject = np.repeat(np.arange(subjects), visits)
    curve = np.repeat(np.arange(len(subject)), rng.integers(1, most_points + 1, len(subject)))
    time, design = rng.normal(size=len(subject)).round(0) / 2, rng.normal(size=(len(subject), columns))
    n, by_visit = len(curve), rng.normal(size=(2, len(subject), extras))[:, curve]
    rows = (subject[curve], curve, time[curve], rng.uniform(size=n), rng.normal(size=n), design[curve])
    return Rows(*rows, rng.normal(size=(n, extras)), *by_visit)


def factors(rows, mean, subject, visit):
    """Each row's mean, and its loadings on its subject's and its visit's scores."""
    basis = rows.basis(len(visit))
    multipliers = [np.ones(len(basis)), rows.time, *rows.sloped.T][: len(subject) // len(visit)]
    wide = np.hstack([multiplier[:, None] * basis for multiplier in multipliers])
    return np.einsum("nc,cd,nd->n", basis, mean, rows.design), wide @ subject, basis @ visit


def score_covariance(subject, time, visit, serial, level):
    """Cov(ζ_j, ζ_k) for visits with these subjects and times: (visits, q, visits, q)."""
    q, same = visit.shape[1], np.eye(len(time))
    together, lag = np.equal.outer(subject, subject), np.abs(np.subtract.outer(time, time))

    def process(share, rate):
        return share * np.exp(-rate * lag) * together + (1 - share) * same

    fast = process(*serial[:2]) if len(serial) else same
    if len(serial) < 4:
        return np.einsum("jk,ab->jakb", fast, np.eye(q))
    weights = level @ visit
    parts = serial[2] * np.outer(weights, weights) / (weights @ weights)
    slow = process(0.999, serial[3])
    return np.einsum("jk,ab->jakb", fast, np.eye(q) - parts) + np.einsum("jk,ab->jakb", slow, parts)


def noise_of(rows, noise, noise_effect=NONE):
    return noise[rows.subject] * np.exp(2 * rows.noisy @ noise_effect)


def moments(rows, mean, subject, visit, noise, serial=NONE, noise_effect=NONE, level=None):
    centre, z, w = factors(rows, mean, subject, visit)
    _, first, curve = np.unique(rows.curve, return_index=True, return_inverse=True)
    scores = score_covariance(rows.subject[first], rows.time[first], visit, serial, level)
    covariance = (z @ z.T) * np.equal.outer(rows.subject, rows.subject)
    covariance += np.einsum("ma,manb,nb->mn", w, scores[curve][:, :, curve], w)
    return centre, covariance + np.diag(noise_of(rows, noise, noise_effect))


def log_density(rows, *parameters, **level):
    if not len(rows.value):
        return 0.0
    return stats.multivariate_normal(*moments(rows, *parameters, **level)).logpdf(rows.value)


def blup(rows, mean, subject, visit, noise, serial=NONE, noise_effect=NONE, level=None, seen=slice(None)):
    """Mean and covariance, given the rows ``seen``, of all scores: every subject's, then every visit's."""
    centre, z, w = factors(rows, mean, subject, visit)
    first, n = np.unique(rows.curve, return_index=True)[1], (rows.subject.max() + 1) * subject.shape[1]
    design = np.hstack(
        [z * (rows.subject == i)[:, None] for i in range(rows.subject.max() + 1)]
        + [w * (rows.curve == j)[:, None] for j in range(rows.curve.max() + 1)]
    )[seen]
    prior = np.eye(design.shape[1])
    scores = score_covariance(rows.subject[first], rows.time[first], visit, serial, level)
    prior[n:, n:] = scores.reshape(prior[n:, n:].shape)
    noise = np.diag(noise_of(rows, noise, noise_effect)[seen])
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + noise)
    return gain @ (rows.value - centre)[seen], prior - gain @ design @ prior
