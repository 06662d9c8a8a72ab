"""Draws of curves, with every term and both processes, against the dense conditional normal."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import slfpca_bayes as sb
from tests.pinned import TABLE, assert_drawn_from, full_model, person, pinned
from tests.reference.literal_diary import Literal

COUNT, OWN = 6000, person(6)


@pytest.fixture(scope="module")
def shared():
    """With one noise level, further rows change nothing but the scores."""
    model = pinned(full_model("shared"), COUNT)
    return model, Literal(model, TABLE)


def visit(day, entry, n=2, number=6, weekend=1):
    """Rows of a new visit."""
    rng = np.random.default_rng(entry)
    rows = {"hour": rng.uniform(8, 22, n), "stress": rng.normal(4, 1, n), "coffee": rng.integers(0, 3, n)}
    keys = {"id": number, "entry": entry, "day": day, "weekend": weekend}
    return OWN.iloc[[0] * n].assign(**keys, **rows, y=rng.normal(55, 8, n))


def test_fitted_people_have_their_own_noise_and_joint_draws_over_all_their_days():
    model = pinned(full_model(), COUNT)
    rows, literal = pd.concat([OWN, person(1), person(13).head(4)]), Literal(model, TABLE)
    assert_drawn_from(model.predict(rows, random_seed=0), *literal.conditional(TABLE, rows))
    mean, covariance = literal.conditional(TABLE, rows)
    noisy = model.predict(rows, noise=True, random_seed=0)
    assert_drawn_from(noisy, mean, covariance + np.diag(literal.noise_sd(rows) ** 2))
    assert_drawn_from(
        model.predict(rows, level="subject", random_seed=0), *literal.conditional(TABLE, rows, "subject")
    )
    assert_allclose(model.predict(rows, level="population")[0, 0], literal.population(rows), rtol=1e-8)


GIVEN = {
    "none": [],
    "earlier": [visit(OWN["day"].min() - 0.5, 50)],
    "between": [visit(OWN["day"].median() + 0.25, 50), visit(OWN["day"].median() + 0.5, 51, weekend=0)],
    "later": [visit(12.5, 50)],
    "at a fitted time": [visit(OWN["day"].iloc[5], 50)],
    "in a fitted visit": [OWN.iloc[[3]].assign(hour=12.3, y=70.0, stress=5.0)],
    "in the visit asked for": [visit(13.0, 60, 3).tail(1).assign(hour=9.0)],
}


@pytest.mark.filterwarnings("ignore:.*beyond the fitted range")
@pytest.mark.parametrize("case", GIVEN)
def test_given_rows_inform_fitted_days_empty_days_and_tomorrow(shared, case):
    (model, literal), given = shared, pd.concat(GIVEN[case]) if GIVEN[case] else None
    wanted = pd.concat(
        [OWN.iloc[::5], visit(OWN["day"].median() + 0.4, 61), visit(13.0, 60), visit(14.0, 62)]
    )
    for level in ("visit", "subject"):
        expected = literal.conditional(pd.concat([OWN, given]), wanted, level)
        assert_drawn_from(model.predict(wanted, given=given, level=level, random_seed=1), *expected)


def test_tomorrows_forecast_leans_on_today(shared):
    """So the test above could tell if visits were taken as independent."""
    model, today, tomorrow = shared[0], visit(11.0, 50, 4), visit(12.0, 51)

    def deviation(lift):
        options = {"given": today.assign(y=today["y"] + lift), "random_seed": 0}
        both = [model.predict(tomorrow, level=level, **options) for level in ("visit", "subject")]
        return float((both[0] - both[1]).mean())

    assert deviation(20) - deviation(0) > 2


def test_a_new_persons_slopes_are_learnt_from_given(shared):
    model, literal = shared
    given = pd.concat([visit(float(day), day, 4, number=99, weekend=day % 2) for day in range(10)])
    given["y"] = 40 + 6 * (given["stress"] - 4)
    given["usual"] = given["stress"].mean()
    wanted = visit(10.0, 10, number=99).assign(
        hour=15.0, coffee=1, stress=[3.0, 5.0], usual=given["usual"].max()
    )
    draws = model.predict(wanted, given=given, random_seed=1)
    assert_drawn_from(draws, *literal.conditional(given, wanted))
    alone = model.predict(wanted, random_seed=1)
    assert_drawn_from(alone, *literal.conditional(given[:0], wanted.assign(usual=TABLE["stress"].mean())))
    slope, unknown = (own.diff("row") / 2 for own in (draws, alone))
    assert abs(slope.mean() - 6) < abs(unknown.mean() - 6) / 2 and slope.std() < unknown.std() / 2


@pytest.mark.parametrize("level", ["visit", "subject"])
@pytest.mark.parametrize("at", [None, {"stress": 5.0}, {"stress": 2.0, "coffee": 2}], ids=str)
def test_curves_hold_row_covariates_at_the_subjects_mean_unless_they_are_set(shared, level, at):
    (model, literal), grid = shared, [9.0, 14.0, 21.0]
    curves = pd.concat([OWN.drop_duplicates("entry").iloc[[3, 0, 4]], visit(5.5, 50, 1, number=99)])
    rows = curves.iloc[np.repeat(range(4), 3)].assign(hour=grid * 4, usual=TABLE["stress"].mean())
    for name in ("stress", "coffee"):
        usual = np.where(rows["id"] == 6, OWN[name].mean(), TABLE[name].mean())
        rows[name] = (at or {}).get(name, usual)
    mean, covariance = literal.conditional(OWN, rows, level)
    options = {"positions": grid, "level": level, "at": at, "random_seed": 1}
    assert_drawn_from(model.trajectories(curves, **options), mean, covariance)
    for noise in (False, True)[: 1 + (level == "visit")]:
        sd = np.sqrt(np.diag(covariance) + noise * literal.noise_sd(rows) ** 2)
        bands = model.bands(curves, prob=0.8, noise=noise, **options)
        for name, z in (("estimate", 0), ("lower", -1.2816), ("upper", 1.2816)):
            assert (np.abs(bands[name].values.ravel() - mean - z * sd) < 5 * 1.71 * sd / np.sqrt(COUNT)).all()


def test_a_relative_alert_is_on_the_visits_curve_less_the_subjects(shared):
    (model, literal), levels = shared, ("visit", "subject")
    rows = OWN.iloc[[7] * 2].assign(
        hour=[10.0, 20.0], stress=OWN["stress"].mean(), coffee=OWN["coffee"].mean()
    )
    cross = np.subtract(*(literal.covariance(rows, OWN, (level, "visit")) for level in levels))
    gain = cross @ np.linalg.inv(literal.of_values(OWN))
    mean = np.subtract(*(literal.mean(rows, level) for level in levels)) + gain @ (
        OWN["y"] - literal.mean(OWN)
    )
    prior = sum(
        (1 if a == b else -1) * literal.covariance(rows, rows, (a, b)) for a in levels for b in levels
    )
    expected = 1 - stats.multivariate_normal(-mean, prior - gain @ cross.T).cdf([1 - mean.min()] * 2)
    options = {"positions": [10, 20], "relative": True, "random_seed": 1}
    found = model.probability(rows.head(1), below=mean.min() - 1, **options)
    assert 0.2 < expected < 0.8 and found.item() == pytest.approx(expected, abs=5 * 0.5 / np.sqrt(COUNT))


def test_noise_that_depends_on_the_visit_is_refused_above_that_level(shared):
    for level in ("subject", "population"):
        with pytest.raises(sb.DataError, match=r"depends on 'weekend'.*needs level='visit'"):
            shared[0].bands(OWN.head(1), level=level, noise=True)
    with pytest.raises(sb.DataError, match="'weekend' is missing for 1 visit"):
        shared[0].bands(visit(3.5, 50).drop(columns="weekend"), noise=True)


def test_the_chance_of_one_answer_passing_is_an_average_over_the_window(shared):
    (model, literal), grid = shared, np.linspace(10, 16, 101)
    rows = OWN.iloc[[7] * 101].assign(hour=grid, stress=OWN["stress"].mean(), coffee=OWN["coffee"].mean())
    mean, covariance = literal.conditional(OWN, rows)
    law = stats.norm(mean, np.sqrt(np.diag(covariance) + literal.noise_sd(rows) ** 2))
    low, high = mean.mean() - 3, mean.mean() + 6
    found = model.probability(rows.head(1), below=low, above=high, window=(10, 16), noise=True, random_seed=1)
    assert found.item() == pytest.approx(np.mean(law.cdf(low) + law.sf(high)), abs=5 * 0.5 / np.sqrt(COUNT))


@pytest.mark.slow
def test_a_new_persons_noise_has_its_exact_posterior():
    model, given = pinned(full_model(), COUNT), person(13).assign(id=99)
    given = given.assign(y=given["y"] + 9 * (-1) ** np.arange(len(given)), usual=given["stress"].mean())
    point, grid = model.idata["posterior"].to_dataset().isel(chain=0, draw=0), np.linspace(0.5, 3.2, 100)
    literals = [
        Literal(model, TABLE, point.drop_vars("subject_noise_sd").assign(noise_sd=sd)) for sd in np.exp(grid)
    ]
    density = np.array([literal.log_density(given) for literal in literals])
    density = np.exp(density - density.max()) * stats.norm.pdf(
        grid, np.log(point["noise_sd"]), point["noise_spread"]
    )
    variances = np.array([literal.noise_sd(given.head(1))[0] ** 2 for literal in literals])
    expected = integrate.trapezoid(density * variances) / integrate.trapezoid(density)
    twins = model.predict(given.iloc[[0] * 21], given=given, noise=True, random_seed=1)
    found = twins.var("row", ddof=1)
    assert float(found.mean()) == pytest.approx(expected, abs=5 * float(found.std()) / np.sqrt(COUNT))
    assert expected > 2 * Literal(model, TABLE, point.drop_vars("subject_noise_sd")).noise_sd(given)[0] ** 2


def test_scores_are_joint_and_are_the_curves_coordinates(shared):
    model, grid = shared[0], np.linspace(8, 22, 57)
    shapes, own = model.fit.to_dataset(grid), model.fit.curve_table().query("id == 6")
    curve, rows = own.index[2], OWN[OWN["entry"] == own["entry"].iloc[2]].iloc[[0] * 57].assign(hour=grid)
    literal, weights = shared[1], integrate.simpson(np.eye(57), dx=1 / 56)
    rows["stress"] = OWN["stress"].mean() + literal.written("within(stress)", TABLE).mean()
    rows["coffee"] = TABLE["coffee"].mean()
    # The subject's curve at two times, and the visit's, from which the three parts follow.
    first, second = (
        rows.assign(day=shapes["time_center"].item() + k * shapes["time_unit"].item()) for k in (0, 1)
    )
    parts = [(first, "subject"), (second, "subject"), (rows, "subject"), (rows, "visit")]
    prior = np.block([[literal.covariance(a, b, (k, m)) for b, m in parts] for a, k in parts])
    cross = np.vstack([literal.covariance(a, OWN, (k, "visit")) for a, k in parts])
    gain = cross @ np.linalg.inv(literal.of_values(OWN))
    mean = np.concatenate([literal.mean(a, k) - literal.population(a) for a, k in parts])
    mean += gain @ (OWN["y"] - literal.mean(OWN))
    phi0, phi1, psi = (shapes[name].values * weights for name in ("phi0", "phi1", "psi"))
    along = np.block([[phi0 - phi1, phi1, 0 * phi0, 0 * phi0], [0 * psi, 0 * psi, -psi, psi]])
    posterior = model.idata["posterior"].to_dataset().drop_vars(["variance_share", "subject_score"])
    fresh = sb.ScoreModel._from_structure(model.structure)
    fresh.idata = xr.DataTree.from_dict({"posterior": posterior})  # each draw gets scores of its own
    both = [fresh.scores("subject").sel(subject=6), fresh.scores("visit").isel(curve=curve)]
    draws = pd.DataFrame(np.concatenate(both, axis=-1)[0])
    assert_drawn_from(draws, along @ mean, along @ (prior - gain @ cross.T) @ along.T)
