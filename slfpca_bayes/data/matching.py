"""Which fitted subject and visit a row of another table means."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import encode, label_key
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.tables.frames import column
from slfpca_bayes.tables.spelling import loose_spelling, plain_spelling

_DIGITS = 1e-12  # a spreadsheet keeps 15 digits, and arithmetic may cost a few more


def row_keys(labels: pd.Series, known: Iterable[str]) -> list[str | None]:
    """Each row's key, None where its label is missing. Another spelling of a ``known`` key gets that key."""
    codes, distinct = encode(labels)
    return np.array(_Spellings(known).keys(distinct), dtype=object)[codes].tolist()


class _Spellings:
    """Finds the fitted key that a later one spells. A saved fit may hold two spellings as two keys."""

    def __init__(self, fitted: Iterable[str]) -> None:
        self.fitted = dict.fromkeys(fitted)

    @cached_property
    def _by_plain(self) -> dict[str, str]:
        return {plain_spelling(key): key for key in self.fitted}

    def keys(self, labels: pd.Index) -> list[str | None]:
        """The key of each distinct label, and then None for the code −1."""
        return [*(self._key(label_key(label)) for label in labels), None]

    def _key(self, key: str) -> str:
        return key if key in self.fitted else self._by_plain.get(plain_spelling(key), plain_spelling(key))


def _resembling(new: Iterable[str], known: dict[str, str]) -> list[tuple[str, str]]:
    """The ``new`` keys that may spell a known one, each with that one. ``known`` is by loose spelling."""
    return [(key, known[loose]) for key in new if (loose := loose_spelling(key)) in known]


def _by_loose_spelling(keys: Iterable[str]) -> dict[str, str]:
    return {loose_spelling(key): key for key in keys}


@dataclass(frozen=True)
class Matcher:
    schema: Schema
    curves: Curves

    @cached_property
    def _subjects(self) -> _Spellings:
        return _Spellings(self.curves.subject_keys)

    @cached_property
    def _visits(self) -> _Spellings:
        return _Spellings(self.curves.visit_keys)

    def subject_keys(self, labels: pd.Series) -> list[str | None]:
        """Each row's subject key, None where it is missing. Another spelling of a fitted one gets its key."""
        codes, distinct = encode(labels)
        return np.array(self._subjects.keys(distinct), dtype=object)[codes].tolist()

    def visit_labels(self, frame: pd.DataFrame) -> pd.Series:
        """The column that tells visits apart; dates are put on the clock of the fitted ones."""
        columns = self.schema.columns
        labels = column(frame, columns.visit_key or "", "visit")
        if columns.visit_key == columns.time:
            return self.schema.align_times(labels)
        if self.curves.visit.dtype.kind != "M":
            return labels
        try:
            return self.schema.on_fitted_clock(labels)
        except DataError:  # a new visit may have any name
            return labels

    def visit_keys(self, subjects: list[str | None], labels: pd.Series) -> list[str | None]:
        """Each row's visit key. A number or date that is a fitted one up to rounding gets its key."""
        (codes, distinct) = encode(labels)
        fitted = self.curves.visit
        keys = self._visits.keys(distinct)
        if fitted.dtype.kind == "f" and distinct.dtype == "str":  # a file's labels are text, such as 0.50
            numbers = pd.to_numeric(distinct, errors="coerce")
            distinct = numbers if numbers.notna().all() else distinct
        dated = fitted.dtype.kind == distinct.dtype.kind == "M"
        if not dated and {fitted.dtype.kind, distinct.dtype.kind} not in ({"f"}, {"f", "i"}):
            return np.array(keys, dtype=object)[codes].tolist()

        def nearest(subject: str | None, code: int) -> str | None:
            if code < 0 or (i := self.curves.subject_of.get(subject or "")) is None:
                return keys[code]
            first, end = self.curves.starts[i : i + 2]
            gaps = np.abs(known[first:end] - asked[code])
            slack = np.timedelta64(1, "ms") if dated else _DIGITS * np.abs(known[first:end]).max()
            return self.curves.visit_keys[first + gaps.argmin()] if gaps.min() <= slack else keys[code]

        known = fitted.to_numpy()
        asked = distinct.to_numpy()
        pairs = list(zip(subjects, codes.tolist(), strict=True))
        found = {pair: nearest(*pair) for pair in set(pairs)}
        return [found[pair] for pair in pairs]

    @cached_property
    def _lookalikes(self) -> dict[str, str]:
        return _by_loose_spelling(self.curves.subject_keys)

    def warn_of_lookalikes(self, subjects: list[str]) -> None:
        """007 and 7 are two people; but if only one was fitted, a lost zero is the likelier cause."""
        new = [key for key in subjects if key not in self.curves.subject_of]
        if new and (alike := _resembling(new, self._lookalikes)):
            warn(
                f"{len(alike):,} subject(s) are taken as new though they resemble fitted ones, such as "
                f"{alike[0][0]!r} and {alike[0][1]!r}; if they are the same people, "
                f"write {self.schema.columns.subject!r} as in the fit (sb.read_table keeps leading zeros)"
            )

    def warn_of_lookalike_visits(self, new: Mapping[str, list[str]]) -> None:
        """``new`` has the keys of the visits that were not fitted, by subject."""
        alike = []
        for subject, visits in new.items():
            if (i := self.curves.subject_of.get(subject)) is not None:
                alike += _resembling(visits, _by_loose_spelling(self.curves.visits_of(i)))
        if alike:
            warn(
                f"{len(alike):,} visit(s) are taken as new though they resemble fitted ones of their "
                f"subject, such as {alike[0][0]!r} and {alike[0][1]!r}; if they are the same visits, write "
                f"{self.schema.columns.visit_key!r} as in the fit"
            )
