"""The population's mean answer, against the fitted people's own curves and against plain averages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.families.cases import CASES, table_of
from tests.pinned import DRAWS, EVERY_TERM, TABLE, diary_fit, fit_of, pinned, quietly

GRID, COUNT = [9.0, 15.0, 21.0], 1500


@pytest.mark.parametrize("case", ["ordinal", "binary", "floor"])
def test_the_mean_is_that_of_the_peoples_own_answers_and_has_their_sampling_error(case):
    """People have from 1 to 9 visits, and count alike."""
    fit = quietly(fit_of, table_of(case), time=None, serial=False, n_components=(2, 1))
    model = pinned(quietly(sb.ScoreModel, fit, **CASES[case][1]), COUNT)
    curves = model.trajectories(fit.curve_table(), positions=GRID, random_seed=1)
    people = curves.groupby(curves["curve_subject"]).mean()
    own, n = people.mean("curve_subject"), people.sizes["curve_subject"]
    sd = np.sqrt(own.var(DRAWS) + people.var("curve_subject").mean(DRAWS) / (n - 3))
    found = model.mean_curve(positions=GRID)
    assert (abs(found.mean(DRAWS) - own.mean(DRAWS)) < 5 * sd / np.sqrt(COUNT)).all()
    assert_allclose(found.std(DRAWS), sd, rtol=5 / np.sqrt(2 * COUNT))


def test_a_bound_that_nobody_nears_leaves_the_effects_of_covariates_without_slopes_as_they_are():
    model = pinned(sb.ScoreModel(diary_fit(), **EVERY_TERM, bounds=(-1000, None)), 3)
    for change, at in (({"arm": ("therapy", "control")}, {"day": 3}), ({"age": (60, 30)}, None)):
        found, latent = (
            model.contrast(change, at=at, positions=GRID, scale=s) for s in ("response", "latent")
        )
        assert_allclose(found, latent, atol=1e-8)


def test_predictions_for_the_population_are_its_mean_curves_at_their_times():
    model = pinned(quietly(sb.ScoreModel, fit_of(table_of("floor"), serial=False), **CASES["floor"][1]), 3)
    rows = pd.DataFrame({"day": [9.0, 2, 9, 2, 9], "hour": [21.0, 9, 9, 15, 21]})
    expected = [model.mean_curve({"day": day}, positions=[hour])[0, :, 0] for day, hour in rows.values]
    assert_allclose(model.predict(rows, level="population")[0].T, expected, rtol=1e-8)
    visits = TABLE.head(30)
    expected = [model.mean_curve({"day": day}, positions=GRID)[0] for day in visits["day"]]
    found = model.trajectories(visits, level="population", positions=GRID)[0]
    assert_allclose(found.transpose("curve", ...), expected, rtol=1e-8)


@pytest.mark.slow
def test_people_far_below_a_floor_do_not_raise_the_mean():
    """A normal law as wide as these people would put others far above the floor, where nobody is."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.ndindex(40, 5, 6), columns=["id", "entry", "prompt"])
    table["hour"] = rng.uniform(8, 22, len(table))
    level = np.where(np.arange(40) % 4, rng.normal(2, 0.3, 40), -9)
    table["y"] = rng.normal(level[table["id"]] + (table["hour"] - 15) / 7, 0.5).clip(0)
    fit = quietly(fit_of, table, time=None, serial=False)
    model = short_run(quietly(sb.ScoreModel, fit, bounds=(0, None), noise="shared"), log_likelihood=None)
    found = model.mean_curve(positions=np.linspace(8, 22, 29)).mean("position")
    people = table.groupby("id")["y"].mean()
    assert found.mean().item() == pytest.approx(people.mean(), abs=0.25 * people.sem())
    assert found.std().item() == pytest.approx(people.sem(), rel=0.2)
