import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import slfpca_bayes as sb

OF_A_FIT = [
    "components",
    "covariances",
    "curves",
    "eigenfunctions",
    "marginal_means",
    "mean_surface",
    "observations",
    "scree",
]


@pytest.fixture(autouse=True)
def close():
    yield
    plt.close("all")


def assert_legible(figure):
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
    assert any(text.get_text() == "Simulated data" for text in figure.findobj(Text))


@pytest.mark.parametrize("name", [*OF_A_FIT, "residuals", "subject_coverage"])
def test_each_plot_is_legible_for_each_kind_of_model(sampled, name):
    assert_legible(getattr(sb.plots, name)(sampled[1]))


@pytest.mark.parametrize("name", ["effects", "effect_curves", "lag_correlation"])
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
