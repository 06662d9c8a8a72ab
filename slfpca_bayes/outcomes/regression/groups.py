"""An outcome's (1 | site). Each group has an intercept, and its own mean of each trait.

Without the second, a trait's error would be judged against all of its variance, though only that within
groups shows its effect; the effect would then shrink.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.formulas.groups.groupings import are_alike, refuse_few
from slfpca_bayes.outcomes.regression.table import Records, group_key


class Grouping(NamedTuple):
    name: str
    labels: list[str]
    is_nesting: bool


class Members(NamedTuple):
    """The groups of each seat in Q ``groupings``, whose G groups are laid end to end."""

    groupings: list[Grouping]
    place: Ints  # (I, J, Q); any place for a group that was not fitted
    is_fitted: Floats  # (I, J, Q)

    @property
    def owner(self) -> Ints:
        """(G,): each group's grouping."""
        return np.repeat(np.arange(len(self.groupings)), [len(own.labels) for own in self.groupings])

    @property
    def labels(self) -> list[str]:
        return [f"{own.name}[{label}]" for own in self.groupings for label in own.labels]

    def total(self, effects: Any) -> Any:
        """(..., I, J, K): the sum of the fitted groups' ``effects`` (..., G, K)."""
        return (effects[..., self.place, :] * self.is_fitted[..., None]).sum(axis=-2)

    def unseen(self, sds: Floats) -> Floats:
        """(..., I, J, K): the variance that the other groups add, for ``sds`` (..., Q, K)."""
        return (1 - self.is_fitted) @ sds[..., None, :, :] ** 2

    def summed(self, weights: Floats) -> Floats:
        """(G, K): the sums over each group of the seats' ``weights`` (I, J, K)."""
        found = np.zeros((len(self.owner), weights.shape[-1]))
        np.add.at(found, self.place, weights[:, :, None])
        return found


def members(groupings: Sequence[Grouping], records: Records, record: Ints) -> Members:
    """For the seats ``record`` (I, J) of ``records``."""
    codes = np.array([records.values[group_key(own.name)] for own in groupings]).reshape(-1, len(records)).T
    first = np.cumsum([0, *(len(own.labels) for own in groupings)])[:-1]
    is_fitted = codes >= 0
    place = (first + np.where(is_fitted, codes, 0)).astype(np.int64)
    return Members(list(groupings), place[record], is_fitted[record].astype(float))


def groupings_of(records: Records, names: Sequence[str], subject: Ints) -> list[Grouping]:
    """Those that are neither the subjects nor the records, nor an earlier one under another name."""
    taken = [subject, np.arange(len(records))]
    found = []
    for name in names:
        codes = records.values[group_key(name)].astype(np.int64)
        if not any(are_alike(codes, own) for own in taken):
            labels = records.categories[group_key(name)]
            refuse_few(name, len(labels))
            found.append(Grouping(name, labels, bool(pd.Series(codes).groupby(subject).nunique().max() == 1)))
            taken.append(codes)
    return found


def with_fitted_groups(asked: Records, fitted: Records, groupings: Sequence[Grouping]) -> Records:
    """Where no label is given, a fitted subject keeps their nesting group, and a fitted visit any."""
    values = dict(asked.values)
    for grouping in groupings:
        key = group_key(grouping.name)
        width = 1 if grouping.is_nesting else 2
        known = {unit[:width]: code for unit, code in zip(fitted.keys, fitted.values[key], strict=True)}
        known |= {
            unit[:width]: code
            for unit, code in zip(asked.keys, values[key], strict=True)
            if not np.isnan(code)
        }
        found = np.array([known.get(unit[:width], -1.0) for unit in asked.keys])
        values[key] = np.where(np.isnan(values[key]), found, values[key])
    return Records(asked.level, asked.keys, values, asked.categories)
