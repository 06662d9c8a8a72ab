"""The outcome's PyMC model, and its run. Traits are integrated out, so it has only a few dozen parameters."""

import json
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from slfpca_bayes.arrays import Floats, Seed, limited_threads, n_threads, serial_blas
from slfpca_bayes.checks.sampling import ADDED, shortfall
from slfpca_bayes.inference.run import Run, check_counts, plain_target, run_chains
from slfpca_bayes.model.graph.funnels import centred_by_evidence
from slfpca_bayes.model.priors import shape_of
from slfpca_bayes.outcomes.regression.parameters import (
    coefficients,
    coordinates,
    free_parameters,
    group_precisions,
)
from slfpca_bayes.outcomes.regression.predictor import GivenDiaries
from slfpca_bayes.outcomes.regression.quadrature import integrated
from slfpca_bayes.outcomes.regression.results import POINTWISE
from slfpca_bayes.outcomes.regression.structure import OutcomeStructure
from slfpca_bayes.tape.density import Density

OBSERVED = "outcome"
_STRICTLY_CHECKED = ("effect", "weight_spline", "intercept", "outcome_sd", "subject_sd", "group_sd")


def _variables(structure: OutcomeStructure) -> dict[str, Any]:
    values = {}
    for name, parameter in free_parameters(structure).items():
        prior, shape = structure.own_priors.get(name, parameter.prior), shape_of(parameter.prior)
        arguments = {
            key: pt.constant(np.broadcast_to(own, shape).copy()) for key, own in prior.parameters.items()
        }
        values[name] = getattr(pm, prior.family)(name, **arguments, dims=parameter.dims)
    for name, precision in group_precisions(structure).items():
        dims = (name, name.removesuffix("_group"))[: precision.ndim]
        spread = values[f"{name}_sd"][structure.fitted.groups[name].owner]
        effect = centred_by_evidence(f"{name}_offset", 0 * precision, precision, spread, dims)
        values[f"{name}_effect"] = pm.Deterministic(f"{name}_effect", effect, dims=dims)
    unit = np.float64(structure.family.unit)
    if "coefficient" in values:
        values["effect"] = pm.Deterministic(
            "effect", values["coefficient"] @ structure.mixing.T * unit, dims="term"
        )
    if len(structure.shapes):
        basis = structure.diary.structure.visits.basis
        wiggle = values["weight_wiggle_sd"] * (values["weight_wiggle"] @ basis.wiggles)
        weights = (values["weight_line"] @ basis.lines + wiggle) * (unit / _curves_sd(structure))
        values["weight_spline"] = pm.Deterministic("weight_spline", weights, dims="spline")
    for name, (derived, dim) in structure.family.derived(values, pt).items():
        values[name] = pm.Deterministic(name, derived, dims=dim)
    return values


def _curves_sd(structure: OutcomeStructure) -> float:
    """Averaged over the rows' positions."""
    return float(np.linalg.norm(structure.fitted.subject.columns[0, 0, :, len(structure.terms) :]))


def mean_outcomes(structure: OutcomeStructure) -> Floats:
    seating = structure.fitted
    return np.average(structure.family.y[seating.record], axis=1, weights=seating.is_taken)


def _given_density(value: Any, density: Any) -> Any:
    return density


def build_model(structure: OutcomeStructure) -> pm.Model:
    """The observed variable has one term a subject: the density of their outcomes, given their diary."""
    seating, family = structure.fitted, structure.family

    def seated(by_record: Any) -> Any:
        return pt.as_tensor(by_record)[seating.record][..., None, None]

    with pm.Model(coords=coordinates(structure)) as model:
        values = _variables(structure)
        traits = GivenDiaries(seating, values, (), pt)
        if structure.entries["subject"]:
            pm.Potential("diaries", traits.log_mass())
        subject_sd = values["subject_sd"] / np.float64(family.unit) if "subject_sd" in values else None
        predictor = traits.predictor(coefficients(structure, values, pt), subject_sd)
        if structure.groupings:
            shift = traits.group_intercepts() / np.float64(family.unit)
            predictor = predictor._replace(mean=predictor.mean + shift)
        of_records = family.log_mass(values, seated, pt)
        is_taken = seating.is_taken[..., None, None]
        start = family.start(values, seated)
        density = integrated(
            lambda eta: of_records(eta) * is_taken, predictor, start, family.is_normal, structure.level
        )
        density = pm.Deterministic(POINTWISE, density, dims="subject")
        pm.CustomDist(
            OBSERVED, density, logp=_given_density, observed=mean_outcomes(structure), dims="subject"
        )
    return model


def _starts(structure: OutcomeStructure) -> dict[str, tuple[Floats, Floats]]:
    """A start and a rough scale for each free variable, as the sampler sees it."""
    starts = {}
    for name, parameter in free_parameters(structure).items():
        value = parameter.starts
        if parameter.prior.family == "Normal":
            starts[name] = value, np.broadcast_to(parameter.prior.parameters["sigma"], value.shape) / 4
        else:
            starts[name] = np.log(value), np.full(value.shape, 0.25)
    for name, precision in group_precisions(structure).items():
        starts[f"{name}_offset"] = 0 * precision, np.ones(precision.shape)
    return starts


def _marked(posterior: xr.Dataset, added: Sequence[str] = ()) -> xr.Dataset:
    """With the names of the variables that the sampler's checks hold to the strict bounds."""
    strict = [name for name in (*_STRICTLY_CHECKED, *added) if name in posterior]
    return posterior.assign_attrs({ADDED: json.dumps(strict)})


def with_groups(structure: OutcomeStructure, idata: xr.DataTree) -> xr.DataTree:
    """Any sampler's draws, with each subject's log density moved to the group where ArviZ seeks it."""
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    posterior = groups["posterior"]
    groups["log_likelihood"] = xr.Dataset({OBSERVED: posterior[POINTWISE]}, attrs={"left_out": "subject"})
    groups["observed_data"] = xr.Dataset(
        {OBSERVED: ("subject", mean_outcomes(structure))}, {"subject": posterior["subject"]}
    )
    posterior = posterior.drop_vars(POINTWISE)
    if not any("subject" in own.dims for own in posterior.values()):
        posterior = posterior.drop_vars("subject")
    groups["posterior"] = posterior if ADDED in posterior.attrs else _marked(posterior)
    return xr.DataTree.from_dict(groups)


@serial_blas()
def sample(
    structure: OutcomeStructure, model: pm.Model, draws: int | None, seed: Seed, show: bool, **settings: Any
) -> xr.DataTree:
    check_counts(draws=draws, **settings)
    density = Density(model, _starts(structure))
    summarised = partial(_marked, added=density.added)
    run = Run(density, plain_target(density), coordinates(structure), summarised, shortfall)
    with limited_threads(settings.pop("cores") or n_threads()):
        posterior, statistics = run_chains(run, draws, np.random.default_rng(seed), show, **settings)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
