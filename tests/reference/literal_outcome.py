"""An outcome's model by brute force: one dense normal for a subject's traits, and grids for the rest."""

import itertools

import numpy as np
from scipy import linalg, special, stats


def log_mass(family, values, y, eta, event=None):
    """Of outcomes ``y`` at predictors ``eta``, which for a Gaussian are in the outcome's unit."""
    if family == "gaussian":
        return stats.norm.logpdf(y, values["intercept"] + eta, values["outcome_sd"])
    if family == "binary":
        return stats.bernoulli.logpmf(y, special.expit(values["intercept"] + eta))
    if family == "ordinal":
        inner = values["first_threshold"] + np.append(0, np.cumsum(values["threshold_gaps"]))
        cuts, y = np.array([-np.inf, *inner, np.inf]), np.asarray(y, dtype=int)
        return np.log(special.expit(cuts[y + 1] - eta) - special.expit(cuts[y] - eta) + 1e-300)
    if family == "negative_binomial":
        shape = 1 / values["dispersion"]
        return stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(values["intercept"] + eta)))
    logs = np.append(0, np.cumsum(values["baseline_steps"]))
    hazards = np.exp(values["intercept"] + logs - logs.mean())
    spans = itertools.pairwise([*values["edges"], np.inf])
    times = [min(y, end) - start for start, end in spans if y > start]
    return event * (np.log(hazards[len(times) - 1]) + eta) - np.exp(eta) * (hazards[: len(times)] @ times)


def _normal_law(values, name, layer, place):
    """The mean and the covariance of the traits of the subject or visit at ``place``, before their diary."""
    size, count = layer.shift.shape[-1], layer.covariates.shape[-1]
    if not size:
        return np.zeros(0), np.zeros((0, 0))
    change = np.diag(values[f"{name}_scale"])
    change[np.tril_indices(size, -1)] = values.get(f"{name}_coupling", [])
    root = np.broadcast_to(layer.root, layer.precision.shape)[place] @ change
    mean = values[f"{name}_coefficient"] @ layer.covariates[place] if count else np.zeros(size)
    return mean, root @ root.T


def given_diary(seating, values, coefficients, subject):
    """The log mass of one subject's diary; their predictors' mean and covariance; and a root of the part of
    that covariance which comes of the subject's own traits."""
    seats = np.flatnonzero(seating.is_taken[subject])
    of_subject, of_visit = seating.subject, seating.visit
    size, count = of_subject.shift.shape[-1], of_visit.shift.shape[-1]
    laws = [_normal_law(values, "trait", of_subject, (subject, 0))]
    laws += [_normal_law(values, "visit_trait", of_visit, (subject, seat)) for seat in seats]
    mean, covariance = np.concatenate([law[0] for law in laws]), linalg.block_diag(*(law[1] for law in laws))

    pick = np.eye(len(mean))
    own = pick[:size]
    precision, shift = own.T @ of_subject.precision[subject, 0] @ own, own.T @ of_subject.shift[subject, 0]
    weights = []
    for turn, seat in enumerate(seats):
        deviation = pick[size + turn * count :][:count]
        seen = own[size - count :] + deviation
        precision += seen.T @ of_visit.precision[subject, seat] @ seen
        shift += seen.T @ of_visit.shift[subject, seat]
        columns = own.T @ of_subject.columns[subject, seat] + deviation.T @ of_visit.columns[subject, seat]
        weights.append(columns @ coefficients)

    before, weights = np.linalg.inv(covariance), np.array(weights)
    after = np.linalg.inv(before + precision)
    moved = after @ (before @ mean + shift)
    log_determinants = np.linalg.slogdet(after)[1] - np.linalg.slogdet(covariance)[1]
    mass = (log_determinants + moved @ (before + precision) @ moved - mean @ before @ mean) / 2
    shared = weights @ after[:, :size] @ np.linalg.inv(np.linalg.cholesky(after[:size, :size])).T
    eta = seating.plain[subject, seats] @ coefficients + weights @ moved
    return mass, eta, weights @ after @ weights.T, shared


def grid(count, reach=6.5):
    """Evenly spaced points, and the log of their standard normal weights."""
    points = np.linspace(-reach, reach, count)
    return points, special.log_softmax(-(points**2) / 2)


def integral(log_masses, mean, shared, own, counts):
    """log E Πⱼ exp(log_masses[j](meanⱼ + sharedⱼ·z + ownⱼ·eⱼ)), with ``counts`` points for each z and e."""
    (z, z_weights), (e, e_weights) = map(grid, counts)
    z, total = (np.array([*itertools.product(part, repeat=shared.shape[1])]) for part in (z, z_weights))
    total = total.sum(1)
    for j, of_outcome in enumerate(log_masses):
        total += special.logsumexp(of_outcome((mean[j] + z @ shared[j])[:, None] + own[j] * e) + e_weights, 1)
    return special.logsumexp(total)


def log_prior(priors, values):
    """On the sampler's scale, where a positive parameter is a log."""
    total = 0.0
    for name, prior in priors.items():
        value, own = values[name], prior.parameters
        if prior.family == "Gamma":
            total += (stats.gamma.logpdf(value, own["alpha"], scale=1 / own["beta"]) + np.log(value)).sum()
        else:
            value = value if prior.family == "Normal" else np.log(value)
            total += stats.norm.logpdf(value, own.get("mu", 0), own["sigma"]).sum()
    return total
