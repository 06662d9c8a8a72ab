"""Formulas as R writes them, and each one on the manual's page for R's users."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.formulas.language.arguments import Formulas
from tests.formulas.diary import fit, names, read, restored
from tests.real_data import shared


@pytest.mark.parametrize(
    ("in_r", "plain"),
    [
        ("y ~ age", "age"),
        ("`y` ~ 1 + age", "age"),
        ("factor(post) + as.factor(arm)", "C(post) + C(arm)"),
        ("factor(arm, levels = c('therapy', 'control'))", "C(arm, levels=['therapy', 'control'])"),
        ("I(1 + 2 * sleep^2) + I(-age^2)", "I(1 + 2 * sleep**2) + I(-(age**2))"),
        ("(age + sleep)^2", "age * sleep"),
        ("poly(age, 2, raw = TRUE)", "age + I(age**2)"),
        ("within(sleep, 'subject')", "within(sleep)"),
    ],
)
def test_r_and_python_give_the_same_columns(study, in_r, plain):
    found, expected = restored(read(study, in_r), study).fitted, read(study, plain).fitted
    assert found.subject.size + found.visit.size
    assert_allclose(found.subject, expected.subject)
    assert_allclose(found.visit, expected.visit)


def test_terms_keep_the_names_that_r_gives_them(study):
    found = read(study, "I(sleep^2) + factor(arm)", slopes=["I(sleep ^ 2)"])
    assert names(found) == {"subject": ["factor(arm)[T.therapy]"], "visit": ["I(sleep^2)"]}
    assert found.columns["visit"][0].slope


def test_a_boolean_before_a_slash_has_an_effect_within_each_value(study, table):
    study = replace(study, table=table.assign(old=table.age > 40))
    found = restored(read(study, "old/stress"), study)
    assert names(found) == {"subject": ["old[T.True]"], "row": ["old[False]:stress", "old[True]:stress"]}
    old = (table.age > 40).to_numpy()
    assert_allclose(found.fitted.row, np.column_stack([table.stress * ~old, table.stress * old]))
    assert names(read(study, "old * stress"))["subject"] == ["old"]


def test_an_offset_is_the_exposure_under_a_log_link():
    formulas = Formulas("y ~ arm + offset(log(`wear time`)) + (1 | site)")
    assert formulas.columns == ["arm", "site", "wear time"]
    assert formulas.exposure_with(None, True) == formulas.exposure_with("wear time", True) == "wear time"
    assert Formulas("arm").exposure_with("minutes", True) == "minutes"
    for exposure, has_log_link, message in [("minutes", True, "only one"), (None, False, "subtract it")]:
        with pytest.raises(sb.DataError, match=message):
            formulas.exposure_with(exposure, has_log_link)
    for text in ("offset(minutes)", "offset(log(a / 60))", "offset(log(a)) + offset(log(b))"):
        with pytest.raises(sb.DataError, match="one offset, of the form"):
            Formulas(text).exposure_with(None, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "mood ~ age"}, "the fit's value is 'y'; write 'y ~"),
        ({"formula": "log(y) ~ age"}, "lognormal"),
        ({"formula": "y ~ age ~ sleep"}, "several parts|cannot read"),
        ({"formula": "y ~ . - age"}, "a dot"),
        ({"formula": "arm:offset(log(age))"}, "inside another term"),
        ({"visit_formula": "sleep + (1 | id)"}, "put all the terms in `formula`"),
        ({"noise_formula": "arm + (1 | id)"}, "noise='subject'"),
        ({"noise_formula": "sigma ~ arm"}, "left-hand side"),
    ],
)
def test_refusals(study, arguments, message):
    with pytest.raises(sb.DataError, match=message):
        read(study, **arguments)


def rows_under(heading):
    """The cells of the page's table under this heading."""
    page = (Path(__file__).parents[2] / "docs/from-r.md").read_text("utf-8")
    section = page.partition(f"### {heading}\n")[2].partition("\n#")[0]
    lines = [line for line in section.splitlines() if line.startswith("| `")]
    assert lines
    return [
        [cell.strip().replace("\\|", "|") for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines
    ]


@pytest.fixture(scope="module")
def pages_table(table):
    rng = np.random.default_rng(0)
    return table.assign(
        x=table.stress,
        site=table.id % 6,
        school=table.id % 6,
        word=(table.id + table.day) % 7,
        weekend=table.day % 7 < 2,
        minutes=rng.uniform(30, 60, len(table)),
    )


@pytest.fixture(scope="module")
def pages_fit(pages_table):
    return fit(pages_table)


@pytest.mark.parametrize("cells", rows_under("Formulas that run as they are"), ids=lambda cells: cells[0])
def test_each_formula_on_the_page_runs_as_written(pages_table, pages_fit, cells):
    arguments = {name: ast.literal_eval(own) for name, own in re.findall(r"`(\w+)=([^`]+)`", cells[1])}
    if "family" in arguments:
        counts = np.random.default_rng(0).poisson(pages_table.minutes / 10 * np.exp(pages_table.y / 3))
        pages_fit = fit(pages_table.assign(y=counts))
    model = sb.ScoreModel(pages_fit, cells[0].strip("`"), **arguments)
    groups = set(re.findall(r"\|\s*(site|school|word)", cells[0]))
    assert {own.name for own in model.structure.regressors.groupings} == groups
    assert not model.structure.regressors.notes


@pytest.mark.parametrize("cells", rows_under("Formulas that do not"), ids=lambda cells: cells[0])
def test_each_other_formula_on_the_page_is_refused(pages_fit, cells):
    with pytest.raises(sb.DataError):
        sb.ScoreModel(pages_fit, cells[0].strip("`"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "roles", "formula", "lines"),
    [
        (
            "schools",
            {"value": "math", "position": "year"},
            "factor(year) + lowinc + female + (year | subject) + (year | school)",
            [
                "subject terms: lowinc, female",
                "left to the mean: factor(year), year",
                "60 groups of school, in which subjects nest: curve, year",
            ],
        ),
        (
            "acoustic",
            {"value": "y", "position": "t", "visit": "curve"},
            "order + (1 + order | subject) + (1 | word)",
            ["visit terms: order", "personal slopes: order", "16 groups of word, which visits cross: curve"],
        ),
    ],
)
def test_lme4s_formulas_on_real_data(name, roles, formula, lines):
    table = sb.read_table(shared(f"data/{name}.csv"))
    found = read(
        fit(table, **{"subject": "subject", "visit": None, "time": None, "domain": None} | roles).fitted_data,
        formula,
    )
    assert found.describe() == lines
    assert not found.notes
