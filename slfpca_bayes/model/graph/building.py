"""The PyMC model. Scores are integrated out, so it holds only their regressions and covariances."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.serial import person_prior
from slfpca_bayes.model.assembly import Assembly, above_floor, assemble
from slfpca_bayes.model.graph.funnels import Probit, centred_by_evidence
from slfpca_bayes.model.graph.initial import InitialFit
from slfpca_bayes.model.graph.likelihood_op import Likelihood, MarginalLikelihood
from slfpca_bayes.model.graph.subject_means import observed_means, replicate_means
from slfpca_bayes.model.linear import WIGGLES
from slfpca_bayes.model.parameters import SERIAL, Parameter, coordinates, free_parameters, parameters
from slfpca_bayes.model.priors import shape_of
from slfpca_bayes.model.structure import Structure

OBSERVED = "subject_data"
LOCAL = "noise_offset"  # one a subject, independent of each other given the rest
_WIGGLE_OFFSET = "effect_wiggle_offset"


def _regressions(structure: Structure, initial: InitialFit) -> dict[str, Floats]:
    """For the parameters that are sampled as residuals, their regressions on the wiggles' weights."""
    own = structure.own_priors
    every = initial.wiggles.regressions if initial.wiggles else {}
    return {name: slopes for name, slopes in every.items() if name not in own or own[name].family == "Normal"}


def _variable(name: str, parameter: Parameter, structure: Structure, shift: Any = None) -> Any:
    prior = structure.own_priors.get(name, parameter.prior)
    shape = shape_of(parameter.prior)
    arguments: dict[str, Any] = {
        key: pt.constant(np.array(np.broadcast_to(value, shape), order="C"))
        for key, value in prior.parameters.items()
    }
    if shift is not None:
        offset = pm.Normal(f"{name}_offset", arguments["mu"] - shift, arguments["sigma"], dims=parameter.dims)
        return pm.Deterministic(name, offset + shift, dims=parameter.dims)
    if prior.family == "Beta":
        arguments["default_transform"] = Probit()
    return getattr(pm, prior.family)(name, **arguments, dims=parameter.dims)


def _variables(structure: Structure, initial: InitialFit) -> dict[str, Any]:
    """Every parameter that has a prior, and the weights of the wiggles."""
    table = free_parameters(structure)
    regressions = _regressions(structure, initial)
    values = {name: _variable(name, own, structure) for name, own in table.items() if name not in regressions}
    if wiggles := initial.wiggles:
        spread = values["effect_wiggle_sd"][:, None]
        values[WIGGLES] = centred_by_evidence(
            _WIGGLE_OFFSET, *wiggles.evidence, spread, ("effect_column", "wiggle")
        )
        moved = (values[WIGGLES] - wiggles.weights).ravel()
        for name, slopes in regressions.items():
            shift = (moved @ slopes.reshape(len(slopes), -1)).reshape(slopes.shape[1:])
            values[name] = _variable(name, table[name], structure, shift)
    return values


def _add_curves(structure: Structure, initial: InitialFit, values: dict[str, Any]) -> None:
    """The effects as written. Where the user gave their coordinates a prior, those take over."""
    effects = structure.effects
    unit = np.float64(structure.family.unit)
    shapes = None
    if initial.wiggles:
        lines = (values["effect_line"][:, :, None] * effects.broad).sum(1)
        shapes = lines + (values[WIGGLES][:, :, None] * initial.wiggles.shapes).sum(1)
    curves, rows = effects.written(shapes, values.get("row_coefficient"))
    if rows is not None and "row_effect" not in values:
        values["row_effect"] = pm.Deterministic("row_effect", rows * unit, dims="row_term")
    if curves is None:
        return
    flat = curves.ravel() * unit
    columns = structure.regressors.columns
    for level in (level for level in structure.fit.levels if structure.rank(level) and columns[level]):
        name = f"{level}_effect"
        along = flat @ effects.coordinates(level)
        if name in values:
            flat = flat + (values[name].ravel() - along) @ effects.smallest_move(level)
        else:
            pm.Deterministic(
                name, along.reshape((len(columns[level]), -1)), dims=(f"{level}_term", f"{level}_component")
            )
    curves = flat.reshape((-1, structure.design.splines))
    values["effect_spline"] = pm.Deterministic("effect_spline", curves, dims=("effect_column", "spline"))


def _add_noise(structure: Structure, initial: InitialFit, values: dict[str, Any]) -> None:
    """log σ_i ~ N(log noise_sd, noise_spread), kept above the floor."""
    visits = structure.visits
    if "noise_coefficient" in values and "noise_effect" not in values:
        effect = values["noise_coefficient"] @ structure.effects.noise_mixing.T
        values["noise_effect"] = pm.Deterministic("noise_effect", effect, dims="noise_term")
    if initial.noise is None:
        return
    estimate = -pt.log(values["noise_sd"]) + initial.noise.estimate
    if "noise_effect" in values:
        weights = visits.count / sum_by_subject(visits.count, visits.starts)[visits.subject]
        means = sum_by_subject(visits.noise_design * weights[:, None], visits.starts)
        estimate = estimate - (values["noise_effect"] - initial.values["noise_effect"]) @ means.T
    offset = centred_by_evidence(
        LOCAL, estimate, initial.noise.precision, values["noise_spread"], ("subject",)
    )
    sd = values["noise_sd"] * pt.exp(offset)
    if structure.noise_floor.any():
        sd = above_floor(sd, structure.family.unit * structure.noise_floor[:-1])
    values["subject_noise_sd"] = pm.Deterministic("subject_noise_sd", sd, dims="subject")


def _add_slopes_by_column(structure: Structure, values: dict[str, Any]) -> None:
    table = parameters(structure)
    for name, implied in structure.slopes.by_column(values, pt).items():
        pm.Deterministic(name, pt.as_tensor(implied), dims=table[name].dims)


def _add_person_prior(structure: Structure, unknowns: Unknowns) -> None:
    """Unless the user has a prior of their own for the processes, or subjects have no curves to favour."""
    visits = structure.visits
    pace = structure.fit.problem.pace
    has_curves = structure.rank("subject") or structure.remainder("subject").names
    if not (structure.serial and pace and has_curves) or not set(SERIAL).isdisjoint(structure.own_priors):
        return
    subject = (unknowns.subject * (unknowns.subject.mT @ visits.metric(visits.multipliers)).mT).sum()
    visit = (unknowns.visit * (unknowns.visit.mT @ visits.metric()).mT).sum()
    lasting = pace.lasting([unknowns.serial[k] for k in range(len(structure.serial))], pt.exp)
    pm.Potential("person_prior", person_prior(subject, visit * lasting, pt.log))


def build_model(structure: Structure, initial: InitialFit) -> pm.Model:
    family = structure.family
    with pm.Model(coords=coordinates(structure)) as model:
        values = _variables(structure, initial)
        if not structure.confined:
            _add_curves(structure, initial, values)
        _add_noise(structure, initial, values)
        if structure.slopes.factors:
            _add_slopes_by_column(structure, values)
        unknowns = Assembly(structure, values, (), pt).unknowns()
        _add_person_prior(structure, unknowns)
        for name, derived in family.derived(unknowns).items():
            model.add_coord(derived.dim, derived.labels)
            pm.Deterministic(name, derived.values, dims=derived.dim)

        likelihood = Likelihood(initial.observed, assemble(structure, initial.values))
        sizes = (part.size for part in vars(likelihood.like).values())
        flat = pt.concatenate(
            [part.ravel() for part, size in zip(vars(unknowns).values(), sizes, strict=True) if size]
        )
        # The density is that of all a subject's rows. Their mean stands as observed, and is replicated.
        pm.CustomDist(
            OBSERVED,
            MarginalLikelihood(likelihood).make_node(flat).outputs[0],
            flat,
            logp=_given_density,
            random=partial(_random, likelihood),
            signature="(),(n)->()",
            observed=observed_means(initial.observed),
            dims="subject",
        )
    return model


def _given_density(value: Any, density: Any, flat: Any) -> Any:
    return density


def _random(
    likelihood: Likelihood, density: Floats, flat: Floats, rng: np.random.Generator, size: Any = None
) -> Floats:
    return replicate_means(likelihood.observed, likelihood.like.from_flat(flat.ravel()), rng)


def starting_values(structure: Structure, initial: InitialFit) -> dict[str, tuple[Floats, Floats]]:
    """A start and a rough scale for each free variable, as the sampler sees it."""
    starts = {}
    for name, parameter in free_parameters(structure).items():
        value = initial.values[name]
        prior = parameter.prior
        if prior.family == "Normal":
            starts[name] = value, np.broadcast_to(prior.parameters["sigma"], value.shape)
        else:
            starts[name] = (special.ndtri if prior.family == "Beta" else np.log)(value), np.ones(value.shape)
    starts |= {f"{name}_offset": starts[name] for name in _regressions(structure, initial)}
    for name, evidence in (
        (_WIGGLE_OFFSET, initial.wiggles and initial.wiggles.evidence),
        (LOCAL, initial.noise),
    ):
        if evidence is not None:
            starts[name] = np.zeros(evidence.estimate.shape), np.ones(evidence.estimate.shape)
    return starts
