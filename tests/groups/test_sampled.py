"""Sampled models with groups, against generalised least squares under the true covariance."""

import arviz as az
import numpy as np
import pytest

import slfpca_bayes as sb
from tests.pinned import quietly
from tests.reference.grouped import COLUMNS, trial

CLUSTERED = "Largest clustered sd, over the posterior's"


def sampled(table, formula, draws=150, of_fit=COLUMNS, **options):
    fit = quietly(sb.fit, table, **of_fit, n_basis=5, progressbar=False)
    model = quietly(sb.ScoreModel, fit, formula, **options)
    quietly(model.sample, draws, tune=40, chains=2, random_seed=1, progressbar=False)
    return model


@pytest.fixture(scope="module")
def clinics():
    """Clinics differ twice as much as usual, so that leaving them out is plain to see."""
    study = trial(np.random.default_rng(0), 30, range(4, 9), spread=2.0, days=4, rows=3)
    return study, sampled(study.table, "arm * post + urban + funding + (1 + post | site)")


@pytest.mark.slow
def test_effects_and_their_sds_are_near_those_of_the_true_covariance(clinics):
    study, model = clinics
    best = study.least_squares()
    ours = model.average_effects().set_index("term").loc[best.index]
    assert (abs(ours["estimate"] - best["estimate"]) < 0.5 * best["sd"]).all()
    # An sd that is estimated from 30 groups has a standard error of an eighth.
    assert (abs(np.log(ours["sd"] / best["sd"])) < 0.4).all()
    assert (abs(np.log(ours["clustered_sd"] / ours["sd"])) < 0.4).all()
    assert model.checks().set_index("name")["passed"][CLUSTERED]


@pytest.mark.slow
def test_leaving_out_the_groups_change_fails_the_clustered_check_which_gives_the_remedy(clinics):
    model = sampled(clinics[0].table, "arm * post + (1 | site)")
    check = model.checks().set_index("name").loc[CLUSTERED]
    assert not check["passed"] and "'arm:post'" in check["advice"] and "(1 + x | site)" in check["advice"]


@pytest.mark.slow
def test_arviz_and_the_predictive_groups_work(clinics):
    model = clinics[1]
    assert np.isfinite(quietly(az.loo, model.idata).elpd)
    assert "group_sd" in model.var_names
    model.sample_prior_predictive(20, random_seed=0)
    replicated = model.sample_posterior_predictive(100, new_scores=True, random_seed=0)[
        "posterior_predictive"
    ]
    table = clinics[0].table.assign(replicated=replicated["value"].mean(("chain", "draw")).values)
    by_site = table.groupby("site")[["y", "replicated"]].mean()
    assert by_site.corr().iloc[0, 1] > 0.95


def counts(y, rng):
    return rng.poisson(np.exp(0.7 * y) * rng.gamma(8, 1 / 8, len(y)))


ANSWERS = {
    "student": lambda y, rng: y,
    "binary": lambda y, rng: y > 0.5,
    "ordinal": lambda y, rng: np.digitize(y, [-1, 0, 1, 2]),
    "negative_binomial": counts,
    "lognormal": lambda y, rng: np.exp(0.5 * y),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", ANSWERS)
def test_every_family_finds_the_groups_and_keeps_the_plain_mean(family):
    rng = np.random.default_rng(1)
    table = trial(rng, 12, (3, 4), spread=2.0, days=3, rows=3).table
    latent = table.groupby("site")["y"].mean()
    table["y"] = ANSWERS[family](table["y"], rng)
    model = sampled(table, "post + (1 | site)", 60, family=family, slopes=None)
    levels = model.group_curves("site", positions=5).mean(("chain", "draw", "position"))
    assert np.corrcoef(levels, latent)[0, 1] > 0.85
    mean = model.mean_curve(positions=8).mean("position")
    assert abs(float(mean.median()) - table["y"].mean()) < mean.std()


@pytest.mark.slow
@pytest.mark.parametrize("columns", [{"visit": None}, {"time": "day"}], ids=["single-level", "longitudinal"])
def test_the_other_two_models_widen_a_groups_covariate(columns):
    study = trial(np.random.default_rng(2), 20, (6, 8), spread=2.0, days=4, rows=2)
    sds = [
        sampled(study.table, formula, 100, COLUMNS | columns).average_effects()["sd"][0]
        for formula in ("funding", "funding + (1 | site)")
    ]
    assert sds[1] > 1.5 * sds[0]
    assert sds[1] == pytest.approx(study.least_squares()["sd"]["funding"], rel=0.4)
