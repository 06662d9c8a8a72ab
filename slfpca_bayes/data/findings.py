"""What is doubtful about a table that can still be fitted: warned of once, and kept with the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.cleaning import Summary
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import lookalikes, shown
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.data.screening.outliers import Tails, is_code
from slfpca_bayes.data.screening.repeats import repeated_rows
from slfpca_bayes.errors import warn
from slfpca_bayes.tables.parsing import MISSING

_MANY_POSITIONS = 20  # fewer distinct ones were probably set by design
_LONGEST_STUDY = 20 * 365  # days; dates that span more may include a program's zero, such as 1970-01-01


def _is_design(tails: Tails) -> bool:
    """Whether far times or positions were planned: a later wave, or everybody's day −7 or month 9."""
    far = tails.far()
    values = tails.values[far]
    share = int(tails.counts[far].sum()) / tails.total
    series = len(far) > 3 and share > 0.01 and 2 * int(is_code(values).sum()) <= len(far)
    return not tails.measured and (series or (share > 0.05 and bool((np.abs(values) < 10).all())))


def _far_note(name: str, tails: Tails, schema: Schema) -> str | None:
    if name == schema.columns.value:
        return replace(tails, measured=True).warning(name)
    if name == schema.columns.time:
        tails = replace(tails, measured=schema.dates and bool(np.ptp(tails.values) > _LONGEST_STUDY))
        return None if _is_design(tails) else tails.warning(name, schema.time_text)
    tails = replace(tails, measured=len(tails.values) >= _MANY_POSITIONS)
    note = None if _is_design(tails) else tails.warning(name)
    return note and f"{note}, or leave it out with `domain`"


def _missing_codes(labels: pd.Index) -> list[str]:
    """The labels that may stand for "missing": the usual words, and a code far from the other numbers."""
    distinct = labels.unique()
    if distinct.dtype == "str":
        return [repr(label) for label in distinct[distinct.isin(MISSING | {"None"})]]
    if distinct.dtype.kind not in "iuf":
        return []
    tails = Tails.of(distinct.to_numpy(float), distinct)
    far = tails.values[tails.far()]
    return [f"{code:g}" for code in far[is_code(far) & (np.abs(far) > 9)]]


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
            if note := _far_note(name, tails, schema):
                self.far.add(name)
                self.add(note)

    def check_labels(self, columns: Columns, curves: Curves) -> None:
        """Subjects 007 and 7 are two without a doubt; one subject's visits 01 and 1 are not."""
        for name, labels in zip(columns.labels, (curves.subjects, curves.visit), strict=False):
            if found := _missing_codes(labels):
                self.add(
                    f"column {name!r} has the label {' and '.join(found)}, which is taken as any other; "
                    f"if it means missing, pass na_values={{{name!r}: [{', '.join(found)}]}} to sb.fit "
                    "(--na-values on the command line)"
                )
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

    def check_repeats(self, counts: Floats, n_rows: int, schema: Schema) -> None:
        if repeats := repeated_rows(counts, n_rows, schema.coarseness or 0.0):
            self.add(
                f"{repeats:,} of {n_rows:,} rows repeat an earlier row's labels, position and value, too "
                "many for chance. They all count, which makes the noise too small and intervals too narrow; "
                "if rows were exported twice, drop the duplicates with "
                f"table.drop_duplicates({schema.columns.names}), after rounding if their last digits differ"
            )
