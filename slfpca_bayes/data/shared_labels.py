"""Subject labels that start again in each arm or site, so that several people pass for one.

It takes two signs. The table must be laid out as if a column told people apart, and a subject's values
under one of its entries must say little of those under another. Replicates and crossovers lack the second.
"""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from slfpca_bayes.data.cleaning import Cleaned
from slfpca_bayes.data.labels import shown
from slfpca_bayes.data.schema import Columns

_GROUPING = re.compile(
    r"(?i)(?<![a-z])(arm|site|group|cohort|cent(er|re)|clinic|school|study|country)(?![a-z])"
)
_ROWS, _FEWEST_SUBJECTS = 20_000, 8  # whole subjects with about this many rows keep the check quick
_MOST_GROUPS = 60
_UNRELATED = 0.5  # the correlation of a subject's means; strangers have 0, and one person nearly 1
_APART = 3.0  # the F ratio of those means, which noise alone puts at 1


def _is_laid_out(rows: pd.DataFrame, name: Hashable) -> bool:
    """Whether the column is named as a grouping, tells tied rows apart, or marks tables that were stacked."""
    if _GROUPING.search(str(name)):
        return True
    tied = rows.duplicated(["curve", "position"]).mean()
    if tied > 0.2 and rows.duplicated(["curve", "position", "group"]).mean() < 0.1 * tied:
        return True
    is_stacked = np.count_nonzero(np.diff(rows["group"])) < rows["group"].nunique()
    return is_stacked and bool((rows.groupby("curve")["group"].nunique() > 1).mean() > 0.25)


def _are_strangers(rows: pd.DataFrame) -> bool:
    """Whether a subject's means under different groups differ beyond noise, and hardly correlate."""
    rows = rows.assign(value=rows["value"] - rows.groupby("group")["value"].transform("mean"))
    cells = rows.groupby(["subject", "group"])["value"]
    means = cells.mean()
    spread = means.groupby("subject").var().mean()
    noise = (cells.var() / cells.size()).mean()
    return bool(spread > _APART * noise and 1 - spread / means.var() < _UNRELATED)


def shared_labels(frame: pd.DataFrame, cleaned: Cleaned, columns: Columns) -> str | None:
    """The warning that another column of ``frame`` tells apart people with one label, if any does."""
    if not (others := [k for k, name in enumerate(frame.columns) if name not in columns.names]):
        return None
    owner, subjects = pd.factorize(cleaned.summary.curves["subject"])
    n_sampled = max(4 * _FEWEST_SUBJECTS, len(subjects) * _ROWS // max(len(cleaned.curve), 1))
    sample = np.flatnonzero((owner < n_sampled)[cleaned.curve])
    rows = pd.DataFrame({name: getattr(cleaned, name)[sample] for name in ("curve", "position", "value")})
    rows["subject"] = owner[rows["curve"]]
    places = sample if cleaned.kept is None else cleaned.kept[sample]

    found = []
    for k in others:
        name = frame.columns[k]
        try:
            group, groups = pd.factorize(frame.iloc[:, k].iloc[places])
        except TypeError:  # lists or the like
            continue
        if not 1 < len(groups) <= _MOST_GROUPS:
            continue
        known = rows.assign(group=group)[group >= 0]
        is_split = known.groupby("subject")["group"].transform("nunique") > 1
        split = known[is_split]
        if (
            split["subject"].nunique() >= _FEWEST_SUBJECTS
            and _is_laid_out(split, name)
            and _are_strangers(split)
        ):
            # People's ages tell them apart too; the grouping is the column with the fewest entries.
            found.append((not _GROUPING.search(str(name)), len(groups), k, split["subject"].iloc[0]))
    if not found:
        return None
    *_, k, example = min(found)
    name = frame.columns[k]
    return (
        f"the labels in {columns.subject!r} seem to start again in each {name!r}: subjects such as "
        f"{shown(subjects[example])} have rows in several, with values as unlike as strangers'. Each label "
        f"is taken as one person; if they are several, join {name!r} and {columns.subject!r} in one column, "
        "and pass that as `subject`"
    )
