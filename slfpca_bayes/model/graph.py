"""The PyMC model. Scores are integrated out, so it holds only their regressions and covariances."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.model.likelihood_op import MarginalLikelihood
from slfpca_bayes.model.noise import noise_evidence
from slfpca_bayes.model.parts import Parts
from slfpca_bayes.model.priors import shape_of
from slfpca_bayes.model.structure import Structure

OBSERVED = "subject_data"
LOCAL = "noise_offset"  # one a subject, independent of each other given the rest


def _constant(array: Any) -> Any:
    return pt.constant(np.array(array, dtype=float, order="C"))


def _subject_noise(structure: Structure, noise_sd: Any, spread: Any) -> Any:
    """log σ_i ~ N(log noise_sd, spread), in coordinates whose posterior is near N(0, 1) at any spread.

    Centred coordinates make a funnel when subjects are alike, and non-centred ones when each has many
    rows. So the offset is measured from the posterior that a normal approximation to each subject's
    likelihood would give. Its prior makes up the difference exactly.
    """
    estimate, precision = noise_evidence(structure.fit)
    distance = _constant(estimate + np.log(structure.fit.schema.value_unit)) - pt.log(noise_sd)
    strength = _constant(precision) * spread**2
    center, ratio = distance * strength / (1 + strength), pt.sqrt(1 + strength)
    offset = pm.Normal(LOCAL, -center * ratio / spread, ratio, dims="subject")
    return pm.Deterministic(
        "subject_noise_sd", noise_sd * pt.exp(center + spread / ratio * offset), dims="subject"
    )


def build_model(structure: Structure) -> pm.Model:
    (visits, anchor, slope), unit = structure.compact, structure.fit.schema.value_unit
    with pm.Model(coords=structure.coords) as model:
        values = {}
        for name, prior in structure.priors.items():
            shape = shape_of(structure.defaults[name])
            arguments = {
                key: _constant(np.broadcast_to(value, shape)) for key, value in prior.parameters.items()
            }
            values[name] = getattr(pm, prior.family)(name, **arguments, dims=structure.dims(name))
        if structure.noise == "subject":
            values["subject_noise_sd"] = _subject_noise(structure, values["noise_sd"], values["noise_spread"])

        parts = Parts.assemble(values, anchor, unit, _constant)
        columns = [*parts.effect_columns("subject", slope), *parts.effect_columns("visit", slope)]
        loadings = [
            parts.vectors[level] @ parts.roots[level] if len(components) else _constant(components.vectors)
            for level, components in anchor.components.items()
        ]
        mean = pt.concatenate([parts.mean, *columns], axis=1) if columns else parts.mean
        data = [pytensor.shared(array, borrow=True, shape=array.shape) for array in visits.packed]
        terms = MarginalLikelihood().make_node(mean, *loadings, parts.noise, *data).outputs[0]
        # The rows enter through their statistics, so what is "observed" is only each subject's row count.
        counts = _constant(sum_by_subject(visits.count, visits.starts))
        density = terms - counts * _constant(np.log(unit))
        pm.CustomDist(OBSERVED, density, logp=_given_density, observed=counts, dims="subject")
    return model


def _given_density(value: Any, density: Any) -> Any:
    return density


def starting_values(structure: Structure) -> dict[str, tuple[Floats, Floats]]:
    """The fit's value and a rough scale for each parameter, as the sampler sees it (sds by their logs)."""
    unit, starts = structure.fit.schema.value_unit, {}
    for name, prior in structure.defaults.items():
        if prior.family == "Normal":
            starts[name] = np.zeros(shape_of(prior)), prior.parameters["sigma"]
        else:
            level = name.removesuffix("_sd")
            variance = structure.anchor.components[level].values if level in structure.fit.levels else None
            sd = (
                0.15
                if name == "noise_spread"
                else unit * np.sqrt(structure.fit.estimate.noise if variance is None else variance)
            )
            starts[name] = np.log(sd), np.ones(shape_of(prior))
    n = len(structure.fit.curves.subjects)
    return starts | {LOCAL: (np.zeros(n), np.ones(n))}
