"""Numbers, advice and findings in words, on inputs whose right wording is known."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import slfpca_bayes as sb
from slfpca_bayes.report import effects
from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.material import Answer, Material, Question
from slfpca_bayes.report.trust import check_value
from slfpca_bayes.report.words import chance, estimated, stretches

GRID = np.linspace(0, 1, 11)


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


def test_stretches():
    assert stretches(GRID, [1, 1, 1, 0, 0, 1, 0, 0, 0, 1, 1]) == "from 0 to 0.2, at 0.5, and from 0.9 to 1"


@pytest.mark.parametrize(
    ("advice", "text"),
    [
        ("pass family='ordinal'", "pass family='ordinal' (--family ordinal)"),
        ("pass serial=False", "pass serial=False (--no-serial)"),
        ("a larger n_basis; see n_basis", "a larger n_basis (--n-basis); see n_basis"),
        ("give `slopes`, or --slopes", "give `slopes`, or --slopes"),
        ("'n_basis' is missing", "'n_basis' is missing"),  # a user's column
    ],
)
def test_advice_gains_its_flag(advice, text):
    assert with_flags(advice) == text


def described(curve, change, window=None):
    """A contrast whose draws are ``curve`` plus a level with an sd of 0.1."""
    levels = np.linspace(-1, 1, 1000) * 0.1 * 3**0.5
    draws = xr.DataArray((curve + levels[:, None])[None], {"position": GRID}, ("chain", "draw", "position"))
    answer = Answer(Question(change, window=window), draws, sb.features(draws, window=window), [])
    fit = sb.load(Path(__file__).parents[1] / "saved/v1_multilevel_fit.nc")
    return effects.contrast(Material(fit, labels={"y": "mood", "s": "hour"}), answer).text


def test_a_clear_contrast():
    assert described(0 * GRID - 1, {"arm": ("a", "b")}, window=(0, 0.5)) == (
        "Averaged evenly over hour from 0 to 0.5, arm = a rather than b is associated with a difference of "
        "−1.00 (−1.16 to −0.84) in mood. This is clearly negative throughout."
    )


def test_a_contrast_that_is_clear_only_in_places():
    text = described(np.where(GRID < 0.15, 0.6 - 1.4 * GRID, 0), {"arm": ("a", "b"), "post": (1, 0)})
    assert text.startswith(
        "In places, the difference in mood associated with post = 1 rather than 0 changes for arm = a rather "
        "than b. This is clearly positive for hour from 0 to 0.1, reaching 0.60 ("
    )
    assert text.endswith("it is not clear: 0.08 (−0.09 to 0.24).")


def test_an_unclear_contrast_claims_no_association():
    text = described(0 * GRID + 0.05, {"arm": ("a", "b")})
    assert text.startswith("Nothing is clear") and "0.05 (−0.11 to 0.21)" in text and "associated" not in text
