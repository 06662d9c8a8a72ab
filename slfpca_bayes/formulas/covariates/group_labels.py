"""The columns after a bar: each subject's or visit's label, in the fit and in later tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Ints
from slfpca_bayes.data.labels import label_key
from slfpca_bayes.data.request import Request
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas.covariates.values import Covariates, Key, describe, fitted_keys
from slfpca_bayes.formulas.records import Grouping
from slfpca_bayes.tables.spelling import loose_spelling


@dataclass(frozen=True)
class GroupLabels(Covariates):
    """Every column holds categories, whatever its type."""

    def _conflict(self, name: str, key: Key, before: float | str, value: float | str) -> DataError:
        remedy = (
            "subjects nest in these groups, so correct the label; or, if these are two people with one "
            f"{self.matcher.schema.columns.subject!r}, give each a label of their own"
        )
        if key[1] is not None:
            remedy = f"a group holds whole visits, so correct the label, or make C({name}) a fixed term"
        return DataError(f"{describe(key)} is in two groups of {name!r} ({before!r} and {value!r}); {remedy}")

    def groups(self, columns: Sequence[str], keys: Sequence[Key]) -> list[str | None]:
        """The key of each unit's group; None where it lacks a label."""
        found = ([self.lookup(name, key) for name in columns] for key in keys)
        return [None if None in labels else ":".join(map(str, labels)) for labels in found]

    def of_visits(self, columns: Sequence[str]) -> list[str | None]:
        return self.groups(columns, fitted_keys(self.matcher.curves, "visit"))


def _warn_of_lookalikes(grouping: Grouping, unseen: Sequence[object]) -> None:
    known = {loose_spelling(label_key(label)): label_key(label) for label in grouping.labels}
    for key in unseen:
        if isinstance(key, str) and (fitted := known.get(loose_spelling(key))):
            warn(
                f"{key!r} is taken as a new group of {grouping.name!r}, though it resembles {fitted!r}; if "
                "they are one group, write it as in the fit"
            )
            return


def request_codes(grouping: Grouping, labels: GroupLabels, request: Request) -> Ints:
    """Each visit's group. ``labels`` has those of the request's tables too."""
    subject = request.subject
    # The fitted visit, if any, whose group each visit keeps.
    kept = request.fitted_curve
    if grouping.is_nesting:
        starts = np.append(labels.matcher.curves.starts[:-1], -1)
        kept = starts[request.fitted_subject[subject]]
    new = np.flatnonzero(kept < 0)
    keys = [(request.subject_keys[subject[j]], request.visit_keys[j]) for j in new]
    found = pd.Series(labels.groups(grouping.columns, keys), dtype=object)
    owner = subject[new] if grouping.is_nesting else new
    if grouping.is_nesting:
        found = found.groupby(owner).transform("first")
    # One that has no label stands alone, under a number that no label can equal.
    groups = [key if isinstance(key, str) else alone for key, alone in zip(found, owner, strict=True)]
    places: dict[object, int] = {label_key(label): k for k, label in enumerate(grouping.labels)}
    codes = grouping.of_visits[kept]
    codes[new] = [places.setdefault(group, len(places)) for group in groups]
    _warn_of_lookalikes(grouping, list(places)[len(grouping.labels) :])
    return codes
