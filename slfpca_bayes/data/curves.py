"""The fitted subjects and visits, in their one fixed order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.labels import as_array, label_key
from slfpca_bayes.data.schema import Schema


@dataclass(frozen=True)
class Curves:
    """Curves are ordered by subject, then time, then visit label."""

    subjects: pd.Index  # (I,)
    subject: Ints  # (J,): an index into `subjects`
    visit: pd.Index  # (J,): labels; all 0 in the single-level model
    time: Floats  # (J,): numeric, in the user's unit; all 0 where the model has no time

    def __len__(self) -> int:
        return len(self.subject)

    @cached_property
    def starts(self) -> Ints:
        return np.searchsorted(self.subject, np.arange(len(self.subjects) + 1))

    @cached_property
    def subject_keys(self) -> list[str]:
        return [label_key(label) for label in self.subjects]

    @cached_property
    def subject_of(self) -> dict[str, int]:
        return {key: index for index, key in enumerate(self.subject_keys)}

    @cached_property
    def visit_keys(self) -> list[str]:
        codes, distinct = pd.factorize(self.visit)
        keys = [label_key(label) for label in distinct]
        return [keys[code] for code in codes]

    def visits_of(self, subject: int) -> dict[str, int]:
        """One subject's curves by the key of their visit."""
        return {self.visit_keys[j]: j for j in range(self.starts[subject], self.starts[subject + 1])}

    def coords(self, schema: Schema) -> dict[str, Any]:
        """The xarray coordinates of the dimension `curve`."""
        coords = {
            "curve": np.arange(len(self)),
            "curve_subject": ("curve", as_array(self.subjects)[self.subject]),
        }
        if schema.columns.visit_key:
            coords["curve_visit"] = ("curve", as_array(self.visit))
        if schema.columns.time:
            coords["curve_time"] = ("curve", schema.user_times(self.time))
        return coords

    def table(self, schema: Schema) -> pd.DataFrame:
        """One row a curve, under the user's column names."""
        columns = schema.columns
        table = pd.DataFrame({columns.subject: self.subjects[self.subject]})
        if columns.time:
            table[columns.time] = schema.user_times(self.time)
        if columns.visit_key:
            table.insert(1, "", self.visit)
            table = table.drop(columns=columns.visit_key, errors="ignore").rename(
                columns={"": columns.visit_key}
            )
        return table
