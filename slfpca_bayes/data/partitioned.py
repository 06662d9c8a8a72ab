"""A Dask DataFrame as observations. Rows stay on the cluster; only sums for each curve come back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.cleaning import Summary, clean
from slfpca_bayes.data.findings import Findings
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.data.observations import Observations, combine, screen_rows
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.frames import as_frame, column, respellings
from slfpca_bayes.tables.missing import MissingCodes

type Domain = tuple[float, float] | None

_ROWS = {"curve": "int64", "position": "float64", "value": "float64"}


def _summarise(
    part: pd.DataFrame, columns: Columns, domain: Domain, missing: MissingCodes | None, link: LogLink | None
) -> Summary:
    return clean(as_frame(part, labels=columns.labels, missing=missing), columns, domain, link).summary


def _divide(
    kernel: Callable[..., Floats], place: Ints, split: Ints, curve: Ints, position: Floats, value: Floats
) -> tuple[Floats, pd.DataFrame]:
    """The kernel's sums over the visits that are whole here, and the rows of the ``split`` ones."""
    curve = place[curve]
    moved = np.isin(curve, split)
    rest = pd.DataFrame({"curve": curve[moved], "position": position[moved], "value": value[moved]})
    return kernel(curve[~moved], position[~moved], value[~moved]), rest


def _apply(kernel: Callable[..., Floats], rows: pd.DataFrame) -> Floats:
    return kernel(*(rows[name].to_numpy() for name in _ROWS))


def _labelled(curves: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(curves[["subject", "visit"]])


@dataclass(frozen=True)
class _Reduction:
    """One partition's task. A class, so that Dask does not search its arrays for tasks."""

    schema: Schema
    domain: Domain
    summary: Summary
    kernel: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, part: pd.DataFrame) -> Any:
        cleaned = clean(self.schema.frame_of(part), self.schema.columns, self.domain, self.schema.link)
        # A shuffled partition holds the same rows each time it is computed, but not in the same order.
        place = _labelled(self.summary.curves).get_indexer(_labelled(cleaned.summary.curves))
        if (place < 0).any() or len(cleaned.value) != self.summary.values[0]:
            raise DataError("the Dask table changed between passes; persist it, or seed its randomness")
        position = self.schema.working_positions(cleaned.position)
        value = self.schema.working_values(cleaned.value)
        if cleaned.log_exposure is not None:
            value -= cleaned.log_exposure / self.schema.value_unit
        return self.kernel(place[cleaned.curve], position, value, *self.arguments)


@dataclass(frozen=True)
class PartitionedRows:
    schema: Schema
    domain: Domain
    parts: list[tuple[Any, Summary, Ints]]  # a delayed frame, its summary, and its curves' places
    n_curves: int

    def total(
        self,
        kernel: Callable[..., Floats],
        group: Ints | None,
        per_curve: Sequence[np.ndarray] = (),
        shared: Sequence[object] = (),
    ) -> Floats:
        import dask

        tasks, targets = [], []
        for part, summary, place in self.parts:
            target, local = (place, None) if group is None else np.unique(group[place], return_inverse=True)
            head = (len(target),) if local is None else (len(target), local)
            arguments = (*head, *(array[place] for array in per_curve), *shared)
            reduction = _Reduction(self.schema, self.domain, summary, kernel, arguments)
            tasks.append(dask.delayed(reduction.__call__)(part))
            targets.append(target)
        sums = dask.compute(*tasks)
        total = np.zeros((self.n_curves if group is None else group.max() + 1, *sums[0].shape[1:]))
        for target, part_sums in zip(targets, sums, strict=True):
            np.add.at(total, target, part_sums)  # two spellings of a label have one target
        return total

    def total_by_visit(self, kernel: Callable[[Ints, Floats, Floats], Floats]) -> Floats:
        """Only the visits that span partitions are shuffled, and those between workers."""
        import dask
        import dask.dataframe as dd

        holders = np.bincount(np.concatenate([np.unique(place) for _, _, place in self.parts]))
        sums, moved = [], []
        for part, summary, place in self.parts:
            divide = partial(_divide, kernel, place, place[holders[place] > 1])
            reduction = _Reduction(self.schema, self.domain, summary, divide, ())
            here, rest = dask.delayed(reduction.__call__, nout=2)(part)
            sums.append(here)
            moved.append(rest)
        if holders.max() > 1:
            gathered = dd.from_delayed(moved, meta=_ROWS).shuffle("curve", shuffle_method="tasks")
            sums += [dask.delayed(partial(_apply, kernel))(part) for part in gathered.to_delayed()]
        return np.sum(dask.compute(*sums), axis=0)


def _select(table: Any, names: Sequence[str]) -> Any:
    """Only the named columns, so that a columnar file reads no others."""
    for name in names:
        column(as_frame(table._meta, names), name, "named in the call")
    table = table.rename(columns=respellings(table.columns, names))
    return table[[name for name in names if name in table.columns]]


def observe_partitions(
    table: Any,
    columns: Columns,
    domain: Domain,
    missing: MissingCodes | None = None,
    link: LogLink | None = None,
    **scaling: bool,
) -> Observations:
    """Check and scale a Dask table, whose subjects and visits may be split across partitions."""
    import dask

    parts = _select(table, columns.names).to_delayed()
    kept = None if scaling.get("is_periodic") else domain
    summarise = dask.delayed(lambda part: _summarise(part, columns, kept, missing, link))
    summaries = dask.compute(*(summarise(part) for part in parts))
    findings = Findings()
    schema, curves, intake, places = combine(summaries, columns, domain, missing, findings, link, **scaling)
    used = [entry for entry in zip(parts, summaries, places, strict=True) if len(entry[2])]
    rows = PartitionedRows(schema, kept, used, len(curves))
    screen_rows(rows, curves, intake, schema, findings, chosen_domain=bool(domain))
    return Observations(schema, curves, intake, rows, tuple(findings.notes))


def distinct_rows(table: Any, names: Sequence[str]) -> pd.DataFrame:
    """The distinct rows of some columns: for covariates, about one a visit."""
    import dask

    distinct = dask.delayed(lambda part: as_frame(part).drop_duplicates())
    parts = dask.compute(*(distinct(part) for part in _select(table, names).to_delayed()))
    return pd.concat(parts)
