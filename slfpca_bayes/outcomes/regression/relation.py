"""The expected outcome as one trait is set to each of a range of values, with the rest left as it is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.outcomes.regression.parameters import coefficients
from slfpca_bayes.outcomes.regression.predictor import Seating
from slfpca_bayes.outcomes.regression.results import OutcomeDraws, by_record, with_intercepts
from slfpca_bayes.outcomes.regression.structure import OutcomeStructure

# Enough for a figure.
_DRAWS, _MOST_RECORDS, _POINTS = 500, 300, 21
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Relation(NamedTuple):
    mean: Floats  # (n,): of each record's trait, given the diary and the covariates but not the outcome
    sd: Floats  # (n,)
    grid: Floats  # (G,)
    expected: Floats  # (D, G), averaged over the records


@dataclass(frozen=True)
class _Place:
    """A trait in the user's unit is center + of_subject·b + of_visit·w, for the standardised b and w."""

    center: float
    of_subject: Floats
    of_visit: Floats
    columns: Floats  # (n, C): what a unit of it adds to the outcome's columns

    def times(self, seating: Seating, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """The plain, the subject's and the visit's parts of the trait times ``columns`` (n, ·), seated."""
        seated = columns[seating.record]
        return (
            self.center * seated,
            self.of_subject[:, None] * seated[:, :, None],
            self.of_visit[:, None] * seated[:, :, None],
        )


def _place(structure: OutcomeStructure, name: str) -> _Place:
    own, visit = structure.standards["subject"], structure.standards["visit"]
    trait = structure.formula.traits[name].name
    in_subject = np.array([entry == trait for entry in structure.entries["subject"]], dtype=float)
    in_visit = np.array([entry == trait for entry in structure.entries["visit"]], dtype=float)
    if name != trait:  # within(trait), which takes the visit's trait along and leaves the subject's
        columns = in_visit @ structure.fitted_columns.of_visit
        return _Place(0.0, 0 * in_subject, in_visit * visit.sd, columns)
    columns = in_subject @ structure.fitted_columns.of_subject
    center = in_subject @ np.append(own.center, visit.center)
    return _Place(center, in_subject * np.append(own.sd, visit.sd), in_visit * visit.sd, columns)


def _with_columns(seating: Seating, plain: Floats, of_subject: Floats, of_visit: Floats) -> Seating:
    return seating._replace(
        plain=plain,
        subject=seating.subject._replace(columns=of_subject),
        visit=seating.visit._replace(columns=of_visit),
    )


def _law(draws: OutcomeDraws, place: _Place, step: int) -> tuple[Floats, Floats]:
    fitted = draws.structure.fitted
    alone = _with_columns(fitted, *place.times(fitted, np.ones((len(place.columns), 1))))
    laws = [traits.predictor(np.ones((*traits.lead, 1))) for traits in draws.batches(alone, step)]
    means = by_record(fitted, np.concatenate([law.mean for law in laws]))
    sds = by_record(fitted, np.concatenate([law.own for law in laws]))
    return means.mean(0), np.sqrt(means.var(0) + np.mean(sds**2, axis=0))


def plotted_traits(structure: OutcomeStructure) -> list[str]:
    """Those of the formula that are one number."""
    return [name for name, trait in structure.formula.traits.items() if trait.kind != "curve"]


@serial_blas()
def relation(draws: OutcomeDraws, name: str, horizon: float | None) -> Relation:
    """The trait moves in every term that holds it. Other traits, and intercepts, are averaged over."""
    structure, step = draws.structure, max(len(draws) // _DRAWS, 1)
    family, fitted, place = structure.family, structure.fitted, _place(structure, name)
    mean, sd = _law(draws, place, step)
    grid = np.linspace(np.min(mean - sd), np.max(mean + sd), _POINTS)

    plain, of_subject, of_visit = place.times(fitted, place.columns)
    at_zero = _with_columns(
        fitted, fitted.plain - plain, fitted.subject.columns - of_subject, fitted.visit.columns - of_visit
    )
    chosen = np.random.default_rng(0).permutation(len(mean))[:_MOST_RECORDS]
    parts = []
    for traits in draws.batches(at_zero, step):
        effects = coefficients(structure, traits.values, np)
        rest, spread = with_intercepts(traits, traits.predictor(effects), family.unit)
        etas = rest[:, chosen] + spread[:, chosen] * _NODES[:, None, None]
        slopes = effects @ place.columns[chosen].T
        at_nodes = [
            [family.expected(traits.values, eta + slopes * value, horizon).mean(1) for eta in etas]
            for value in grid
        ]
        parts.append(np.average(at_nodes, axis=1, weights=_WEIGHTS).T)
    return Relation(mean, sd, grid, np.concatenate(parts))
