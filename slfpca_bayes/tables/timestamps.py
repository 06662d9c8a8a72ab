"""Turn raw timestamps into visit, time and position."""

import datetime as dt
from dataclasses import dataclass
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import check_choice, nearest_hint
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.tables.parsing import parse_labels, parse_numbers, split_times
from slfpca_bayes.tables.parsing.clocks import half_day_warning
from slfpca_bayes.tables.spelling import plain_spelling
from slfpca_bayes.tables.unix_time import unix_times

_HOUR, _DAY = pd.Timedelta(hours=1), pd.Timedelta(days=1)
_UNIT = "datetime64[us]"
_FLAGS = {"true": 1, "false": 0, "1": 1, "0": 0, "1.0": 1, "0.0": 0}


def from_timestamps(
    table: Any,
    *,
    timestamp: str,
    subject: str,
    day_start: float | str | dt.time = 0,
    anchors: Any = None,
    anchor: str | None = None,
    timezone: str | dt.tzinfo | None = None,
    before_anchor: Literal["missing", "negative", "raise"] = "missing",
    max_hours: float | None = 24,
    ambiguous: Literal["raise", "earlier", "later", "missing"] = "raise",
    nonexistent: Literal["raise", "shift", "missing"] = "raise",
    origin: str | dt.date = "subject",
    dayfirst: bool | None = None,
    visit: str = "visit",
    time: str = "time",
    position: str = "position",
) -> pd.DataFrame:
    """Return a copy of the table with columns for visit, time (days) and position (hours).

    By default a visit is a day, labelled by its date, and the position is the local clock time.
    With anchors, a visit starts at an event such as waking and is labelled by that event's local
    time; the position is the time that has really elapsed since. No row is dropped: one that
    cannot be placed gets missing entries and is counted in a warning.

    Parameters
    ----------
    table
        A pandas or Polars frame.
    timestamp, subject
        Names of its columns. Timestamps may be datetimes, text, or Unix seconds or milliseconds.
    day_start
        The clock time at which a day starts. With 4, 01:30 is position 25.5 of the day before.
    anchors
        A table of events, with the subject column and a timestamp column. Each observation
        belongs to its subject's latest event.
    anchor
        With ``anchors``, the name of its timestamp column, if that differs. Without, a column of
        ``table``: the timestamp of each row's event, or True in the rows that are events.
    timezone
        A zone such as ``"Europe/Paris"``, or a column with each row's zone. Timestamps with an
        offset are converted to it; those without are taken to be in it. With neither offsets
        nor a zone, elapsed time cannot allow for daylight saving changes. An abbreviation such
        as CET is no offset. For Unix time that an app counted on the local clock, pass ``"UTC"``.
    before_anchor
        For an observation before any event: leave it unplaced, give it a negative position
        in the visit that follows, or refuse it.
    max_hours
        An observation further than this from its event is unplaced, as when a waking was not
        recorded. None sets no limit.
    ambiguous
        For a local time that occurs twice as clocks go back. It matters only with anchors.
    nonexistent
        For a local time skipped as clocks go forward; ``"shift"`` reads it as from a clock that
        had not yet been changed.
    origin
        Time zero: each ``"subject"``'s first visit, the ``"study"``'s first visit, or a date.
    dayfirst
        Whether the text ``03/04/2023`` is in April.
    visit, time, position
        Names for the new columns, which must not be in use.

    Examples
    --------
    >>> table = pd.DataFrame({"id": 1, "at": ["2024-05-01 22:00", "2024-05-02 01:30", "2024-05-03 09:00"]})
    >>> from_timestamps(table, timestamp="at", subject="id", day_start=4)[["visit", "time", "position"]]
           visit  time  position
    0 2024-05-01   0.0      22.0
    1 2024-05-01   0.0      25.5
    2 2024-05-03   2.0       9.0
    """
    check_choice("before_anchor", before_anchor, ("missing", "negative", "raise"))
    check_choice("ambiguous", ambiguous, ("raise", "earlier", "later", "missing"))
    check_choice("nonexistent", nonexistent, ("raise", "shift", "missing"))
    result = _as_frame(table, "table", [subject, timestamp]).copy()
    for option, name in (("visit", visit), ("time", time), ("position", position)):
        if name in result.columns or [visit, time, position].count(name) > 1:
            raise DataError(f"there is already a column {name!r}; choose another name with {option}=...")
    start = parse_numbers(pd.Series([day_start], name="day_start"))[0]
    if not 0 <= start < 24:
        raise DataError(f"day_start is {day_start!r}; give an hour from 0 up to 24, such as 4 or '04:30'")
    anchored = anchors is not None or anchor is not None
    if anchored and start:
        raise DataError("day_start has no meaning with anchors, which start each visit; pass only one")
    if max_hours is not None and not max_hours > 0:
        raise DataError(f"max_hours is {max_hours!r}; give a positive number of hours, or None")

    clock = _Clock(timezone, dayfirst, ambiguous if anchored else "earlier", nonexistent)
    rows = clock.read(result[timestamp], clock.zones(result)).assign(subject=_subjects(result[subject]))
    written = rows["local"].dropna()
    if len(written) > 1 and (written == written.dt.normalize()).all():
        raise DataError(
            f"column {timestamp!r} has dates but no times of day; join the two in one column. With one "
            "answer a day, count the days in a column, and pass that as `position`, with no `visit` or `time`"
        )
    if doubt := half_day_warning(timestamp, ((written - written.dt.normalize()) / _HOUR).to_numpy()):
        warn(doubt)
    unplaced = {"without a subject or a usable timestamp": rows["subject"].isna() | rows["local"].isna()}
    if anchored:
        events = _events(result, rows, anchors, anchor or timestamp, subject, clock)
        label = events["local"]
        hours = _hours_since(rows, events)
        unplaced |= _without_event(hours, before_anchor, max_hours or np.inf, rows["subject"], result.index)
    else:
        if timezone is None and rows["zoned"].any() and (rows["instant"].dropna() == written).all():
            warn(_utc_warning(result[timestamp], written))
        label = (rows["local"] - pd.Timedelta(hours=start).round("us")).dt.normalize()
        hours = (rows["local"] - label) / _HOUR

    lost = _report(unplaced, result[subject])
    label = label.mask(lost)
    result[visit] = label.array
    result[time] = ((label - _origin(label, rows["subject"], origin)) / _DAY).array
    result[position] = hours.mask(lost).array
    return result


@dataclass(frozen=True)
class _Clock:
    """The rules for reading timestamps as local times and as instants."""

    timezone: str | dt.tzinfo | None
    dayfirst: bool | None
    ambiguous: str
    nonexistent: str

    def zones(self, table: pd.DataFrame) -> pd.Series:
        """Return each row's zone, missing where none is given."""
        if isinstance(self.timezone, str) and self.timezone in table.columns:
            return table[self.timezone].astype(object).reset_index(drop=True)
        return pd.Series([self.timezone] * len(table), dtype=object)

    def read(self, column: pd.Series, zones: pd.Series) -> pd.DataFrame:
        """Return the ``local`` time, the ``instant`` in UTC and whether that is known (``zoned``)."""
        if (counted := unix_times(column)) is not None:
            column = counted
        local, offset = (part.reset_index(drop=True) for part in split_times(column, dayfirst=self.dayfirst))
        local = local.astype(_UNIT)
        instant = (local - offset).astype(_UNIT)
        zoned = offset.notna() | zones.notna()
        bare = local.notna() & ~zoned
        if bare.any() and (zoned.any() or self.timezone is not None):
            raise DataError(
                f"{_example(column, bare.idxmax())}, with no UTC offset or time zone, unlike other rows; "
                "give its zone through timezone=... (anchors may need the column of zones too)"
            )
        for name in zones.dropna().unique():
            zone = _zone(name)
            here = zones == name
            naive = here & offset.isna() & local.notna()
            instant[naive] = self._localize(local[naive], zone, column)
            local[here] = instant[here].dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
        instant = instant.mask(bare, local)
        return pd.DataFrame({"local": local, "instant": instant, "zoned": zoned & local.notna()})

    def _localize(self, local: pd.Series, zone: dt.tzinfo, column: pd.Series) -> pd.Series:
        """Return the instants at which a zone's clocks showed these times."""

        def instants(times: pd.Series, summer: bool) -> pd.Series:
            flags = np.full(len(times), summer)
            return times.dt.tz_localize(zone, ambiguous=flags, nonexistent="NaT").dt.tz_convert(None)

        one, other = instants(local, True), instants(local, False)
        skipped = one.isna()
        twice = one.notna() & (one != other)
        if skipped.any() and self.nonexistent == "raise":
            raise DataError(
                f"{_example(column, skipped.idxmax())}, which clocks in {zone} skipped; check the zone, "
                "or pass nonexistent='shift' or 'missing'"
            )
        if twice.any() and self.ambiguous == "raise":
            raise DataError(
                f"{_example(column, twice.idxmax())}, a time that clocks in {zone} showed twice; "
                "pass ambiguous='earlier', 'later' or 'missing'"
            )
        chosen = one.where(one > other if self.ambiguous == "later" else one < other, other)
        if self.nonexistent == "shift":  # keep the offset that held the day before
            chosen[skipped] = instants(local[skipped] - _DAY, True) + _DAY
        return chosen.mask(twice) if self.ambiguous == "missing" else chosen


def _utc_warning(column: pd.Series, written: pd.Series) -> str:
    """A count since 1970 does not say on which clock it was made, but the hours that it gives may."""
    start = f"column {column.name!r} is in UTC, so positions are UTC clock times"
    if unix_times(column) is None:
        return f"{start}; pass the participants' zone as `timezone`, or timezone='UTC' if that is meant"
    low, high = (written - written.dt.normalize()).quantile([0.05, 0.95]) + pd.Timestamp(0)
    return (
        f"{start}, mostly from {low:%H:%M} to {high:%H:%M}, unless its app counts on the local clock, as "
        "m-Path does. If those are the participants' own hours, pass timezone='UTC' to keep them. If it is "
        "true Unix time, pass their zone, such as timezone='Europe/Paris', which shifts them"
    )


def _events(
    table: pd.DataFrame, rows: pd.DataFrame, anchors: Any, anchor: str, subject: str, clock: _Clock
) -> pd.DataFrame:
    """Return the event of each row, with the columns of `_Clock.read`."""
    zones = clock.zones(table)
    if anchors is None:
        column = _as_frame(table, "table", [anchor])[anchor]
        flags = column.astype("str").str.lower().map(_FLAGS)
        if flags.count() < column.count():
            return clock.read(column, zones)
        events = rows[(flags == 1).to_numpy()]
    else:
        anchors = _as_frame(anchors, "anchors", [subject, anchor])
        owners = _subjects(anchors[subject])
        if clock.timezone in table.columns and clock.timezone not in anchors.columns:
            # The events of a subject who stays in one zone are in that zone.
            by_subject = zones.groupby(rows["subject"])
            homes = by_subject.first()[by_subject.nunique() == 1]
            known = (owners.isna() | owners.isin(rows["subject"])).to_numpy()
            anchors = anchors[known]
            owners = owners[known].reset_index(drop=True)
            event_zones = owners.map(homes)
        else:
            event_zones = clock.zones(anchors)
        events = clock.read(anchors[anchor], event_zones).assign(subject=owners)
        if unusable := int(events.isna().any(axis=1).sum()):
            warn(f"ignored {unusable} anchor(s) without a subject or a usable timestamp")
    left = rows[["subject", "instant"]].dropna().sort_values("instant")
    right = events.dropna().sort_values("instant").assign(at=lambda frame: frame["instant"])
    latest, coming = (
        pd.merge_asof(left.rename(columns={"instant": "at"}), right, on="at", by="subject", direction=way)
        for way in ("backward", "forward")
    )
    found = latest["instant"].notna()
    return pd.concat([latest[found], coming[~found]]).sort_index().set_axis(left.index).reindex(rows.index)


def _hours_since(rows: pd.DataFrame, events: pd.DataFrame) -> pd.Series:
    hours = (rows["instant"] - events["instant"]) / _HOUR
    if (hours.notna() & (rows["zoned"] != events["zoned"])).any():
        raise DataError(
            "either the timestamps or the anchors have UTC offsets, but not both; "
            "pass the zone of those without as timezone=..."
        )
    return hours


def _without_event(
    hours: pd.Series, before_anchor: str, max_hours: float, subjects: pd.Series, index: pd.Index
) -> dict[str, pd.Series]:
    """Return the rows that fit no event, by cause."""
    early = hours < 0
    if before_anchor == "raise" and early.any():
        first = early.argmax()
        raise DataError(
            f"row {index[first]} of subject {subjects[first]!r} is before its first anchor; "
            "add the anchor, or pass before_anchor='missing' or 'negative'"
        )
    unplaced = {"without an anchor": hours.isna()}
    if before_anchor == "missing":
        unplaced["before any anchor (see before_anchor)"] = early
    unplaced[f"over {max_hours:g} hours from an anchor (see max_hours)"] = hours.abs() > max_hours
    return unplaced


def _report(unplaced: dict[str, pd.Series], subjects: pd.Series) -> np.ndarray:
    """Warn once, counting each row under its first cause, and return which rows are unplaced."""
    lost = np.zeros(len(subjects), dtype=bool)
    causes = []
    for cause, mask in unplaced.items():
        if (new := mask.to_numpy() & ~lost).any():
            first = int(new.argmax())
            example = f"row {subjects.index[first]} of subject {subjects.iloc[first]}"
            causes.append(f"{new.sum()} {cause}, e.g. {example}")
            lost |= new
    if causes:
        warn(f"{lost.sum()} of {len(lost)} rows have no visit, time or position: {'; '.join(causes)}")
    return lost


def _origin(label: pd.Series, subjects: pd.Series, origin: str | dt.date) -> Any:
    if origin == "subject":
        return label.groupby(subjects).transform("min")
    if origin == "study":
        return label.min()
    try:
        return split_times(pd.Series([origin]))[0].dropna().item()
    except ValueError:
        remedy = "pass 'subject', 'study' or a date like '2024-01-31'"
        raise DataError(f"origin is {origin!r}; {remedy}") from None


def _subjects(column: pd.Series) -> pd.Series:
    """Return ids as text, so that 7 in one table finds "7" in the other, but not "007"."""
    ids = parse_labels(column.astype(object)).astype("str").reset_index(drop=True)
    return ids.map({label: plain_spelling(label) for label in ids.dropna().unique()}).astype("str")


def _zone(name: str | dt.tzinfo) -> dt.tzinfo:
    try:
        return name if isinstance(name, dt.tzinfo) else ZoneInfo(str(name).strip())
    except (KeyError, ValueError, OSError):
        raise DataError(
            f"{name!r} is not a time zone; timezone takes a name like 'Europe/Paris', or a column of them"
        ) from None


def _as_frame(table: Any, what: str, columns: list[str]) -> pd.DataFrame:
    if hasattr(table, "to_pandas") and not isinstance(table, pd.DataFrame):
        table = table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"{what} must be a pandas or Polars frame, not {type(table).__name__}")
    for name in columns:
        if name not in table.columns:
            raise DataError(f"{what} has no column {name!r}; {nearest_hint(name, table.columns)}")
    return table


def _example(column: pd.Series, place: int) -> str:
    return f"column {column.name!r} has '{column.iloc[place]}' in row {column.index[place]}"
