import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from slfpca_bayes.errors import DataError, DataWarning
from slfpca_bayes.tables.timestamps import from_timestamps

NAN = np.nan
PARIS = "Europe/Paris"  # in 2024, clocks skip 02:00-03:00 on 31 March and repeat it on 27 October


def table(*times, id=1, **columns):
    return pd.DataFrame({"id": id, "at": [time and f"2024-{time}" for time in times], **columns})


def place(frame, **options):
    return from_timestamps(frame, timestamp="at", subject="id", **options)


def test_clock_time_keeps_the_rows_and_leaves_the_table_alone():
    frame = table("05-03 04:30", "05-02 01:30", "05-04 09:00", id=["7", "7", "007"]).set_axis([5, 5, 2])
    result = place(frame, day_start="04:30")
    assert list(frame) == ["id", "at"]
    assert result.index.tolist() == [5, 5, 2]
    assert result["visit"].dt.day.tolist() == [3, 1, 4]
    assert result["position"].tolist() == [4.5, 25.5, 9]
    assert result["time"].tolist() == [2, 0, 0]
    assert place(frame, origin="study")["time"].tolist() == [1, 0, 2]
    assert place(pl.from_pandas(frame), origin="2024-05-01")["time"].tolist() == [2, 1, 3]


def test_clock_time_is_local():
    assert place(table("03-30 09:00+01:00", "03-31 09:00+02:00"))["position"].tolist() == [9, 9]
    utc = table("03-30 08:00Z", "03-31 07:00Z", zone=[PARIS, "Asia/Kolkata"])
    assert place(utc, timezone=PARIS)["position"].tolist() == [9, 9]
    assert place(utc.assign(at=pd.to_datetime(utc["at"])), timezone="zone")["position"].tolist() == [9, 12.5]
    assert place(table("10-27 02:30"), timezone=PARIS)["position"].tolist() == [2.5]
    with pytest.warns(DataWarning, match="UTC"):
        place(utc)


def test_elapsed_time_allows_for_daylight_saving():
    rows, events = table("03-31 08:00", "10-27 08:00", zone=PARIS), table("10-26 22:00", "03-30 22:00")
    for timezone in (PARIS, "zone"):
        result = place(rows, anchors=events, timezone=timezone)
        assert result["position"].tolist() == [9, 11]
        assert result["time"].tolist() == [0, 210]
    assert place(table("03-31 08:00+02:00"), anchors=table("03-30 22:00+01:00"))["position"][0] == 9


@pytest.mark.parametrize(
    ("day", "option", "choice", "hours"),
    [
        ("10-27", "ambiguous", "earlier", 1.5),
        ("10-27", "ambiguous", "later", 2.5),
        ("03-31", "nonexistent", "shift", 1.5),
    ],
)
def test_times_at_a_change_of_clocks(day, option, choice, hours):
    rows, options = table(f"{day} 02:30"), {"anchors": table(f"{day} 01:00"), "timezone": PARIS}
    with pytest.raises(DataError, match=f"row 0.*{option}="):
        place(rows, **options)
    assert place(rows, **options, **{option: choice})["position"][0] == hours
    with pytest.warns(DataWarning, match="1 of 1 rows"):
        assert place(rows, **options, **{option: "missing"})["position"].isna().all()


def test_rows_without_a_place_are_kept_and_counted():
    rows = table(
        "05-02 09:00", "05-01 06:00", "05-01 07:00", "05-04 09:00", None, "05-01 09:00", id=[1] * 5 + [2]
    )
    events = table("05-01 07:00", "05-02 08:00", id="1").rename(columns={"at": "woke"})
    options = {"anchors": events, "anchor": "woke"}
    with pytest.warns(
        DataWarning, match="4 of 6.*1 without a subj.*1 without an anchor.*1 before.*1 over 24"
    ):
        result = place(rows, **options)
    assert_allclose(result["position"], [1, NAN, 0, NAN, NAN, NAN])
    assert_allclose(result["time"], [25 / 24, NAN, 0, NAN, NAN, NAN])
    result = place(rows[:4], **options, before_anchor="negative", max_hours=None)
    assert result["position"].tolist() == [1, -1, 0, 49]
    with pytest.raises(DataError, match="row 1 of subject '1' is before"):
        place(rows, **options, before_anchor="raise")


@pytest.mark.parametrize(
    "woke", [[True, False, True], [1, 0, 1], ["2024-05-01 07:00"] * 2 + ["2024-05-02 08:00"]]
)
def test_anchors_in_a_column(woke):
    result = place(table("05-01 07:00", "05-01 09:30", "05-02 08:00", woke=woke), anchor="woke")
    assert result["position"].tolist() == [0, 2.5, 0]
    assert result["visit"].dt.day.tolist() == [1, 1, 2]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (table("05-01 07:00", time=1), {}, "already a column 'time'"),
        (table("05-01", "05-02"), {}, "no times of day"),
        (table("05-01 07:00", "05-01 08:00+02:00"), {}, "row 0, with no UTC offset"),
        (table("05-01 07:00", "05-01 08:00", zone=[PARIS, None]), {"timezone": "zone"}, "row 1, with no UTC"),
        (table("05-01 07:00"), {"timezone": "Paris"}, "not a time zone"),
        (table("05-01 07:00"), {"anchors": table("05-01 04:00Z")}, "but not both"),
        (table("05-01 07:00"), {"anchor": "att"}, "did you mean 'at'"),
        (table("05-01 07:00"), {"day_start": 24}, "day_start"),
        (table("05-01 07:00"), {"origin": "first"}, "origin"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(DataError, match=message):
        place(frame, **options)


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("dtype", ["int64", "float64", "Int64", "str", "object"])
def test_unix_time_in_any_unit(per_second, dtype):
    seconds = pd.Series([1711530000, 1711540800, 1711618200])  # 09:00, 12:00, and 09:30 next day, in UTC
    raw = pd.DataFrame({"id": 1, "at": (seconds * per_second).astype(dtype)})
    found = from_timestamps(raw, timestamp="at", subject="id", timezone="Europe/Paris")
    assert found["position"].tolist() == [10, 13, 10.5] and found["time"].tolist() == [0, 0, 1]


def test_unix_anchors_may_have_another_unit_and_gaps():
    raw = pd.DataFrame({"id": 1, "at": [1711530000.5, None], "woke": 1711526400500})
    with pytest.warns(DataWarning, match="without a subject or a usable timestamp"):
        found = from_timestamps(raw, timestamp="at", subject="id", anchor="woke")
    assert found["position"][0] == 1 and pd.isna(found["position"][1])


def test_unix_time_without_a_zone_is_said_to_be_utc():
    with pytest.warns(DataWarning, match="is in UTC"):
        from_timestamps(pd.DataFrame({"id": 1, "at": [1711530000, 1711540800]}), timestamp="at", subject="id")


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        ([1711530000, -99], "'-99' in row 1"),
        ([45378.375, 45378.5], "neither a timestamp nor Unix"),
        ([2024032709, 2024032712], "dates run together"),
        ([202403270900, 202403271200], "neither a timestamp nor Unix"),
        ([20240327090000, 20240327120000], "neither a timestamp nor Unix"),
    ],
)
def test_other_numbers_are_no_unix_time(numbers, message):
    with pytest.raises(DataError, match=message):
        from_timestamps(pd.DataFrame({"id": 1, "at": numbers}), timestamp="at", subject="id", timezone="UTC")
