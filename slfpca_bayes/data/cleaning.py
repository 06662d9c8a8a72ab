"""One frame, or one partition of a frame, as checked arrays with a summary of each curve."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.labels import encode
from slfpca_bayes.data.link import LogLink, log_exposures
from slfpca_bayes.data.ratings import coded, scale_of
from slfpca_bayes.data.schema import Columns, finite_numbers, time_numbers, typed_times
from slfpca_bayes.data.screening.outliers import Tails
from slfpca_bayes.data.screening.repeats import coarseness
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.frames import column


@dataclass(frozen=True)
class Summary:
    """All that is needed of the rows to set the scales and check the design. It holds no rows."""

    curves: pd.DataFrame  # subject, visit, and the least and greatest time and position
    values: tuple[int, float, float, float, float]  # count, mean, variance, least, greatest
    n_read: int
    dropped: dict[str, int]  # rows by reason
    example: str  # the first dropped row that has a value, if any; one without is only a missed prompt
    dates: bool
    zone: str | None
    scale: dict[str, float] | None  # the code of each label, if the value came as labels
    tails: dict[str, Tails]  # of the value, the position and the time
    coarseness: float  # the chance that two values are equal
    latent: tuple[float, float]  # the mean and the variance; under a log link, of the logarithms of the rates


@dataclass(frozen=True)
class Cleaned:
    summary: Summary
    curve: Ints  # for each kept row, a row of summary.curves
    position: Floats
    value: Floats
    kept: Ints | None  # where the kept rows stand in the frame; None if all are kept
    log_exposure: Floats | None


def _extremes(values: Floats, curve: Ints, n: int) -> tuple[Floats, Floats]:
    low, high = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(low, curve, values)
    np.maximum.at(high, curve, values)
    return low, high


def _positions(frame: pd.DataFrame, name: str) -> Floats:
    positions = column(frame, name, "position")
    if positions.dtype.kind == "M":
        raise DataError(
            f"column {name!r} holds timestamps, but a position is a place within a visit, such as the hour; "
            "derive it by naming them as `timestamp` (in Python: to sb.from_timestamps). With one answer a "
            "day, count the days in a column, and pass that"
        )
    return finite_numbers(positions)


def clean(
    frame: pd.DataFrame, columns: Columns, domain: tuple[float, float] | None, link: LogLink | None = None
) -> Cleaned:
    """Parse the columns, and set aside the rows with a missing entry or outside ``domain``."""
    written = column(frame, columns.value, "value")
    scale = scale_of(written)
    value = coded(written, scale) if scale else finite_numbers(written)
    position = _positions(frame, columns.position)
    subject, subjects = encode(column(frame, columns.subject, "subject"))
    missing = {columns.value: np.isnan(value), columns.position: np.isnan(position)}
    missing[columns.subject] = subject < 0
    times = time = None
    if columns.time:
        times = typed_times(column(frame, columns.time, "time"))
        time = time_numbers(times)
        missing[columns.time] = np.isnan(time)
    visit = np.zeros(len(frame), dtype=np.int64)
    visits = pd.Index([0])
    if key := columns.visit_key:
        visit, visits = encode(times if key == columns.time else column(frame, key, "visit"))
        missing[key] = visit < 0
    if link and columns.exposure:
        exposure = finite_numbers(column(frame, columns.exposure, "exposure"))
        missing[columns.exposure] = np.isnan(exposure)

    reasons = {f"{name!r} is missing": rows for name, rows in missing.items()}
    if domain:
        outside = (position < domain[0]) | (position > domain[1])
        reasons[f"{columns.position!r} is outside the domain [{domain[0]:g}, {domain[1]:g}]"] = outside
    unusable = np.zeros(len(frame), dtype=bool)
    dropped = Counter[str]()
    for reason, rows in reasons.items():
        dropped[reason] = int(np.count_nonzero(rows & ~unusable))
        unusable |= rows
    kept, example = None, ""
    if unusable.any():
        kept = np.flatnonzero(~unusable)
        if (answered := unusable & ~np.isnan(value)).any():
            example = str(frame.index[np.argmax(answered)])
        value, position, subject, visit = value[kept], position[kept], subject[kept], visit[kept]
        time = None if time is None else time[kept]

    latent, log_exposure = value, None
    if link:
        rows = frame.index[~unusable]
        if columns.exposure:
            log_exposure = log_exposures(exposure[~unusable], columns.exposure, rows)
        link.check(value, f"column {columns.value!r}", rows)
        latent = link.logs(value) - (0.0 if log_exposure is None else log_exposure)

    width = max(len(visits), 1)
    curve, pairs = pd.factorize(subject * width + visit)
    table = pd.DataFrame({"subject": subjects[pairs // width], "visit": visits[pairs % width]})
    table["first_position"], table["last_position"] = _extremes(position, curve, len(pairs))
    table["first_time"], table["last_time"] = (
        (0.0, 0.0) if time is None else _extremes(time, curve, len(pairs))
    )
    values = (0, 0.0, 0.0, np.inf, -np.inf)
    if len(value):
        values = (len(value), float(value.mean()), float(value.var()), value.min(), value.max())
    dates = times is not None and times.dtype.kind == "M"
    zones = [_zone(x) for x in (times, frame.get(columns.visit)) if x is not None]
    numeric = {columns.value: value, columns.position: position, columns.time: time}
    tails = {name: Tails.of(x, frame.index, kept) for name, x in numeric.items() if name and x is not None}
    summary = Summary(
        table,
        values,
        len(frame),
        dict(+dropped),
        example,
        dates,
        next(filter(None, zones), None),
        scale,
        tails,
        coarseness(value),
        (float(latent.mean()), float(latent.var())) if len(value) else (0.0, 0.0),
    )
    return Cleaned(summary, curve, position, value, kept, log_exposure)


def _zone(column: pd.Series) -> str | None:
    """A name by which pandas can find the column's time zone again."""
    if (zone := getattr(column.dtype, "tz", None)) is None:
        return None
    for name in (str(zone), "dateutil/" + getattr(zone, "_filename", "?").rpartition("zoneinfo/")[2]):
        with suppress(LookupError, ValueError):
            if pd.Timestamp(0, tz=name).tz is not None:
                return name
    raise DataError(
        f"column {column.name!r} has an unnamed time zone; convert it to a named one (in Python: "
        ".dt.tz_convert('Area/City'))"
    )
