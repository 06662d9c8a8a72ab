"""What is doubtful about a table that can still be fitted: warned of once, and kept with the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.cleaning import Summary
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import lookalikes, shown
from slfpca_bayes.data.repeats import repeated_rows
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.data.screening import Tails
from slfpca_bayes.errors import warn


def _is_later_wave(times: Tails) -> bool:
    """Whether the far times are a series of visits, such as a follow-up, and no slip or code."""
    far = times.far()
    return len(far) > 3 and int(times.counts[far].sum()) > 0.01 * times.total


@dataclass
class Findings:
    """Each is warned of at once, since it may explain a refusal that follows."""

    notes: list[str] = field(default_factory=list)
    far: set[str] = field(default_factory=set)  # the columns that have far values

    def add(self, note: str | None) -> None:
        if note:
            warn(note)
            self.notes.append(note)

    def check_far_values(self, summaries: Sequence[Summary], schema: Schema) -> None:
        for name in summaries[0].tails:
            tails = Tails.join([summary.tails[name] for summary in summaries])
            note = (
                tails.warning(name, schema.time_text) if name == schema.columns.time else tails.warning(name)
            )
            if note and not (name == schema.columns.time and _is_later_wave(tails)):
                self.far.add(name)
                self.add(note + ", or leave it out with `domain`" * (name == schema.columns.position))

    def check_labels(self, columns: Columns, curves: Curves) -> None:
        """Subjects 007 and 7 are two without a doubt; one subject's visits 01 and 1 are not."""
        people = np.arange(len(curves.subjects))
        if pairs := lookalikes(curves.subjects, people, 0 * people, keep_zeros=True):
            self._add_lookalikes(columns.subject, len(pairs), curves.subjects[list(pairs[0])], "subjects")
        codes, visits = pd.factorize(curves.visit) if curves.visit.dtype == "str" else (people, curves.visit)
        if pairs := lookalikes(visits, codes, curves.subject, keep_zeros=False):
            what = f"visits of subject {shown(curves.subjects[curves.subject[pairs[0][0]]])}"
            self._add_lookalikes(columns.visit_key, len(pairs), curves.visit[list(pairs[0])], what)

    def _add_lookalikes(self, name: str | None, count: int, pair: pd.Index, what: str) -> None:
        self.add(
            f"column {name!r} has {count:,} label(s) that may be another's second spelling, such as "
            f"{shown(pair[0])} and {shown(pair[1])}, which are taken as two {what}; if they are one, write "
            "them alike"
        )

    def check_repeats(self, counts: Floats, summaries: Sequence[Summary], columns: Columns) -> None:
        sizes = [summary.values[0] for summary in summaries]
        coarseness = float(np.average([summary.coarseness for summary in summaries], weights=sizes))
        if repeats := repeated_rows(counts, coarseness):
            self.add(
                f"{repeats:,} of {sum(sizes):,} rows repeat an earlier row in {columns.names}, too many for "
                "chance. They all count, which makes the noise too small and intervals too narrow; if rows "
                "were exported twice, drop the duplicates with table.drop_duplicates(), naming those columns "
                "if the copies differ in others"
            )
