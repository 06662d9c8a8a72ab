"""The log-link families from the table to the forecast."""

import warnings

import arviz as az
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import slfpca_bayes as sb
from slfpca_bayes.experiments.runner import Task
from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.model.assembly import assemble
from tests.benchmarks.counts import simulated
from tests.conftest import short_run

COLUMNS = {"value": "y", "position": "hour", "subject": "id", "visit": "day"}
SMALL = COLUMNS | {"domain": (8, 22), "n_basis": 5, "progressbar": False}
EFFECT = 0.3


def diary(family, people=25):
    """Its last person is to be left out. Exposures span a factor of 50, so ignoring one shows."""
    rng = np.random.default_rng(0)
    person, day, _ = np.indices((people, 5, 4)).reshape(3, -1)
    n = len(person)
    table = pd.DataFrame({"id": person, "day": day, "hour": rng.uniform(8, 22, n), "x": rng.normal(size=n)})
    table = table.assign(minutes=np.exp(rng.uniform(0, 4, n)), z=person % 2)
    levels = rng.normal(0, 0.4, people)[person] + rng.normal(0, 0.2, 5 * people)[5 * person + day]
    mean = table["minutes"] * np.exp(EFFECT * table["x"] + levels - 1)
    spread = rng.gamma(9, 1 / 9, n)
    values = {
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(mean * spread),
        "gamma": mean * spread,
        "lognormal": mean * rng.lognormal(-0.05, 0.1**0.5, n),
    }
    return table.assign(y=values[family])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture(scope="module", params=["negative_binomial", *map(slow, ["poisson", "gamma", "lognormal"])])
def sampled(request):
    table = diary(request.param)
    fitted, new = table[table["id"] < 24], table[table["id"] == 24]
    fit = sb.fit(fitted, **SMALL, family=request.param, exposure="minutes")
    noise_formula = None if request.param == "poisson" else "z"
    model = sb.ScoreModel(fit, "x", serial=True, noise_formula=noise_formula)
    return short_run(model, draws=50, tune=30), fitted, new


def test_effects_are_log_ratios_and_curves_are_means_for_one_unit(sampled):
    model, fitted, _ = sampled
    effect = model.average_effects().set_index("term").loc["x"]
    assert effect["estimate"] == pytest.approx(EFFECT, abs=3 * effect["sd"])
    assert effect["sd"] < 0.05
    rate = (fitted["y"] / fitted["minutes"]).mean()
    assert float(model.mean_curve(positions=11).mean()) == pytest.approx(rate, rel=0.07)


def test_rows_are_predicted_at_their_exposure_and_otherwise_for_one_unit(sampled):
    model, fitted, _ = sampled
    rows = fitted[:40]
    for level in ("visit", "subject", "population"):
        exposed, unit = (
            model.predict(own, level=level, random_seed=1) for own in (rows, rows.drop(columns="minutes"))
        )
        np.testing.assert_allclose(exposed, unit * rows["minutes"].to_numpy())
    usual = model.predict(fitted.drop(columns="minutes"), level="subject", random_seed=1)
    assert float(usual.mean()) == pytest.approx((fitted["y"] / fitted["minutes"]).mean(), rel=0.07)
    logs = model.fit.predict(fitted)["estimate"]
    assert np.corrcoef(logs, np.log(fitted["y"] + 0.5))[0, 1] > 0.8


def test_the_checks_of_the_model_pass(sampled):
    model = sampled[0]
    assert model.residuals()["z"].std() == pytest.approx(1, abs=0.12)
    checks = model.checks().set_index("name")["passed"]
    assert checks["Rows inside their 95% leave-one-out interval":].all()
    mean = model.agreement().set_index("where").loc["all rows"]
    assert mean["expected"] == pytest.approx(mean["observed"], rel=0.07)


def test_a_stranger_is_forecast(sampled):
    model, _, new = sampled
    forecasts = model.backtest(new, draws=20, progressbar=False)
    assert forecasts["covered"].mean() > 0.75
    for name in ("estimate", "running_mean", "population_mean"):
        assert forecasts[name].sum() == pytest.approx(new["y"].sum(), rel=0.6)
    is_count = new["y"].dtype.kind == "i"
    answers = model.predict(new, given=new[:8], noise=True, random_seed=1)
    assert bool((answers % 1 == 0).all()) == bool((forecasts["upper"] % 1 == 0).all()) == is_count

    busy = new[:12].assign(y=3 * new["y"])
    usual = float(model.mean_curve(positions=3).mean())
    chances = [
        model.probability(new[-1:], given=own, above=2 * usual, random_seed=1) for own in (new[:12], busy)
    ]
    assert chances[0] + 0.3 < chances[1]
    levels = [model.fit.predict(new[-1:], given=own)["estimate"].item() for own in (new[:12], busy)]
    assert levels[1] - levels[0] == pytest.approx(np.log(3), abs=0.35)
    band = model.bands(new[-1:], given=new[:12], noise=True, positions=3, random_seed=1)
    assert ((band["lower"] >= 0) & (band["lower"] < band["estimate"])).all()


def test_arviz_gets_counts_as_integers(sampled):
    model, fitted, _ = sampled
    idata = model.sample_posterior_predictive(20, random_seed=1)
    observed, replicated = (idata[name]["value"] for name in ("observed_data", "posterior_predictive"))
    assert observed.dtype == replicated.dtype == fitted["y"].dtype
    np.testing.assert_allclose(observed, fitted["y"])
    assert replicated.mean() == pytest.approx(fitted["y"].mean(), rel=0.05)
    with warnings.catch_warnings(action="ignore"):  # of so few draws
        by_visit = az.loo(model.idata).elpd
    by_row = model.backtest(sampled[2], draws=20, progressbar=False)["log_score"].mean()
    assert by_visit / len(fitted) == pytest.approx(by_row, abs=0.7)


def test_a_saved_model_gives_the_same_numbers(sampled, tmp_path):
    model, fitted, _ = sampled
    model.save(tmp_path / "model.nc")
    loaded = sb.load(tmp_path / "model.nc")
    xr.testing.assert_allclose(*(own.predict(fitted[:5], random_seed=1) for own in (model, loaded)))
    model.fit.save(tmp_path / "fit.nc", rows=False)
    xr.testing.assert_allclose(sb.load(tmp_path / "fit.nc").to_dataset(5), model.fit.to_dataset(5))


@pytest.mark.slow
def test_an_outcome_follows_the_level(sampled):
    model, fitted, _ = sampled
    totals = fitted.groupby("id")[["y", "minutes"]].sum()
    noise = np.random.default_rng(0).normal(0, 0.2, len(totals))
    people = pd.DataFrame({"id": totals.index, "health": 2 * np.log(totals["y"] / totals["minutes"]) + noise})
    outcome = short_run(sb.OutcomeModel(model, "health ~ level()", data=people.reset_index(drop=True)))
    assert outcome.effects().set_index("term").loc["level()", "estimate"] == pytest.approx(2, abs=0.6)


def test_a_family_named_only_in_the_model_refits(tmp_path):
    table = diary("poisson", 12)
    plain = sb.fit(table, **SMALL)
    wanted = sb.fit(table, **SMALL, family="poisson", exposure="minutes").to_dataset(5)
    for options in ({"exposure": "minutes"}, {"formula": "offset(log(minutes))"}):
        xr.testing.assert_allclose(
            sb.ScoreModel(plain, family="poisson", **options).fit.to_dataset(5), wanted
        )

    plain.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    refits = [sb.ScoreModel(own, family="negative_binomial").fit for own in (plain, loaded)]
    xr.testing.assert_allclose(*(own.to_dataset(5) for own in refits), atol=1e-3)
    pd.testing.assert_frame_equal(refits[0].describe(), plain.describe())
    with pytest.raises(sb.DataError, match="no table in which to find the `exposure`"):
        sb.ScoreModel(loaded, family="poisson", exposure="minutes")
    with pytest.raises(
        sb.DataError, match=r"on the log scale of family='negative_binomial'.*family='gaussian'"
    ):
        sb.ScoreModel(refits[0], family="gaussian")


def test_an_older_family_is_only_passed_on():
    table = diary("poisson", 12).assign(y=lambda table: (table["y"] > 3).astype(int))
    fit = sb.fit(table, **SMALL, family="binary")
    xr.testing.assert_identical(fit.to_dataset(5), sb.fit(table, **SMALL).to_dataset(5))
    model = sb.ScoreModel(fit)
    assert model.fit is fit
    assert "family='binary'" in repr(model)


def test_the_lognormal_is_the_gaussian_of_the_logarithms_and_needs_only_sums():
    table = diary("lognormal", 12)
    logs = sb.fit(table.assign(y=np.log(table["y"] / table["minutes"])), **SMALL)
    for own in (table, dd.from_pandas(table, 3)):
        fit = sb.fit(own, **SMALL, family="lognormal", exposure="minutes")
        xr.testing.assert_allclose(fit.to_dataset(5), logs.to_dataset(5), atol=1e-4)
    assert fit.rows is None
    models = [sb.ScoreModel(own).structure for own in (fit, logs)]
    at = assemble(models[1], initial_fit(models[1]).values).as_draws()
    found, of_logs = (own.observed.log_likelihood(at).sum() for own in models)
    assert found == pytest.approx(of_logs - np.log(table["y"] / table["minutes"]).sum())


@pytest.mark.parametrize(
    ("family", "change", "options", "message"),
    [
        ("poisson", {"y": -9}, {}, r"1 negative value\(s\), such as -9 in row 7.*`na_values`.*'gaussian'"),
        ("negative_binomial", {"y": 2.5}, {}, "not whole numbers.*`exposure`.*family='gamma'"),
        ("gamma", {}, {}, r"zero\(s\).*family='negative_binomial'"),
        ("lognormal", {"y": 2.5}, {}, r"zero\(s\).*; if they lie below a limit.*bounds=\(limit, None\)"),
        ("poisson", {"minutes": 0}, {"exposure": "minutes"}, r"`exposure` 'minutes' is 0.*row 7.*na_values"),
        ("gaussian", {}, {"exposure": "minutes"}, "`exposure` needs a log link.*'poisson'"),
        ("poisson", {}, {"exposure": "y"}, "both value and exposure"),
        ("poisson", {}, {"method": "ols"}, "use method='likelihood'"),
    ],
)
def test_what_a_family_cannot_give_is_refused(family, change, options, message):
    table = diary("poisson", 5).astype({"y": float})
    for name, value in change.items():
        table.loc[7, name] = value
    with pytest.raises(sb.DataError, match=message):
        sb.fit(table, **SMALL, family=family, **options)


def test_later_rows_are_held_to_the_same(sampled):
    model, _, new = sampled
    with pytest.raises(sb.DataError, match="negative value"):
        model.predict(new, given=new.assign(y=-1))
    with pytest.raises(sb.DataError, match="minutes"):
        model.predict(new, given=new.drop(columns="minutes"))
    with pytest.raises(sb.DataError, match="is 0 or less"):
        model.predict(new.assign(minutes=0))


def test_poisson_counts_have_no_noise_to_explain():
    fit = sb.fit(diary("poisson", 12), **SMALL, family="poisson", exposure="minutes")
    assert "family='poisson'" in repr(sb.ScoreModel(fit))
    with pytest.raises(sb.DataError, match=r"`noise_formula`.*'negative_binomial'"):
        sb.ScoreModel(fit, noise_formula="z")


@pytest.mark.parametrize(
    "options",
    [
        {"family": "poisson"},
        {"family": "negative_binomial", "dispersion_power": 0.3},
        {"family": "gamma"},
        {"family": "lognormal", "bounds": (40, 200)},
    ],
    ids=lambda options: options["family"],
)
def test_simulated_answers_have_their_true_means(options):
    exposure = None if "bounds" in options else (0.01, 0.2)
    study = sb.simulate("diary", n_subjects=300, exposure=exposure, random_seed=1, **options)
    table = study.table
    means = study.truth.at(study.truth.rows.curve, table["hour"].to_numpy()) * table.get("exposure", 1)
    ratios = table["mood"] / means
    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.sem())
    assert ratios.sem() < 0.01


@pytest.mark.slow
def test_the_mean_answer_closes_where_days_are_extrapolated():
    study = sb.simulate("steps", n_subjects=12, n_visits=4, n_points=6, random_seed=1)
    fit = sb.fit(study.table, **study.columns, family="negative_binomial", period=24, progressbar=False)
    curve = short_run(sb.ScoreModel(fit), draws=20, tune=20).mean_curve(positions=[0, 24])
    np.testing.assert_allclose(curve[..., 0], curve[..., 1])


@pytest.mark.slow
def test_a_lognormal_model_on_dask_has_the_plain_mean():
    table = diary("lognormal")
    fit = sb.fit(dd.from_pandas(table, 3), **SMALL, family="lognormal", exposure="minutes")
    curve = short_run(sb.ScoreModel(fit), draws=50, tune=30).mean_curve(positions=11)
    assert float(curve.mean()) == pytest.approx((table["y"] / table["minutes"]).mean(), rel=0.07)


def test_rare_counts_are_decomposed():
    """On this table the sites once drew a trial component out to thousands of sds."""
    study = simulated(
        "poisson_0.1", Task("coverage", "poisson_0.1", "", 1, 1).rng(), n_subjects=60, n_visits=7
    )
    fit = sb.fit(
        study.table, **study.columns | {"time": None}, domain=(8, 22), family="poisson", progressbar=False
    )
    logs = fit.predict(study.table)
    means = np.exp(logs["estimate"] + logs["sd"] ** 2 / 2)
    assert float(means.mean()) == pytest.approx(study.table["mood"].mean(), rel=0.1)


def failed(table, **options):
    fit = sb.fit(table, **SMALL, **options)
    checks = short_run(sb.ScoreModel(fit), draws=30, tune=30).checks()
    return checks[~checks["passed"]].set_index("name")["advice"]


@pytest.mark.slow
def test_zeros_beyond_the_family_fail_a_check():
    table = diary("poisson")
    table.loc[::6, "y"] = 0
    advice = failed(table, family="poisson", exposure="minutes")["Share of zeros beyond what is expected"]
    assert "not worn" in advice
    assert "family='negative_binomial'" in advice


@pytest.mark.slow
def test_a_skewed_gaussian_fit_is_told_of_the_families():
    assert failed(diary("gamma")).str.contains("family='lognormal' or 'gamma'").any()
    pile = failed(diary("negative_binomial").assign(y=lambda table: table["y"] * (table["x"] > -1)))
    assert "family='negative_binomial'" in pile["Share of values piled up at an end"]
