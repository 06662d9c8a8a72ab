"""What the data say of the eigenfunctions' shapes and sds, which chooses the sampler's coordinates."""

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import value_and_gradient
from slfpca_bayes.inference.factors import Product
from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.model.assembly import assemble
from slfpca_bayes.model.structure import Structure

_EXPLAINED = (0.01, 0.9)  # bounds, since the share is only a guide where visits are correlated


def _prior(structure: Structure, level: str) -> tuple[Floats, Floats]:
    freedom = structure.anchor.freedom[level]
    own = structure.own_priors.get(f"{level}_shape")
    if own is None:
        return freedom.prior_mean, freedom.prior_sd
    zero = np.zeros(freedom.prior_sd.shape)
    return zero + own.parameters["mu"], zero + own.parameters["b" if own.family == "Laplace" else "sigma"]


def shape_products(structure: Structure) -> list[Product]:
    """The likelihood at the initial fit, as a normal one for the loadings (Φ̂ + Φ̂⊥E)·L of each level.

    Every column is given the same information: what there would be if the scores were known, times the share
    of their variance that the data explain.
    """
    if not (levels := [level for level in structure.fit.levels if level in structure.anchor.freedom]):
        return []
    initial = initial_fit(structure)
    design = structure.design
    unit = structure.family.unit
    visits, at = initial.observed.as_gaussian(assemble(structure, initial.values))
    known = information(visits, at)
    gradient = value_and_gradient(visits, at)[1]
    found = []
    for level in levels:
        names = f"{level}_shape", f"{level}_sd", f"{level}_coupling"
        prior = _prior(structure, level)
        k = prior[0].shape[1]
        gram = getattr(known, level).expected
        is_subject = level == "subject"
        count = visits.n_subjects if is_subject else len(visits.time)
        border = design.bordering(*((design.powers, visits.multipliers.shape[1]) if is_subject else (1, 1)))
        loadings = getattr(at, level)[:, : structure.rank(level)]
        explained = (loadings * (gram @ loadings)).sum(0) / count
        directions = structure.anchor.freedom[level].directions.T @ border
        weighted = explained[:k].mean() * directions @ gram
        pull = (directions @ getattr(gradient, level)[:, :k] + weighted @ loadings[:, :k]) / unit
        cross = -weighted @ border.T @ structure.anchor.components[level].vectors[:, :k] / unit**2
        curvature = weighted @ directions.T / unit**2
        noise = initial.values[names[1]] ** 2 * (1 / explained.clip(*_EXPLAINED) - 1)
        found.append(Product(names, *prior, pull, cross, curvature, noise, (2 / count) ** 0.5))
    return found
