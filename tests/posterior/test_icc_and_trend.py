"""The ICC and the trends: at set parameters against sums over the literal model, and on simulated truth."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import slfpca_bayes as sb
from slfpca_bayes.posterior.functionals import Runs, personal_level, personal_trend
from slfpca_bayes.posterior.icc import icc
from tests.conftest import short_run
from tests.pinned import TABLE, diary_fit, fit_of, full_model, pinned, quietly, with_both_processes
from tests.reference.literal_diary import Literal
from tests.reference.splines import bspline

VISITS = TABLE.groupby(["id", "entry"], as_index=False).agg(
    {"day": "first", "arm": "first", "age": "first", "weekend": "first", "stress": "mean", "coffee": "mean"}
)
# A curve of six splines is fixed by its values at six hours.
HOURS = np.linspace(8, 22, 6)
TO_ROWS = bspline((TABLE["hour"].values - 8) / 14, 6) @ np.linalg.inv(bspline((HOURS - 8) / 14, 6))
HOUR_WEIGHTS = TO_ROWS.mean(0)


def at_hours(visits):
    """Rows for the visits, and the matrix that takes them to each visit's level."""
    return visits.merge(pd.DataFrame({"hour": HOURS}), how="cross"), np.kron(
        np.eye(len(visits)), HOUR_WEIGHTS
    )


def slope_weights(day):
    return np.linalg.pinv(np.vander(day, 2))[0]


class Levels:
    """The literal model's law of each visit's level, less the visit's own deviation."""

    def __init__(self, model):
        self.literal = literal = Literal(model, TABLE)
        rows, average = at_hours(VISITS)
        # The runs are what a visit would share with another at the same time.
        self.covariance = average @ literal.covariance(rows, rows.assign(entry=-1)) @ average.T
        self.mean = average @ literal.mean(rows)

    def in_time(self, rows):
        since = rows["day"].to_numpy()[:, None] / self.literal.schema.time_unit
        return np.hstack(
            [bspline(rows["day"].to_numpy() / 12, 7), np.exp(-since / self.literal.structure.design.bends)]
        )

    def population(self, rows, hour):
        """μ, and what of the visits' and the rows' covariates follows the time."""
        literal, table = self.literal, TABLE.assign(hour=hour)
        still = table.assign(weekend=0, coffee=0, stress=table["id"].map(literal.usual))
        varying = literal.mean(table) - (literal.mean(still, "subject") - self.of_rows(still))
        course = np.linalg.lstsq(self.in_time(table), varying)[0]
        return literal.population(rows.assign(hour=hour)) + self.in_time(rows) @ course

    def of_rows(self, rows):
        names, effects = self.literal.labels("row_term"), self.literal.value("row_effect")
        return sum(
            self.literal.centred(name, rows) * effect for name, effect in zip(names, effects, strict=True)
        )

    def population_level(self, rows):
        return HOUR_WEIGHTS @ [self.population(rows, hour) for hour in HOURS]

    def law(self, weigh):
        """The population's value, and each person's mean and variance, for those seen on two days or more."""
        shared = weigh(TABLE["day"].to_numpy()) @ self.population_level(TABLE)
        personal, found = self.mean - self.population_level(VISITS), {}
        for person, own in VISITS.groupby("id"):
            if own["day"].nunique() > 1:
                weights, covariance = (
                    weigh(own["day"].to_numpy()),
                    self.covariance[np.ix_(own.index, own.index)],
                )
                found[person] = shared + weights @ personal[own.index], weights @ covariance @ weights
        return shared, pd.DataFrame(found, ["mean", "variance"]).T


@pytest.fixture(scope="module")
def exact():
    model = pinned(full_model(), 2)
    return model, Levels(model)


def test_the_icc_is_the_literal_covariance_over_pairs_of_visits(exact):
    model, levels = exact
    literal, personal = levels.literal, levels.mean - levels.population_level(VISITS)
    products, (rows, average) = levels.covariance + np.outer(personal, personal), at_hours(VISITS)
    of_w, pairs, runs = average @ literal.visit_covariance(rows, rows) @ average.T, {}, []
    for person, own in VISITS.groupby("id"):
        if len(own) > 1:
            pairs[person] = np.mean([products[pair] for pair in permutations(own.index, 2)])
            runs.append(np.mean([of_w[pair] for pair in permutations(own.index, 2)]))
    for person, own in VISITS.groupby("id").filter(lambda own: len(own) == 1).groupby("id"):
        rows = at_hours(own.assign(coffee=TABLE["coffee"].mean()))[0]
        mean = HOUR_WEIGHTS @ (literal.mean(rows, "subject") - literal.population(rows))
        pairs[person] = mean**2 + ((HOUR_WEIGHTS @ literal.subject_loadings(rows, "subject")) ** 2).sum()
        pairs[person] += np.mean(runs)
    shared = (TO_ROWS.T * [levels.population(TABLE, hour) for hour in HOURS]).sum(0)
    total = np.mean((literal.mean(TABLE) - shared) ** 2 + np.diag(literal.of_values(TABLE)))
    between, within = np.mean(list(pairs.values())), total - TABLE["id"].map(pairs).mean()
    last = model.variance_components().iloc[-1]
    assert (last["quantity"], last["level"]) == ("icc", "subject")
    assert last["estimate"] == pytest.approx(between / (between + within), rel=1e-6)


@pytest.mark.parametrize("name", ["level", "trend"])
def test_a_persons_level_and_trend_have_the_literal_law(exact, name):
    model, levels = exact
    structure, unit = model.structure, model.structure.family.unit
    if name == "level":
        functional, center = personal_level(structure, structure.visits), structure.family.center
        shared, law = levels.law(lambda day: np.full(len(day), 1 / len(day)))
    else:
        functional, center = personal_trend(structure, structure.visits), 0.0
        shared, law = levels.law(slope_weights)
        unit /= model.fit.schema.time_unit
    people = pd.Index(model.fit.curves.subjects).get_indexer(law.index)
    assert_allclose(center + unit * functional.population_value(model.draws), shared, rtol=1e-6)
    assert_allclose(center + unit * functional.mean(model.draws)[0, people], law["mean"], rtol=1e-6)
    assert_allclose(unit**2 * functional.variance(model.draws)[0, people], law["variance"], rtol=1e-6)


def test_the_trend_table_describes_the_mixture_of_those_laws(exact):
    slope, law = exact[1].law(slope_weights)
    weights = VISITS.groupby("id")["day"].agg(lambda day: day.var() * (len(day) - 1))[law.index]
    square = np.average(law["variance"] + law["mean"] ** 2, weights=weights)
    spread = np.sqrt(square - np.average(law["mean"], weights=weights) ** 2)
    rising = np.average(stats.norm.sf(0, law["mean"], np.sqrt(law["variance"])), weights=weights)
    table = exact[0].trend()
    assert len(law) < TABLE["id"].nunique()
    assert table.columns.tolist() == ["quantity", "estimate", "sd", "lower", "upper"]
    assert table["quantity"].tolist() == ["slope", "slope_sd", "share_rising"]
    assert_allclose(table["estimate"], [slope, spread, rising], rtol=1e-6)


def test_runs_are_interpolated_closely_over_a_wide_range_of_rates():
    visits, rates = (
        with_both_processes(sb.ScoreModel(diary_fit())).structure.visits,
        np.geomspace(0.01, 10, 40),
    )
    weights = np.random.default_rng(1).uniform(-1, 1, len(visits.time))
    found = Runs(np.ones((40, 1)), rates[:, None]).variance_of_sum(visits, weights)
    for person in range(visits.n_subjects):
        own = visits.subject == person
        lags = np.abs(np.subtract.outer(visits.clock[own], visits.clock[own]))
        expected = np.exp(-rates[:, None, None] * lags) @ weights[own] @ weights[own]
        assert_allclose(found[:, person], expected, atol=1e-5 * own.sum())


def test_a_trend_is_refused_where_none_was_estimated():
    with pytest.raises(sb.DataError, match=r"a trend needs a time.*name a `time` column"):
        pinned(quietly(sb.ScoreModel, quietly(fit_of, time=None, serial=False))).trend()
    flat = quietly(fit_of, mean="curve", serial=False)
    with pytest.raises(sb.DataError, match="mean='curve' the mean cannot change with 'day'"):
        pinned(quietly(sb.ScoreModel, flat)).trend()
    model = pinned(quietly(sb.ScoreModel, flat, "day"), 2)
    assert model.trend()["estimate"][0] == pytest.approx(model.average_effects()["estimate"][0])


def test_the_icc_needs_visits(sampled):
    model = sampled[1]
    has_row = "icc" in model.variance_components()["quantity"].tolist()
    assert has_row == (model.fit.kind != "single-level")
    if not has_row:
        with pytest.raises(sb.DataError, match="single-level"):
            icc(model.draws)


def test_slope_sds_have_intervals(diary_model):
    wide, narrow = (diary_model.average_effects(prob).dropna(subset="slope_sd") for prob in (0.95, 0.5))
    assert wide.columns[-2:].tolist() == ["slope_sd_lower", "slope_sd_upper"]
    ordered = [
        wide["slope_sd_lower"],
        narrow["slope_sd_lower"],
        narrow["slope_sd_upper"],
        wide["slope_sd_upper"],
    ]
    assert (np.diff(ordered, axis=0) > 0).all()
    stress = wide.set_index("term").loc["within(stress)"]
    assert stress["slope_sd_lower"] < 1 < stress["slope_sd_upper"]


def diary_with_runs(seed, people=80, days=14, correlation=lambda lag: np.maximum(1 - lag / 4, 0)):
    """By default runs follow a moving average, which the model does not hold. The oldest leave halfway.

    Gives the table, and the true ICC, slope, sd of trends and share rising.
    """
    rng, day = np.random.default_rng(seed), np.arange(days)
    runs = 0.6 * correlation(np.abs(day[:, None] - day))
    lasting = 1 + 0.08**2 * np.outer(day - 6, day - 6) + runs
    age, frames, pairs, totals, spreads = np.linspace(-1, 1, people), [], [], [], []
    for person in range(people):
        n = days // 2 if age[person] > 0.5 else days
        own, weights = lasting[:n, :n], slope_weights(day[:n])
        level = age[person] + 0.03 * day[:n] + np.linalg.cholesky(own + 0.3 * np.eye(n)) @ rng.normal(size=n)
        hour = rng.uniform(0, 1, (n, 4))
        y = level[:, None] + np.sin(3 * hour) + rng.normal(0, 2) * (hour - 0.5) + rng.normal(size=(n, 4))
        columns = {"day": day[:n].repeat(4), "hour": hour.ravel(), "y": y.ravel()}
        frames.append(pd.DataFrame({"id": person, "age": age[person]} | columns))
        pairs.append(age[person] ** 2 + own[~np.eye(n, dtype=bool)].mean())
        totals += list(age[person] ** 2 + np.diag(own) + 0.3 + 4 / 12 + 1 - pairs[-1])
        spreads.append(weights @ own @ weights)
    true_icc = np.mean(pairs) / (np.mean(pairs) + np.mean(totals))
    precisions = [np.var(day[:n]) * n for n in np.where(age > 0.5, days // 2, days)]
    rising = np.average(stats.norm.cdf(0.03 / np.sqrt(spreads)), weights=precisions)
    spread = np.sqrt(np.average(spreads, weights=precisions))
    return pd.concat(frames, ignore_index=True), [true_icc, 0.03, spread, rising]


@pytest.mark.slow
def test_simulated_truth_is_found():
    table, truth = diary_with_runs(1)
    fit = sb.fit(table, value="y", position="hour", subject="id", time="day", n_basis=6, progressbar=False)
    model = short_run(sb.ScoreModel(fit, "age", noise="shared"))
    values, found = icc(model.draws), model.trend()
    errors = np.append(values.mean(), found["estimate"]) - truth
    assert (np.abs(errors) < 3.5 * np.append(values.std(), found["sd"])).all()
    assert values.std() < 0.05
