"""The observed means that stand beside each fitted mean."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import PathCollection
from numpy.testing import assert_allclose
from scipy import stats

import slfpca_bayes as sb
from slfpca_bayes.lfpca.bins import bins_of
from slfpca_bayes.plots.observed import observed_means
from tests.report import models


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def points(ax):
    return [np.array(own.get_offsets()) for own in ax.collections if isinstance(own, PathCollection)]


def rows_of(subject, value, position=0.0):
    return pd.DataFrame({"subject": subject, "position": position, "time": 0.0, "value": value})


def assert_means_of(found, rows, value):
    """The points are the means of runs of the rows, in the order of the position."""
    bins = bins_of(rows_of(rows["id"], 0.0, rows["hour"]), "position")
    assert_allclose(found[:, 1], value.groupby(bins).mean())
    assert_allclose(found[:, 0], rows["hour"].groupby(bins).mean(), atol=0.01 * np.ptp(rows["hour"]))


def test_with_equal_subjects_the_interval_is_the_t_interval_of_their_means():
    values = np.random.default_rng(0).normal(size=(8, 5))
    found = observed_means(rows_of(np.repeat(np.arange(8), 5), values.ravel()), np.zeros(40, int), 0.9)
    upper = stats.ttest_1samp(values.mean(1), 0).confidence_interval(0.9).high
    assert_allclose(found["value"] + found["margin"], upper)


def test_intervals_cover_where_subjects_differ_and_have_unequal_rows():
    rng, studies, people = np.random.default_rng(0), 1000, 12
    subject = np.repeat(np.arange(studies * people), rng.geometric(0.15, studies * people))
    values = rng.normal(size=studies * people)[subject] + rng.normal(size=len(subject))
    found = observed_means(rows_of(subject, values), subject // people, 0.95)
    assert 0.93 < (found["value"].abs() < found["margin"]).mean() < 0.98


def test_few_positions_have_a_mean_each_unless_few_subjects_were_there():
    subject, position = np.tile(np.arange(9), 3), np.repeat([1.0, 2, 30], 9)
    assert bins_of(rows_of(subject, 0.0, position), "position").tolist() == [0] * 9 + [1] * 9 + [2] * 9
    rows = rows_of(np.append(subject, [0, 0]), 0.0, np.append(position, [0, 31]))
    assert bins_of(rows, "position")[-2:].tolist() == [0, 2]


def test_the_marginal_means_show_each_days_mean():
    table, model = models.trial_table().dropna(), models.trial()
    along_position, along_time = sb.plots.marginal_means(model).axes
    first_days = table.groupby("day")["cheerful"].mean().reset_index()[:5]  # some later ones are nearly empty
    assert_allclose(points(along_time)[0][:5], first_days)
    assert_means_of(points(along_position)[0], table, table["cheerful"])


def test_each_group_shows_its_own_rows():
    table, figure = models.trial_table().dropna(), sb.plots.mean_curves(models.trial(), ["arm", "post"])
    for post, ax in enumerate(figure.axes):
        for found, arm in zip(points(ax), ["control", "therapy"], strict=True):
            rows = table[(table["post"] == post) & (table["arm"] == arm)]
            assert_means_of(found, rows, rows["cheerful"])


def test_a_number_stands_for_the_rows_near_it_and_for_none_beyond_the_data():
    table, model = models.trial_table().dropna(), models.trial()
    youngest = table["age"].min()
    ranks = table["age"].rank(pct=True)
    rows = table[ranks <= ranks.min() + 0.1]
    (found,) = points(sb.plots.mean_curves(model, at={"age": youngest}).axes[0])
    assert_means_of(found, rows, rows["cheerful"])
    assert not points(sb.plots.mean_curves(model, at={"age": 2 * table["age"].max()}).axes[0])


def test_yes_or_no_answers_are_shown_as_shares():
    (found,) = points(sb.plots.mean_curves(models.binary()).axes[0])
    assert ((found[:, 1] >= 0) & (found[:, 1] <= 1)).all() and np.ptp(found[:, 1])


def test_none_are_drawn_on_a_latent_scale_or_without_rows(tmp_path):
    model = models.trial()
    assert not points(sb.plots.mean_curves(model, "arm", scale="latent").axes[0])
    assert not points(sb.plots.components(model).axes[0])
    model.fit.save(tmp_path / "fit.nc", rows=False)
    for plot in (sb.plots.marginal_means, sb.plots.mean_surface, sb.plots.components):
        assert points(plot(model.fit).axes[0])
        assert not points(plot(sb.load(tmp_path / "fit.nc")).axes[0])
