"""A Dask DataFrame as observations. Rows stay on the cluster; only sums for each curve come back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.cleaning import Summary, clean
from slfpca_bayes.data.observations import Observations, combine
from slfpca_bayes.data.schema import Columns, Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.frames import as_frame, column, respellings

type Domain = tuple[float, float] | None


def _summarise(part: pd.DataFrame, columns: Columns, domain: Domain) -> Summary:
    return clean(as_frame(part), columns, domain).summary


def _labelled(curves: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(curves[["subject", "visit"]])


@dataclass(frozen=True)
class _Reduction:
    """One partition's task. A class, so that Dask does not search its arrays for tasks."""

    schema: Schema
    domain: Domain
    summary: Summary
    kernel: Callable[..., Floats]
    arguments: tuple[Any, ...]

    def __call__(self, part: pd.DataFrame) -> Floats:
        cleaned = clean(as_frame(part), self.schema.columns, self.domain)
        # A shuffled partition holds the same rows each time it is computed, but not in the same order.
        place = _labelled(self.summary.curves).get_indexer(_labelled(cleaned.summary.curves))
        if (place < 0).any() or len(cleaned.value) != self.summary.values[0]:
            raise DataError("the Dask table changed between passes; persist it, or seed its randomness")
        position = self.schema.working_positions(cleaned.position)
        value = self.schema.working_values(cleaned.value)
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
            total[target] += part_sums
        return total


def _select(table: Any, names: Sequence[str]) -> Any:
    """Only the named columns, so that a columnar file reads no others."""
    for name in names:
        column(as_frame(table._meta, names), name, "named in the call")
    table = table.rename(columns=respellings(table.columns, names))
    return table[[name for name in names if name in table.columns]]


def observe_partitions(table: Any, columns: Columns, domain: Domain, **scaling: bool) -> Observations:
    """Check and scale a Dask table, whose subjects and visits may be split across partitions."""
    import dask

    parts = _select(table, columns.names).to_delayed()
    summarise = dask.delayed(lambda part: _summarise(part, columns, domain))
    summaries = dask.compute(*(summarise(part) for part in parts))
    schema, curves, intake, places = combine(summaries, columns, domain, **scaling)
    used = [entry for entry in zip(parts, summaries, places, strict=True) if len(entry[2])]
    return Observations(schema, curves, intake, PartitionedRows(schema, domain, used, len(curves)))


def distinct_rows(table: Any, names: Sequence[str]) -> pd.DataFrame:
    """The distinct rows of some columns: for covariates, about one a visit."""
    import dask

    distinct = dask.delayed(lambda part: as_frame(part).drop_duplicates())
    parts = dask.compute(*(distinct(part) for part in _select(table, names).to_delayed()))
    return pd.concat(parts, ignore_index=True)
