"""Each family's likelihood and predictions against quadrature, with every kind of term.

Expectation propagation is not exact. It must be within 0.05 of a subject's log-likelihood, and within a
twentieth of a posterior sd for a curve's mean, on top of Monte Carlo error.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.checks.adequacy import model_checks
from tests.families.cases import CASES, answers_at, model_of, table_of
from tests.model.graphs import Graph
from tests.pinned import DRAWS, TABLE, person, pinned, quietly, some_point, with_draws
from tests.reference.literal_diary import Literal
from tests.reference.quadrature import posterior

SMALL, COUNT, GAP = (1, 2, 7, 14, 21), 3000, 0.05
Z = np.linspace(-6, 6, 121)
NORMAL = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()


class Case:
    def __init__(self, name):
        self.name, self.table, self.one = name, table_of(name), pinned(model_of(name))
        self.model, self.literal = pinned(model_of(name), COUNT), Literal(self.one, self.table)
        self.answers, self.own = answers_at(name, self.literal.point), person(7, self.table)

    def log_likelihood(self, rows):
        return posterior(self.literal, self.answers, rows, self.own.head(1))[0]

    def law(self, known, wanted):
        return posterior(self.literal, self.answers, known, wanted)[1:]

    def expected(self, latent, sd):
        """A binary answer's is the chance of the higher value."""
        found = self.answers.expected(latent, sd)
        return (found - 2) / 3 if self.name == "binary" else found


@pytest.fixture(scope="module", params=list(CASES))
def case(request):
    return Case(request.param)


def assert_like(draws, points, weights):
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    assert (np.abs(draws.mean(DRAWS).values - mean) < (GAP + 4 / np.sqrt(COUNT)) * sd).all()
    assert_allclose(draws.std(DRAWS), sd, rtol=GAP + 4 / np.sqrt(COUNT))


@pytest.mark.parametrize("name", CASES)
def test_the_pymc_likelihood_and_its_gradient(name):
    model, table, rng = model_of(name, "subject"), table_of(name), np.random.default_rng(0)
    graph = Graph(model)
    x = graph.near_start(0.1)
    (terms, slopes), literal = graph.density(x), Literal(model, table, graph.point(x))
    answers = answers_at(name, literal.point)
    expected = [posterior(literal, answers, person(i, table), table.head(1))[0] for i in SMALL]
    assert_allclose(terms[np.array(SMALL) - 1], expected, atol=GAP)
    # The gradient is that of the sites' fixed point, so it is near the density's own slope, and not on it.
    for k, variable in enumerate(model.pymc_model.free_RVs):
        step = rng.normal(size=x[k].shape)
        step *= 1e-5 / np.linalg.norm(step)
        up, down = (graph.density([*x[:k], x[k] + s, *x[k + 1 :]])[0].sum() for s in (step, -step))
        slack = 0.05 * np.linalg.norm(slopes[k]) + 0.1
        assert np.vdot(slopes[k], step) / 1e-5 == pytest.approx((up - down) / 2e-5, abs=slack), variable.name


def test_leaving_out_a_subject_a_visit_or_a_row(case):
    def terms(unit):
        return case.one.compute_log_likelihood(unit)["log_likelihood"]["value"][0, 0]

    expected = [case.log_likelihood(person(i, case.table)) for i in SMALL]
    assert_allclose(terms("subject").sel(subject=list(SMALL)), expected, atol=GAP)
    own, whole, curves = case.own, expected[SMALL.index(7)], case.one.fit.curve_table().query("id == 7")
    expected = [whole - case.log_likelihood(own[own["entry"] != entry]) for entry in curves["entry"]]
    assert_allclose(terms("visit")[curves.index], expected, atol=GAP)
    expected = [whole - case.log_likelihood(own.drop(label)) for label in own.index[:4]]
    assert_allclose(terms("row")[TABLE.index.get_indexer(own.index[:4])], expected, atol=2 * GAP)


@pytest.mark.parametrize("who", ["fitted", "stranger"])
def test_draws_on_either_scale_given_earlier_answers(case, who):
    own = case.own if who == "fitted" else case.own.assign(id=99, usual=case.own["stress"].mean())
    wanted = pd.concat(
        [own.head(1).assign(hour=15.0), own.tail(1).assign(entry=50, day=own["day"].max() - 0.5)]
    )
    points, weights = case.law(own, wanted)
    options = {"given": None if who == "fitted" else own, "random_seed": 1}
    assert_like(case.model.predict(wanted, scale="latent", **options), points, weights)
    sds = case.literal.noise_sd(wanted)
    expected = np.transpose([case.expected(own, sd) for own, sd in zip(points.T, sds, strict=True)])
    assert_like(case.model.predict(wanted, **options), expected, weights)

    answers, y = case.model.predict(wanted, noise=True, **options).values[0], case.table["y"]
    for k, sd in enumerate(sds):
        for value in y.unique() if case.answers.codes else set(case.answers.bounds) & set(y):
            chance = weights @ case.answers.chance(value, points[:, k], sd)
            assert np.mean(answers[:, k] == value) == pytest.approx(chance, abs=0.01 + 2 / np.sqrt(COUNT))
    assert case.answers.codes is None or set(answers.ravel()) <= set(case.answers.codes)
    assert case.answers.bounds[0] <= answers.min() and answers.max() <= case.answers.bounds[1]


def test_the_backtests_log_score_is_a_log_probability_or_a_log_density(case):
    own = case.own.assign(id=99, stress=3.0, usual=3.0)
    found = case.one.backtest(own, progressbar=False)
    totals = [case.log_likelihood(own.head(n)) for n in range(2, len(own) + 1)]
    assert_allclose(found["log_score"][2:], np.diff(totals), atol=GAP)
    points, weights = case.law(own[:-1], own[-1:])
    expected = weights @ case.answers.expected(points[:, 0], case.literal.noise_sd(own[-1:])[0])
    assert found["estimate"].iloc[-1] == pytest.approx(expected, abs=GAP * found["sd"].iloc[-1])
    assert case.one.residuals().loc[own.index[-1], "value"] == own["y"].iloc[-1]


def test_bands_and_alerts_are_on_the_scale_of_the_answers(case):
    row, grid = case.own.tail(1), np.linspace(10, 20, 5)
    wanted = row.iloc[[0] * 5].assign(hour=grid, stress=case.own["stress"].mean())
    (points, weights), sd = case.law(case.own, wanted), case.literal.noise_sd(row)[0]
    expected, options = case.expected(points, sd), {"positions": grid, "random_seed": 1}
    bands = case.model.bands(row, prob=0.8, **options).isel(curve=0)
    for name, share in (("lower", 0.1), ("upper", 0.9)):
        assert_allclose(weights @ (expected < bands[name].values), share, atol=0.035)
    level = np.median(expected[np.argsort(weights)[-100:]])
    found = case.model.probability(row, above=level, **options).item()
    assert found == pytest.approx(weights @ (expected > level).any(1), abs=0.045)

    noise = sd * case.answers.noise.rvs((len(points), 5), random_state=0)
    level = (
        case.answers.codes[-2] if case.answers.codes else np.average(points.mean(1), 0, weights).clip(43, 54)
    )
    found = case.model.probability(row, above=level, noise=True, **options).item()
    assert found == pytest.approx(weights @ (case.answers.recorded(points + noise) > level).mean(1), abs=0.03)


def without_rows(model, folder):
    """Such a model takes the population's scores from their normal law."""
    model.save(folder / "model.nc", rows=False)
    return sb.load(folder / "model.nc")


@pytest.mark.filterwarnings("ignore:this model was saved without its rows")
def test_the_populations_mean_answer_averages_over_people_visits_and_noise(case, tmp_path):
    """Each row of the table, at one hour and with these columns set, is given to fresh people."""
    model = without_rows(pinned(model_of(case.name), 100), tmp_path)
    unit = case.table["y"].std() / (3 if case.name == "binary" else 1)
    for at in ({}, {"arm": "therapy", "weekend": 1}, {"stress": 5.0}):
        rows = case.table.assign(hour=11.0, **at)
        sd = np.sqrt(np.diag(case.literal.covariance(rows, rows)))
        latent, noise = case.literal.mean(rows)[:, None] + sd[:, None] * Z, case.literal.noise_sd(rows)
        expected = [case.expected(latent[noise == own], own) @ NORMAL for own in np.unique(noise)]
        expected = np.concatenate(expected).mean()
        assert model.mean_curve(at, positions=[11.0]).mean().item() == pytest.approx(
            expected, abs=0.01 * unit
        )
        found = case.one.mean_curve(at, positions=[11.0], scale="latent")
        assert found.item() == pytest.approx(case.literal.mean(rows).mean())


@pytest.mark.filterwarnings("ignore:this model was saved without its rows")
def test_expected_answers_above_the_visit_average_over_what_lies_below(case, tmp_path):
    """Without covariates, whose variation the model takes as normal, this is exact."""
    options = CASES[case.name][1] | {"noise": "shared"}
    model = pinned(quietly(sb.ScoreModel, case.one.fit, **options), 400)
    literal, row = Literal(model, case.table), case.own.head(1)
    answers = answers_at(case.name, literal.point)
    variances = {"subject": literal.visit_covariance(row, row), "population": literal.covariance(row, row)}
    for level, variance in variances.items():
        own = without_rows(model, tmp_path) if level == "population" else model
        found, latent = (
            own.predict(row, level=level, scale=s, random_seed=1) for s in ("response", "latent")
        )
        expected = answers.expected(latent.values[0] + np.sqrt(variance) * Z, literal.noise_sd(row)[0])
        expected = expected @ NORMAL
        expected = (expected - 2) / 3 if case.name == "binary" else expected
        found = found.mean() if level == "population" else found  # each draw has its own sample of people
        assert_allclose(found.values.ravel(), expected[: found.size], atol=0.003 * case.table["y"].std())


def test_student_sites_settle_where_the_noise_is_tiny_and_the_check_knows_when_they_have_not():
    sizes = {"n_subjects": 30, "n_visits": 6, "n_points": 3, "noise_variance": 0.001, "random_seed": 1}
    study = sb.simulate("diary", family="student", **sizes)
    fit = sb.fit(study.table, **study.columns, progressbar=False)
    model = sb.ScoreModel(fit, family="student", noise="shared", eigenfunctions="fixed")

    def error(*sds):
        points = [some_point(model.structure, noise_sd=sd, degrees_of_freedom=4.0) for sd in sds]
        checks = model_checks(with_draws(model, points).draws)
        return next(check for check in checks if "log-likelihood" in check.name)

    assert error(0.028, 0.03, 0.033, 0.036).value < 0.1
    assert not error(1e-4, 1e-3, 0.03, 1.0).passed
