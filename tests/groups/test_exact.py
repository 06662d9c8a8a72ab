"""A nested and a crossed grouping together, beside every other term, against the dense normal."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import slfpca_bayes as sb
from slfpca_bayes.gaussian.groups import group_information
from slfpca_bayes.gaussian.likelihood import value_and_gradient
from slfpca_bayes.inference.run import density_of, target_of
from slfpca_bayes.mcmc.change import changed, restored
from slfpca_bayes.posterior.groups import lasting_curves
from slfpca_bayes.posterior.linear_fit import LinearFit
from slfpca_bayes.posterior.sandwich import Sandwich
from tests import pinned as diary
from tests.model.graphs import Graph
from tests.pinned import assert_drawn_from, pinned, quietly
from tests.reference.literal_diary import Literal, LiteralGroups

TABLE = diary.TABLE.assign(
    site=lambda t: "s" + (t["id"] // 5).astype(str),
    word=lambda t: "w" + ((t["id"] + 3 * t["entry"]) % 5).astype(str),
)
FORMULA = diary.FORMULA + " + (1 + weekend + coffee + day | site) + (1 | word)"
COUNT = 4000


@cache
def grouped_model():
    fit = diary.fit_of(TABLE, serial=False)
    return diary.with_both_processes(sb.ScoreModel(fit, FORMULA, noise="shared"))


@pytest.fixture(scope="module")
def at_one_point():
    model = pinned(grouped_model(), COUNT)
    return model, LiteralGroups(model, TABLE)


def rows_of(number, site, words, seed=0):
    """A new person's visits, of two rows each."""
    rng, n = np.random.default_rng(seed), 2 * len(words)
    entry = np.repeat(np.arange(len(words)), 2)
    person = {"id": number, "arm": "therapy", "age": 40.0, "site": site, "word": np.repeat(words, 2)}
    rows = {"hour": rng.uniform(8, 22, n), "stress": 3.0, "coffee": rng.integers(0, 3, n), "usual": 3.0}
    visits = {"entry": entry, "day": 2.0 * entry, "weekend": entry % 2}
    return pd.DataFrame(person | rows | visits | {"y": rng.normal(60, 8, n)})


def marginal_covariance(literal):
    return literal.of_values(TABLE) + sum(
        literal.group_covariance(own, TABLE, TABLE) for own in ("site", "word")
    )


def test_the_likelihood_and_its_gradient_are_the_dense_normals():
    model, rng = grouped_model(), np.random.default_rng(1)
    graph = Graph(model)
    x = graph.near_start(0.3)
    terms, slopes = graph.density(x)
    literal = LiteralGroups(model, TABLE, graph.point(x))
    assert_allclose(terms, [literal.log_density(rows) for _, rows in TABLE.groupby("id")], rtol=1e-8)
    for k, variable in enumerate(model.pymc_model.free_RVs):
        if variable.name.startswith(("group", "subject_sd", "visit_sd", "mean_shape")):
            step = 1e-4 * rng.normal(size=x[k].shape)
            up, down = (
                LiteralGroups(model, TABLE, graph.point([*x[:k], x[k] + move, *x[k + 1 :]])).log_density(
                    TABLE
                )
                for move in (step, -step)
            )
            assert np.vdot(slopes[k], step) == pytest.approx((up - down) / 2, rel=1e-4), variable.name


def test_with_the_effects_integrated_out_it_is_the_normal_that_joins_people(at_one_point):
    model, literal = at_one_point
    structure, at = model.structure, model.draws.reference
    at = replace(at, groups=0 * at.groups)
    terms, gradient = value_and_gradient(structure.visits, at)
    fitted = LinearFit(model.draws).groups
    widening = np.linalg.solve(fitted.prior.toarray(), fitted.information.effects.toarray())
    found = terms.sum() - len(TABLE) * np.log(structure.family.unit)
    found += 0.5 * (
        gradient.groups @ fitted.solve(gradient.groups)
        - np.linalg.slogdet(np.eye(len(widening)) + widening)[1]
    )
    law = stats.multivariate_normal(Literal.mean(literal, TABLE), marginal_covariance(literal))
    assert found == pytest.approx(law.logpdf(TABLE["y"]), rel=1e-8)


def test_the_information_is_the_change_in_the_gradient(at_one_point):
    visits, at = at_one_point[0].structure.visits, at_one_point[0].draws.reference
    found, move = group_information(visits, at), np.random.default_rng(0).normal(size=len(at.groups))
    before, after = (value_and_gradient(visits, own)[1] for own in (at, replace(at, groups=at.groups + move)))
    assert_allclose(found.effects @ move, before.groups - after.groups, atol=1e-7)
    assert_allclose(move @ found.with_mean, (before.mean - after.mean).ravel(), atol=1e-7)


def test_the_sandwich_is_the_dense_one_by_site(at_one_point):
    """The words' effects are coefficients with a prior, and the sites' are in each cluster's covariance."""
    model, literal = at_one_point
    structure, fitted = model.structure, LinearFit(model.draws)
    rows = structure.observed.rows
    table = TABLE.set_index(TABLE["y"].round(6)).loc[rows.value.round(6)].reset_index(drop=True)
    basis, columns = rows.basis(structure.visits.basis), structure.visits.design[rows.curve]
    by_mean = (basis[:, :, None] * columns[:, None]).reshape(len(table), -1) * structure.family.unit
    words = [
        literal.group_loadings("word", table) * (table[["word"]] == own).to_numpy()
        for own in sorted(set(table["word"]))
    ]
    design = np.hstack([by_mean @ fitted.linear.directions, *words])
    prior = np.append(fitted.precision, np.ones(design.shape[1] - len(fitted.precision)))
    weighted = np.linalg.solve(
        literal.of_values(table) + literal.group_covariance("site", table, table), design
    )
    covariance = np.linalg.inv(design.T @ weighted + np.diag(prior))
    assert_allclose(
        fitted.covariance, covariance[: len(fitted.precision), : len(fitted.precision)], rtol=1e-4, atol=1e-9
    )

    weights = np.random.default_rng(0).normal(size=by_mean.shape[1])
    influence = covariance[:, : len(fitted.precision)] @ (weights @ fitted.linear.directions)
    residual = table["y"] - literal.mean(table) + literal.group_effects("site", table)
    variance = prior @ influence**2
    for own in table.groupby("site").indices.values():
        pull = design[own].T @ weighted[own] @ influence
        left = max(1 - pull @ covariance @ pull / (pull @ influence), 0.05)
        variance += (residual[own] @ weighted[own] @ influence) ** 2 / left
    assert Sandwich(fitted)(weights)[0] == pytest.approx(variance**0.5, rel=1e-5)


def test_the_samplers_coordinates_keep_the_density_and_its_gradient():
    model = grouped_model()
    density = density_of(model.structure, model.pymc_model)
    target, rng = target_of(model.structure, density), np.random.default_rng(0)
    of_offsets = changed(density, *target.changes)
    own = np.concatenate([density.places[name] for name in ("group_sd", "group_link", "group_score")])
    steps = 1e-6 * np.eye(len(target.start))[own]
    beyond = []
    for _ in range(2):
        y = target.start + 0.2 * np.isin(np.arange(len(target.start)), own) * rng.normal(
            size=len(target.start)
        )
        slopes = [(of_offsets(y + step)[0] - of_offsets(y - step)[0]) / 2e-6 for step in steps]
        assert_allclose(of_offsets(y)[1][own], slopes, atol=1e-4)
        moves = [
            (restored(y + s, *target.changes)[0] - restored(y - s, *target.changes)[0])[own] for s in steps
        ]
        beyond.append(restored(y, *target.changes)[1] - np.linalg.slogdet(np.array(moves) / 2e-6)[1])
    assert np.ptp(beyond) < 1e-5


@pytest.mark.parametrize("level", ["visit", "subject"])
def test_fitted_peoples_curves_include_their_groups(at_one_point, level):
    model, literal = at_one_point
    rows = diary.person(6, TABLE).iloc[::3]
    assert_drawn_from(
        model.predict(rows, level=level, random_seed=0), *literal.conditional(TABLE, rows, level)
    )
    assert_allclose(model.predict(rows, level="population")[0, 0], literal.population(rows), rtol=1e-8)


@pytest.mark.parametrize("site", ["s2", "new"])
def test_new_people_in_a_known_or_a_new_site_learn_from_each_others_rows(at_one_point, site):
    model, literal = at_one_point
    given = pd.concat(
        [rows_of(98, site, ["w1", "x", "y"]), rows_of(99, site, ["x", "w0"], 1)], ignore_index=True
    )
    wanted = pd.concat(
        [rows_of(99, site, ["x", "w0", "y", "z"], 2), rows_of(97, site, ["w1"], 3)], ignore_index=True
    )
    wanted["stress"] = np.where(wanted["id"] == 97, 3.0, 4.0)
    wanted.loc[wanted["id"] == 97, "usual"] = TABLE["stress"].mean()
    drawn = quietly(model.predict, wanted, given=given, random_seed=0)
    assert_drawn_from(drawn, *literal.conditional(given, wanted))


def test_an_unseen_group_without_rows_is_drawn_afresh_and_shared(at_one_point):
    model, literal = at_one_point
    wanted = pd.concat([rows_of(98, "new", ["x"]), rows_of(99, "new", ["x"]), rows_of(97, "other", ["y"])])
    wanted["usual"] = TABLE["stress"].mean()
    assert_drawn_from(quietly(model.predict, wanted, random_seed=0), *literal.conditional(wanted[:0], wanted))


def test_a_backtest_learns_an_unseen_group_from_the_past_alone(at_one_point):
    model, literal = at_one_point
    table = rows_of(99, "new", ["x", "w0", "x"]).sort_values(["day", "hour"]).reset_index(drop=True)
    found = quietly(model.backtest, table, draws=COUNT, progressbar=False)
    for k in range(1, len(table)):
        law = literal.forecast(table[:k], table[k : k + 1])
        assert found["estimate"][k] == pytest.approx(law.mean(), abs=5 * law.std() / COUNT**0.5)
        assert found["upper"][k] == pytest.approx(law.ppf(0.975), abs=10 * law.std() / COUNT**0.5)


def test_group_curves_and_the_shares_of_the_variance_are_the_literal_ones(at_one_point):
    model, literal = at_one_point
    rows = TABLE.iloc[[0] * 3].assign(hour=[9.0, 15.0, 21.0], site="s3", day=literal.visits["day"].mean())
    rows = rows.assign(weekend=literal.visits["weekend"].mean(), coffee=TABLE["coffee"].mean())
    curves = model.group_curves("site", positions=[9, 15, 21])
    assert curves.dims == ("chain", "draw", "group", "position")
    assert_allclose(curves.sel(group="s3")[0, 0], literal.group_effects("site", rows))

    found = model.variance_components().set_index(["quantity", "level"])["estimate"].sort_index()
    for grouping in ("site", "word"):
        variance = np.diag(literal.group_covariance(grouping, TABLE, TABLE)).mean()
        ratio = found["variance_share", grouping].item() / found["variance_share", "noise"].item()
        assert ratio == pytest.approx(variance / literal.noise_sd(TABLE)[0] ** 2)
    assert found["sd(coffee)", "site"].item() == pytest.approx(
        literal.point["group_sd"].sel(group_part="site: coffee")
    )
    with pytest.raises(sb.DataError, match="no grouping called 'sight'"):
        model.group_curves("sight")


def test_the_icc_counts_sites_as_between_people_and_words_as_within():
    def icc(grouping):
        structure = grouped_model().structure
        sds = [
            200.0 if name == f"{grouping}: level" else 0.01
            for name in structure.groups.coordinates()["group_part"]
        ]
        return pinned(grouped_model(), group_sd=np.array(sds)).idata["posterior"]["icc"].item()

    assert icc("site") > 0.99 and icc("word") < 0.01


def test_scores_gain_the_coordinates_of_the_sites_curve_and_trend(at_one_point):
    model, literal = at_one_point
    grid, found = np.linspace(8, 22, 201), model.fit.to_dataset(np.linspace(8, 22, 201))
    rows = diary.person(6, TABLE).iloc[[0] * len(grid)].assign(hour=grid, coffee=TABLE["coffee"].mean())
    center, unit = found["time_center"].item(), found["time_unit"].item()
    start, later = (
        literal.group_effects("site", rows.assign(day=day), "subject") for day in (center, center + unit)
    )
    expected = np.trapezoid(found["phi0"].values * start + found["phi1"].values * (later - start), dx=1 / 200)
    gained = lasting_curves(model.draws, model.structure.effects.duals("subject"))
    assert_allclose(gained[0, 5] * model.structure.family.unit, expected, rtol=1e-3, atol=1e-3)


def test_a_saved_model_gives_the_same_results(tmp_path):
    model = pinned(grouped_model(), 8)
    model.save(tmp_path / "model.nc")
    loaded, rows = sb.load(tmp_path / "model.nc"), rows_of(99, "new", ["x", "w0"])
    pd.testing.assert_frame_equal(loaded.variance_components(), model.variance_components())
    assert loaded.group_curves("word").equals(model.group_curves("word"))
    assert_allclose(*(quietly(own.predict, rows, given=rows, random_seed=0) for own in (loaded, model)))
