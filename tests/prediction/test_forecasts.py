"""Conditioning on new data, alerts and the backtest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import slfpca_bayes as sb
from tests.conftest import quiet_fit
from tests.pinned import pinned
from tests.reference import kernels

DRAWS = ("chain", "draw")


def at_the_fit(fit, n=4000):
    """A model whose every draw has the fit's parameters, so that its forecasts are exactly Gaussian."""
    found, chosen = fit.to_dataset(2, 2), {}
    for level in fit.levels:
        chosen |= {f"{level}_sd": np.sqrt(found[f"{level}_eigenvalue"].values), f"{level}_coupling": [0.0]}
    model = sb.ScoreModel(fit, eigenfunctions="fixed", noise="shared")
    return pinned(model, n, noise_sd=np.sqrt(found["noise_variance"].item()), **chosen)


def test_draws_follow_the_dense_conditional_in_every_case(fitted):
    study, fit = fitted
    model, own = at_the_fit(fit), study.table[study.table["subject"] == 2]
    known = own.iloc[[0]]
    new_visit = known.assign(**{name: value for name, value in (("visit", 99), ("T", 0.5)) if name in own})
    for keys in (known, new_visit, known.assign(subject=999)):
        for n in (0, 1, 3):
            given, wanted = (
                keys.iloc[[0] * n].assign(s=[0.2, 0.5, 0.6][:n], y=[2.0, -1.0, 0.5][:n]),
                keys.iloc[[0, 0]].assign(s=[0.1, 0.8]),
            )
            for level in ("subject", "visit"):
                mean, sd = kernels.conditional(fit, pd.concat([own, given]), wanted, level)
                options = {"given": given, "level": level, "random_seed": n}
                for draws in (
                    model.predict(wanted, **options),
                    model.trajectories(keys, positions=[0.1, 0.8], **options)[:, :, 0],
                ):
                    assert (np.abs(draws.mean(DRAWS).values - mean) < 4.5 * sd / np.sqrt(4000)).all()
                    assert_allclose(draws.std(DRAWS), sd, rtol=4.5 / np.sqrt(8000))
            band = model.bands(keys, positions=[0.1, 0.8], given=given, noise=True, random_seed=n)
            wide = np.sqrt(sd**2 + fit.to_dataset()["noise_variance"].item())
            assert (np.abs(band["upper"].values[0] - mean - 1.96 * wide) < 0.2 * wide).all()


def test_new_data_set_a_new_subjects_noise_and_change_nothing_in_place(typing):
    study, model = typing
    before, own = model.idata.copy(deep=True), study.table.query("id == 52")
    curves = study.truth.curves.query("id == 52").reset_index().set_index("day")["index"]
    for sd in (0.15, 0.6):  # the population's is 0.25
        noise = sd * np.random.default_rng(0).normal(size=len(own))
        given = own.assign(
            speed=study.truth.at(own["day"].map(curves).to_numpy(), own["hours_awake"]) + noise
        )
        draws = [
            model.predict(own.tail(1), given=given, noise=noisy, random_seed=0) for noisy in (True, False)
        ]
        assert float((draws[0] - draws[1]).std()) == pytest.approx(noise.std(), rel=0.25)
    assert model.idata.identical(before)


def test_curves_keep_their_order_and_repeats_share_their_draws(typing):
    study, model = typing
    curves = study.truth.curves.iloc[[40, 3, -1, 40]]
    draws = model.trajectories(curves, positions=5, random_seed=0)
    assert draws["curve_subject"].values.tolist() == curves["id"].tolist()
    assert_allclose(draws[:, :, 0], draws[:, :, 3])
    assert_allclose(model.bands(curves, positions=5, random_seed=0)["estimate"], draws.mean(DRAWS))
    every = model.bands(positions=5, random_seed=0)
    assert_allclose(every["estimate"][[40, 3]], draws.mean(DRAWS)[:2], atol=0.06)


def test_probability_is_the_share_of_trajectories_that_pass(typing):
    study, model = typing
    own = study.table.query("id == 53")
    options = {"given": own.iloc[:-2], "random_seed": 0}
    curve, grid = own.tail(1), np.linspace(12, 17, 101)
    visit = model.trajectories(curve, positions=grid, **options)
    low, high = float(visit.min("position").quantile(0.3)), float(visit.max("position").quantile(0.8))
    expected = ((visit < low) | (visit > high)).any("position").mean()
    assert model.probability(
        curve, below=low, above=high, window=(12, 17), **options
    ).item() == pytest.approx(float(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give a threshold"),
        ({"below": 4, "window": (12, 20)}, "outside the fitted domain"),
        ({"below": 4, "window": (3, 4), "positions": [9]}, "none of"),
    ],
)
def test_bad_alerts_are_refused(typing, options, message):
    with pytest.raises(sb.DataError, match=message):
        typing[1].probability(typing[0].table.head(1), **options)


def test_a_request_too_large_for_memory_is_refused_with_its_size(typing):
    with pytest.raises(sb.DataError, match=r"400 × \d+ × 5,000 numbers would take .* GB.*`bands`"):
        typing[1].trajectories(None, positions=5000)


def test_the_backtest_is_the_forecast_from_strictly_earlier_rows(fitted):
    study, _ = fitted
    order = [name for name in ("T", "visit", "s") if name in study.table]
    own = study.table[study.table["subject"] == 3].sort_values(order)
    held = own.iloc[1::3]  # so that fitted rows lie both before and after each one
    fit = quiet_fit(study, study.table.drop(held.index), domain=(0, 1))
    found = at_the_fit(fit, 4).backtest(held.sample(frac=1, random_state=0), progressbar=False)
    assert found.index.tolist() == held.index.tolist()
    for label, row in found.iterrows():
        earlier = own.iloc[: own.index.get_loc(label)]
        mean, sd = kernels.conditional(fit, earlier, own.loc[[label]], "visit")
        forecast = stats.norm(mean[0], np.sqrt(sd[0] ** 2 + fit.to_dataset(2, 2)["noise_variance"].item()))
        expected = [
            mean[0],
            forecast.ppf(0.025),
            forecast.logpdf(row["y"]),
            earlier["y"].mean(),
            len(earlier),
        ]
        assert_allclose(
            row[["estimate", "lower", "log_score", "running_mean", "n_history"]].astype(float),
            expected,
            atol=1e-6,
        )
