"""Requested rows and further observations, located among the fitted subjects and visits."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import as_array, encode
from slfpca_bayes.data.matching import Matcher
from slfpca_bayes.data.observations import Rows
from slfpca_bayes.data.schema import Schema, finite_numbers, time_numbers
from slfpca_bayes.data.screening.later import screened_values
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.tables.frames import Table, column

type Level = Literal["population", "subject", "visit"]
LEVELS = ("population", "subject", "visit")


@dataclass(frozen=True)
class Request:
    """What to predict: the subjects concerned, with all their fitted, given and requested visits.

    A subject's visits stand together. A request above the visit level gets an empty stand-in visit,
    whose key is None.
    """

    level: Level
    subject_keys: list[str]
    fitted_subject: Ints  # (subjects,): the place in the fit, or −1
    starts: Ints  # (subjects + 1,)
    visit_keys: list[str | None]
    fitted_curve: Ints  # (visits,): the place in the fit, or −1
    time: Floats  # (visits,): numeric, in the user's unit
    asked: Ints  # the visit of each requested row
    given: Rows
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # subject, visit and time of each asked row
    frames: tuple[pd.DataFrame, ...] = ()  # the asked rows, then any given; they may hold new covariates
    given_frame: pd.DataFrame | None = None  # the table's rows behind `given`, in its order

    @property
    def subject(self) -> Ints:
        return np.repeat(np.arange(len(self.subject_keys)), np.diff(self.starts))


def fitted_request(curves: Curves, schema: Schema, level: Level) -> Request:
    """The request for every fitted curve."""
    check_choice("level", level, LEVELS)
    every = np.arange(len(curves))
    coords = curves.coords(schema)
    return Request(
        level=level,
        subject_keys=curves.subject_keys,
        fitted_subject=np.arange(len(curves.subjects)),
        starts=curves.starts,
        visit_keys=list(curves.visit_keys),
        fitted_curve=every,
        time=curves.time,
        asked=every,
        given=Rows(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), len(curves)),
        labels={name.removeprefix("curve_"): coords[name][1] for name in coords if name != "curve"},
    )


def _require(name: str | None, missing: np.ndarray, frame: pd.DataFrame) -> None:
    if missing.any():
        row = frame.index[np.argmax(missing)]
        raise DataError(f"column {name!r} is missing in row {row}; fill it in or remove the row")


def positions_of(frame: pd.DataFrame, schema: Schema) -> Floats:
    """A frame's positions, on the working scale."""
    positions = finite_numbers(column(frame, schema.columns.position, "position"))
    _require(schema.columns.position, np.isnan(positions), frame)
    return schema.working_positions(positions, frame.index)


def complete_rows(frame: pd.DataFrame, schema: Schema, name: str) -> pd.DataFrame:
    """The observations in ``frame``: as in a fit, a missed prompt is ordinary and other gaps are counted."""
    columns = schema.columns
    is_missed = np.isnan(schema.values_of(column(frame, columns.value, f"value in `{name}`")))
    missing = is_missed | np.isnan(finite_numbers(column(frame, columns.position, f"position in `{name}`")))
    for key in filter(None, (columns.subject, columns.visit_key)):
        missing |= encode(column(frame, key, f"in `{name}`"))[0] < 0
    if columns.exposure:
        missing |= np.isnan(finite_numbers(column(frame, columns.exposure, f"exposure in `{name}`")))
    if columns.time in frame:
        missing |= frame[columns.time].isna().to_numpy()
    if (missing & ~is_missed).any() or (is_missed.any() and is_missed.all()):
        warn(f"dropped {missing.sum():,} of the {len(frame):,} rows of `{name}`, which have a missing entry")
    return frame[~missing] if missing.any() else frame


class _Builder:
    """Collects subjects and visits in the order met."""

    def __init__(self, matcher: Matcher) -> None:
        self.matcher, self.schema, self.curves = matcher, matcher.schema, matcher.curves
        self.subjects: dict[str, tuple[int, dict[Any, int]]] = {}
        self.visits: list[tuple[int, str | None, int, float]] = []  # subject, key, fitted place, time

    def _subject(self, key: str) -> tuple[int, dict[Any, int]]:
        if key not in self.subjects:
            index, visits = self.subjects[key] = len(self.subjects), dict[Any, int]()
            if key in self.curves.subject_of:
                for visit, j in self.curves.visits_of(self.curves.subject_of[key]).items():
                    visits[visit] = len(self.visits)
                    self.visits.append((index, visit, j, self.curves.time[j]))
        return self.subjects[key]

    def _visit(self, subject: str, visit: str | None, time: float) -> int:
        index, visits = self._subject(subject)
        name = self.schema.columns.time
        slot = ("at", time) if visit is None else visit
        if slot not in visits:
            if np.isnan(time):
                raise DataError(f"visit {visit!r} of subject {subject!r} is new, so it needs a {name!r}")
            visits[slot] = len(self.visits)
            self.visits.append((index, visit, -1, time))
        known = self.visits[visits[slot]][3]
        if abs(time - known) > self.schema.time_slack:
            both = " and ".join(map(self.schema.time_text, (known, time)))
            raise DataError(
                f"column {name!r} changes within visit {visit!r} of subject {subject!r} ({both}); a visit "
                "has one time, so give a new visit a new label"
            )
        return visits[slot]

    def warn_of_lookalikes(self) -> None:
        subjects = list(self.subjects)
        new: dict[str, list[str]] = {}
        for subject, visit, fitted, _ in self.visits:
            if visit is not None and fitted < 0:
                new.setdefault(subjects[subject], []).append(visit)
        self.matcher.warn_of_lookalikes(subjects)
        self.matcher.warn_of_lookalike_visits(new)

    def add(self, frame: pd.DataFrame, level: Level) -> tuple[Ints, dict[str, np.ndarray]]:
        """Each row's visit, and the rows' labels."""
        columns = self.schema.columns
        n = len(frame)

        def note(role: str, series: pd.Series, needed: bool) -> pd.Series:
            codes, distinct = encode(series)
            _require(series.name, (codes < 0) & needed, frame)
            if (codes >= 0).all():
                labels[role] = as_array(distinct)[codes]
            return series

        labels: dict[str, np.ndarray] = {}
        # Without a time column, a fitted visit's label gives its time, at any level.
        look_up = (
            bool(columns.time)
            and columns.time not in frame
            and {columns.visit, columns.subject} <= set(frame)
        )
        by_visit, by_subject = look_up or level == "visit", look_up or level != "population"
        subject: list[Any] = [""] * n
        visit: list[Any] = ["0"] * n
        time = np.zeros(n)
        if by_subject or columns.subject in frame:
            found = note("subject", column(frame, columns.subject, "subject"), by_subject)
            subject = self.matcher.subject_keys(found) if by_subject else subject
        if columns.visit_key and (by_visit or columns.visit_key in frame):
            visit = self.matcher.visit_keys(
                subject, note("visit", self.matcher.visit_labels(frame), by_visit)
            )
        if look_up:
            time = np.full(n, np.nan)
        elif columns.time:
            time = time_numbers(self.schema.align_times(column(frame, columns.time, "time")))
            _require(columns.time, np.isnan(time), frame)

        times = [np.nan] * n if look_up else time.tolist()  # one NaN object, so that equal rows match
        rows = list(zip(subject, visit if by_visit else [None] * n, times, strict=True))
        places = {row: self._visit(*row) for row in dict.fromkeys(rows)}
        place = np.array([places[row] for row in rows], dtype=np.int64)
        if columns.time:
            labels["time"] = self.schema.user_times(np.array([self.visits[k][3] for k in place]))
        return place, labels


def locate(matcher: Matcher, asked: pd.DataFrame, given: Table | None, level: Level) -> Request:
    """Set up a request at ``level`` for the rows of ``asked``, with the further observations ``given``."""
    check_choice("level", level, LEVELS)
    if not len(asked):
        raise DataError("the table of what to predict has no rows")
    schema, curves = matcher.schema, matcher.curves
    builder = _Builder(matcher)
    place, labels = builder.add(asked, level)
    frames = [asked]
    observed, position, value = np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
    complete = offset = None
    if given is not None and len(frame := schema.frame_of(given)):
        frames.append(frame)
        frame = complete = complete_rows(frame, schema, "given")
        observed = builder.add(frame, "visit")[0]
        position = positions_of(frame, schema)
        value = screened_values(frame, schema, observed, position)
        offset = schema.offsets_of(frame)

    subject, keys, fitted, time = zip(*builder.visits, strict=True)
    order = np.argsort(subject, kind="stable")
    moved = np.argsort(order)
    times = np.array(time)[order]
    schema.warn_beyond(times)
    builder.warn_of_lookalikes()
    return Request(
        level,
        list(builder.subjects),
        np.array([curves.subject_of.get(key, -1) for key in builder.subjects]),
        np.concatenate([[0], np.cumsum(np.bincount(subject))]),
        [keys[k] for k in order],
        np.array(fitted)[order],
        times,
        moved[place],
        Rows(moved[observed], position, value, len(order), offset=offset),
        labels,
        tuple(frames),
        complete,
    )
