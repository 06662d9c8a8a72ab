"""What each random term asks for, and the labels of those that name groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.data.labels import encode, encode_spellings, label_key, ranks
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.group_labels import GroupLabels
from slfpca_bayes.formulas.covariates.values import describe, fitted_keys, sources
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.language.rules import CheckedFormula, RandomTerm
from slfpca_bayes.formulas.reading import keyed_frames, level_in, tables_of
from slfpca_bayes.formulas.records import FittedData
from slfpca_bayes.tables.frames import column


@dataclass(frozen=True)
class RandomPart:
    terms: list[RandomTerm]  # one for each set of groups, which may turn out to be the subjects or the visits
    labels: GroupLabels
    written: dict[str, pd.Index]  # each column's distinct labels, in order and in the type that they came in

    @property
    def unlabelled(self) -> dict[str, np.ndarray]:
        """For each column that has gaps, which fitted visits lack a label."""
        gaps = {name: pd.isna(np.array(self.labels.of_visits([name]), object)) for name in self.written}
        return {name: gap for name, gap in gaps.items() if gap.any()}

    def refuse_missing(self) -> None:
        curves = self.labels.matcher.curves
        for name, gap in self.unlabelled.items():
            level = "subject" if name in self.labels.of_subject else "visit"
            gap = gap[curves.starts[:-1]] if level == "subject" else gap
            raise DataError(
                f"the group's label {name!r} is missing for {gap.sum():,} {level}(s), such as "
                f"{describe(fitted_keys(curves, level)[int(gap.argmax())])}; fill it in, give each {level} "
                'that is in no group a label of its own, or pass missing="drop"'
            )


def _as_slope(variables: Variables, formula: CheckedFormula, term: RandomTerm) -> RandomTerm:
    """(1 | id:post) is the subject's own effect of `post`, where that is a fixed factor or has two values."""
    columns = variables.data.matcher.schema.columns
    others = [name for name in term.by if name != columns.subject]
    if term.terms or len(term.by) != 2 or len(others) != 1 or others[0] == columns.visit_key:
        return term
    (name,) = others
    if variables.levels.get(name, "subject") == "subject":
        return term
    is_factor = name in variables.categories or (
        pd.Series(variables.fitted(variables.levels[name])[name]).nunique() == 2
    )
    for factor in formula.factors.values():
        is_coded = is_factor or factor.name != name
        if factor.column == name and is_coded and (factor.name,) in formula.terms:
            return replace(term, by=(columns.subject,), terms=((factor.name,),), is_nested=False)
    return term


def _merged(terms: Sequence[RandomTerm]) -> list[RandomTerm]:
    """(1 | site) + (0 + post | site) is (1 + post | site)."""
    found: dict[frozenset[str], RandomTerm] = {}
    for term in terms:
        first = found.setdefault(frozenset(term.by), term)
        found[frozenset(term.by)] = replace(
            first,
            terms=tuple(dict.fromkeys(first.terms + term.terms)),
            has_intercept=first.has_intercept or term.has_intercept,
        )
    return list(found.values())


def written_labels(name: str, frames: Sequence[pd.DataFrame]) -> pd.Index:
    """A column's distinct labels, in order."""
    found = [encode(column(frame, name, "group"))[1] for frame in frames if name in frame]
    labels = pd.Series([label for own in found for label in own], dtype=object)
    distinct = encode_spellings(labels)[1]
    return distinct[np.argsort(ranks(distinct))]


def read_random(data: FittedData, formulas: Formulas, tables: Any, variables: Variables) -> RandomPart:
    matcher = data.matcher
    columns = matcher.schema.columns
    terms = _merged([_as_slope(variables, formulas.parsed["formula"], term) for term in formulas.random])
    names = list(dict.fromkeys(name for term in terms for name in term.by))
    frames = sources(matcher.schema, *tables_of(data, tables, names), names) if names else []
    written = {name: written_labels(name, frames) for name in names}
    categories = {name: [*map(label_key, own)] for name, own in written.items()}
    keyed = keyed_frames(matcher, frames)
    of_subject = {name for name in names if level_in(matcher, keyed, name, categories[name])[0] == "subject"}
    for term in terms:
        if not columns.visit_key or (term.is_nested and term.by[-1] == columns.subject):
            of_subject.update(term.by)
    labels = GroupLabels(matcher, {name: {} for name in names}, categories, frozenset(of_subject))
    for frame in frames:
        labels.add(frame)
    return RandomPart(terms, labels, written)
