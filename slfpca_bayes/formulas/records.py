"""What formulas are given, and the records that they give back."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.matching import Matcher
from slfpca_bayes.data.observations import Rows
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.frames import Table

LEVELS = ("subject", "visit", "row")  # from the coarsest to the finest
GROUPS = (*LEVELS, "noise")


@dataclass(frozen=True)
class FittedData:
    """What formulas need of a fit."""

    matcher: Matcher
    rows: Rows | None
    counts: Floats  # (J,): rows a visit
    table: Table | None  # the fitted table
    domain: tuple[float, float] | None  # as passed to the fit
    mean_form: str  # as fitted, so never "auto"

    @property
    def holds_time(self) -> bool:
        return self.mean_form in ("surface", "linear")

    @property
    def holds_position(self) -> bool:
        return self.mean_form != "zero"

    def require_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise without_rows(purpose)
        return self.rows


def without_rows(purpose: str) -> DataError:
    return DataError(
        f"{purpose} needs the rows, and this fit holds only their statistics (it was fitted on Dask or saved "
        "with rows=False); fit a table that is in memory"
    )


@dataclass(frozen=True)
class Column:
    name: str
    term: str
    with_time: bool = False  # its term is a product with the time, and the mean holds time
    with_position: bool = False
    slope: bool = False
    line: tuple[float, float] = (1.0, 0.0)  # a subject column is its factor times line[0] + line[1] * time


@dataclass(frozen=True)
class GroupTerm:
    """A term with a random effect in each group."""

    name: str  # the design column's, or the time's or the position's
    level: str  # "subject", "visit" or "row", whose columns hold it; or "time" or "position"
    place: int = 0  # among that level's columns


@dataclass(frozen=True, eq=False)
class Grouping:
    """Groups with random effects: `(1 | school/class)` has "school" and "school:class"."""

    name: str
    is_nesting: bool  # every subject lies in one group; otherwise visits cross it
    labels: pd.Index  # (G,): the fitted groups', as the user wrote them
    has_curve: bool  # false for (0 + post | site)
    terms: tuple[GroupTerm, ...]
    columns: tuple[str, ...]  # of the table, whose labels make a group's
    of_visits: Ints  # (J,): each fitted visit's place among the labels


@dataclass(frozen=True)
class Matrices:
    """Design columns as written: neither centred nor scaled."""

    subject: Floats  # (subjects, ds): each column's factor
    visit: Floats  # (visits, dv)
    noise: Floats  # (visits, dn)
    row: Floats  # (rows, m)
    group: Ints  # (visits, groupings): a place among its labels; a group that was not fitted comes after them


@dataclass(frozen=True)
class Setting:
    """The fitted visits' columns, with some covariates set."""

    time: Floats  # (J,)
    subject: Floats  # (J, ds): factors
    visit: Floats  # (J, dv)
    noise: Floats  # (J, dn)
    row: Floats  # (J, 1 or positions, m): means over each visit's rows


@dataclass(frozen=True)
class Kept:
    """The visits and rows that have every covariate."""

    curves: np.ndarray
    rows: np.ndarray | None  # None where the fit has no rows
    reason: str
    message: str

    def restrict(self, data: FittedData) -> FittedData:
        """The data of these visits and rows alone. It has no table, whose rows would no longer line up."""
        old, keep = data.matcher.curves, self.curves
        subjects, subject = np.unique(old.subject[keep], return_inverse=True)
        curves = Curves(old.subjects[subjects], subject, old.visit[keep], old.time[keep])
        rows, counts = data.rows, data.counts[keep]
        if rows is not None:
            used = keep[rows.curve] if self.rows is None else self.rows
            curve = (np.cumsum(keep) - 1)[rows.curve[used]]
            rows = rows.take(used, curve, len(curves))
            counts = np.bincount(curve, minlength=len(curves)).astype(float)
        matcher = Matcher(data.matcher.schema, curves)
        return replace(data, matcher=matcher, rows=rows, counts=counts, table=None)
