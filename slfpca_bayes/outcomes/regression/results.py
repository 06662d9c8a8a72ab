"""What follows from the draws of an outcome's model: effects, the weight function, predictions and checks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats, serial_blas, slices
from slfpca_bayes.checks.sampling import Check
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.limits import check_memory
from slfpca_bayes.model.events import EVENTS_PER_COEFFICIENT
from slfpca_bayes.outcomes.regression.groups import with_fitted_groups
from slfpca_bayes.outcomes.regression.parameters import coefficients, free_parameters
from slfpca_bayes.outcomes.regression.predictor import GivenDiaries, Predictor, Seating
from slfpca_bayes.outcomes.regression.structure import OutcomeStructure
from slfpca_bayes.outcomes.regression.table import (
    Records,
    asked_records,
    with_group_labels,
    with_other_visits,
)
from slfpca_bayes.outcomes.traits.evidence import Evidence, gather
from slfpca_bayes.outcomes.traits.laws import Laws
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.tables.frames import Table

POINTWISE = "outcome_log_density"  # each subject's, as the PyMC model names it
# Below this the correction for the error is more than the effect that is seen, and rests on the normal law.
_LEAST_RELIABILITY = 0.4
_DRAWS_FOR_SPREAD = 50
_BATCH_FLOATS = 2_000_000
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


@dataclass(frozen=True)
class OutcomeDraws:
    structure: OutcomeStructure
    values: dict[str, Floats]  # with the chains laid end to end
    coords: dict[str, np.ndarray]  # the chains and the draws

    @classmethod
    def from_dataset(cls, structure: OutcomeStructure, posterior: xr.Dataset) -> Self:
        if missing := [name for name in free_parameters(structure) if name not in posterior]:
            raise DataError(f"these draws are not from this model: they lack {', '.join(missing)}")
        if structure.terms and (terms := posterior["term"].values.tolist()) != structure.terms:
            raise DataError(
                f"these draws are not from this model: their terms are {', '.join(map(str, terms))}"
            )
        arrays = {str(name): own.transpose("chain", "draw", ...).values for name, own in posterior.items()}
        values = {name: own.reshape(-1, *own.shape[2:]) for name, own in arrays.items()}
        return cls(structure, values, {dim: posterior[dim].values for dim in ("chain", "draw")})

    def __len__(self) -> int:
        return len(self.coords["chain"]) * len(self.coords["draw"])

    def labelled(self, array: Floats, dim: str, coords: dict[str, Any], name: str) -> xr.DataArray:
        shaped = array.reshape(len(self.coords["chain"]), len(self.coords["draw"]), -1)
        return xr.DataArray(shaped, self.coords | coords, ("chain", "draw", dim), name)

    def batches(self, seating: Seating, step: int = 1) -> Iterator[GivenDiaries]:
        """For every ``step``-th draw."""
        chosen = np.arange(0, len(self), step)
        floats = (
            seating.is_taken.size * (seating.subject.shift.shape[-1] + 2) ** 2 * (seating.plain.shape[-1] + 2)
        )
        for part in slices(len(chosen), _BATCH_FLOATS // floats):
            values = {name: own[chosen[part]] for name, own in self.values.items()}
            yield GivenDiaries(seating, values, (len(chosen[part]),))

    def column_laws(self, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of each record's columns·``weights`` given its diary, in their order."""
        seating, found = self.structure.fitted, []
        for traits in self.batches(seating, max(len(self) // _DRAWS_FOR_SPREAD, 1)):
            predictor = traits.predictor(np.tile(weights, (*traits.lead, 1)))
            found.append(np.broadcast_arrays(predictor.mean, predictor.own**2))
        mean, variance = np.concatenate(found, axis=1).mean(1)
        return by_record(seating, mean) + self.structure.centers @ weights, by_record(seating, variance)

    @cached_property
    def spreads(self) -> pd.DataFrame:
        """By term: its ``sd`` over the records, with the true traits, and their ``reliability``."""
        structure, seating = self.structure, self.structure.fitted
        count, found = len(structure.terms), {}
        terms = dict(zip(structure.terms, np.eye(count, len(structure.centers)), strict=True))
        if len(structure.shapes):  # as the curve's average
            terms["curve()"] = np.append(
                np.zeros(count), structure.shapes @ structure.diary.structure.fit.visits.level
            )
        for name, weights in terms.items():
            mean, variance = self.column_laws(weights)
            has_trait = any((layer.columns @ weights).any() for layer in (seating.subject, seating.visit))
            seen = (mean - by_record(seating, seating.plain @ weights)).var()
            reliability = seen / (seen + variance.mean()) if has_trait else np.nan
            found[name] = np.sqrt(mean.var() + variance.mean()), reliability
        return pd.DataFrame.from_dict(found, "index", columns=["sd", "reliability"])


def by_record(seating: Seating, seated: Floats) -> Floats:
    """(..., I, J) as (..., records)."""
    taken = seating.is_taken > 0
    return seated[..., taken][..., np.argsort(seating.record[taken])]


def with_intercepts(traits: GivenDiaries, predictor: Predictor, unit: float) -> tuple[Floats, Floats]:
    """The mean and the sd (D, records) of η with the groups' and the subject's intercepts.

    The subject's is averaged over, as are those of groups that were not fitted.
    """
    seating = traits.seating
    variance = traits.values.get("subject_sd", np.zeros(1))[:, None, None] ** 2
    if members := seating.groups.get("group"):
        variance = variance + members.unseen(traits.values["group_sd"][..., None])[..., 0]
    mean = predictor.mean + traits.group_intercepts() / unit
    return by_record(seating, mean), by_record(seating, np.sqrt(predictor.own**2 + variance / unit**2))


@serial_blas()
def effects(draws: OutcomeDraws, prob: float) -> pd.DataFrame:
    check_prob(prob)
    structure, rows = draws.structure, []
    terms = dict(zip(structure.terms, draws.values["effect"].T, strict=True)) if structure.terms else {}
    if len(structure.shapes):
        terms["curve()"] = draws.values["weight_spline"] @ structure.diary.structure.fit.visits.level
    for name, values in terms.items():
        estimate, lower, upper = band(values, prob)
        spread, reliability = draws.spreads.loc[name]
        sd, positive = values.std(ddof=1), np.mean(values > 0)
        rows.append((name, estimate, sd, lower, upper, positive, estimate * spread, reliability))
    names = ["term", "estimate", "sd", "lower", "upper", "prob_positive", "standardised", "reliability"]
    return pd.DataFrame(rows, columns=names)


def weight_curve(draws: OutcomeDraws, positions: Any) -> xr.DataArray:
    if not len(draws.structure.shapes):
        raise DataError("this model has no weight function; put curve() in its formula")
    fit = draws.structure.diary.structure.fit
    check_memory((len(draws), len(fit.schema.grid(positions))), "ask for fewer positions")
    grid, splines = position_grid(fit, positions)
    found = draws.labelled(
        draws.values["weight_spline"] @ splines.T, "position", {"position": grid}, "weight"
    )
    if fit.schema.period:
        found["position"].attrs["period"] = fit.schema.period
    return found.assign_attrs(label="curve()", position=fit.schema.columns.position)


def _evidence(structure: OutcomeStructure, given: Table | None) -> Evidence:
    """The fitted subjects', and after it that of ``given``, which so takes its place."""
    known = structure.evidence
    if given is None:
        return known
    new = gather(structure.diary, structure.formula.distinct_traits, structure.level, structure.shapes, given)
    return replace(
        known,
        subject_keys=known.subject_keys + new.subject_keys,
        visit_keys=known.visit_keys + new.visit_keys,
        subjects=Laws(*map(np.concatenate, zip(known.subjects, new.subjects, strict=True))),
        visits=Laws(*map(np.concatenate, zip(known.visits, new.visits, strict=True))),
    )


def _check_horizon(structure: OutcomeStructure, horizon: Any) -> None:
    if len(structure.formula.outcome) == 1:
        if horizon is not None:
            raise DataError("`horizon` is for family='survival'; leave it out")
    elif not (isinstance(horizon, Real) and 0 < float(horizon) < np.inf):
        raise DataError(f"a risk needs a `horizon` above 0, in the unit of {structure.family.column!r}")
    elif float(horizon) > structure.family.y.max():
        warn(
            f"nobody was followed beyond {structure.family.y.max():g}, so the risk by {horizon:g} takes the "
            "last hazard as lasting"
        )


def _warn_of_strangers(structure: OutcomeStructure, records: Records, evidence: Evidence) -> None:
    known = set(evidence.visit_keys) | {(subject, None) for subject in evidence.subject_keys}
    lacking = np.array([key not in known for key in records.keys])
    if lacking.any() and structure.formula.traits:
        warn(
            f"there is no diary for {records.count(lacking)}, so the prediction there rests on the "
            "covariates; pass their rows as `given`"
        )


@serial_blas()
def predict(draws: OutcomeDraws, data: Table, given: Table | None, horizon: float | None) -> xr.DataArray:
    structure, family = draws.structure, draws.structure.family
    _check_horizon(structure, horizon)
    fit, categories = structure.diary.structure.fit, structure.records.categories
    asked = asked_records(fit, data, structure.level, structure.formula.covariates, categories)
    check_memory((len(draws), len(asked)), "predict fewer rows at a time")
    evidence = _evidence(structure, given)
    _warn_of_strangers(structure, asked, evidence)

    asked = with_group_labels(fit, asked, data, structure.formula)
    asked = with_fitted_groups(asked, structure.records, structure.groupings)
    records, places = with_other_visits(asked, structure.records)
    seating = structure.seating(records, evidence)
    parts = []
    for traits in draws.batches(seating):
        predictor = traits.predictor(coefficients(structure, traits.values, np))
        mean, sd = (own[:, places] for own in with_intercepts(traits, predictor, family.unit))
        expected = [family.expected(traits.values, mean + sd * node, horizon) for node in _NODES]
        parts.append(np.tensordot(_WEIGHTS / _WEIGHTS.sum(), expected, 1))
    coords = {"row": np.arange(len(asked)), "row_subject": ("row", [subject for subject, _ in asked.keys])}
    return draws.labelled(np.concatenate(parts), "row", coords, structure.formula.outcome[-1])


def model_checks(draws: OutcomeDraws) -> list[Check]:
    structure, checks = draws.structure, []
    for term, reliability in draws.spreads["reliability"].dropna().items():
        advice = (
            f"{term} has a reliability of {reliability:.2f}: the diary hardly shows it, or people hardly "
            "differ in it. Its effect then rests on the priors and on a normal law, and may distort the "
            "others; leave it out, or collect longer diaries"
        )
        target = f"at least {_LEAST_RELIABILITY}"
        checks.append(
            Check(f"Reliability of {term}", reliability, target, reliability >= _LEAST_RELIABILITY, advice)
        )
    if structure.family.events is not None:
        each = structure.family.events / max(len(draws.spreads), 1)
        advice = (
            f"{structure.family.events} events are few for {len(draws.spreads)} term(s), so effects may be "
            "too large and lean on the priors; use fewer terms"
        )
        target = f"at least {EVENTS_PER_COEFFICIENT}"
        checks.append(Check("Events for each term", each, target, each >= EVENTS_PER_COEFFICIENT, advice))
    return checks
