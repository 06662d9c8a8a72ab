import numpy as np
import pandas as pd
import polars as pl
import pytest

from slfpca_bayes.errors import DataError, DataWarning
from slfpca_bayes.tables.wide import from_wide

WIDE = {"id": ["007", "7"], "day": [0, 30], "cca_10": [1.0, None], "cca_2": [2.0, 4.0], "hba1c": [5, 6]}


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, lambda d: pd.DataFrame(d).set_index("id")])
def test_frames(kind):
    assert from_wide(kind(WIDE), subject="id", time="day", value="fa").to_dict("list") == {
        "id": ["007", "007", "7"],
        "visit": [1, 1, 1],
        "day": [0, 0, 30],
        "hba1c": [5, 5, 6],
        "position": [10, 2, 2],
        "fa": [1, 2, 4],
    }


def test_arrays_match_by_order_and_honour_masks():
    matrix = np.ma.masked_equal([[1, 2], [-9, 4]], -9)
    long = from_wide(matrix, subject=pd.Series(["a", "b"], index=[1, 0]), visit=pl.Series([3, 4]))
    assert long.to_numpy().tolist() == [["a", 3, 1, 1], ["a", 3, 2, 2], ["b", 4, 2, 4]]


@pytest.mark.parametrize(
    ("headers", "positions", "expected"),
    [
        ([0.5, -1], None, [0.5, -1]),
        (["X0.5", "X1"], None, [0.5, 1]),
        (["cca.1", "cca.10"], None, [1, 10]),
        (["cca-1", "cca-2"], None, [1, 2]),
        (["t-1", "t0"], None, [-1, 0]),
        (["spo2_1", "spo2_3"], None, [1, 3]),
        (["8:30 AM", "1:30 PM"], None, [8.5, 13.5]),
        (["a_1", "a_2", "b_3", "b_4"], "b", [3, 4]),
        (["a_1", "a_2", "age"], [0, 0.5], [0, 0.5]),
        (["early", "late", "age"], {"early": 8, "late": 20}, [8, 20]),
    ],
)
def test_positions(headers, positions, expected):
    assert from_wide(pd.DataFrame(1.0, [0], headers), positions=positions)["position"].tolist() == expected


@pytest.mark.parametrize(
    "headers",
    [
        ["a_1", "a_2", "b_1", "b_2"],
        ["30min", "1h", "2h"],
        ["X.1", "X0", "X1"],
        ["t-2", "t-1"],
        ["h0730", "h0800"],
        ["a", "b"],
    ],
)
def test_doubtful_headers_are_refused(headers):
    with pytest.raises(DataError, match="positions="):
        from_wide(pd.DataFrame(1.0, [0], headers))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject": [1]}, "1 entries but the matrix has 2 rows"),
        ({"subject": "ID"}, "not a column"),
        ({"positions": [1, 2, 3]}, "3 positions for 2 columns"),
        ({"subject": [1, 1], "visit": [2, 2]}, "subject 1 has visit 2 in more than one row"),
        ({"value": "day"}, "already a column 'day'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(DataError, match=message):
        from_wide(pd.DataFrame(WIDE), **options)


def test_an_empty_curve_is_counted():
    with pytest.warns(DataWarning, match="1 curve.*row 1"):
        assert len(from_wide([[1, 2], [np.nan, np.nan]])) == 2
