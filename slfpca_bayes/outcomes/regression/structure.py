"""Everything that defines an outcome's model, apart from PyMC and the draws."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.values import describe
from slfpca_bayes.formulas.language.coding import Coding, Recipe, evaluate
from slfpca_bayes.formulas.language.expressions import Cases, Evaluator
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.outcomes.regression.families import FAMILIES, OutcomeFamily
from slfpca_bayes.outcomes.regression.formula import OutcomeFormula
from slfpca_bayes.outcomes.regression.groups import Grouping, groupings_of, members
from slfpca_bayes.outcomes.regression.predictor import Layer, Seating
from slfpca_bayes.outcomes.regression.standard import (
    Orthonormal,
    Standard,
    factors,
    refuse_dependent,
    standard_of,
)
from slfpca_bayes.outcomes.regression.table import Records
from slfpca_bayes.outcomes.traits.evidence import Evidence, entries
from slfpca_bayes.outcomes.traits.laws import Laws
from slfpca_bayes.posterior.draws import Draws

_HALF = np.sqrt(0.5)  # a priori, half of the variance of a visit's trait lies between subjects


class Columns(NamedTuple):
    """The outcome's columns, then those of the curve's scores. They are linear in the traits."""

    plain: Floats  # (n, C), with every trait at zero
    of_subject: Floats  # (n, K, C): for a unit of each of the subject's traits
    of_visit: Floats  # (n, K, C): for a unit of a visit's deviation


def subjects_of(records: Records) -> Ints:
    """Each record's subject, numbered as met. A subject who is asked for twice counts as two."""
    if records.level == "subject":
        return np.arange(len(records))
    return pd.factorize(pd.Series([subject for subject, _ in records.keys]))[0]


def _subject_means(values: Floats, subject: Ints) -> Floats:
    return pd.DataFrame(values).groupby(subject).mean().to_numpy(float)


def _places(keys: Sequence, known: Sequence) -> Ints:
    """−1 for a key that has no diary."""
    place = {key: k for k, key in enumerate(known)}
    return np.array([place.get(key, -1) for key in keys], dtype=np.int64)


@dataclass(frozen=True, eq=False)
class OutcomeStructure:
    diary: Draws
    formula: OutcomeFormula
    family_name: str
    records: Records
    shapes: Floats  # (K, s), of `curve_shapes`; none without curve()
    evidence: Evidence  # of all the fitted subjects
    own_priors: dict[str, Prior] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)  # by what they have
    notes: tuple[str, ...] = ()

    @property
    def level(self) -> str:
        return self.records.level

    @cached_property
    def family(self) -> OutcomeFamily:
        return FAMILIES[self.family_name](self.records, self.formula.outcome)

    @cached_property
    def entries(self) -> dict[str, list[str]]:
        """The names of the traits in each `Layer`."""
        own, of_visits = entries(self.formula.distinct_traits, self.level, len(self.shapes))
        return {"subject": own + of_visits, "visit": of_visits}

    @cached_property
    def groupings(self) -> list[Grouping]:
        return groupings_of(self.records, list(self.formula.groupings), subjects_of(self.records))

    def _cases(self, records: Records, traits: dict[str, float]) -> Cases:
        def fetch(name: str) -> Floats:
            is_trait = name in self.formula.traits
            return np.full(len(records), traits.get(name, 0.0)) if is_trait else records.values[name]

        every = np.arange(len(records))
        return Cases(
            fetch, subjects_of(records), every, lambda k: describe(records.keys[k]), np.ones(len(every))
        )

    @cached_property
    def coding(self) -> Coding:
        right = self.formula.right
        evaluator = Evaluator("formula", None, self.records.categories, frozenset())
        blocks = {
            name: evaluator.block(own, self._cases(self.records, {})) for name, own in right.factors.items()
        }
        return Coding(right, evaluator, {name: (own.kind, own.fields) for name, own in blocks.items()}, [])

    @cached_property
    def recipes(self) -> list[Recipe]:
        """Beside `terms`."""
        return [recipe for recipe in self.coding.recipes() if recipe.term != ("curve()",)]

    @property
    def terms(self) -> list[str]:
        """The names of the columns, without those of curve()."""
        return [recipe.name.replace("`", "") for recipe in self.recipes]

    def columns(self, records: Records) -> Columns:
        """The means of `within` are those of these ``records``."""
        coding = replace(self.coding, evaluator=replace(self.coding.evaluator, means={}))
        count, n_shapes = len(self.recipes), len(self.shapes)

        def at(traits: dict[str, float]) -> Floats:
            found = evaluate({"formula": coding}, self.recipes, self._cases(records, traits))
            return np.pad(found, ((0, 0), (0, n_shapes)))

        def for_units(names: list[str], patterns: tuple[str, ...]) -> Floats:
            found = np.zeros((len(records), len(names), count + n_shapes))
            for k, name in enumerate(names):
                found[:, k] = at({pattern.format(name): 1.0 for pattern in patterns}) - plain
            scores = [k for k, name in enumerate(names) if name.startswith("curve()[")]
            found[:, scores, count + np.arange(len(scores))] = 1.0
            return found

        plain = at({})
        of_visit = for_units(self.entries["visit"], ("{}", "within({})"))
        return Columns(plain, for_units(self.entries["subject"], ("{}",)), of_visit)

    @cached_property
    def fitted_columns(self) -> Columns:
        return self.columns(self.records)

    def _fitted_laws(self, level: str) -> Laws:
        if level == "visit":
            places = _places(self.records.keys, self.evidence.visit_keys)
            return Laws(*(own[places] for own in self.evidence.visits))
        subjects = list(dict.fromkeys(subject for subject, _ in self.records.keys))
        places = _places(subjects, self.evidence.subject_keys)
        return Laws(*(own[places] for own in self.evidence.subjects))

    @cached_property
    def standards(self) -> dict[str, Standard]:
        """Of the subjects' own traits, and of the visits'."""
        names = self.entries["subject"][: self.evidence.error.size]
        found = {"subject": standard_of(self._fitted_laws("subject"), names)}
        laws = self._fitted_laws("visit") if self.entries["visit"] else self.evidence.visits
        refuse_dependent(self._fitted_laws("subject"), found["subject"], names)
        return found | {"visit": standard_of(laws, self.entries["visit"])}

    def _candidates(self, columns: Columns) -> Floats:
        """What the traits may go with: the covariates' columns, and whatever multiplies a trait."""
        return np.hstack([part.reshape(len(part), -1) for part in columns])

    @cached_property
    def _covariates(self) -> dict[str, Orthonormal]:
        candidates, subject = self._candidates(self.fitted_columns), subjects_of(self.records)
        means = _subject_means(candidates, subject)
        within = candidates - means[subject]
        # Rounding is all that is left of within(x) between subjects, or of a subject's covariate within them.
        rounding = 1e-9 * np.abs(candidates).max(0, initial=0)
        means, within = (part * (np.abs(part) > rounding).any(0) for part in (means, within))
        return {"subject": Orthonormal.of(means), "visit": Orthonormal.of(within)}

    def _standardised(self, columns: Columns) -> Columns:
        own, visit = self.standards["subject"], self.standards["visit"]
        center, sd = np.append(own.center, visit.center), np.append(own.sd, visit.sd)
        plain = columns.plain + center @ columns.of_subject
        return Columns(plain, columns.of_subject * sd[:, None], columns.of_visit * visit.sd[:, None])

    @cached_property
    def centers(self) -> Floats:
        """Of the columns. The intercept is there."""
        return self._standardised(self.fitted_columns).plain.mean(0)

    def seating(self, records: Records, evidence: Evidence) -> Seating:
        """A record that has no diary in ``evidence`` gets a flat factor."""
        subject, written = subjects_of(records), self.columns(records)
        turn = pd.Series(subject).groupby(subject).cumcount().to_numpy()
        first = np.unique(subject, return_index=True)[1]
        record = np.repeat(first[:, None], turn.max() + 1, axis=1)
        is_taken = np.zeros(record.shape)
        record[subject, turn] = np.arange(len(records))
        is_taken[subject, turn] = 1.0

        columns, candidates = self._standardised(written), self._candidates(written)
        means = _subject_means(candidates, subject)
        places = _places([records.keys[k][0] for k in first], evidence.subject_keys)[:, None]
        of_subjects = self._subject_layer(evidence.subjects, places, means, columns.of_subject[record])
        places = np.where(is_taken, _places(records.keys, evidence.visit_keys)[record], -1)
        of_visits = self._visit_layer(
            evidence.visits, places, (candidates - means[subject])[record], columns.of_visit[record]
        )
        nesting = [own for own in self.groupings if own.is_nesting]
        crossed = [own for own in self.groupings if not own.is_nesting]
        groups = {
            "group": members(self.groupings, records, record),
            "trait_group": members(nesting, records, record[:, :1]),
            "visit_trait_group": members(crossed, records, record),
        }
        groups = {name: own for name, own in groups.items() if own.groupings}
        error = np.pad(self.evidence.error, (0, len(self.entries["visit"])))
        return Seating(
            record, is_taken, (columns.plain - self.centers)[record], of_subjects, of_visits, error, groups
        )

    def _subject_layer(self, laws: Laws, places: Ints, covariates: Floats, columns: Floats) -> Layer:
        """A short span leaves a trend or a level more open, by as much as the diary's model says."""
        own, visit = self.standards["subject"], self.standards["visit"]
        precision, shift = (_with_blank(part)[places] for part in factors(laws, own))
        variances = np.einsum("nkk->nk", laws.prior_covariance)
        widths = np.sqrt(np.vstack([variances / own.typical, np.ones(len(own.sd))]))[places]
        more = (0, len(visit.sd))
        widths = np.pad(widths, ((0, 0), (0, 0), more), constant_values=1.0)
        root = widths[..., None] * linalg.block_diag(own.root, _HALF * visit.root)
        regressors = np.pad(self._covariates["subject"](covariates), ((0, 0), (1, 0)), constant_values=1.0)
        precision = np.pad(precision, ((0, 0), (0, 0), more, more))
        shift = np.pad(shift, ((0, 0), (0, 0), more))
        return Layer(regressors[:, None], root, precision, shift, columns)

    def _visit_layer(self, laws: Laws, places: Ints, covariates: Floats, columns: Floats) -> Layer:
        standard = self.standards["visit"]
        precision, shift = (_with_blank(part)[places] for part in factors(laws, standard))
        return Layer(self._covariates["visit"](covariates), _HALF * standard.root, precision, shift, columns)

    @cached_property
    def fitted(self) -> Seating:
        return self.seating(self.records, self.evidence)

    @cached_property
    def mixing(self) -> Floats:
        """Takes the effects of columns made orthonormal in the formula's order to the written effects."""
        seating, count = self.fitted, len(self.terms)
        taken = seating.is_taken > 0
        columns = seating.plain[taken]
        gram = columns.T @ columns
        for layer in (seating.subject, seating.visit):
            loadings = (layer.root.mT @ layer.columns)[taken].reshape(-1, columns.shape[1])
            gram += loadings.T @ loadings
        gram = gram[:count, :count] / len(columns)
        for k, name in enumerate(self.terms):
            own = gram[k, k] - gram[k, :k] @ np.linalg.solve(gram[:k, :k], gram[:k, k])
            if not own > 1e-10 * gram[k, k] + (1e-12 * self.centers[k]) ** 2:
                raise DataError(
                    f"term {name!r} is constant, or follows from the terms before it; leave it out"
                )
        return linalg.inv(np.linalg.cholesky(gram)).T if count else gram


def _with_blank(by_unit: Floats) -> Floats:
    """With zeros at the end, where a place of −1 finds them."""
    return np.concatenate([by_unit, np.zeros((1, *by_unit.shape[1:]))])
