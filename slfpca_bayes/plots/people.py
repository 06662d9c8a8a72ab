"""Individual curves: the fitted ones, and a forecast as observations arrive."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from slfpca_bayes.arrays import Seed
from slfpca_bayes.data.labels import label_key
from slfpca_bayes.data.request import Level, complete_rows, locate, positions_of
from slfpca_bayes.data.schema import finite_numbers
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError
from slfpca_bayes.plots.canvas import (
    GREY,
    ORANGE,
    Canvas,
    Labels,
    Source,
    bounds_of,
    fit_of,
    on_the_scale,
    plain,
    ribbon,
    shown_positions,
    spread,
)
from slfpca_bayes.plots.names import value_text, visit_word
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.tables.frames import Table, column


def named_subjects(fit: Decomposition, subjects: Sequence[Any]) -> np.ndarray:
    """Their places in the fit."""
    places = {value_text(key): k for key, k in fit.curves.subject_of.items()} | fit.curves.subject_of
    keys = [label_key(label) for label in ([subjects] if isinstance(subjects, str) else subjects)]
    if unknown := [key for key in keys if key not in places]:
        raise DataError(f"subject {unknown[0]!r} is not in the fit")
    return np.array([places[key] for key in keys], dtype=int)


def _choose(fit: Decomposition, subjects: int | Sequence[Any] | None, visits: int) -> list[np.ndarray]:
    """The curves of each row of the grid."""
    curves, single = fit.curves, fit.kind == "single-level"
    if subjects is None or isinstance(subjects, int):
        count = subjects or (3 * visits if single else 3)
        # From among those with enough visits, take subjects across the range of the first score.
        sizes = np.diff(curves.starts)
        rich = np.flatnonzero(sizes >= min(visits, np.sort(sizes)[-min(count, len(sizes))]))
        rich = rich[np.argsort(fit.scores["subject"][rich, :1].sum(1), kind="stable")]
        trim = len(rich) // 10 if len(rich) >= 2 * count else 0
        chosen = spread(rich[trim : len(rich) - trim][::-1], count)
    else:
        chosen = named_subjects(fit, subjects)
    if single:
        return [chosen[k : k + visits] for k in range(0, len(chosen), visits)]
    return [spread(np.arange(*curves.starts[i : i + 2]), visits) for i in chosen]


def _bands(source: Source, table: pd.DataFrame, level: Level, prob: float, seed: Seed) -> np.ndarray:
    """(3, curves, positions)."""
    grid = shown_positions(fit_of(source))
    if isinstance(source, ScoreModel):
        found = source.bands(table, positions=grid, level=level, prob=prob, random_seed=seed)
        return np.array(bounds_of(found))
    rows = table.iloc[np.repeat(np.arange(len(table)), len(grid))]
    found = source.predict(
        rows.assign(**{source.schema.columns.position: np.tile(grid, len(table))}), level=level
    )
    signs = stats.norm.ppf((1 + prob) / 2) * np.array([[0], [-1], [1]])
    bounds = (found["estimate"].values + signs * found["sd"].values).reshape(3, len(table), -1)
    return on_the_scale(source, bounds)


def curves(
    source: Source,
    subjects: int | Sequence[Any] | None = None,
    *,
    visits: int = 4,
    prob: float = 0.95,
    random_seed: Seed = 0,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """A grid of subjects by visits: the observations, the subject's curve and the visit's, with bands.

    ``subjects`` is a count or a list of labels. ``visits`` is the number of columns. Curves are expected
    answers, with covariates that change from row to row at the subject's mean.
    """
    fit = fit_of(source)
    rows, grid, schema = (
        fit.require_rows("a plot of curves with their observations"),
        _choose(fit, subjects, visits),
        fit.schema,
    )
    canvas = Canvas(
        source, axes, labels, (len(grid), max(map(len, grid))), (2.5, 2.1), sharex=True, sharey="row"
    )
    chosen, x = np.concatenate(grid), canvas.positions
    table, place = fit.curve_table().iloc[chosen], {j: k for k, j in enumerate(chosen)}
    subject, visit = (_bands(source, table, level, prob, random_seed) for level in ("subject", "visit"))
    observed = canvas.rows()
    finest = visit_word(fit) if "visit" in fit.levels else "subject"
    for row, members in zip(canvas.axes, grid, strict=True):
        row[0].set_ylabel(canvas.quantity())
        for ax, j in zip(row, members, strict=False):
            own = rows.of_curves(j, j + 1)
            title = f"{schema.columns.subject} {value_text(fit.curves.subjects[fit.curves.subject[j]])}"
            points = observed.iloc[own][["position", "value"]].to_numpy().T
            size = 3.5 if len(own) < 30 else 1.2
            ax.plot(*points, "o", color="black", markersize=size, zorder=3, label="observed")
            if "visit" in fit.levels:
                title += f", {schema.columns.visit_key} {value_text(fit.curves.visit[j])}"
                ribbon(ax, x, subject[:, place[j]], ORANGE, linestyle="--", label=f"subject, {prob:.0%} band")
            ribbon(ax, x, visit[:, place[j]], label=f"{finest}, {prob:.0%} band")
            ax.set_title(plain(title, 28), fontsize="medium")
    for k, panels in enumerate(canvas.axes.T):
        last = panels[max(r for r, members in enumerate(grid) if len(members) > k)]
        canvas.position_axis(last.xaxis)
        last.tick_params(labelbottom=True)
    return canvas.finish(canvas.axes[0, 0])


def forecast(
    model: ScoreModel,
    today: Table,
    *,
    below: float | None = None,
    above: float | None = None,
    window: Sequence[float] | None = None,
    given: Table | None = None,
    panels: int = 4,
    prob: float = 0.95,
    random_seed: Seed = 0,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """One visit's forecast as the rows of ``today`` arrive, with the chance of passing a threshold.

    ``given`` holds the subject's earlier visits, if the fit has not seen them.
    """
    schema = model.fit.schema
    frame = complete_rows(schema.frame_of(today), schema, "today")
    if len(np.unique(locate(model.fit.matcher, frame, None, "visit").asked)) > 1:
        raise DataError("`today` must hold the rows of one visit of one subject")
    frame = frame.iloc[np.argsort(positions_of(frame, schema), kind="stable")]
    x, y = (
        schema.user_positions(positions_of(frame, schema)),
        schema.values_of(column(frame, schema.columns.value, "value")),
    )
    counts, history = (
        spread(np.arange(len(frame) + 1), panels),
        [] if given is None else [schema.frame_of(given)],
    )
    canvas = Canvas(model, axes, labels, (1, len(counts)), (2.6, 2.9), sharey=True)
    y = canvas.beside_curves(y)
    if name := schema.columns.exposure:
        y = y / finite_numbers(column(frame, name, "exposure"))
    for ax, count in zip(canvas.axes[0], counts, strict=True):
        known: dict[str, Any] = {
            "given": pd.concat([*history, frame.iloc[:count]]),
            "random_seed": random_seed,
        }
        band = model.bands(frame.iloc[:1], positions=canvas.positions, prob=prob, **known).isel(curve=0)
        title = f"{count} seen"
        ribbon(ax, band["position"], bounds_of(band), label=f"forecast, {prob:.0%} band")
        ax.plot(x[:count], y[:count], "o", color="black", markersize=4, label="seen")
        ax.plot(
            x[count:],
            y[count:],
            "o",
            color=GREY,
            markerfacecolor="white",
            markersize=4,
            label="still to come",
        )
        if thresholds := [bound for bound in (below, above) if bound is not None]:
            chance = model.probability(
                frame.iloc[:1], below=below, above=above, window=window, **known
            ).item()
            ax.hlines(thresholds, *(window or schema.domain), color=ORANGE, linestyle="--", label="threshold")
            title += f": chance {chance:.0%}"
        ax.set_title(title, fontsize="medium")
        canvas.position_axis(ax.xaxis)
    canvas.axes[0, 0].set_ylabel(canvas.quantity())
    return canvas.finish(canvas.axes[0, 0])
