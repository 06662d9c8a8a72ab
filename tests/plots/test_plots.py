import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.report import models

BOUNDS = ["estimate", "lower", "upper"]
OF_A_FIT = [
    "components",
    "covariances",
    "curves",
    "eigenfunctions",
    "marginal_means",
    "mean_surface",
    "observations",
    "scree",
    "variance_shares",
]


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def assert_legible(figure, is_marked=True):
    """Every visible panel shows something, and its title and axis labels are whole and apart."""
    figure.canvas.draw()
    panels = [ax for ax in figure.axes if ax.axison]
    assert panels and all(ax.has_data() or ax.texts for ax in panels)
    texts = [text for ax in panels for text in (ax.title, ax.xaxis.label, ax.yaxis.label) if text.get_text()]
    boxes = [artist.get_window_extent() for artist in (*texts, *figure.legends, *figure.texts)]
    for k, box in enumerate(boxes):
        assert figure.bbox.padded(1).contains(box.x0, box.y0) and figure.bbox.padded(1).contains(
            box.x1, box.y1
        )
        assert not any(box.overlaps(other) for other in boxes[:k])
    assert is_marked == any(text.get_text() == "Simulated data" for text in figure.findobj(Text))


@pytest.mark.parametrize("name", [*OF_A_FIT, "residuals", "subject_coverage"])
def test_each_plot_is_legible_for_each_kind_of_model(sampled, name):
    assert_legible(getattr(sb.plots, name)(sampled[1]))


@pytest.mark.parametrize("name", ["effects", "effect_curves", "average_effects", "lag_correlation"])
def test_the_plots_that_need_covariates_or_visits(typing, name):
    assert_legible(getattr(sb.plots, name)(typing[1]))


def test_curves_draws_the_rows_and_the_predictions_on_the_users_axes(typing):
    (study, model), (figure, axes) = typing, plt.subplots(1, 2)
    assert sb.plots.curves(model.fit, [7], visits=2, axes=axes, labels={"speed": "chars/s"}) is figure
    rows = study.table.query("id == 7 and day == 1")
    points, _, curve = axes[0].lines
    assert_allclose(points.get_xydata(), rows[["hours_awake", "speed"]])
    grid = rows.iloc[[0] * 101].assign(hours_awake=np.linspace(0, 17, 101))
    assert_allclose(curve.get_ydata(), model.fit.predict(grid)["estimate"])
    assert (axes[0].get_xlabel(), axes[0].get_ylabel(), axes[0].get_title()) == (
        "hours_awake",
        "chars/s",
        "id 7, day 1",
    )
    with pytest.raises(sb.DataError, match="needs 1 × 4 axes"):
        sb.plots.curves(model.fit, [7], axes=axes)


def test_a_forecast_narrows_and_shows_its_probability(typing):
    study, model = typing
    own = study.table.query("id == 52")
    today = own[own["day"] == own["day"].mode()[0]]
    figure = sb.plots.forecast(model, today, below=4.5, window=(12, 17))
    assert_legible(figure)
    first, *_, last = figure.axes
    heights = [np.ptp(ax.collections[0].get_paths()[0].vertices[:, 1]) for ax in (first, last)]
    chance = model.probability(today.head(1), below=4.5, window=(12, 17), given=today, random_seed=0).item()
    assert heights[1] < heights[0] and last.get_title() == f"{len(today)} seen: chance {chance:.0%}"


CHANGE = {"arm": ("therapy", "control"), "post": (1, 0)}


def texts_of(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


def heights(band):
    return band.get_paths()[0].vertices[:, 1]


def test_a_contrast_has_both_its_bands():
    model = models.trial()
    draws, figure = model.contrast(CHANGE), sb.plots.contrast(model, CHANGE, prob=0.8)
    assert_legible(figure)
    (line, lower, upper, _), whole = figure.axes[0].lines, sb.band(draws, 0.8, simultaneous=True)
    assert_allclose(line.get_ydata(), draws.mean(("chain", "draw")))
    assert_allclose([lower.get_ydata(), upper.get_ydata()], [whole["lower"], whole["upper"]])
    assert_allclose(heights(figure.axes[0].collections[0]).max(), sb.band(draws, 0.8)["upper"].max())
    with pytest.raises(sb.DataError, match="made already"):
        sb.plots.contrast(model, draws, at={"age": 30})


def test_groups_that_follow_from_the_time_are_drawn_at_their_own():
    model = models.trial()
    figure = sb.plots.mean_curves(model, ["arm", "post"])
    assert_legible(figure)
    for post, ax in enumerate(figure.axes):
        day = float(ax.get_title().removeprefix(f"post = {post}, day = "))
        assert (day > 60) == post
        for line, arm in zip(ax.lines, ["control", "therapy"], strict=True):
            expected = model.mean_curve({"arm": arm, "post": post, "day": day}, positions=line.get_xdata())
            assert line.get_label() == f"arm = {arm}"
            assert_allclose(line.get_ydata(), expected.mean(("chain", "draw")))


def test_a_difference_in_differences_is_that_of_the_drawn_groups():
    """With "after" averaged over the times of "before" too, it would shrink on the scale of the answers."""
    model = models.trial()
    before, after = (
        np.diff([line.get_ydata() for line in ax.lines], axis=0)[0]
        for ax in sb.plots.mean_curves(model, ["arm", "post"]).axes
    )
    assert_allclose(model.contrast(CHANGE, positions=len(after)).mean(("chain", "draw")), after - before)


@pytest.mark.parametrize(
    ("by", "at", "message"),
    [
        ("amr", None, "did you mean 'arm'"),
        (["arm", "post", "age"], None, "one for the panels"),
        ({"age": range(20, 30)}, None, "1 to 6 values"),
        ("arm", {"arm": "control"}, "in both"),
    ],
)
def test_wrong_groups_are_refused(by, at, message):
    with pytest.raises(sb.DataError, match=message):
        sb.plots.mean_curves(models.trial(), by, at=at)


def test_effects_in_different_units_have_their_own_axes():
    model = models.trial()
    table, figure = (
        model.average_effects().set_index("term"),
        sb.plots.average_effects(model, labels={"arm": "group"}),
    )
    assert_legible(figure)
    assert [[label.get_text() for label in ax.get_yticklabels()] for ax in figure.axes] == [
        ["group = therapy", "post *", "group = therapy × post"],
        ["age"],
        ["pleasantness, within\nsubjects"],
    ]
    assert figure.axes[1].get_xlabel() == "difference in latent cheerful per 10 units of age"
    for ax, rows in (
        (figure.axes[0], table.iloc[[0, 2, 3]]),
        (figure.axes[1], 10 * table.loc[["age"], BOUNDS]),
    ):
        assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], rows[["lower", "upper"]])
        assert_allclose(ax.collections[1].get_offsets()[:, 0], rows["estimate"])
    ax = plt.subplots()[1]
    sb.plots.average_effects(model, axes=ax)
    assert len(ax.child_axes) == 3


def test_three_beeps_are_drawn_as_three_points():
    model = models.beeps()
    figures = [sb.plots.contrast(model, {"arm": ("therapy", "control")}), sb.plots.curves(model, 1, visits=1)]
    for figure in [
        *figures,
        sb.plots.effect_curves(model, "arm"),
        sb.plots.marginal_means(model, time=False),
    ]:
        assert figure.axes[0].get_xticks().tolist() == [1, 2, 3]
        assert all(set(line.get_xdata()) <= {0, 1, 2, 3} for line in figure.axes[0].lines)
    assert re.fullmatch(r"id \d+, day 0", figures[1].axes[0].get_title())


def test_a_models_mean_is_of_the_people_whom_it_analysed():
    """Those who lack an income are 5 higher."""
    table = models.beeps_table().dropna()
    for ax, column in zip(sb.plots.marginal_means(models.beeps()).axes, ("beep", "day"), strict=True):
        assert_allclose(ax.lines[0].get_ydata(), table.groupby(column)["mood"].mean(), atol=0.4)


def test_peoples_own_lines_are_their_daily_means_and_lie_near_their_own_regressions():
    figure = sb.plots.subject_lines(models.beeps(), [6])
    assert_legible(figure, is_marked=False)
    observed, fitted = (ax.lines[0] for ax in figure.axes)
    means = models.beeps_table().query("id == '6.0'").groupby("day")["mood"].mean()
    assert observed.get_label() == "id 6" and len(figure.axes[0].collections[0].get_segments()) == 19
    assert_allclose(observed.get_ydata(), means)
    assert_allclose(fitted.get_ydata(), np.polyval(np.polyfit(means.index, means, 1), [0, 5]), atol=0.5)


def test_simple_slopes_are_the_contrasts_in_each_group():
    model = models.beeps()
    figure = sb.plots.simple_slopes(model, "arm:stress")
    assert_legible(figure, is_marked=False)
    for line, arm in zip(figure.axes[0].lines, ["control", "therapy"], strict=False):
        expected = model.contrast({"stress": (1, 0)}, at={"arm": arm}).mean()
        assert line.get_label() == f"arm = {arm}"
        assert_allclose(np.polyfit(*line.get_data(), 1)[0], expected)
    points = sb.plots.simple_slopes(model, "arm:day").axes[0].collections[1].get_offsets()[:, 0]
    change = {"arm": ("therapy", "control")}
    assert_allclose(points[-1], model.contrast(change, at={"day": 5}, positions=[1, 2, 3]).mean())
    with pytest.raises(sb.DataError, match="product of two"):
        sb.plots.simple_slopes(model, "income")
    with pytest.raises(sb.DataError, match="did you mean 'income'"):
        sb.plots.average_effects(model, "incme")


@pytest.mark.slow
def test_counts_are_drawn_as_rates_and_their_effects_as_ratios():
    model = models.counts()
    ax = sb.plots.marginal_means(model).axes[0]
    observed = ax.collections[-1].get_offsets()
    assert_allclose(np.interp(observed[:, 0], *ax.lines[0].get_data()), observed[:, 1], rtol=0.4)
    assert ax.get_ylabel().replace("\n", " ") == "mean steps per unit of minutes"
    assert sb.plots.marginal_means(model.fit).axes[0].get_ylabel().startswith("typical steps")
    for figure in (sb.plots.effect_curves(model), sb.plots.contrast(model, {"weekend": (1, 0)}, ratio=True)):
        assert figure.axes[0].get_yscale() == "log"
        assert np.mean(figure.axes[0].lines[0].get_ydata()) == pytest.approx(0.5, abs=0.08)
    lines = sb.plots.group_curves(model, "clinic", named=0).axes[0].lines[:-1]
    expected = np.exp(model.group_curves("clinic", positions=[0]).mean(("chain", "draw"))).values.ravel()
    assert_allclose(sorted(line.get_ydata()[0] for line in lines), np.sort(expected))


def test_answer_shares_are_those_of_the_table():
    figure = sb.plots.answer_shares(models.trial())
    assert_legible(figure)
    ax, table = figure.axes[0], models.trial_table().dropna()
    observed = table["cheerful"].value_counts(normalize=True).sort_index()
    assert_allclose([bar.get_height() for bar in ax.patches], observed)
    assert_allclose(ax.lines[0].get_ydata(), observed, atol=0.04)


def test_visit_correlation_is_drawn_beside_the_residuals():
    model = models.trial()
    figure = sb.plots.visit_correlation(model, most=3)
    assert_legible(figure)
    lags, line = figure.axes[0].lines[0].get_data()
    assert_allclose(line, model.visit_correlation(lags)["estimate"])
    assert figure.axes[0].containers[0].lines[0].get_xdata().tolist() == [1, 2, 3]


def test_the_chain_that_strays_is_shown_first():
    model = sb.ScoreModel._from_structure(models.trial().structure)
    idata = models.trial().idata.copy(deep=True)
    idata["posterior"]["noise_sd"].values[1] += 10
    model.idata = idata
    figure = sb.plots.chains(model, most=2)
    assert_legible(figure)
    trace, ranks = figure.axes[:2]
    assert trace.get_title() == "noise sd"
    assert_allclose(trace.lines[1].get_ydata(), idata["posterior"]["noise_sd"][1])
    assert_allclose([own.get_data().values for own in ranks.patches], [[2] * 5 + [0] * 5, [0] * 5 + [2] * 5])
    assert not any("_" in text for text in texts_of(figure))
