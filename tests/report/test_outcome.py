"""The report's section on an outcome, and the figures in it."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.outcomes.regression.relation import relation
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.sections.outcome import OutcomeSection
from slfpca_bayes.report.sketch import pictures
from tests.conftest import short_run
from tests.report import models
from tests.report.test_report import assert_quotes, first_interval, page_of, shown


def test_the_report_counts_people_and_gives_ratios_and_failures(tmp_path, monkeypatch):
    monkeypatch.setattr("slfpca_bayes.report.page.pictures", lambda material: {})
    outcome = models.survival()
    text = shown(page_of(outcome, tmp_path, labels={"level()": "usual cheer"}))
    assert "for 23 subjects" in text and "1 subject with a diary and no outcome" in text
    assert "1 subject with an outcome and no diary" in text and "proportional hazards" in text
    ratios = np.exp(outcome.effects()[["estimate", "lower", "upper"]].to_numpy())
    of_level, of_arm = re.findall("The hazard of death.*", text)
    assert "in the therapy arm" in of_arm and "unit of usual cheer" in of_level
    assert_quotes(of_arm, ratios[0])
    assert_quotes(of_level, ratios[1])
    checks = [*outcome.checks()["passed"], *outcome.diary.checks()["passed"]]
    assert f"{checks.count(False)} of the {len(checks)} checks failed" in text
    assert "Outcome: Events for each term" in text


def test_the_figures_are_drawn_for_the_report():
    outcome = models.survival()
    level, arm = OutcomeSection.of(Material(outcome.diary, outcome=outcome), outcome).findings
    against, traits, forest = pictures({0: [*level.sketches, *arm.sketches]})[0]
    assert "Kaplan–Meier" in against.caption and traits.data and forest.data


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slfpca_bayes.errors.DataWarning")
def test_an_outcomes_groups_are_counted_and_their_sd_is_given():
    people = models.people().assign(site=lambda table: table["id"] % 6)
    outcome = sb.OutcomeModel(models.trial(), "years ~ level() + (1 | site)", data=people)
    section = OutcomeSection.of(
        Material(outcome.diary, outcome=short_run(outcome, draws=40, tune=20)), outcome
    )
    assert (
        "23 subjects in 6 sites" in section.who
        and "Each of the sites had a normal intercept" in section.methods
    )
    assert section.findings[-1].title == "How much sites differ"
    sds = outcome.idata["posterior"]["group_sd"].values
    assert first_interval(section.findings[-1].text)[0] == pytest.approx(sds.mean(), abs=0.2 * sds.std())


def test_the_traits_figure_shows_the_posterior_means():
    figure = sb.plots.traits(models.trial(), "trend()", random_seed=1)
    means = models.trial().traits("trend()", random_seed=1).mean(("chain", "draw")).values.ravel()
    assert_allclose(figure.axes[0].lines[0].get_xdata(), np.sort(means))
    plt.close(figure)


def test_the_relation_is_the_average_risk_with_the_trait_set():
    outcome = models.survival()
    found, values = relation(outcome.draws, "level()", 0.01), outcome.draws.values
    therapy = outcome.structure.records.values["arm"]
    columns = np.stack([therapy, np.full(len(therapy), found.grid[3])]) - outcome.structure.centers[:, None]
    hazards = values["baseline_hazard"][:, :1] * np.exp(values["effect"] @ columns)
    assert_allclose(found.expected[:, 3], np.mean(1 - np.exp(-0.01 * hazards), axis=1), rtol=1e-6)
    assert_allclose(found.mean, outcome.draws.column_laws(np.array([0.0, 1.0]))[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::slfpca_bayes.errors.DataWarning")
def test_a_visits_relations_have_the_slopes_between_and_within_subjects():
    days = models.trial_table().groupby(["id", "day"], as_index=False).agg(sleep=("cheerful", "mean"))
    days["sleep"] += np.random.default_rng(1).normal(size=len(days))
    outcome = sb.OutcomeModel(models.trial(), "sleep ~ level() + within(level())", data=days)
    short_run(outcome, draws=20, tune=20)
    between_and_within = outcome.draws.values["effect"].cumsum(axis=1)
    for k, name in enumerate(outcome.structure.terms):
        found = relation(outcome.draws, name, None)
        slopes = (found.expected[:, -1] - found.expected[:, 0]) / np.ptp(found.grid)
        assert_allclose(slopes, between_and_within[:, k])
        assert_allclose(found.mean, outcome.draws.column_laws(np.eye(2)[k])[0], atol=1e-9)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: sb.plots.outcome(models.trial()), "OutcomeModel"),
        (lambda: sb.plots.outcome(models.survival(), horizon=1e6), "longest follow-up"),
        (lambda: sb.plots.weight_curve(models.survival()), "no weight function"),
        (lambda: sb.plots.traits(models.trial().fit), "ScoreModel"),
    ],
)
def test_figures_refuse_what_they_cannot_show(draw, message):
    with pytest.raises(sb.DataError, match=message):
        draw()
