"""The components and the covariances."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    Canvas,
    Labels,
    Source,
    effect_axis,
    family_of,
    fit_of,
    in_percent,
    is_log,
    plain,
    plain_line,
    posterior_of,
    ribbon,
)
from slfpca_bayes.plots.names import source_name
from slfpca_bayes.plots.observed import draw_observed_means
from slfpca_bayes.score_model import ScoreModel

_PARTS = {
    "phi0": ("subject", "intercept part"),
    "phi1": ("subject", "slope part"),
    "psi": ("visit", "visit part"),
}


def _grid(fit: Decomposition, names: tuple[str, ...], most: int) -> tuple[dict[str, int], tuple[int, int]]:
    """How many components to show of each part that the fit has, and the grid that holds them."""
    ranks = dict(zip(("subject", "visit"), fit.n_components, strict=True))
    shown = {
        name: min(ranks[_PARTS[name][0]], most) for name in names if name != "phi1" or fit.schema.columns.time
    }
    shown = {name: count for name, count in shown.items() if count}
    return shown, (max(len(shown), 1), max(shown.values(), default=1))


def _title(found: Any, level: str, k: int) -> str:
    return f"{level.capitalize()} component {k + 1} ({float(found[f'{level}_pve'][k]):.1%})"


def _say_if_empty(canvas: Canvas, shown: dict[str, int]) -> None:
    if not shown:
        canvas.axes[0, 0].text(0.5, 0.5, "The fit has no components", ha="center")
        canvas.axes[0, 0].set_axis_off()


def eigenfunctions(
    source: Source,
    *,
    most: int = 3,
    prob: float = 0.95,
    simultaneous: bool = False,
    axes: Any = None,
    labels: Labels = None,
) -> Figure:
    """The first ``most`` eigenfunctions of each level with their shares; for a model, with bands."""
    shown, shape = _grid(fit_of(source), tuple(_PARTS), most)
    canvas = Canvas(source, axes, labels, shape, (3.1, 2.3), sharey="row")
    found, bands = canvas.fit.to_dataset(canvas.positions), None
    if isinstance(source, ScoreModel):
        bands = source.eigenfunction_bands(
            positions=canvas.positions, prob=prob, simultaneous=simultaneous, times=2
        )
    for row, (name, count) in zip(canvas.axes, shown.items(), strict=False):
        level, part = _PARTS[name]
        row[0].set_ylabel(part if canvas.fit.schema.columns.time and level == "subject" else "eigenfunction")
        for k, ax in enumerate(row[:count]):
            if bands is None:
                plain_line(ax, found["position"], found[name][k], color=BLUE)
            else:
                ribbon(ax, found["position"], bands[name].values[:, k])
            effect_axis(ax)
            ax.set_title(_title(found, level, k), fontsize="medium")
            canvas.position_axis(ax.xaxis)
    _say_if_empty(canvas, shown)
    return canvas.finish()


def _mean_and_components(source: Source, grid: Any) -> tuple[Any, Any]:
    """A sampled model's are the posterior's, on the latent scale, where components add to the mean."""
    fit, model = fit_of(source), posterior_of(source)
    found = fit.to_dataset(grid)
    if model is None:
        return fit.marginal_mean("position", positions=grid)["estimate"], found
    shapes = model.eigenfunction_bands(positions=grid, times=2).sel(bound="estimate")
    sizes = model.variance_components()
    for name in set(_PARTS).intersection(found):
        found[name].values = shapes[name].values
    for level in fit.levels:
        own = sizes[(sizes["quantity"] == "eigenvalue") & (sizes["level"] == level)]
        found[f"{level}_eigenvalue"].values = own["estimate"].to_numpy()
    return model.mean_curve(positions=grid, scale="latent").mean(("chain", "draw")), found


def components(
    source: Source, *, most: int = 3, multiple: float = 2, axes: Any = None, labels: Labels = None
) -> Figure:
    """The mean plus and minus ``multiple`` sds of each component, at the mean time, on the latent scale.

    Where that is the scale of the answers, the observed means stand beside it.
    """
    shown, shape = _grid(fit_of(source), ("phi0", "psi"), most)
    is_one_row = axes is None and shape[1] == 1  # the levels' only panels stand side by side
    canvas = Canvas(source, axes, labels, shape[::-1] if is_one_row else shape, (3.4, 2.6), sharey="row")
    mean, found = _mean_and_components(source, canvas.positions)
    if "phi1" in found:
        found["phi0"] = found["phi0"] + canvas.fit.visits.time.mean() * found["phi1"]
    for row, (name, count) in zip(canvas.axes.reshape(shape), shown.items(), strict=False):
        level = _PARTS[name][0]
        row[0].set_ylabel(canvas.quantity("latent"))
        for k, ax in enumerate(row[:count]):
            step = multiple * np.sqrt(found[f"{level}_eigenvalue"][k]) * found[name][k]
            plain_line(ax, found["position"], mean, color="black", label="mean")
            plain_line(ax, found["position"], mean + step, "--", color=ORANGE, label=f"+{multiple:g} sd")
            plain_line(
                ax, found["position"], mean - step, ":", color=BLUE, linewidth=2, label=f"−{multiple:g} sd"
            )
            if family_of(source).is_linear and not is_log(source):
                draw_observed_means(ax, canvas.fit, "position")
            ax.set_title(_title(found, level, k), fontsize="medium")
            canvas.position_axis(ax.xaxis)
    _say_if_empty(canvas, shown)
    return canvas.finish(canvas.axes[0, 0] if shown else None)


def variance_shares(source: Source, *, prob: float = 0.95, axes: Any = None, labels: Labels = None) -> Figure:
    """Each level's share of the variance around the mean; for a sampled model, with intervals and the ICC."""
    fit, model = fit_of(source), posterior_of(source)
    if model is None:
        shares = fit.to_dataset(2, 2)["variance_share"]
        table = pd.DataFrame({"quantity": "variance_share", "level": shares["level"], "estimate": shares})
    else:
        table = model.variance_components(prob)
        table = pd.concat([table[table["quantity"] == name] for name in ("icc", "variance_share")])
    canvas = Canvas(source, axes, labels, size=(5.0, 0.4 + 0.42 * len(table)))
    ax, is_icc = canvas.axes[0, 0], (table["quantity"] == "icc").to_numpy()
    places = np.arange(len(table)) - 0.4 * is_icc
    ax.barh(places, table["estimate"], 0.6, color=np.where(is_icc, ORANGE, BLUE), alpha=0.45)
    if model is not None:
        ax.hlines(places, table["lower"], table["upper"], color="black", linewidth=1)
    names = np.where(is_icc, "ICC", [source_name(fit, level, labels) for level in table["level"]])
    ax.set_yticks(places, [plain(name, 28) for name in names])
    ax.invert_yaxis()
    ax.set_xlabel(canvas.quantity("latent", "share of the variance of ").replace("\n", " "))
    in_percent(ax.xaxis)
    return canvas.finish()


def covariances(source: Source, *, axes: Any = None, labels: Labels = None) -> Figure:
    """The decomposition's covariance surfaces, in the value's unit squared. Negative contours are dashed."""
    titles = {"K0": "Subject, K₀", "K01": "Intercept by slope, K₀₁", "K1": "Slope, K₁", "KW": "Visit, $K_W$"}
    found = fit_of(source).to_dataset(61)
    names = [name for name in titles if name in found]
    canvas = Canvas(source, axes, labels, (2, 2) if len(names) == 4 else (1, len(names)), (3.9, 3.1))
    for ax, name in zip(canvas.axes.flat, names, strict=True):
        grid, surface = found["position"].values, found[name].values.T
        if surface.any():
            filled = ax.contourf(grid, grid, surface, levels=10, cmap="cividis")
            ax.contour(filled, colors="white", linewidths=0.5, negative_linestyles="dashed")
            canvas.figure.colorbar(filled, ax=ax, format="%.4g")
        else:
            ax.text(0.5, 0.5, "no variance", ha="center", transform=ax.transAxes)
        ax.set(
            xlabel=canvas.label("position"),
            ylabel=canvas.label("position"),
            xlim=grid[[0, -1]],
            ylim=grid[[0, -1]],
        )
        ax.set_title(titles[name], fontsize="medium")
    return canvas.finish()


def scree(source: Source, *, axes: Any = None, labels: Labels = None) -> Figure:
    """Each component's share of its level's variance. Components that were cut are hollow."""
    fit = fit_of(source)
    canvas = Canvas(source, axes, labels, (1, len(fit.levels)), sharey=True)
    for ax, level, kept in zip(canvas.axes[0], fit.levels, fit.n_components, strict=False):
        shares = getattr(fit.estimate, level).shares
        number = np.arange(1, len(shares) + 1)
        ax.bar(
            number,
            shares,
            0.7,
            color=[BLUE if k <= kept else "white" for k in number],
            edgecolor=BLUE,
            label="share",
        )
        ax.plot(number, shares.cumsum(), "o--", color=GREY, markersize=4, label="cumulative")
        if not len(shares):
            ax.text(0.5, 0.5, "no variance", ha="center", transform=ax.transAxes)
        ax.set(xlabel=f"{level} component", ylim=(0, 1.05), xlim=(0.3, len(shares) + 0.7))
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.axes[0, 0].set_ylabel("share of the level")
    return canvas.finish(canvas.axes[0, 0])
