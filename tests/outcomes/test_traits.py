"""Traits: their laws at set parameters against the literal model's, and what is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import slfpca_bayes as sb
from slfpca_bayes.outcomes.traits.evidence import gather
from slfpca_bayes.outcomes.traits.names import checked_trait
from tests.pinned import (
    DRAWS,
    TABLE,
    assert_drawn_from,
    diary,
    diary_fit,
    fit_of,
    full_model,
    person,
    pinned,
    quietly,
    with_both_processes,
)
from tests.reference import literal_diary
from tests.reference.literal_traits import HOURS, LiteralTraits, Sum, at_hours

LINEAR = ["level()", "level(9, 12.5)", "trend()", "slope(within(stress))", "slope(coffee)"]
SOME = (1, 2, 6, 13)  # the first has one visit


def evidence(model, names, level="subject", given=None):
    traits = [checked_trait(model.structure, name) for name in names]
    return gather(model.draws, traits, level, np.zeros((0, 6)), given)


def within(own):
    return own["stress"] - own["stress"].mean()


def linear_sums(literal, own):
    return [
        literal.level(own),
        literal.level(own, (9, 12.5)),
        literal.trend(own),
        literal.slope(own, "stress", within(own)),
        literal.slope(own, "coffee", own["coffee"] + 1),
    ]


def assert_laws(found, place, expected, tolerance=1e-4):
    """In units of the prior sds."""
    sd = np.sqrt(np.diag(expected[1]))
    for own, literal in zip(found, expected, strict=True):
        scale = sd if literal.ndim == 1 else np.outer(sd, sd)
        assert_allclose(own[place] / scale, literal / scale, atol=tolerance)


def assert_fitted_laws(model, names, sums_of, people=SOME):
    found = evidence(model, names)
    literal = LiteralTraits(model, TABLE)
    for number in people:
        own = person(number)
        expected = literal.laws(own, sums_of(literal, own))
        assert_laws(found.subjects, found.subject_keys.index(str(number)), expected)


def strangers():
    """Two new people, of whom the first has one visit."""
    table = diary(8, seed=5).query("id in (1, 8)")
    table = table.assign(id=table["id"] + 100)
    return table.assign(usual=table.groupby("id")["stress"].transform("mean"))


@pytest.fixture(scope="module")
def exact():
    return pinned(full_model(), 2)


def test_linear_traits_have_the_literal_joint_law(exact):
    assert person(1)["entry"].nunique() == 1
    assert_fitted_laws(exact, LINEAR, linear_sums)


def test_a_slope_takes_in_its_products_at_the_subjects_own_values(monkeypatch):
    for name in ("arm[T.therapy]:within(stress)", "weekend:coffee"):
        monkeypatch.setitem(literal_diary.LEVELS, name, "row")
    formula = "arm * weekend + arm * within(stress) + weekend * coffee"
    model = sb.ScoreModel(diary_fit(), formula, slopes=["weekend", "within(stress)", "coffee"])

    def sums_of(literal, own):
        return [
            literal.slope(own, "weekend", own["weekend"]),
            literal.slope(own, "stress", within(own)),
            literal.slope(own, "coffee", own["coffee"]),
        ]

    names = ["slope(weekend)", "slope(within(stress))", "slope(coffee)"]
    assert_fitted_laws(pinned(with_both_processes(model), 2), names, sums_of, (6, 13))


def test_a_score_is_the_subject_curves_coordinate():
    model = pinned(with_both_processes(sb.ScoreModel(diary_fit(), "arm * day + age")), 2)
    schema, duals = model.fit.schema, model.structure.effects.duals("subject")

    def sums_of(literal, own):
        times = [own[:1].assign(day=schema.time_center + schema.time_unit * time) for time in (0, 1)]
        rows = at_hours(pd.concat(times).assign(entry=np.nan))
        to_splines = np.linalg.inv(literal.literal.splines(rows[: len(HOURS)]))
        weights = duals.T @ np.kron([[1, 0], [-1, 1]], to_splines)
        return [Sum(rows, each, -each @ literal.literal.population(rows)) for each in weights[:2]]

    assert_fitted_laws(model, ["score(1)", "score(2)"], sums_of, (1, 6))


def test_new_people_have_the_literal_law():
    model, new = pinned(full_model("shared"), 2), strangers()
    found = evidence(model, LINEAR, given=new)
    literal = LiteralTraits(model, TABLE)
    for number, own in new.groupby("id"):
        expected = literal.laws(own, linear_sums(literal, own))
        assert_laws(found.subjects, found.subject_keys.index(str(number)), expected)


def test_further_rows_join_a_fitted_subjects_own():
    model = pinned(with_both_processes(sb.ScoreModel(diary_fit(), "arm + coffee", noise="shared")), 2)
    further = person(1).assign(entry=50, day=11.0, y=lambda own: own["y"] + 9)
    literal, own = LiteralTraits(model, TABLE), pd.concat([person(1), further])
    expected = literal.laws(own, [literal.level(own), literal.trend(own)])
    assert_laws(evidence(model, ["level()", "trend()"], given=further).subjects, 0, expected)


def test_a_visits_level_rests_on_its_own_rows(exact):
    found = evidence(exact, ["level()"], "visit")
    literal = LiteralTraits(exact, TABLE)
    for entry, own in person(6).groupby("entry"):
        expected = literal.laws(own, [literal.of_visit(own)])
        assert_laws(found.visits, found.visit_keys.index(("6", str(entry))), expected)


def test_variability_has_the_literal_moments(exact):
    literal, new = LiteralTraits(exact, TABLE), strangers()
    for given, own in ((None, person(1)), (None, person(6)), (new, person(108, new))):
        found = evidence(exact, ["variability()"], given=given)
        place = found.subject_keys.index(str(own["id"].iloc[0]))
        assert_allclose([part[place].item() for part in found.subjects], literal.variability(own), rtol=5e-3)


def test_draws_follow_the_laws_and_are_labelled():
    model, names = pinned(full_model(), 600), ["variability()", *LINEAR]
    draws = model.traits(names)
    assert draws.dims == (*DRAWS, "subject", "trait")
    assert draws["trait"].values.tolist() == names
    literal, own = LiteralTraits(model, TABLE), person(6)
    assert_drawn_from(draws.sel(subject=6, trait=LINEAR), *literal.laws(own, linear_sums(literal, own))[2:])
    by_visit = np.log(literal.literal.noise_sd(own.drop_duplicates("entry")))
    assert_allclose(draws.sel(subject=6, trait="variability()"), by_visit.mean(), rtol=1e-5)


def test_draws_of_new_people_follow_their_laws():
    new, model = strangers(), pinned(full_model(), 600)
    draws = model.traits("variability()", given=new).sel(subject=108)
    mean, variance = LiteralTraits(model, TABLE).variability(person(108, new))[2:]
    assert_drawn_from(draws, np.array([mean]), np.array([[variance]]))


def test_given_scores_are_those_of_a_fitted_twin():
    model = pinned(full_model("shared"), 600)
    without_scores = model.idata["posterior"].to_dataset().drop_vars(["subject_score", "variance_share"])
    model.idata = xr.DataTree.from_dict({"posterior": without_scores})  # which draws them anew
    twin = person(6).assign(id=106)
    for level, place in (("subject", {"subject": 6}), ("visit", None)):
        fitted, given = model.scores(level), model.scores(level, given=twin)
        assert given.dims == fitted.dims
        if place:
            fitted, given = fitted.sel(place), given.sel(subject=106)
        else:
            fitted = fitted.isel(curve=fitted["curve_subject"].values == 6)
            assert given["curve_visit"].values.tolist() == fitted["curve_visit"].values.tolist()
        error = fitted.std(DRAWS).values * np.sqrt(2 / 600)
        assert (np.abs(given.mean(DRAWS).values - fitted.mean(DRAWS).values) < 5 * error).all()
        assert (np.abs(given.std(DRAWS).values - fitted.std(DRAWS).values) < 4 * error).all()
    laws = evidence(model, ["score(1)", "score(2)"], given=twin).subjects
    assert_drawn_from(model.scores(given=twin)[..., :2], laws.mean[0], laws.covariance[0])


def of_ordinal(latent, y, sd, model):
    """The outer thresholds are fixed, and the gaps share the room between them."""
    gaps = model.idata["posterior"]["threshold_gaps"].values[0, 0]
    edges = np.array([-np.inf, 1.5, *(1.5 + 3 * gaps.cumsum() / gaps.sum()), np.inf])
    below, above = (stats.norm.cdf(edges[y.astype(int) + side], latent, sd) for side in (-1, 0))
    return np.log(above - below + 1e-300)


def of_student(latent, y, sd, model):
    return stats.t.logpdf(y, model.idata["posterior"]["degrees_of_freedom"].values[0, 0], latent, sd)


def of_bounded(latent, y, sd, model):
    return np.where(y <= 38, stats.norm.logcdf(38, latent, sd), stats.norm.logpdf(y, latent, sd))


FAMILIES = {
    "ordinal": (
        1.0 + np.digitize(TABLE["y"], [30, 38, 44, 52]),
        {"family": "ordinal"},
        of_ordinal,
    ),
    "binary": (
        1.0 * (TABLE["y"] > 42),
        {"family": "binary"},
        lambda latent, y, sd, model: stats.norm.logcdf((2 * y - 1) * latent),
    ),
    "student": (TABLE["y"], {"family": "student"}, of_student),
    "bounded": (TABLE["y"].clip(lower=38), {"bounds": (38, None)}, of_bounded),
}


@pytest.mark.parametrize(
    "name", [name if name == "ordinal" else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES]
)
def test_traits_under_a_family_have_the_laws_of_importance_sampling(name):
    values, options, log_likelihood = FAMILIES[name]
    table, rng = TABLE.assign(y=values), np.random.default_rng(0)
    model = quietly(sb.ScoreModel, quietly(fit_of, table, serial=False), "arm + coffee", **options)
    model = pinned(with_both_processes(model), 2)
    found = evidence(model, ["level()", "trend()", "slope(coffee)"])
    literal = LiteralTraits(model, table)
    for number in (1, 2, 7):
        own = person(number, table)
        sums = [literal.level(own), literal.trend(own), literal.slope(own, "coffee", own["coffee"] + 1)]
        y, sd = own["y"].to_numpy(), literal.literal.noise_sd(own)
        after = literal.weighted_laws(own, sums, lambda at, y=y, sd=sd: log_likelihood(at, y, sd, model), rng)
        place = found.subject_keys.index(str(number))
        assert_laws(found.subjects[:2], place, literal.joint(own, sums)[:2])
        assert_laws(found.subjects[2:], place, after, 0.08)
    new = person(7, table).assign(id=107)
    assert np.isfinite(model.traits(["level()", "slope(coffee)"], given=new)).all()


def of_counts(latent, y, sd, model):
    power = model.idata["posterior"]["dispersion_power"].values[0, 0]
    typical, mean = model.structure.family.typical, np.exp(latent)
    size = mean**2 / (sd**2 * typical**2 * (mean / typical) ** (1 + power))
    return stats.nbinom.logpmf(y, size, size / (size + mean))


LOG_LINKS = {
    "poisson": lambda latent, y, sd, model: stats.poisson.logpmf(y, np.exp(latent)),
    "negative_binomial": of_counts,
    "gamma": lambda latent, y, sd, model: stats.gamma.logpdf(y, sd**-2, scale=sd**2 * np.exp(latent)),
    "lognormal": lambda latent, y, sd, model: stats.norm.logpdf(np.log(y), latent, sd),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", LOG_LINKS)
def test_traits_under_a_log_link_are_of_log_rates(family):
    rng = np.random.default_rng(0)
    minutes = rng.uniform(1, 3, len(TABLE))
    mean = minutes * np.exp((TABLE["y"] - 42) / 25) * rng.gamma(4, 1 / 4, len(TABLE))
    table = TABLE.assign(minutes=minutes, y=mean if family in ("gamma", "lognormal") else rng.poisson(mean))
    fit = quietly(fit_of, table, serial=False, family=family, exposure="minutes")
    model = pinned(with_both_processes(quietly(sb.ScoreModel, fit, "arm + coffee", noise="shared")), 2)
    names = ["level()", "trend()", "slope(coffee)"]
    literal, own = LiteralTraits(model, table), person(2, table)
    sums = [literal.level(own), literal.trend(own), literal.slope(own, "coffee", own["coffee"] + 1)]
    y, offset = own["y"].to_numpy(), np.log(own["minutes"].to_numpy())
    sd = None if family == "poisson" else literal.literal.noise_sd(own)
    after = literal.weighted_laws(own, sums, lambda at: LOG_LINKS[family](at + offset, y, sd, model), rng)
    for given, place in ((None, 1), (own.assign(id=102), 0)):
        found = evidence(model, names, given=given).subjects
        assert_laws(found[:2], place, literal.joint(own, sums)[:2])
        assert_laws(found[2:], place, after, 0.08)
    with pytest.raises(sb.DataError, match="no variability"):
        model.traits("variability()")


@pytest.mark.slow
def test_a_level_is_the_average_of_the_subjects_curve_in_every_kind_of_model(sampled):
    study, model = sampled
    columns, (low, high) = study.columns, model.fit.schema.domain
    window = low + (high - low) * np.array([0.2, 0.6])
    positions = np.linspace(*window, 41)[1::2]
    levels = model.traits("level({}, {})".format(*window)).squeeze("trait")
    keys = [columns[role] for role in ("subject", "visit", "time") if columns.get(role)]
    visits = study.table[list(dict.fromkeys(keys))].drop_duplicates()
    own, everyone = (
        model.trajectories(visits, positions=positions, level=level, random_seed=1).mean((*DRAWS, "position"))
        for level in ("subject", "population")
    )
    expected = pd.Series((own - everyone).values).groupby(visits[columns["subject"]].to_numpy()).mean()
    gaps = levels.mean(DRAWS).sel(subject=expected.index.values).values - expected
    assert gaps.std() < 0.15 * levels.std(DRAWS).mean()
    assert abs(gaps.mean() - everyone.mean()) < 0.15 * levels.std(DRAWS).mean()


def test_a_model_saved_without_rows_gives_the_same_traits(exact, tmp_path):
    exact.save(tmp_path / "model.nc", rows=False)
    loaded, names = sb.load(tmp_path / "model.nc"), [*LINEAR, "variability()", "score(1)"]
    assert_allclose(loaded.traits(names), exact.traits(names), rtol=1e-6)
    assert_allclose(
        loaded.traits(names, given=strangers()), exact.traits(names, given=strangers()), rtol=1e-6
    )


@pytest.mark.slow
def test_a_family_saved_without_rows_has_traits_only_of_new_people(tmp_path):
    model = pinned(sb.ScoreModel(diary_fit(), family="student"), 2)
    model.save(tmp_path / "model.nc", rows=False)
    loaded, new = sb.load(tmp_path / "model.nc"), strangers()
    with pytest.raises(sb.DataError, match="rows"):
        loaded.traits("level()")
    assert_allclose(loaded.traits("level()", given=new), model.traits("level()", given=new), rtol=1e-5)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "name at least one trait"),
        ("levl()", "there is no trait 'levl.*level"),
        ("level(12, 9)", "two ends in order"),
        ("level(2, 12)", "within the fitted positions, 8 to 22"),
        ("trend(3)", "takes no argument"),
        ("slope(age)", "needs a term of the diary's formula that changes within subjects"),
        ("score(40)", "must name a subject component"),
        ("curve()", "for an outcome's formula"),
    ],
)
def test_a_bad_trait_is_refused(exact, names, message):
    with pytest.raises(sb.DataError, match=message):
        exact.traits(names)


def test_traits_that_a_model_lacks_are_refused(exact):
    with pytest.raises(sb.DataError, match="noise='shared' all have the same"):
        pinned(full_model("shared")).traits("variability()")
    with pytest.raises(sb.DataError, match="a trend needs a time"):
        pinned(quietly(sb.ScoreModel, quietly(fit_of, time=None, serial=False))).traits("trend()")
    with pytest.raises(sb.DataError, match="no complete rows"):
        quietly(exact.traits, "level()", given=strangers().assign(y=np.nan))


@pytest.mark.slow
def test_a_fitted_twin_has_the_same_traits_in_every_kind_of_model(sampled):
    study, model = sampled
    subject = study.columns["subject"]
    first = study.table[subject].iloc[0]
    twin = study.table[study.table[subject] == first].assign(**{subject: 9999})
    names = ["level()", "score(1)"]
    fitted, given = model.traits(names).sel(subject=first), model.traits(names, given=twin).sel(subject=9999)
    assert (abs(given.mean(DRAWS) - fitted.mean(DRAWS)) < 0.35 * fitted.std(DRAWS)).all()
    score = model.scores(given=twin).sel(subject=9999, subject_component=1)
    assert abs(score.mean() - fitted[..., 1].mean()) < 0.35 * fitted[..., 1].std()
