"""An outcome model's parameters: their default priors, and the labels of their dimensions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.model.parameters import Parameter, centred_normal
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.outcomes.regression.predictor import Layer
from slfpca_bayes.outcomes.regression.structure import OutcomeStructure

# In the family's unit, for one sd of a column. A trait's error caps the slope that the data can show, so a
# wider prior leaves a long upper tail, which draws the posterior mean out.
_EFFECT_SD = 1.0
_LINE_SD = 2.5  # of the weight function's level and tilt, for one sd of the curves
_WIGGLE_SD = 2.0  # of the weight function around its line, for one sd of the curves
_CHANGE_SD = 0.7  # of the traits' log sds, and of their couplings, around those of the diary's model


def _layers(structure: OutcomeStructure) -> dict[str, Layer]:
    layers = {"trait": structure.fitted.subject, "visit_trait": structure.fitted.visit}
    return {name: layer for name, layer in layers.items() if layer.shift.size}


def _traits(structure: OutcomeStructure) -> dict[str, Parameter]:
    found = {}
    for name, layer in _layers(structure).items():
        size, count = layer.shift.shape[-1], layer.covariates.shape[-1]
        if count:
            found[f"{name}_coefficient"] = Parameter(
                centred_normal(1.0, size, count), (name, f"{name}_covariate")
            )
        found[f"{name}_scale"] = Parameter(
            Prior("LogNormal", mu=np.zeros(size), sigma=_CHANGE_SD), (name,), 1.0
        )
        if size > 1:
            found[f"{name}_coupling"] = Parameter(
                centred_normal(_CHANGE_SD, size * (size - 1) // 2), (f"{name}_pair",)
            )
        if members := structure.fitted.groups.get(f"{name}_group"):
            prior = Prior("HalfNormal", sigma=np.full((len(members.groupings), size), _CHANGE_SD))
            found[f"{name}_group_sd"] = Parameter(prior, (f"{name}_grouping", name), _CHANGE_SD / 2)
    if found:
        found["reliability_error"] = Parameter(centred_normal(1.0, len(structure.fitted.error)), ("trait",))
    return found


def _effects(structure: OutcomeStructure) -> dict[str, Parameter]:
    found, basis = {}, structure.diary.structure.visits.basis
    if count := len(structure.terms):
        implied = _EFFECT_SD * structure.family.unit * np.linalg.norm(structure.mixing, axis=1)
        found["coefficient"] = Parameter(centred_normal(_EFFECT_SD, count), ("term",))
        found["effect"] = Parameter(Prior("Normal", sigma=implied), ("term",), is_implied=True)
    if len(structure.shapes):
        found["weight_line"] = Parameter(centred_normal(_LINE_SD, len(basis.lines)), ("line_part",))
        found["weight_wiggle_sd"] = Parameter(
            Prior("Gamma", alpha=2, beta=4 / _WIGGLE_SD), (), _WIGGLE_SD / 2
        )
        found["weight_wiggle"] = Parameter(centred_normal(1.0, len(basis.wiggles)), ("wiggle",))
    return found


def group_precisions(structure: OutcomeStructure) -> dict[str, Floats]:
    """Roughly what the data say of each group's effects. It only sets the sampler's coordinates."""
    seating = structure.fitted
    family = structure.family
    found = {}
    if members := seating.groups.get("group"):
        # A subject's own intercept limits what their visits can say of a group that holds them all.
        is_nesting = np.array([own.is_nesting for own in members.groupings])[members.owner]
        each = family.information * seating.is_taken[..., None]
        of_subject = each / (1 + (structure.level == "visit") * each.sum(1, keepdims=True) / 4)
        found["group"] = np.where(is_nesting, members.summed(of_subject).T, members.summed(each).T)[0]
        found["group"] /= family.unit**2
    for name, layer in _layers(structure).items():
        if members := seating.groups.get(f"{name}_group"):
            seen = np.einsum("...kk->...k", layer.precision).copy()
            if name == "trait" and (count := seating.visit.shift.shape[-1]):
                seen[..., -count:] = np.einsum("ijkk->ik", seating.visit.precision)[:, None]
            found[f"{name}_group"] = members.summed(seen / (1 + seen))
    return found


def parameters(structure: OutcomeStructure) -> dict[str, Parameter]:
    found = _effects(structure) | structure.family.parameters()
    unit = structure.family.unit
    if count := len(structure.groupings):
        found["group_sd"] = Parameter(
            Prior("HalfNormal", sigma=np.full(count, unit)), ("grouping",), unit / 2
        )
    if structure.level == "visit":
        found["subject_sd"] = Parameter(Prior("Gamma", alpha=2, beta=2 / unit), (), unit / 2)
    return found | _traits(structure)


def free_parameters(structure: OutcomeStructure) -> dict[str, Parameter]:
    """A prior of the user's on `effect` takes the place of that on `coefficient`."""
    unused = "coefficient" if "effect" in structure.own_priors else "effect"
    return {name: own for name, own in parameters(structure).items() if name != unused}


def coordinates(structure: OutcomeStructure) -> dict[str, Any]:
    fit = structure.diary.structure.fit
    subjects = [fit.curves.subject_of[structure.records.keys[k][0]] for k in structure.fitted.record[:, 0]]
    coords: dict[str, Any] = {
        "subject": as_array(fit.curves.subjects)[subjects],
        "term": structure.terms,
    } | structure.family.coords()
    for (name, layer), level in zip(_layers(structure).items(), ("subject", "visit"), strict=False):
        names = structure.entries[level]
        pairs = zip(*np.tril_indices(len(names), -1), strict=True)
        coords[name] = names
        coords[f"{name}_pair"] = [f"{names[a]} with {names[b]}" for a, b in pairs]
        coords[f"{name}_covariate"] = np.arange(layer.covariates.shape[-1])
    for name, members in structure.fitted.groups.items():
        coords[name] = members.labels
        coords[f"{name}ing"] = [own.name for own in members.groupings]
    if len(structure.shapes):
        coords["line_part"] = list(fit.visits.basis.broad_shapes)
        coords["wiggle"] = np.arange(1, len(fit.visits.basis.wiggles) + 1)
        coords["spline"] = np.arange(1, fit.visits.size + 1)
    return {dim: labels for dim, labels in coords.items() if len(labels)}


def coefficients(structure: OutcomeStructure, values: Mapping[str, Any], xp: Any) -> Any:
    """Of all the `Columns`, in the family's unit. The curve's follow from the weight function."""
    parts = [values["effect"]] if structure.terms else []
    if len(structure.shapes):
        parts.append(
            values["weight_spline"] @ (structure.diary.structure.fit.visits.metric() @ structure.shapes.T)
        )
    if not parts:
        return xp.zeros((*values[next(iter(structure.family.parameters()))].shape, 0))
    return xp.concatenate(parts, axis=-1) / np.float64(structure.family.unit)
