"""Numbers, advice and findings in words, on inputs whose right wording is known."""

import numpy as np
import pytest
import xarray as xr

from slfpca_bayes.plots.names import value_text
from slfpca_bayes.report import comparisons
from slfpca_bayes.report.material import Answer, Material, Question
from slfpca_bayes.report.places import Places
from slfpca_bayes.report.sections.trust import check_value
from slfpca_bayes.report.terms import Step, compared
from slfpca_bayes.report.words import chance, estimated, size
from tests.report import models

GRID = np.linspace(8, 18, 11)


@pytest.mark.parametrize(
    ("bounds", "text"),
    [
        ((0.5612, 0.2761, 0.8414), "0.56 (0.28 to 0.84)"),
        ((-1234.5, -2345.6, -123.4), "−1,200 (−2,300 to −100)"),
        ((0.3, 0.0004, 0.6), "0.30 (0.0004 to 0.60)"),  # clear, so its end must not read as zero
        ((-0.001, -0.3, 0.3), "0.00 (−0.30 to 0.30)"),
        ((2.4e-4, 1.9e-4, 3.1e-4), "0.00024 (0.00019 to 0.00031)"),
    ],
)
def test_a_number_is_as_fine_as_its_interval(bounds, text):
    assert estimated(*bounds) == text


@pytest.mark.parametrize(
    ("probability", "n_draws", "text"),
    [
        (1e-23, 2000, "< 0.0005"),
        (1.0, 2000, "> 0.9995"),
        (0.0006, 2000, "0.001"),
        (0.004, 80, "< 0.02"),
        (0.048, 1000, "0.048"),
        (0.3712, 1000, "0.37"),
    ],
)
def test_a_probability_is_no_finer_than_the_draws(probability, n_draws, text):
    assert chance(probability, n_draws) == text


def test_a_failed_check_never_reads_as_a_pass():
    assert check_value({"name": "R-hat", "value": 1.0102}) == "1.011"
    assert check_value({"name": "Effective sample size", "value": 399.7}) == "399"


@pytest.mark.parametrize(
    ("ratios", "text"),
    [
        ((0.88, 0.72, 1.08), "0.88 (0.72 to 1.08)"),
        ((0.9893, 0.9871, 0.9914), "0.9893 (0.9871 to 0.9914)"),
        ((1.3, 1.002, 1.7), "1.30 (1.002 to 1.70)"),  # clear, so its end must not read as 1
    ],
)
def test_a_ratio_is_as_fine_as_its_interval(ratios, text):
    assert size(np.log(ratios), is_ratio=True) == text


def test_labels_read_as_people_write_them():
    labels = [56.0, "56.0", "007", "1.50", 2.5, np.datetime64("2024-03-01T00:00")]
    assert list(map(value_text, labels)) == ["56", "56", "007", "1.50", "2.5", "2024-03-01"]


@pytest.mark.parametrize(
    ("places", "text"),
    [
        (Places("hour", (8, 18)), "from hour 8 to 10, at hour 13 and from hour 17 to 18"),
        (
            Places("hours awake", (8, 18)),
            "from 8 to 10 hours awake, at 13 hours awake and from 17 to 18 hours awake",
        ),
        (Places("beep", (8, 18), is_few=True), "at beeps 8 to 10, 13, 17 and 18"),
        (Places("phase", (8, 18), is_circle=True), "at phase 13 and from phase 17 to 10"),
    ],
)
def test_stretches(places, text):
    assert places.stretches(GRID, np.array([1, 1, 1, 0, 0, 1, 0, 0, 0, 1, 1], dtype=bool)) == text


def test_an_interval_crosses_midnight():
    assert Places("hour", (0, 24), is_circle=True).sized(23.9, 23.1, 24.6) == ("23:50", "23:10 to 00:40")
    assert Places("month", (0, 12), is_circle=True).sized(0.1, -0.9, 0.6) == ("0.1", "11.1 to 0.6")


@pytest.mark.parametrize(
    ("bounds", "text"),
    [
        ((-0.16, -0.21, -0.11), "speed was 0.16 lower on weekends than on weekdays (0.11 to 0.21)"),
        (
            (-0.16, -0.4, 0.1),
            "speed was not clearly higher or lower on weekends than on weekdays: the difference was −0.16 "
            "(−0.40 to 0.10)",
        ),
    ],
)
def test_a_direction_is_claimed_only_where_it_is_clear(bounds, text):
    assert (
        compared("speed", (bounds[0], bounds[1] - 1e-9, bounds[2]), Step("on weekends", "on weekdays"), False)
        == text
    )


def described(curve, change, window=None):
    """A contrast whose draws are ``curve`` plus a level with an sd of 0.1."""
    levels = np.linspace(-1, 1, 1000) * 0.1 * 3**0.5
    draws = xr.DataArray((curve + levels[:, None])[None], {"position": GRID}, ("chain", "draw", "position"))
    model = models.trial()
    answer = Answer.of(model.fit, Question(change, window=window), draws, [])
    labels = {"cheerful": "mood", "post[1]": "after therapy", "post[0]": "before it"}
    return comparisons.contrast(Material(model, labels=labels), answer).text


def test_a_clear_contrast():
    assert described(0 * GRID - 1, {"post": ("1", "0")}, window=(8, 13)) == (
        "Averaged from hour 8 to 13, mean mood was 1.00 lower after therapy than before it (0.84 to 1.16). "
        "It was clearly lower all along the curve."
    )


def test_a_contrast_that_is_clear_only_in_places():
    text = described(np.where(GRID < 9.5, 0.6 - 0.14 * (GRID - 8), 0), {"arm": ("therapy", "control")})
    assert "was not clearly higher or lower in the therapy arm than in the control arm" in text
    assert "0.08 (−0.09 to 0.24)" in text
    assert "it was clearly higher from hour 8 to 9. The fitted gap was widest at hour 8, at 0.60 (" in text


def test_an_unclear_contrast_claims_nothing():
    text = described(0 * GRID + 0.05, {"age": (50, 40)})
    assert (
        "not clearly higher or lower at age 50 than at age 40: the difference was 0.05 (−0.11 to 0.21)"
        in text
    )
    assert "was clearly" not in text
