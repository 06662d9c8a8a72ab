"""The fixed-eigenfunction multilevel model under each family, with every score sampled.

Everything is in the value's own unit, or under a log link on the log scale.
``priors`` maps a name to ``factory(name, shape)``, which makes that
variable in the current model, such as ``lambda name, shape: pm.Gamma(name, 2, 1, shape=shape)``:

    subject_sd, visit_sd              the diagonal of the scores' Cholesky factor
    subject_coupling, visit_coupling  the entries below it, row by row (with two components or more)
    noise_sd                          the typical noise sd, or Student scale (not for "binary" or "poisson")
    noise_spread                      the sd of the subjects' log noise sd (with noise="subject")
    degrees_of_freedom                for "student"
    dispersion_power                  for "negative_binomial"
    threshold_gaps                    for "ordinal" with four categories or more: the K − 2 shares, summing
                                      to 1, of the way from the lowest threshold to the highest

A factory may return any tensor, so a constant fixes a parameter, and another parametrisation can be used.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def _scores(level, count, rank, priors):
    root = pt.diag(pt.as_tensor(priors[f"{level}_sd"](f"{level}_sd", (rank,))))
    if rank > 1:
        lower = np.tril_indices(rank, -1)
        root = root[lower].set(priors[f"{level}_coupling"](f"{level}_coupling", (len(lower[0]),)))
    standard = pm.Normal(f"{level}_standard", shape=(count, rank))
    return pm.Deterministic(f"{level}_score", standard @ root.T)


def _student_log_cdf(z, df):
    """By quadrature over the angle, θ = arctan(t / √df), whose gradient in df is cheap and exact."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    reach = pt.arctan2(pt.sqrt(df), -z)  # from the far left, where the angle is 0
    area = reach / 2 * (pt.sin(reach[:, None] * (nodes + 1) / 2) ** (df - 1) * weights).sum(1)
    return pt.log(area) + pt.gammaln((df + 1) / 2) - pt.gammaln(df / 2) - np.log(np.pi) / 2


def _normal_log_cdf(z):
    return pm.logcdf(pm.Normal.dist(), z)


def _continuous(y, latent, sd, df, bounds, unit):
    """A density between the bounds; at one, the chance of being past the point ``unit / 2`` inside it."""
    low, high = (
        default if end is None else end for end, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    standard = pm.Normal.dist() if df is None else pm.StudentT.dist(nu=df)
    log_cdf = _normal_log_cdf if df is None else lambda z: _student_log_cdf(z, df)
    inside, floor, ceiling = (np.flatnonzero(rows) for rows in ((low < y) & (y < high), y <= low, y >= high))
    total = (pm.logp(standard, (y[inside] - latent[inside]) / sd[inside]) - pt.log(sd[inside])).sum()
    if len(floor):
        total += log_cdf((low + unit / 2 - latent[floor]) / sd[floor]).sum()
    if len(ceiling):
        total += log_cdf((latent[ceiling] - high + unit / 2) / sd[ceiling]).sum()
    return total


def _categorical(category, latent, sd, thresholds, count):
    """Cumulative probit, for categories from 0 to ``count`` − 1."""
    first, last = np.flatnonzero(category == 0), np.flatnonzero(category == count - 1)
    total = _normal_log_cdf((thresholds[0] - latent[first]) / sd[first]).sum()
    total += _normal_log_cdf((latent[last] - thresholds[-1]) / sd[last]).sum()
    rows = np.flatnonzero((category > 0) & (category < count - 1))
    if len(rows):
        below, above = ((thresholds[category[rows] + k] - latent[rows]) / sd[rows] for k in (-1, 0))
        flip = below + above > 0  # a difference of two chances near 1 would lose its digits
        small, large = (_normal_log_cdf(pt.where(flip, -a, b)) for a, b in ((above, below), (below, above)))
        total += (large + pt.log1mexp(small - large)).sum()
    return total


def _log_link(family, y, mean, sd, priors):
    if family == "poisson":
        return pm.logp(pm.Poisson.dist(mean), y).sum()
    if family == "gamma":
        return pm.logp(pm.Gamma.dist(mu=mean, sigma=sd * mean), y).sum()
    power = 1 + priors["dispersion_power"]("dispersion_power", ())
    extra_variance = (sd * y.mean()) ** 2 * (mean / y.mean()) ** power
    return pm.logp(pm.NegativeBinomial.dist(mu=mean, alpha=mean**2 / extra_variance), y).sum()


def _thresholds(lowest, highest, priors):
    """The outer two are half a unit inside the end categories."""
    count = int(highest - lowest)
    if count < 3:
        return pt.as_tensor(lowest + 0.5 + np.arange(count))
    gaps = priors["threshold_gaps"]("threshold_gaps", (count - 1,))
    way = pt.concatenate([pt.zeros(1), pt.cumsum(gaps)])
    return pm.Deterministic("thresholds", lowest + 0.5 + (count - 1) * way)


def literal_model(
    y,
    *,
    mean_basis,
    mean_prior,
    phi,
    psi,
    subject,
    curve,
    priors,
    offset=0.0,
    family="gaussian",
    noise="shared",
    bounds=(None, None),
    unit=0.0,
    categories=None,
):
    """A row's latent value is offset + mean_basis @ mean + phi @ subject score + psi @ visit score.

    ``mean_basis`` is (n, m), ``phi`` (n, p) and ``psi`` (n, q); p or q may be 0. ``subject`` and ``curve``
    count from 0. ``mean_prior`` is the (mean, sd) of the independent normal coefficients ``mean``, or a
    factory. ``unit`` is what bounded values are rounded to. ``categories`` is the (lowest, highest) ordinal
    code, by default those of ``y``.
    """
    y = np.asarray(y, dtype=float)
    with pm.Model() as model:
        shape = mean_basis.shape[1:]
        mean = (
            mean_prior("mean", shape) if callable(mean_prior) else pm.Normal("mean", *mean_prior, shape=shape)
        )
        latent = offset + pt.dot(mean_basis, mean)
        for level, shapes, index in (("subject", phi, subject), ("visit", psi, curve)):
            if shapes.shape[1]:
                latent += (_scores(level, index.max() + 1, shapes.shape[1], priors)[index] * shapes).sum(1)

        typical = 1.0 if family in ("binary", "poisson") else priors["noise_sd"]("noise_sd", ())
        sd = pt.ones(subject.max() + 1) * typical
        if noise == "subject":
            spread = priors["noise_spread"]("noise_spread", ())
            standard = pm.Normal("noise_standard", shape=(subject.max() + 1,))
            sd = pm.Deterministic("subject_noise_sd", sd * pt.exp(spread * standard))

        if family == "binary":
            density = _categorical((y == y.max()).astype(int), latent, sd[subject], pt.zeros(1), 2)
        elif family == "ordinal":
            lowest, highest = categories or (y.min(), y.max())
            thresholds, count = _thresholds(lowest, highest, priors), int(highest - lowest) + 1
            density = _categorical((y - lowest).astype(int), latent, sd[subject], thresholds, count)
        elif family in ("poisson", "negative_binomial", "gamma"):
            density = _log_link(family, y, pt.exp(latent), sd[subject], priors)
        elif family == "lognormal":
            logs = [None if end is None else np.log(end) for end in bounds]
            density = _continuous(np.log(y), latent, sd[subject], None, logs, 0.0)
        else:
            df = priors["degrees_of_freedom"]("degrees_of_freedom", ()) if family == "student" else None
            density = _continuous(y, latent, sd[subject], df, bounds, unit)
        pm.Potential("y", density)
    return model
