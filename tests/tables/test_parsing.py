import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.parsing import parse_column, parse_labels, parse_local_times, parse_numbers

NAN = np.nan


def column(*cells, dtype=None):
    return pd.Series(list(cells), name="x", dtype=dtype)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "+2", "-3"], [1, 2, -3]),
        (["1.5", " −2\xa0", "1e-3", ".5", "５."], [1.5, -2, 0.001, 0.5, 5]),
        (["1", "NA", ".", "#N/A", "", None, "-", "NULL"], [1, *[NAN] * 7]),
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1\u202f234,5", "0,125"], [1234.5, 0.125]),
        (["1'234.5", "1.234"], [1234.5, 1.234]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        ([1.234, "2,5", 3], [1.234, 2.5, 3]),
        (["13:30", "1:30 PM", "12:15 am", "12 pm", "25:00:36", "-0:30"], [13.5, 13.5, 0.25, 12, 25.01, -0.5]),
        (["", "NA"], [NAN, NAN]),
        (["inf", "-Inf"], [np.inf, -np.inf]),
    ],
)
def test_numbers(cells, expected):
    np.testing.assert_array_equal(parse_column(column(*cells)), expected)
    np.testing.assert_array_equal(parse_numbers(column(*cells)), expected)


@pytest.mark.parametrize(
    "cells",
    [
        ["007", "7"],
        ["9007199254740993", "1"],
        ["1", "2", "<5"],
        ["1.5", "2,5"],
        ["None", "Na", "low"],
        ["13:30", "14"],
        ["13:75", "14:00"],
        ["10²", "3"],
        ["2023-02-30", "2023-02-01"],
        ["2023-02-30 10:00", "2023-02-01 10:00"],
        ["2023-02-01 10:00+99:00"],
        ["13/01/2023", "01/13/2023"],
    ],
)
def test_what_fits_no_one_form_stays_text(cells):
    assert parse_column(column(*cells)).tolist() == cells


@pytest.mark.parametrize(
    "text",
    [
        "2023-03-14",
        "2023/3/14",
        "14/03/2023",
        "3/14/23",
        "14.03.2023",
        "14 Mar 2023",
        "March 14, 2023",
        "14MAR2023",
    ],
)
def test_dates(text):
    assert parse_column(column(text, "NA")).tolist() == [pd.Timestamp("2023-03-14"), pd.NaT]
    assert parse_column(column(text + " 1:05:30.25 PM"))[0] == pd.Timestamp("2023-03-14 13:05:30.25")


@pytest.mark.parametrize(
    ("text", "option", "expected", "flag"),
    [
        ("1,234", {"decimal": ","}, 1.234, "--decimal"),
        ("1,234", {"decimal": "."}, 1234, "--decimal"),
        ("03/04/2023", {"dayfirst": True}, pd.Timestamp("2023-04-03"), "--dayfirst"),
        ("03/04/2023", {"dayfirst": False}, pd.Timestamp("2023-03-04"), "--no-dayfirst"),
        ("24/01/23", {"dayfirst": True}, pd.Timestamp("2023-01-24"), "--dayfirst"),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(text, option, expected, flag):
    with pytest.raises(DataError, match=f"column 'x' has '{text}' in row 1.*{flag}"):
        parse_column(column("", text))
    assert parse_column(column(text), **option)[0] == expected


def test_two_digit_years_lie_in_a_fixed_century():
    assert parse_column(column("31/12/49", "31/12/50"), dayfirst=True).dt.year.tolist() == [2049, 1950]


def test_an_option_that_the_cells_contradict_is_refused():
    with pytest.raises(DataError, match="does not fit dayfirst=True"):
        parse_column(column("01/31/2023"), dayfirst=True)
    with pytest.raises(DataError, match="does not fit decimal"):
        parse_column(column("1,234", "2,5"), decimal=".")


def test_offsets_keep_the_instant_and_the_local_clock():
    mixed = parse_column(
        column("2020-03-28 09:00+01:00", "2020-03-29T09:00:00-0330", None, "2020-03-30 09:00Z")
    )
    assert mixed[1] == "2020-03-29T09:00:00-03:30"
    assert mixed[3] == "2020-03-30T09:00:00+00:00"
    assert parse_local_times(mixed).dt.hour.dropna().tolist() == [9, 9, 9]
    one = parse_column(column("2020-03-28 09:00+01:00"))
    assert one[0] == pd.Timestamp("2020-03-28 08:00Z")
    assert parse_local_times(one)[0] == pd.Timestamp("2020-03-28 09:00")


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        (column(1, None, dtype="Int64"), [1, NAN]),
        (column(True, None), [1, NAN]),
        (column("10", "007", None, dtype="category"), [10, 7, NAN]),
        (column(Decimal("1.25"), Decimal("NaN")), [1.25, NAN]),
        (column(dt.time(13, 30), None), [13.5, NAN]),
        (column(dt.timedelta(hours=26), None), [26, NAN]),
        (column(dt.timedelta(hours=-1.5), dt.time(1)), [-1.5, 1]),
        (column(1.5, None, dtype="double[pyarrow]"), [1.5, NAN]),
        (column("1.5", None, dtype="string"), [1.5, NAN]),
        (column(dtype=object), []),
    ],
)
def test_parse_numbers_takes_any_numeric_type(series, expected):
    np.testing.assert_array_equal(parse_numbers(series), expected)


def test_floats_are_not_copied():
    series = column(1.0, 2.0)
    assert np.shares_memory(parse_numbers(series), series.to_numpy())


@pytest.mark.parametrize(
    "cells", [["1,5", "2,5", "<5"], ["13:30", "14:00", "15"], [1.0, 2.0, "high"], ["1.5", "1.5", "2,5"]]
)
def test_the_bad_cell_is_named(cells):
    with pytest.raises(DataError, match=f"column 'x' has '{cells[2]}' in row 2"):
        parse_numbers(column(*cells))


def test_local_times_of_objects_and_of_bad_cells():
    assert parse_local_times(column(dt.date(2020, 1, 2), dt.datetime(2020, 1, 2, 3))).dt.hour.tolist() == [
        0,
        3,
    ]
    for bad in ("soon", "2020-02-30", 5):
        with pytest.raises(DataError, match=f"'{bad}' in row 1"):
            parse_local_times(column("2020-01-02", bad))
        with pytest.raises(DataError, match=f"'{bad}' in row 0"):
            parse_local_times(column(bad))


@pytest.mark.parametrize(
    "cells",
    [
        ["1.1", "1.10"],
        ["+7", "7"],
        ["1e3", "1000"],
        ["01-02-13", "01-02-14"],
        ["2020-1-2", "2020-01-02"],
        ["03/04/2023"],
    ],
)
def test_labels_stay_apart(cells):
    assert parse_labels(column(*cells)).tolist() == cells


def test_labels_become_integers_or_dates():
    assert parse_labels(column("7", "", 12.0)).tolist() == [7, pd.NA, 12]
    assert parse_labels(column("2020-01-02"))[0] == pd.Timestamp("2020-01-02")
