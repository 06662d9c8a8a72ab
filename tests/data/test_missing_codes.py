"""A code such as 999 is named wherever it stands, and `na_values` gives the fit without its rows."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.cli import main
from tests.data.diary import COLUMNS, FORMS, RATINGS, TABLE, assert_same, fit_of, in_form

DATED = TABLE.assign(T=pd.Timestamp("2024-03-01") + pd.to_timedelta(TABLE["T"], "D"))
ONE_ROW, MANY_ROWS = TABLE.index == 7, TABLE.index % 9 == 0
ONE_VISIT, MANY_VISITS = (TABLE["id"] == 3) & (TABLE["day"] == 2), TABLE["day"] == 2
CASES = {
    "one value": (TABLE, "y", 999, ONE_ROW),
    "a few positions": (TABLE, "hour", -99, TABLE.index % 200 == 0),
    "one time": (TABLE, "T", 9999, ONE_VISIT),
    "a decimal code": (TABLE, "y", -999.9, MANY_ROWS),
    "a device's code": (TABLE, "y", 65535, MANY_ROWS),
    "an unusual code": (TABLE, "y", 1000, MANY_ROWS),
    "9 on a scale to 7": (RATINGS, "y", 9, MANY_ROWS),
    "-1 on a scale from 1": (RATINGS, "y", -1, MANY_ROWS),
    "most rows": (RATINGS, "y", 99, TABLE.index % 5 < 3),
    "many positions": (TABLE, "hour", -1, MANY_ROWS),
    "many times": (TABLE, "T", 999, MANY_VISITS),
    "one date": (DATED, "T", pd.Timestamp("1900-01-01"), ONE_VISIT),
    "many dates": (DATED, "T", pd.Timestamp("1970-01-01"), MANY_VISITS),
}


def with_code(table, name, code, rows):
    return table.assign(**{name: table[name].mask(rows, code)})


@pytest.mark.parametrize(
    ("case", "form"),
    [(case, "frame") for case in CASES] + [(c, f) for c in list(CASES)[:3] for f in FORMS[1:]],
)
def test_the_warning_has_the_option_that_gives_the_right_fit(case, form, tmp_path):
    table, name, _, rows = CASES[case]
    data = in_form(with_code(*CASES[case]), form, tmp_path)
    note, *others = fit_of(data, method="ols").notes
    assert f"column {name!r}" in note and f"in {rows.sum()} row(s)" in note
    assert np.asarray(rows)[int(re.search(r"such as row (\d+)", note)[1])]
    assert not any("n_basis" in other or "almost no rows" in other for other in others)
    marked = fit_of(data, method="ols", na_values=ast.literal_eval(re.search("na_values=({.*})", note)[1]))
    assert marked.intake.dropped == {f"{name!r} is missing": rows.sum()}
    assert len(marked.notes) == (name != "y")  # only a row with a value is a loss
    assert_same(marked, fit_of(table[~rows], method="ols"))


@pytest.mark.parametrize(
    "table",
    [
        RATINGS.assign(y=RATINGS["y"] + 2),
        RATINGS.assign(y=RATINGS["y"] - 2),
        TABLE.assign(y=np.random.default_rng(0).poisson(np.exp(TABLE["y"] / 3))),
        TABLE.assign(y=(20 * TABLE["y"]).round().clip(0, 99)),
        TABLE.assign(hour=np.tile([0, 1, 2, 4, 9], 240)),
        TABLE.assign(T=TABLE["T"].mask(TABLE["day"] == 8, -7)),
        TABLE.assign(T=TABLE["T"].mask(TABLE["day"] == 8, 90)),
        TABLE.assign(T=TABLE["T"].mask(TABLE["day"] > 4, TABLE["T"] + 360)),
    ],
    ids=["to 9", "from -1", "counts", "a ceiling at 99", "fixed hours", "day -7", "day 90", "a later wave"],
)
def test_honest_tables_raise_nothing(table):
    assert not fit_of(table).notes


def test_codes_for_every_column_spare_the_labels():
    table = with_code(TABLE, "y", 7, ONE_ROW)
    fit = fit_of(table.assign(T=table["T"] / 2), na_values=7)
    assert fit.intake.n_used == 1199 and len(fit.curves) == 240


def test_given_rows_are_screened_and_the_fits_codes_hold_after_saving(tmp_path):
    new = TABLE.head(10).assign(id="new")
    given = with_code(new, "y", 999, new.index == 7)
    with pytest.warns(sb.DataWarning, match="999 in row 7"):
        fit_of(TABLE).predict(new, given=given)
    fit_of(with_code(TABLE, "y", 999, ONE_ROW), na_values=[999]).save(tmp_path / "fit.nc")
    fit = sb.load(tmp_path / "fit.nc")
    assert fit.intake.n_used == 1199
    expected = fit.predict(new, given=new.drop(7))["estimate"]
    for form in FORMS[:2]:
        assert_allclose(fit.predict(new, given=in_form(given, form, tmp_path))["estimate"], expected)
    for lost in (new.assign(y=999), new.assign(hour=given["hour"].mask(new.index == 7))):
        with pytest.warns(sb.DataWarning, match="dropped .* of the 10 rows"):
            fit.predict(new, given=lost)


def test_the_command_takes_the_flag_and_reports_what_is_left(tmp_path):
    table = with_code(with_code(TABLE, "hour", -99, MANY_ROWS), "y", 999, ONE_ROW)
    command = ["fit", str(in_form(table, "file", tmp_path)), "--no-sample", "--out", str(tmp_path / "out")]
    command += [f"--{role}={name}" for role, name in COLUMNS.items()]
    assert main([*command, "--na-values", "y=888", "-99"]) == 0
    assert "is 999 in 1 row(s), such as row 7" in (tmp_path / "out/report.html").read_text("utf-8")
    assert_same(sb.load(next(tmp_path.glob("out/*.nc"))), fit_of(table[~MANY_ROWS]))


def test_na_values_of_the_wrong_kind_are_refused():
    with pytest.raises(sb.DataError, match="`na_values` takes numbers or text"):
        fit_of(TABLE, na_values=[[999]])
