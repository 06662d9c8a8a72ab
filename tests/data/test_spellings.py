"""One label in two spellings."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.data.diary import FORMS, TABLE, assert_same, fit_of, in_form

SECOND = TABLE.index % 2 == 1  # so that every subject and visit has both spellings
CERTAIN = [
    ("{}", "{}.0"),
    ("{}", "{}.00"),
    ("p{}", "p{} "),
    ("p{}", "\tp{}"),
    ("p {}", "p\xa0{}"),
    ("p{}", "\ufeffp{}"),
    ("p{}", "b'p{}'"),
    ("é{}", "e\u0301{}"),
]
DOUBTFUL = [
    ("p{}", "P{}"),
    ("p{}", "p {}"),
    ("p{}", "p0{}"),
    ("p{}", "'p{}"),
    ("p{}", "ｐ{}"),
    ("p{}", "p_{}"),
]


def spelt(name, first, second):
    return TABLE.assign(**{name: TABLE[name].map(first.format).mask(SECOND, TABLE[name].map(second.format))})


@pytest.fixture(scope="module")
def clean():
    return fit_of(TABLE)


@pytest.mark.parametrize("name", ["id", "day"])
@pytest.mark.parametrize(
    ("form", "spellings"),
    [("frame", pair) for pair in CERTAIN] + [(f, CERTAIN[k]) for f in FORMS[1:] for k in (0, 4)],
)
def test_spellings_that_leave_no_doubt_are_one_label(clean, name, form, spellings, tmp_path):
    fit = fit_of(in_form(spelt(name, *spellings), form, tmp_path))
    assert not fit.notes and len(fit.curves.subjects) == 30 and len(fit.curves) == 240
    assert_same(fit, clean)


@pytest.mark.parametrize("name", ["id", "day"])
@pytest.mark.parametrize(("first", "second"), DOUBTFUL)
def test_doubtful_spellings_stay_apart_and_both_are_shown(name, first, second):
    fit = fit_of(spelt(name, first, second), method="ols")
    assert len(fit.curves) == 480
    assert all(text in fit.notes[0] for text in (repr(name), repr(first.format(1)), repr(second.format(1))))


@pytest.mark.parametrize(
    "pair", [("007", "7"), ("1.1", "1.10"), ("1 11", "11 1"), ("s-1", "s1"), ("98", "99")]
)
def test_labels_that_are_merely_alike_raise_nothing(pair):
    fit = fit_of(TABLE.assign(id=("n" + TABLE["id"].astype(str)).replace(["n1", "n2"], list(pair))))
    assert not fit.notes and len(fit.curves.subjects) == 30


@pytest.mark.parametrize("name", ["id", "day"])
@pytest.mark.parametrize("form", ["frame", "file"])
@pytest.mark.parametrize("spelling", ["{}.0", " {}", "{}\xa0"])
def test_later_tables_find_the_fitted_label(clean, name, form, spelling, tmp_path):
    rows, more = TABLE.head(12), TABLE.head(12).assign(hour=15.0, y=range(12)).iloc[1:8]
    expected = clean.predict(rows, given=more)["estimate"]
    respelt = [table.assign(**{name: table[name].map(spelling.format)}) for table in (rows, more)]
    assert_allclose(clean.predict(in_form(respelt[0], form, tmp_path), given=more)["estimate"], expected)
    assert_allclose(clean.predict(rows, given=in_form(respelt[1], form, tmp_path))["estimate"], expected)


def test_a_fit_on_floats_from_a_file_finds_whole_numbers(clean, tmp_path):
    fit = fit_of(in_form(TABLE.astype(float), "file", tmp_path))
    assert_allclose(fit.predict(TABLE)["estimate"], clean.predict(TABLE)["estimate"], atol=1e-4)


def test_a_later_visit_that_resembles_a_fitted_one_raises_a_warning(clean):
    with pytest.warns(sb.DataWarning, match="visit.* taken as new .*'01' and '1'"):
        clean.predict(TABLE.head(1).assign(day="01"))


@pytest.mark.parametrize(("name", "code"), [("id", "nan"), ("id", -99), ("day", 999), ("day", "NA")])
def test_a_label_that_may_mean_missing_is_named(name, code):
    lost = TABLE.index % 40 == 0
    table = TABLE.assign(**{name: pd.Series(TABLE[name], dtype=type(code)).mask(lost, code)})
    assert f"na_values={{{name!r}: [{code!r}]}}" in fit_of(table).notes[0]
    assert_same(fit_of(table, na_values={name: [code]}), fit_of(TABLE[~lost]))
