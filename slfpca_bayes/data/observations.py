"""A table as ordered, scaled observations."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.circle import uncovered_cycle, whole_clock
from slfpca_bayes.data.cleaning import Summary, clean
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.findings import Findings
from slfpca_bayes.data.labels import encode_spellings, ranks, shown
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.data.screening.coverage import nearly_empty_stretch, position_counts
from slfpca_bayes.data.screening.design import check_design, one_answer_a_visit
from slfpca_bayes.data.screening.flat import flat_sums
from slfpca_bayes.data.screening.repeats import tally
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.missing import MissingCodes


class RowSource(Protocol):
    """Rows, here or on a cluster, that can be reduced to sums."""

    def total(
        self,
        kernel: Callable[..., Floats],
        group: Ints | None,
        per_curve: Sequence[np.ndarray] = (),
        shared: Sequence[object] = (),
    ) -> Floats:
        """Add up ``kernel(curve, position, value, n, *per_curve, *shared)``, which gives n rows of sums.

        With ``group`` None there is a row for each curve. Otherwise ``group`` is each curve's row, and
        the kernel gets it as the first of its arrays for each curve.
        """

    def total_by_visit(self, kernel: Callable[[Ints, Floats, Floats], Floats]) -> Floats:
        """Add up ``kernel(curve, position, value)``, which must see each visit's rows all at once."""


@dataclass(frozen=True)
class Rows:
    """Observations in memory, on the working scale and in the table's order.

    ``value`` stands for the answer. Sums are of the `rate`, which is for one unit of any exposure.
    """

    curve: Ints
    position: Floats
    value: Floats
    n_curves: int
    labels: Ints | None = None  # the rows' labels in the table, unless they are 0, 1, 2, ...
    offset: Floats | None = None  # the log exposure

    @property
    def offsets(self) -> Floats:
        return np.zeros(len(self.curve)) if self.offset is None else self.offset

    @property
    def rate(self) -> Floats:
        return self.value if self.offset is None else self.value - self.offset

    def take(self, used: np.ndarray, curve: Ints, n_curves: int) -> "Rows":
        """The rows ``used``, as rows of the curves ``curve``."""
        offset = None if self.offset is None else self.offset[used]
        return Rows(
            curve, self.position[used], self.value[used], n_curves, self.index.to_numpy()[used], offset
        )

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(len(self.curve)) if self.labels is None else pd.Index(self.labels)

    def total(
        self,
        kernel: Callable[..., Floats],
        group: Ints | None,
        per_curve: Sequence[np.ndarray] = (),
        shared: Sequence[object] = (),
    ) -> Floats:
        head = (self.n_curves,) if group is None else (int(group.max()) + 1, group)
        return kernel(self.curve, self.position, self.rate, *head, *per_curve, *shared)

    def total_by_visit(self, kernel: Callable[[Ints, Floats, Floats], Floats]) -> Floats:
        return kernel(self.curve, self.position, self.rate)

    @cached_property
    def _by_curve(self) -> tuple[Ints, Ints]:
        counts = np.bincount(self.curve, minlength=self.n_curves)
        return np.argsort(self.curve, kind="stable"), np.append(0, counts.cumsum())

    def of_curves(self, first: int, end: int) -> Ints:
        """The rows of curves ``first`` to ``end``."""
        order, edges = self._by_curve
        return order[edges[first] : edges[end]]


@dataclass(frozen=True)
class Intake:
    """What was read, and what was left out and why."""

    n_read: int
    dropped: dict[str, int]

    @property
    def n_used(self) -> int:
        return self.n_read - sum(self.dropped.values())


@dataclass(frozen=True)
class Observations:
    schema: Schema
    curves: Curves
    intake: Intake
    rows: RowSource
    notes: tuple[str, ...] = ()  # the warnings raised about the table


def _intake(summaries: Sequence[Summary], findings: Findings) -> Intake:
    dropped = sum((Counter(summary.dropped) for summary in summaries), Counter[str]())
    intake = Intake(sum(summary.n_read for summary in summaries), dict(dropped))
    reasons = "; ".join(f"{count:,} where {reason}" for reason, count in dropped.items())
    if not intake.n_used:
        raise DataError(f"no usable rows: dropped {reasons}" if dropped else "the table has no rows")
    findings.check_dropped(summaries, intake.n_read, reasons)
    return intake


def _value_scale(summaries: Sequence[Summary], columns: Columns, link: LogLink | None) -> tuple[float, float]:
    count, typical, _, low, high = np.array([summary.values for summary in summaries]).T
    if low.min() == high.max():
        raise DataError(f"column {columns.value!r} is {low.min():g} in every row; there is nothing to fit")
    means, variances = np.array([summary.latent for summary in summaries]).T
    mean = float(np.average(means, weights=count))
    variance = float(np.average(variances + (means - mean) ** 2, weights=count))
    if not link:
        return mean, float(np.sqrt(variance))
    if variance < 1e-24:
        raise DataError(
            f"column {columns.value!r} is one multiple of its `exposure`; there is nothing to fit"
        )
    return link.scale(mean, variance, float(np.average(typical, weights=count)))


def combine(
    summaries: Sequence[Summary],
    columns: Columns,
    domain: tuple[float, float] | None,
    missing: MissingCodes | None,
    findings: Findings,
    link: LogLink | None,
    *,
    standardize_time: bool,
    center_value: bool,
    is_periodic: bool = False,
) -> tuple[Schema, Curves, Intake, list[Ints]]:
    """Join the summaries of a table's parts. The last result maps each part's curves to the whole's."""
    intake = _intake(summaries, findings)
    center, unit = _value_scale(summaries, columns, link)
    used = [summary for summary in summaries if len(summary.curves)]
    table = pd.concat([summary.curves for summary in used], ignore_index=True)
    (subject, subjects), (visit, visits) = (encode_spellings(table[name]) for name in ("subject", "visit"))
    curve, pairs = pd.factorize(subject * len(visits) + visit)
    ends = {"first_time": "min", "last_time": "max", "first_position": "min", "last_position": "max"}
    merged = table.groupby(curve).agg(ends)
    subject = pairs // len(visits)
    visit = pairs % len(visits)
    time = merged["first_time"].to_numpy()

    low, high = float(merged["first_position"].min()), float(merged["last_position"].max())
    if low == high:
        remedy = one_answer_a_visit(columns.time or columns.visit)
        raise DataError(
            f"column {columns.position!r} is {low:g} in every row, but a curve needs two positions; {remedy}"
        )
    scale = (float(time.mean()), float(time.std())) if columns.time and standardize_time else (0.0, 1.0)
    span = (float(time.min()), float(time.max()))
    schema = Schema(
        columns, center * center_value, unit, domain or (low, high), *scale, span, used[0].dates, used[0].zone
    )
    if any(summary.scale != used[0].scale for summary in used):
        raise DataError(
            f"column {columns.value!r} has other categories in one partition than in another; give it one "
            "pd.CategoricalDtype([...], ordered=True)"
        )
    if labelled := used[0].scale:
        schema = replace(schema, categories=tuple(labelled), codes=tuple(labelled.values()))
    extent = (min(float(part.values[3]) for part in used), max(float(part.values[4]) for part in used))
    coarseness = np.average([part.coarseness for part in used], weights=[part.values[0] for part in used])
    schema = replace(schema, value_range=extent, coarseness=float(coarseness), missing=missing or None)
    schema = replace(schema, is_periodic=is_periodic, link=link)
    findings.check_far_values(used, schema)  # before a far time is refused as a change within its visit
    if (changing := np.flatnonzero(merged["last_time"] != time)).size:
        j = changing[0]
        raise DataError(
            f"column {columns.time!r} changes within visit {shown(visits[visit[j]])} of subject "
            f"{shown(subjects[subject[j]])} ({schema.time_text(time[j])} and "
            f"{schema.time_text(merged['last_time'].iloc[j])}); a visit has one time, so give all its rows "
            "the same one, such as the day"
        )

    subject_rank = ranks(subjects)
    order = np.lexsort((ranks(visits)[visit], time, subject_rank[subject]))
    curves = Curves(
        subjects[np.argsort(subject_rank)], subject_rank[subject[order]], visits[visit[order]], time[order]
    )
    findings.check_labels(columns, curves)
    findings.add(
        check_design(columns, curves, (merged["last_position"] - merged["first_position"]).to_numpy())
    )
    edges = np.cumsum([len(summary.curves) for summary in summaries])[:-1]
    return schema, curves, intake, np.split(np.argsort(order)[curve], edges)


def screen_rows(
    rows: RowSource,
    curves: Curves,
    intake: Intake,
    schema: Schema,
    findings: Findings,
    *,
    chosen_domain: bool,
) -> None:
    """The checks that need the rows themselves. A domain that the user chose is not questioned."""
    findings.check_repeats(rows.total_by_visit(tally), intake.n_used, schema)
    findings.check_flat_visits(rows.total_by_visit(partial(flat_sums, len(curves))), curves, schema)
    if schema.is_periodic or not (chosen_domain or schema.columns.position in findings.far):
        counts = rows.total(position_counts, np.zeros(len(curves), np.int64))[0]
        for check in (uncovered_cycle,) if schema.is_periodic else (nearly_empty_stretch, whole_clock):
            findings.add(check(counts, schema))


def observe(
    frame: pd.DataFrame,
    columns: Columns,
    domain: tuple[float, float] | None,
    missing: MissingCodes | None = None,
    link: LogLink | None = None,
    **scaling: bool,
) -> Observations:
    """Check and scale a table in memory. The table is not changed."""
    cleaned = clean(frame, columns, None if scaling.get("is_periodic") else domain, link)
    findings = Findings(list(frame.attrs.get("notes", ())))  # read_table has warned of these
    findings.check_frame(frame, cleaned, columns)
    schema, curves, intake, (place,) = combine(
        [cleaned.summary], columns, domain, missing, findings, link, **scaling
    )
    schema = replace(schema, simulated=frame.attrs.get("source") == "simulated")
    position, value = schema.working_positions(cleaned.position), schema.working_values(cleaned.value)
    labels = cleaned.kept
    if frame.index.dtype.kind == "i" and not frame.index.equals(pd.RangeIndex(len(frame))):
        labels = frame.index.to_numpy(np.int64, copy=True)[slice(None) if labels is None else labels]
    offset = None if cleaned.log_exposure is None else cleaned.log_exposure / schema.value_unit
    rows = Rows(place[cleaned.curve], position, value, len(curves), labels, offset)
    screen_rows(rows, curves, intake, schema, findings, chosen_domain=bool(domain))
    return Observations(schema, curves, intake, rows, tuple(findings.notes))
