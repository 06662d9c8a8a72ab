"""The table of a model's parameters: their default priors, their dimensions and where they start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.gaussian.serial import BETA_PRIORS
from slfpca_bayes.model.priors import Prior, shape_of
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.model.terms.slopes import BY_COLUMN

SERIAL = ("serial_persistence", "serial_independence", "slow_share", "slow_pace")
# The scales whose priors allow zero.
SCALES = (
    "subject_remainder_sd",
    "visit_remainder_sd",
    "slope_scale",
    "plain_slope_scale",
    "factor_slope_scale",
)

# In sds of the values; an effect is for one sd of its column.
_EFFECT_SD, _BEND_SD, _TYPICAL_WIGGLE, _SCALE_SD = 2.5, 0.5, 0.07, 0.3
_NOISE_EFFECT_SD, _SLOPE_COUPLING_SD, _SLOPE_LINK_SD = 1.0, 0.15, 0.5
# Of a level's log sd around its factor's. One level in forty may then have four times the shared scale, so a
# level at which people differ far more than at the others still gets a wide interval.
_LEVEL_SPREAD = 0.7
# It allows a correlation of 0.8, as between level and effect where groups start alike and then part.
_GROUP_LINK_SD = 0.7


@dataclass(frozen=True)
class Parameter:
    prior: Prior
    dims: tuple[str, ...] = ()
    start: Any = 0.0  # in the user's unit
    is_implied: bool = False  # it follows from others, unless the user gives it a prior

    @property
    def starts(self) -> Floats:
        return np.broadcast_to(self.start, shape_of(self.prior)).astype(float)


def centred_normal(sd: Any, *shape: int) -> Prior:
    return Prior("Normal", sigma=np.broadcast_to(sd, shape))


def _noise(structure: Structure) -> dict[str, Parameter]:
    sd, found = structure.family.unit * np.sqrt(structure.fit.estimate.noise), {}
    if structure.family.fixed_noise is None:
        found["noise_sd"] = Parameter(Prior("LogNormal", mu=np.log(sd), sigma=1), (), sd)
    if structure.noise == "subject":
        found["noise_spread"] = Parameter(Prior("Gamma", alpha=2, beta=6), (), 0.25)
    return found


def _effect_sd(structure: Structure) -> float:
    """With few events it falls as far as 1.5 latent sds, for one sd of a column."""
    return max(_EFFECT_SD * structure.detail**0.5, 1.5)


def _broad_sd(structure: Structure) -> Floats:
    """Of a curve's level, of its other broad shapes, and then of its multiples of the components."""
    parts = len(structure.effects.line_parts)
    multiples = [structure.detail] * (structure.effects.broad.shape[1] - parts)
    return np.array([_effect_sd(structure), *[_EFFECT_SD * structure.detail] * (parts - 1), *multiples])


def _score_effects(structure: Structure, level: str, sd: Floats) -> Parameter:
    dims = (f"{level}_term", f"{level}_component")
    n_columns = len(structure.regressors.columns[level])
    if structure.confined:
        spread = getattr(structure.regressors.fitted, level).std(0)
        return Parameter(Prior("Normal", sigma=_EFFECT_SD * np.outer(1 / spread, sd)), dims)
    effects = structure.effects
    k = len(structure.design.curves)
    broad = _broad_sd(structure)[:, None] * effects.broad
    parts = list(np.concatenate([broad, _TYPICAL_WIGGLE * effects.curve_wiggles], axis=1))
    level_only = np.full((1, structure.design.splines), _effect_sd(structure))
    parts += [level_only] * structure.design.n_row
    moves = np.vstack([*map(np.kron, effects.mixing[:k].T, parts)]) @ effects.coordinates(level)
    implied = structure.family.unit * np.sqrt((moves**2).sum(0)).reshape(n_columns, -1)
    return Parameter(Prior("Normal", sigma=np.maximum(implied, 1e-300)), dims, is_implied=True)


def _components(structure: Structure) -> dict[str, Parameter]:
    found = {}
    for level, components in structure.anchor.components.items():
        sd = structure.family.unit * np.sqrt(components.values)
        if len(sd):
            rate = (1 if structure.confined else 2) / sd  # format 1 was sampled under the former
            found[f"{level}_sd"] = Parameter(Prior("Gamma", alpha=2, beta=rate), (f"{level}_component",), sd)
        if len(sd) > 1:
            sigma = np.sqrt(np.outer(sd, sd))[np.tril_indices(len(sd), -1)]
            found[f"{level}_coupling"] = Parameter(Prior("Normal", sigma=sigma), (f"{level}_pair",))
        if len(sd) and structure.regressors.columns[level]:
            found[f"{level}_effect"] = _score_effects(structure, level, sd)
    for name, freedom in structure.anchor.freedom.items():
        dims = (f"{name}_direction", f"{name}_free_component")[: freedom.prior_sd.ndim]
        found[f"{name}_shape"] = Parameter(
            Prior("Normal", mu=freedom.prior_mean, sigma=freedom.prior_sd), dims
        )
    return found


def _effects(structure: Structure) -> dict[str, Parameter]:
    design = structure.design
    effects = structure.effects
    found = {}
    if len(design.bends):
        found["mean_bend"] = Parameter(
            centred_normal(_BEND_SD * structure.detail, len(design.bends)), ("bend",)
        )
    if (k := len(design.curves)) and not structure.confined:
        found["effect_line"] = Parameter(
            centred_normal(_broad_sd(structure), *effects.broad.shape[:2]), ("effect_column", "line_part")
        )
        prior = Prior("LogNormal", mu=np.full(k, np.log(_TYPICAL_WIGGLE)), sigma=1.5)
        found["effect_wiggle_sd"] = Parameter(prior, ("effect_column",), _TYPICAL_WIGGLE)
    for level, sd, unit in (
        ("row", _effect_sd(structure), structure.family.unit),
        ("noise", _NOISE_EFFECT_SD, 1.0),
    ):
        if count := len(structure.regressors.columns[level]):
            mixing = effects.mixing[-count:] if level == "row" else effects.noise_mixing
            implied = Prior("Normal", sigma=sd * unit * np.linalg.norm(mixing, axis=1))
            found[f"{level}_coefficient"] = Parameter(centred_normal(sd, count), (f"{level}_term",))
            found[f"{level}_effect"] = Parameter(implied, (f"{level}_term",), is_implied=True)
    return found


def _scale(structure: Structure, dim: str, shares: Sequence[float]) -> Parameter:
    sigma = _SCALE_SD * structure.family.unit * np.array(shares)
    return Parameter(Prior("HalfNormal", sigma=sigma), (dim,), sigma / 10)


def _remainders(structure: Structure) -> dict[str, Parameter]:
    found = {}
    for level in ("subject", "visit"):
        # With few events the components keep little variance, so the subjects' level must have room for it.
        of_level = min(1 / structure.detail, 3.0) if level == "subject" else 1.0
        names = structure.remainder(level).names
        if shares := [of_level if name == "level" else structure.detail for name in names]:
            found[f"{level}_remainder_sd"] = _scale(structure, f"{level}_remainder", shares)
    return found


def _column_slopes(structure: Structure, prefix: str, count: int) -> dict[str, Parameter]:
    found = {}
    dim = f"{prefix}slope_term"
    k = structure.rank("subject")
    if count:
        found[f"{prefix}slope_scale"] = _scale(structure, dim, [1.0] * count)
    if count and k:
        prior = centred_normal(_SLOPE_COUPLING_SD * structure.family.unit, count, k)
        found[f"{prefix}slope_coupling"] = Parameter(prior, (dim, "subject_component"))
    if count > 1:
        prior = centred_normal(_SLOPE_LINK_SD, count * (count - 1) // 2)
        found[f"{prefix}slope_link"] = Parameter(prior, (f"{prefix}slope_pair",))
    return found


def _slopes(structure: Structure) -> dict[str, Parameter]:
    slopes = structure.slopes
    found = _column_slopes(structure, slopes.prefix, len(slopes.plain))
    if not slopes.factors:
        return found
    found["factor_slope_scale"] = _scale(structure, "slope_factor", [1.0] * len(slopes.factors))
    prior = Prior("LogNormal", mu=np.zeros(len(slopes.levels)), sigma=_LEVEL_SPREAD)
    found["level_slope_ratio"] = Parameter(prior, ("slope_level",), 1.0)
    by_column = _column_slopes(structure, "", len(slopes.names))
    return found | {name: replace(own, is_implied=True) for name, own in by_column.items()}


def _groups(structure: Structure) -> dict[str, Parameter]:
    if not (groups := structure.groups):
        return {}
    sigma = structure.family.unit * groups.prior_sd
    found = {"group_sd": Parameter(Prior("HalfNormal", sigma=sigma), ("group_part",), sigma / 2)}
    if count := groups.blocks[-1].pairs.stop:
        found["group_link"] = Parameter(centred_normal(_GROUP_LINK_SD, count), ("group_pair",))
    return found | {"group_score": Parameter(centred_normal(1.0, groups.n_effects), ("group_entry",))}


def parameters(structure: Structure) -> dict[str, Parameter]:
    """By name. Every default prior's arrays have the parameter's own shape."""
    found = _noise(structure) | _components(structure) | _effects(structure) | _remainders(structure)
    found |= _slopes(structure) | _groups(structure)
    for name, start, (alpha, beta) in zip(SERIAL, structure.serial, BETA_PRIORS, strict=False):
        found[name] = Parameter(Prior("Beta", alpha=alpha, beta=beta), (), float(np.clip(start, 0.02, 0.98)))
    for name, own in structure.family.parameters().items():
        found[name] = Parameter(Prior(**own.prior), ("category",) * bool(own.labels), own.start)
    return found


def free_parameters(structure: Structure) -> dict[str, Parameter]:
    """Those that are sampled, and do not just follow from others."""
    table = parameters(structure)
    return {name: own for name, own in table.items() if not own.is_implied or name in structure.own_priors}


def prior_groups(structure: Structure) -> dict[str, list[str]]:
    """The free parameters by the name that their log prior goes under. Slopes keep theirs beside a factor."""
    groups = {name: [name] for name in free_parameters(structure)}
    if structure.slopes.factors:
        table = parameters(structure)
        groups |= {name: groups.pop(f"plain_{name}", []) for name in BY_COLUMN if name in table}
        groups["slope_scale"] += groups.pop("factor_slope_scale") + groups.pop("level_slope_ratio")
    return groups


def coordinates(structure: Structure) -> dict[str, Any]:
    """The labels along each dimension that the model has."""
    design = structure.design
    coords: dict[str, Any] = {"subject": as_array(structure.fit.curves.subjects)}
    for level in structure.anchor.components:
        k = structure.rank(level)
        coords[f"{level}_component"] = np.arange(1, k + 1)
        coords[f"{level}_pair"] = [f"{b + 1}-{a + 1}" for a, b in zip(*np.tril_indices(k, -1), strict=True)]
        coords[f"{level}_remainder"] = structure.remainder(level).names
    for group, columns in structure.regressors.columns.items():
        coords[f"{group}_term"] = [column.name for column in columns]
    for name, freedom in structure.anchor.freedom.items():
        for dim, size in zip(("direction", "free_component"), freedom.prior_sd.shape, strict=False):
            coords[f"{name}_{dim}"] = np.arange(1, size + 1)
    if design.curves and not structure.confined:
        parts = structure.effects.line_parts
        along = [f"component {k + 1}" for k in range(structure.effects.broad.shape[1] - len(parts))]
        coords |= {"effect_column": design.curve_names, "line_part": parts + along}
        coords |= {"spline": np.arange(1, design.splines + 1), "wiggle": np.arange(1, design.splines - 1)}
    slopes = structure.slopes
    for prefix, names in {"": slopes.names, slopes.prefix: [slopes.names[k] for k in slopes.plain]}.items():
        pairs = zip(*np.tril_indices(len(names), -1), strict=True)
        coords[f"{prefix}slope_pair"] = [f"{names[a]} with {names[b]}" for a, b in pairs]
        coords[f"{prefix}slope_term"] = names
    coords |= {"slope_factor": [factor.name for factor in slopes.factors], "slope_level": slopes.levels}
    coords |= structure.groups.coordinates()
    coords["bend"] = np.arange(1, len(design.bends) + 1)
    coords["category"] = next(
        (own.labels for own in structure.family.parameters().values() if own.labels), []
    )
    return {dim: labels for dim, labels in coords.items() if len(labels)}
