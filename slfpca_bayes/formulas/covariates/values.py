"""Covariates' values by subject or by visit, gathered from any of the user's tables."""

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import encode, encode_spellings, label_key
from slfpca_bayes.data.matching import Matcher, row_keys
from slfpca_bayes.data.partitioned import distinct_rows
from slfpca_bayes.data.schema import Schema, finite_numbers
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.frames import Table, column, is_dask
from slfpca_bayes.tables.parsing import is_mostly_numbers, parse_column, parse_numbers

type Key = tuple[str, str | None]  # a subject's key, and a visit's or None
type Values = dict[Key, float | str]


def fitted_keys(curves: Curves, level: str) -> list[Key]:
    if level == "subject":
        return [(key, None) for key in curves.subject_keys]
    return [(curves.subject_keys[i], key) for i, key in zip(curves.subject, curves.visit_keys, strict=True)]


def describe(key: Key) -> str:
    return ("" if key[1] is None else f"visit {key[1]!r} of ") + f"subject {key[0]!r}"


def is_categorical(series: pd.Series, explicit: bool) -> bool:
    """Whether a covariate holds categories. Numbers with a stray word among them are refused."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    if series.dtype.kind == "M":
        if not explicit:
            raise DataError(f"covariate {series.name!r} holds dates; derive a number or a category from them")
        return True
    if series.dtype.kind in "biufm" or pd.api.types.infer_dtype(series) == "boolean":
        return False
    if explicit:
        return True
    if parse_column(series).dtype.kind in "biuf":
        return False
    if not is_mostly_numbers(series):
        return True
    try:
        parse_numbers(series)
    except DataError as error:
        raise DataError(
            f"covariate {series.name!r} is mostly numbers, but {error}. To mean categories, write "
            f"C({series.name})"
        ) from None
    return False


def categories_of(name: str, frames: Sequence[pd.DataFrame], explicit: bool) -> list[str] | None:
    """A covariate's categories: the declared ones, then the rest in sorted order. None if it holds numbers.

    A category that comes in several spellings takes its plain one.
    """
    found = [column(frame, name, "covariate") for frame in frames if name in frame]
    if not is_categorical(found[0], explicit):
        return None
    declared = found[0].cat.categories if isinstance(found[0].dtype, pd.CategoricalDtype) else []
    first = [label_key(label) for label in declared]
    labels = [*first, *(label_key(label) for series in found for label in encode(series)[1])]
    codes, distinct = encode_spellings(pd.Series(labels, dtype="str"))
    first = [distinct[code] for code in codes[: len(first)] if code >= 0]
    return list(dict.fromkeys([*first, *sorted(distinct)]))


def values_in(series: pd.Series, labels: Sequence[str] | None) -> Floats:
    """Numbers, or else each row's place among ``labels``, with −1 for none of them. NaN is missing."""
    if labels is None:
        return numbers(series)
    keys = np.array(row_keys(series, labels), dtype=object)
    return np.where(pd.isna(keys), np.nan, pd.Index(labels, dtype=object).get_indexer(keys))


def keys_of_rows(matcher: Matcher, frame: pd.DataFrame) -> tuple[list[str | None], list[str | None] | None]:
    """Each row's subject key, and its visit key if the frame tells visits apart."""
    columns = matcher.schema.columns
    subjects = matcher.subject_keys(frame[columns.subject])
    if columns.visit_key not in frame:
        return subjects, None
    return subjects, matcher.visit_keys(subjects, matcher.visit_labels(frame))


@dataclass(frozen=True)
class Covariates:
    """Numbers are floats. A categorical covariate has text values and an entry in ``categories``."""

    matcher: Matcher
    values: dict[str, Values]
    categories: dict[str, list[str]]
    of_subject: frozenset[str]  # those that may not change within a subject
    earlier: Self | None = None  # consulted for what `values` lacks

    @cached_property
    def _of_visit(self) -> set[str]:
        """Those that some table gives by visit. A subject's value never fills a gap in them."""
        if self.earlier:
            return self.earlier._of_visit
        return {name for name, values in self.values.items() if any(visit for _, visit in values)}

    def add(self, frame: pd.DataFrame) -> None:
        """Take in whichever covariates ``frame`` has. A value that contradicts a known one is refused."""
        columns = self.matcher.schema.columns
        frame = self.matcher.schema.frame_of(frame, list(self.values))
        names = [name for name in self.values if name in frame]
        if not names or columns.subject not in frame:
            return
        subjects, visits = keys_of_rows(self.matcher, frame)
        for name in names:
            by_subject = visits is None or name in self.of_subject
            if by_subject and self.earlier and name in self._of_visit:
                continue  # a request above the visit level, where it plays no part
            series = column(frame, name, "covariate")
            labels = self.categories.get(name)
            found: list[Any] = _numbers(series) if labels is None else row_keys(series, labels)
            known = self.earlier.values[name] if self.earlier else {}
            for row, (subject, value) in enumerate(zip(subjects, found, strict=True)):
                visit = None if visits is None or by_subject else visits[row]
                if subject is not None and value is not None and (by_subject or visit is not None):
                    before = self.values[name].setdefault(
                        (subject, visit), known.get((subject, visit), value)
                    )
                    if before != value and (
                        isinstance(value, str) or not math.isclose(float(before), value, rel_tol=1e-7)
                    ):
                        raise self._conflict(name, (subject, visit), before, value)

    def _conflict(self, name: str, key: Key, before: float | str, value: float | str) -> DataError:
        remedy = "a visit covariate has one value a visit, the same in every table"
        if name in self.of_subject:
            remedy = (
                "a subject covariate has one value a subject, the same in every table, so keep one answer "
                "of a form that was answered twice, and give people who share a label each their own; or "
                "use it at the visit level"
            )
        elif key[1] is None:
            remedy = (
                f"its table needs the column {self.matcher.schema.columns.visit_key!r} to tell the visits "
                "apart; or if a form was answered twice, keep one answer"
            )
        return DataError(
            f"covariate {name!r} changes within {describe(key)} ({before!r} and {value!r}); {remedy}"
        )

    def fitted_to(self, matcher: Matcher) -> Self:
        """These covariates, with only the categories that the units of ``matcher`` have."""
        categories = {}
        for name, labels in self.categories.items():
            keys = fitted_keys(matcher.curves, "subject" if name in self.of_subject else "visit")
            used = {str(value) for key in keys if (value := self.lookup(name, key)) is not None}
            categories[name] = [label for label in labels if label in used]
        return replace(self, matcher=matcher, categories=categories)

    def extended(self, frames: Iterable[pd.DataFrame]) -> Self:
        """These covariates and those in ``frames``, leaving this object as it is."""
        more = replace(self, values={name: {} for name in self.values}, earlier=self)
        for frame in frames:
            more.add(frame)
        return more

    def lookup(self, name: str, key: Key) -> float | str | None:
        values = self.values[name]
        found = values.get(key, None if name in self._of_visit else values.get((key[0], None)))
        return self.earlier.lookup(name, key) if found is None and self.earlier else found

    def refuse_gaps(self, name: str, keys: Sequence[Key]) -> None:
        """Refuse a missing value, or a category that the fit has not seen."""
        found = [self.lookup(name, key) for key in keys]
        labels = self.categories.get(name)
        if None in found:
            unit = "subject" if keys[0][1] is None else "visit"
            raise DataError(
                f"covariate {name!r} is missing for {found.count(None):,} {unit}(s), such as "
                f"{describe(keys[found.index(None)])}; supply or impute it, or leave out the term or "
                f"those {unit}s yourself, since nobody is dropped silently"
            )
        if labels is not None and (unseen := [k for k, value in enumerate(found) if value not in labels]):
            raise DataError(
                f"covariate {name!r} is {found[unseen[0]]!r} for {describe(keys[unseen[0]])}, a category "
                f"that the fit has not seen; {nearest_hint(found[unseen[0]], labels)}"
            )


def numbers(series: pd.Series) -> Floats:
    if series.dtype == object and pd.api.types.infer_dtype(series) == "boolean":
        series = series.astype("boolean")
    return finite_numbers(series)


def _numbers(series: pd.Series) -> list[float | None]:
    return [None if math.isnan(number) else number for number in numbers(series).tolist()]


def _distinct(schema: Schema, table: Table, names: list[str]) -> pd.DataFrame:
    if is_dask(table):
        return schema.frame_of(distinct_rows(table, names))
    try:
        return table[names].drop_duplicates()
    except TypeError:
        for name in names:
            encode(table[name])  # refuses a column of lists by its name
        raise


def sources(schema: Schema, fitted: Table | None, tables: Any, names: Sequence[str]) -> list[pd.DataFrame]:
    """Each table's distinct rows of keys and wanted covariates."""
    columns = schema.columns
    frames = []
    seen = []
    extra = [] if tables is None else list(tables) if isinstance(tables, list | tuple) else [tables]
    for table in ([] if fitted is None else [fitted]) + extra:
        frame = schema.frame_of(table._meta if is_dask(table) else table, names)
        seen.extend(frame.columns)
        column(frame, columns.subject, "the key of a covariate table")
        wanted = dict.fromkeys(filter(None, (columns.subject, columns.visit_key, *names)))
        found = [name for name in wanted if name in frame]
        frames.append(_distinct(schema, table if is_dask(table) else frame, found))
    for name in names:
        if not any(name in frame for frame in frames):
            hint = (
                nearest_hint(name, seen)
                if seen
                else "a saved fit keeps none, so pass a table as `covariates`"
            )
            raise DataError(f"no table has the covariate {name!r}; {hint}")
    return frames


def gather(
    matcher: Matcher,
    frames: Sequence[pd.DataFrame],
    names: Mapping[str, Sequence[str]],
    categorical: Set[str],
) -> Covariates:
    """The covariates ``names`` (by level), from the ``frames`` that `sources` gives."""
    if names["visit"] and not matcher.schema.columns.visit_key:
        raise DataError("the single-level model has no visits, so its covariates are all subject covariates")
    every = list(dict.fromkeys([*names["subject"], *names["visit"]]))
    covariates = Covariates(matcher, {name: {} for name in every}, {}, frozenset(names["subject"]))
    for name in every:
        if (labels := categories_of(name, frames, name in categorical)) is not None:
            covariates.categories[name] = labels
    for frame in frames:
        covariates.add(frame)
    return covariates.fitted_to(matcher)
