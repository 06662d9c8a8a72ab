"""Answers that are nearly all alike. `tests.benchmarks.rare` holds them against a literal model."""

import numpy as np
import pytest
from scipy import special

import slfpca_bayes as sb
from slfpca_bayes.families.margin import Margin
from slfpca_bayes.model.events import separates
from tests.benchmarks.rare import EFFECTS, ours, simulate
from tests.pinned import TABLE, fit_of, quietly


@pytest.mark.parametrize("shares", [[0.5], [0.02], [0.04, 0.015, 0.005]], ids=str)
def test_the_latent_correlation_is_found_from_that_of_the_answers(shares):
    rng = np.random.default_rng(0)
    latent = np.sqrt(0.4) * rng.normal(size=1_000_000) + np.sqrt(0.6) * rng.normal(size=(2, 1_000_000))
    pairs = np.searchsorted(-special.ndtri(shares), latent)
    margin = Margin.of(pairs.ravel(), np.arange(len(shares) + 1.0))
    assert margin.signal(1 - np.corrcoef(pairs)[0, 1]) == pytest.approx(0.4, abs=0.015)


@pytest.mark.parametrize(("scenario", "family"), [("2%", "binary"), ("ordinal", "ordinal")])
def test_an_effect_on_a_rare_answer_keeps_its_size(scenario, family):
    draws = quietly(ours, simulate(scenario, np.random.default_rng(0)), family, 1)["x"]
    assert draws.std() < 0.3
    assert abs(draws.mean() - EFFECTS["x"]) < 3 * draws.std()


@pytest.mark.parametrize(
    ("column", "category", "expected"),
    [
        ([1, 2, 3, 4], [0, 0, 1, 1], True),
        ([1, 2, 3, 4], [0, 1, 0, 1], False),
        ([0, 0, 1, 1], [0, 1, 0, 0], True),
        ([0, 0, 0, 1, 1], [0, 1, 2, 0, 0], True),
        ([0, 0, 0, 1, 1], [0, 1, 2, 1, 1], False),
        ([0, 0, 0, 1, 1], [0, 1, 2, 0, 1], False),
    ],
)
def test_separation(column, category, expected):
    assert separates(np.array(column, float)[:, None], np.array(category)) == expected


def test_a_level_without_events_is_named_even_if_it_is_the_reference():
    fit = quietly(fit_of, TABLE.assign(y=(TABLE["y"] > 45) & (TABLE["coffee"] > 0)))
    with pytest.warns(sb.DataWarning, match=r"term 'C\(coffee\)' separates the answers in 'y'") as seen:
        sb.ScoreModel(fit, "arm + C(coffee) + stress", family="binary")
    assert len(seen) == 1


def test_events_are_counted_against_the_effects():
    fit = quietly(fit_of, TABLE.assign(y=TABLE["y"].rank() > 25))
    sb.ScoreModel(fit, "stress + age", family="binary")
    with pytest.warns(sb.DataWarning, match=r"only 25 of \d+ answers .* too few events for 3 effect"):
        sb.ScoreModel(fit, "stress + age + coffee", family="binary")
