"""What is doubtful about a table that can still be fitted: warned of once, and kept with the fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.cleaning import Cleaned, Summary
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import lookalikes, shown
from slfpca_bayes.data.ratings import non_ratings
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.data.screening.coverage import MANY_POSITIONS
from slfpca_bayes.data.screening.flat import flat_visits, flat_warning
from slfpca_bayes.data.screening.outliers import Tails, is_code
from slfpca_bayes.data.screening.repeats import repeated_rows
from slfpca_bayes.data.shared_labels import shared_labels
from slfpca_bayes.errors import warn
from slfpca_bayes.tables.parsing import MISSING, missing_advice
from slfpca_bayes.tables.parsing.cells import Cells, is_text
from slfpca_bayes.tables.parsing.clocks import half_day_clock

_LONGEST_SCALE = 11  # values; on a rating scale, a day of equal answers is ordinary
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
    tails = replace(tails, is_amount=False)
    if name == schema.columns.time:
        tails = replace(tails, measured=schema.dates and bool(np.ptp(tails.values) > _LONGEST_STUDY))
        return None if _is_design(tails) else tails.warning(name, schema.time_text)
    tails = replace(tails, measured=len(tails.values) >= MANY_POSITIONS)
    note = None if _is_design(tails) else tails.warning(name)
    return note and note + (
        " (it is wrapped now)" if schema.is_periodic else ", or leave it out with `domain`"
    )


def _missing_codes(labels: pd.Index) -> list[str]:
    """The labels that may stand for "missing": the usual words, and a code far from the other numbers."""
    distinct = labels.unique()
    if distinct.dtype == "str":
        return distinct[distinct.isin(MISSING | {"None"})].tolist()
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
    n_values: int = 0  # the distinct values, if they are few; otherwise a lower bound

    def add(self, note: str | None) -> None:
        if note:
            warn(note)
            self.notes.append(note)

    def check_dropped(self, summaries: Sequence[Summary], n_read: int, reasons: str) -> None:
        """Missed prompts are ordinary, and only counted. An answer that cannot be placed is a loss."""
        if examples := [summary.example for summary in summaries if summary.example]:
            count = sum(sum(summary.dropped.values()) for summary in summaries)
            remedy = "widen `domain`" if "outside the domain" in reasons else "fill in what is missing"
            self.add(
                f"dropped {count:,} of {n_read:,} rows: {reasons}. Some have a value, such as row "
                f"{examples[0]}; if those should count, {remedy}"
            )

    def check_frame(self, frame: pd.DataFrame, cleaned: Cleaned, columns: Columns) -> None:
        """What only the table as it was written can show."""
        if is_text(positions := frame[columns.position]):
            self.add(half_day_clock(Cells.of(positions)))
        self.add(shared_labels(frame, cleaned, columns))

    def check_far_values(self, summaries: Sequence[Summary], schema: Schema) -> None:
        for name in summaries[0].tails:
            tails = Tails.join([summary.tails[name] for summary in summaries])
            if note := _far_note(name, tails, schema):
                self.far.add(name)
                self.add(note)
            if name == schema.columns.value:
                self.n_values = len(tails.values)
                self._check_ratings(tails, schema)

    def _check_ratings(self, tails: Tails, schema: Schema) -> None:
        """A label that is no rating, unless it is unused or its code has been named as far."""
        codes = dict(zip(schema.categories or (), schema.codes or (), strict=True))
        counts = dict(zip(tails.values, tails.counts, strict=True))
        name = schema.columns.value
        labels = [label for label in non_ratings(list(codes)) if codes[label] in counts]
        if labels and name not in self.far:
            self.add(
                f"column {name!r} has {' and '.join(map(repr, labels))} at an end of its scale, in "
                f"{sum(counts[codes[label]] for label in labels):,} row(s), where it counts as the most "
                f"extreme rating; {missing_advice(name, labels)}"
            )

    def check_labels(self, columns: Columns, curves: Curves) -> None:
        """Subjects 007 and 7 are two without a doubt; one subject's visits 01 and 1 are not."""
        for name, labels in zip(columns.labels, (curves.subjects, curves.visit), strict=False):
            if found := _missing_codes(labels):
                listed = " and ".join(map(repr, found) if labels.dtype == "str" else found)
                self.add(
                    f"column {name!r} has the label {listed}, which is taken as any other; "
                    + missing_advice(name, found)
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
                "if rows were exported twice, remove the copies (in Python: "
                f"table.drop_duplicates({schema.columns.names}), after rounding if their last digits differ)"
            )

    def check_flat_visits(self, sums: Floats, curves: Curves, schema: Schema) -> None:
        """``sums`` comes from `flat_sums`."""
        if self.n_values > _LONGEST_SCALE and len(flat := flat_visits(sums)):
            count, _, total = sums[:, flat]
            self.add(flat_warning(flat, schema.answers(total / count), curves, schema.columns))
