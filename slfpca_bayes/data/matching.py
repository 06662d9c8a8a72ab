"""Which fitted subject and visit a row of another table means."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import encode, label_key
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.tables.frames import column

_DIGITS = 1e-12  # a spreadsheet keeps 15 digits, and arithmetic may cost a few more


def row_keys(labels: pd.Series) -> list[str | None]:
    """Each row's `label_key`, or None where its label is missing."""
    codes, distinct = encode(labels)
    return np.array([*map(label_key, distinct), None], dtype=object)[codes].tolist()


def _loosely(key: str) -> str:
    return re.sub(r"(?<![0-9])0+(?=[0-9])", "", key.strip().casefold())


@dataclass(frozen=True)
class Matcher:
    schema: Schema
    curves: Curves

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
        (codes, distinct), fitted = encode(labels), self.curves.visit
        keys = [*map(label_key, distinct), None]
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

        known, asked, pairs = (
            fitted.to_numpy(),
            distinct.to_numpy(),
            list(zip(subjects, codes.tolist(), strict=True)),
        )
        found = {pair: nearest(*pair) for pair in set(pairs)}
        return [found[pair] for pair in pairs]

    @cached_property
    def _lookalikes(self) -> dict[str, str]:
        return {_loosely(key): key for key in self.curves.subject_keys}

    def warn_of_lookalikes(self, subjects: list[str]) -> None:
        """007 and 7 are two people; but if only one was fitted, a lost zero is the likelier cause."""
        new = [key for key in subjects if key not in self.curves.subject_of]
        if alike := [key for key in new if _loosely(key) in self._lookalikes]:
            warn(
                f"{len(alike):,} subject(s) are taken as new though they resemble fitted ones, such as "
                f"{alike[0]!r} and {self._lookalikes[_loosely(alike[0])]!r}; if they are the same people, "
                f"write {self.schema.columns.subject!r} as in the fit (sb.read_table keeps leading zeros)"
            )
