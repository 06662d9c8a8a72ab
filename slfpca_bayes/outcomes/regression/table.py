"""A table of outcomes and covariates, as one record for each subject or each visit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.labels import label_key
from slfpca_bayes.data.matching import row_keys
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.values import (
    Key,
    categories_of,
    describe,
    fitted_keys,
    keys_of_rows,
    sources,
    values_in,
)
from slfpca_bayes.formulas.covariates.variables import without_unused
from slfpca_bayes.formulas.groups.reading import written_labels
from slfpca_bayes.formulas.reading import is_boolean
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.outcomes.regression.formula import OutcomeFormula
from slfpca_bayes.tables.frames import Table, column


@dataclass(frozen=True)
class Records:
    level: str  # "subject" or "visit"
    keys: list[Key]
    values: dict[str, Floats]  # numbers, or the codes of categories; NaN where missing
    categories: dict[str, list[str]]

    def __len__(self) -> int:
        return len(self.keys)

    def where(self, kept: np.ndarray) -> Self:
        keys = [key for key, is_kept in zip(self.keys, kept, strict=True) if is_kept]
        return replace(self, keys=keys, values={name: own[kept] for name, own in self.values.items()})

    def lacking(self, names: Sequence[str]) -> np.ndarray:
        return np.isnan([np.zeros(len(self)), *(self.values[name] for name in names)]).any(0)

    def count(self, chosen: np.ndarray) -> str:
        return f"{chosen.sum():,} {self.level}(s), such as {describe(self.keys[int(chosen.argmax())])}"


def group_key(name: str) -> str:
    """Under which `Records` keep a grouping's labels, apart from any covariate of the same column."""
    return f"(1 | {name})"


def _group_labels(frame: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """Each row's; missing where a column is."""
    parts = [
        pd.Series(row_keys(frame[name], map(label_key, written_labels(name, [frame]))), dtype="str")
        if name in frame
        else pd.Series([None] * len(frame), dtype="str")
        for name in columns
    ]
    return parts[0].str.cat(parts[1:], sep=":") if len(parts) > 1 else parts[0]


def _keys(fit: Fitted, frame: pd.DataFrame, level: str) -> list[Key]:
    subjects, visits = keys_of_rows(fit.matcher, frame)
    if level == "visit" and visits is None:
        raise DataError(
            f"the outcome is a visit's, so the table needs the column {fit.schema.columns.visit_key!r}"
        )
    found = list(zip(subjects, visits if level == "visit" and visits else [None] * len(frame), strict=True))
    for row, (subject, visit) in enumerate(found):
        if subject is None or (level == "visit" and visit is None):
            raise DataError(
                f"row {frame.index[row]} does not name its {level}; fill that in, or remove the row"
            )
    return [(str(subject), visit) for subject, visit in found]


def _collapsed(rows: Records, visit_column: str | None) -> Records:
    """One record for each key, whose rows must agree."""
    codes, keys = pd.factorize(pd.Series(rows.keys, dtype=object))
    groups = pd.DataFrame(rows.values, index=range(len(rows))).groupby(codes)
    for name, counts in groups.nunique().items():
        if (counts > 1).any():
            remedy = f"give one row a {rows.level}"
            if rows.level == "subject" and visit_column:
                remedy += f", or for an outcome of each visit add the column {visit_column!r}"
            raise DataError(f"column {name!r} changes within {describe(keys[counts.argmax()])}; {remedy}")
    return replace(
        rows, keys=list(keys), values={str(name): own.to_numpy() for name, own in groups.first().items()}
    )


def _without_unused(records: Records) -> Records:
    values, categories = dict(records.values), {}
    for name, labels in records.categories.items():
        values[name], categories[name] = without_unused(values[name], labels)
    return replace(records, values=values, categories=categories)


def _refuse_unordered(outcome: pd.Series, labels: list[str]) -> None:
    if not (isinstance(outcome.dtype, pd.CategoricalDtype) and outcome.dtype.ordered):
        raise DataError(
            f"family='ordinal' needs to know the order of the categories of {outcome.name!r}, such as "
            f"{labels[0]!r}; give numbers, or list the categories in order (in Python: pd.Categorical(..., "
            "categories=[lowest, ..., highest], ordered=True))"
        )


def _every_record(fit: Fitted, formula: OutcomeFormula, data: Table | None, needs_order: bool) -> Records:
    if data is None and fit.table is None:
        raise DataError("a saved or restricted fit keeps no table, so pass one with the outcome as `data`")
    names = [*formula.outcome, *formula.covariates]
    frame = sources(fit.schema, None, [fit.table if data is None else data], [*names, *formula.columns])[0]
    found = {name: categories_of(name, [frame], name in formula.right.categorical) for name in names}
    found |= {name: ["False", "True"] for name in formula.right.nesting if is_boolean(name, [frame])}
    categories = {name: labels for name, labels in found.items() if labels is not None}
    if needs_order and (labels := categories.get(formula.outcome[0])):
        _refuse_unordered(frame[formula.outcome[0]], labels)
    values = {name: values_in(column(frame, name, "in the formula"), categories.get(name)) for name in names}
    for name, columns in formula.groupings.items():
        groups = _group_labels(frame, columns).rename(name)
        categories[group_key(name)] = list(written_labels(name, [groups.to_frame()]))
        values[group_key(name)] = values_in(groups, categories[group_key(name)])

    keys, visit_column = _keys(fit, frame, "subject"), fit.schema.columns.visit_key
    by_subject = pd.DataFrame(values)[list(formula.outcome)].groupby([subject for subject, _ in keys])
    level = "visit" if visit_column in frame and (by_subject.nunique() > 1).any(axis=None) else "subject"
    return _collapsed(Records(level, _keys(fit, frame, level), values, categories), visit_column)


def outcome_records(
    fit: Fitted, formula: OutcomeFormula, data: Table | None, missing: str, needs_order: bool
) -> tuple[Records, dict[str, int], list[str]]:
    """Those that can be analysed, how many were left out for each reason, and the warnings that say so."""
    records = _every_record(fit, formula, data, needs_order)
    diaries = fitted_keys(fit.curves, records.level)
    known = set(diaries)
    has_diary = np.array([key in known for key in records.keys], dtype=bool)
    has_outcome = ~records.lacking(formula.outcome)
    answered = set(records.where(has_outcome).keys)
    everyone = Records(records.level, diaries, {}, {})
    kept = records.where(has_diary & has_outcome)
    needed = {name: f"covariate {name!r}" for name in formula.covariates}
    needed |= {group_key(name): f"the group's label {name!r}" for name in formula.groupings}
    is_incomplete = kept.lacking(list(needed))
    if is_incomplete.any() and missing != "drop":
        name = next(name for name in needed if kept.lacking([name]).any())
        raise DataError(
            f"{needed[name]} is missing for {kept.count(kept.lacking([name]))}; supply or impute it, or "
            "pass missing='drop'"
        )
    left_out, notes = {}, []
    for reason, whose, chosen in (
        ("an outcome and no diary", records, has_outcome & ~has_diary),
        ("a diary and no outcome", everyone, np.array([key not in answered for key in diaries])),
        ("a missing covariate", kept, is_incomplete),
    ):
        if chosen.any():
            left_out[reason] = int(chosen.sum())
            notes.append(f"left out, for having {reason}: {whose.count(chosen)}")
    kept = kept.where(~is_incomplete)
    if len({subject for subject, _ in kept.keys}) < 5:
        raise DataError(
            "fewer than 5 subjects have a diary, an outcome and their covariates; see that "
            f"{fit.schema.columns.subject!r} is written as in the fit"
            + "".join(f"; {note}" for note in notes)
        )
    return _without_unused(kept), left_out, notes


def asked_records(
    fit: Fitted, data: Table, level: str, covariates: Sequence[str], categories: Mapping[str, list[str]]
) -> Records:
    """One record for each row of ``data``, in its order."""
    frame = fit.schema.frame_of(data, covariates)
    if not len(frame):
        raise DataError("the table of whom to predict has no rows")
    column(frame, fit.schema.columns.subject, "subject")
    values = {name: values_in(column(frame, name, "covariate"), categories.get(name)) for name in covariates}
    records = Records(level, _keys(fit, frame, level), values, dict(categories))
    for name, own in values.items():
        if np.isnan(own).any():
            raise DataError(f"covariate {name!r} is missing for {records.count(np.isnan(own))}; supply it")
        if name in categories and (own < 0).any():
            label = str(frame[name].iloc[int(np.argmax(own < 0))])
            raise DataError(
                f"covariate {name!r} is {label!r} for {records.count(own < 0)}, a category that the model "
                f"has not seen; {nearest_hint(label, categories[name])}"
            )
    return records


def with_group_labels(fit: Fitted, asked: Records, data: Table, formula: OutcomeFormula) -> Records:
    """A label that was not fitted has the code −1."""
    frame = fit.schema.frame_of(data, formula.right.group_columns)
    values = {
        group_key(name): values_in(_group_labels(frame, columns), asked.categories[group_key(name)])
        for name, columns in formula.groupings.items()
    }
    return replace(asked, values=asked.values | values)


def with_other_visits(asked: Records, fitted: Records) -> tuple[Records, Ints]:
    """Each asked visit once, then its subject's other fitted ones; and the place there of each asked row.

    A subject's visits inform each other, so a prediction would otherwise depend on what else was asked.
    """
    if asked.level == "subject":
        return asked, np.arange(len(asked))
    distinct = _collapsed(asked, None)
    place = {key: k for k, key in enumerate(distinct.keys)}
    subjects = {subject for subject, _ in place}
    others = fitted.where(np.array([key[0] in subjects and key not in place for key in fitted.keys]))
    values = {name: np.append(own, others.values[name]) for name, own in distinct.values.items()}
    together = replace(distinct, keys=distinct.keys + others.keys, values=values)
    return together, np.array([place[key] for key in asked.keys])
