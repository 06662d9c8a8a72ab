"""What all figures share: panels, colours and labels."""

import textwrap
from collections.abc import Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from slfpca_bayes.arrays import Floats
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import Family, Words
from slfpca_bayes.families.gaussian import Gaussian
from slfpca_bayes.formulas.covariates.variables import user_positions
from slfpca_bayes.lfpca.bins import fitted_rows
from slfpca_bayes.score_model import ScoreModel

type Source = Decomposition | ScoreModel
type Labels = Mapping[str, str] | None

# From Okabe and Ito's palette. Lines that share a panel also differ in dashes, for greyscale.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#595959"
STYLES = tuple(
    zip((BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "black"), ("-", "--", "-.", ":") * 2, strict=False)
)
_FEW_POSITIONS = 12  # up to so many distinct ones are drawn and spoken of one by one
FEW_VALUES = 4  # and so many of a covariate


def fit_of(source: Source) -> Decomposition:
    return source.fit if isinstance(source, ScoreModel) else source


def posterior_of(source: Source) -> ScoreModel | None:
    """The model, if it is one and has been sampled."""
    is_sampled = isinstance(source, ScoreModel) and source._posterior is not None
    return source if is_sampled else None  # type: ignore[return-value]


def is_log(source: Source) -> bool:
    """Whether the latent scale is a logarithm, so that effects are ratios."""
    return fit_of(source).schema.link is not None


def few_positions(fit: Decomposition) -> Floats | None:
    """The rows' positions, if they are a handful, such as three beeps."""
    if fit.rows is None:
        return None
    distinct = np.unique(user_positions(fit.schema, np.unique(fit.rows.position)))
    return distinct if 1 < len(distinct) <= _FEW_POSITIONS else None


def shown_positions(fit: Decomposition, count: int = 101) -> Floats:
    few = few_positions(fit)
    return fit.schema.grid(count) if few is None else few


def at_few_positions(fit: Decomposition, draws: xr.DataArray) -> xr.DataArray:
    """Draws on a fine grid, at the few positions that it spans. Any others stay as they are."""
    grid, few = draws["position"].values, few_positions(fit)
    if few is None or len(grid) <= _FEW_POSITIONS:
        return draws
    slack = 1e-9 * np.ptp(grid)
    few = few[(few >= grid.min() - slack) & (few <= grid.max() + slack)]
    return draws.interp(position=few.clip(grid.min(), grid.max())) if len(few) else draws


def typical(values: Floats) -> Floats:
    """A covariate's few values; or of many, the 10th, 50th and 90th percentiles, rounded."""
    if len(distinct := np.unique(values)) <= FEW_VALUES:
        return distinct
    found = np.unique(np.quantile(values, [0.1, 0.5, 0.9], method="nearest"))
    places = 1 - int(np.floor(np.log10(np.ptp(found) or np.ptp(values))))
    return np.unique(found.round(max(places, 0)).clip(distinct[0], distinct[-1])) + 0.0


def spread(items: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` of them, evenly from the first to the last."""
    return items[np.unique(np.linspace(0, len(items) - 1, max(count, 0)).round().astype(int))]


def family_of(source: Source) -> Family:
    """A decomposition takes the values as they are."""
    if isinstance(source, ScoreModel):
        return source.structure.family
    return Gaussian(source.schema.value_center, source.schema.value_unit)


def on_the_scale(source: Source, bounds: Any) -> np.ndarray:
    """The decomposition's curves on the axis of the answers, whose ends its bands may pass.

    Under a log link they are then typical values, which can lie far below the mean answers.
    """
    if is_log(source):
        return np.exp(bounds)
    family = family_of(source)
    return np.clip(bounds, *family.in_answers(np.array(family.limits)))


def fitted_mean(source: Source, over: str, prob: float = 0.95, **grids: Any) -> np.ndarray:
    """The decomposition's, with its band, (3, n)."""
    return on_the_scale(source, bounds_of(fit_of(source).marginal_mean(over, prob=prob, **grids)))


def answer_label(source: Source, code: float) -> str:
    """An answer as the user's table had it."""
    schema = fit_of(source).schema
    return dict(zip(schema.codes or (), schema.categories or (), strict=True)).get(code, f"{code:g}")


def family_words(source: Source, name: str) -> Words:
    words = family_of(source).words(name, partial(answer_label, source))
    if not is_log(source):
        return words
    exposure = fit_of(source).schema.columns.exposure
    return words._replace(
        curves=name + f" per unit of {exposure}" * bool(exposure), latent_curves=f"log {name}"
    )


def quantity(source: Source, name: str, scale: str = "response") -> str:
    """What the curves of the value called ``name`` are, on this scale."""
    words = family_words(source, name)
    return words.latent_curves if scale == "latent" else words.curves


def effect_name(source: Source, labels: Labels) -> str:
    """The text for an axis of effects."""
    column = fit_of(source).schema.columns.value
    name = (labels or {}).get(column, column)
    if is_log(source):
        return f"ratio of typical {name}"
    return f"difference in {quantity(source, name, 'latent')}"


def plain(text: object, width: int = 34) -> str:
    """A user's text, wrapped, and never read as mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def panel_grid(count: int, across: int = 3) -> tuple[int, int]:
    """The rows and columns for ``count`` panels."""
    rows = -(-count // across)
    return rows, -(-count // rows)


class Canvas:
    """A grid of panels, new or the user's own."""

    def __init__(
        self,
        source: Source,
        axes: Any,
        labels: Labels,
        shape: tuple[int, int] = (1, 1),
        size: tuple[float, float] = (3.3, 2.7),
        **sharing: Any,
    ) -> None:
        self.fit, self.labels, self.own = fit_of(source), labels or {}, axes is None
        self.source = source
        self.positions = shown_positions(self.fit)
        if axes is None:
            inches = (max(size[0] * shape[1] + 0.5, 4.6), size[1] * shape[0] + 0.5)
            axes = plt.subplots(*shape, figsize=inches, layout="constrained", **sharing)[1]
        if np.size(axes) != shape[0] * shape[1]:
            raise DataError(f"this figure needs {shape[0]} × {shape[1]} axes, not {np.size(axes)}")
        self.axes = np.reshape(np.array(axes, dtype=object), shape)
        self.figure: Figure = self.axes[0, 0].get_figure(root=True)
        for ax in self.axes.flat:
            ax.spines[["top", "right"]].set_visible(False)

    def label(self, role: str) -> str:
        """The text for the column that plays ``role``."""
        name = getattr(self.fit.schema.columns, role)
        return self.text(name)

    def text(self, name: str) -> str:
        return plain(self.labels.get(name, name))

    def quantity(self, scale: str = "response", prefix: str = "") -> str:
        """The text for an axis of the model's curves."""
        name = self.fit.schema.columns.value
        return plain(prefix + quantity(self.source, self.labels.get(name, name), scale), 26)

    def mean_name(self, is_typical: bool) -> str:
        return self.quantity("response", "typical " if is_typical else "mean ")

    def rows(self) -> pd.DataFrame:
        """The fitted rows, with their values on the axis of the curves, and so for a unit of any exposure."""
        rows = fitted_rows(self.fit)
        return rows.assign(value=self.beside_curves(rows["value"].to_numpy()) / rows["exposure"])

    def beside_curves(self, answers: Floats) -> Floats:
        """Answers on the axis of the curves, which for two values is the chance of the higher."""
        return family_of(self.source).beside_means(answers)

    def position_axis(self, axis: Axis) -> None:
        axis.set_label_text(self.label("position"))
        if len(self.positions) <= _FEW_POSITIONS:
            is_apart = np.diff(self.positions, prepend=-np.inf) > np.ptp(self.positions) / 15
            axis.set_ticks(self.positions[is_apart], [f"{own:.4g}" for own in self.positions[is_apart]])
        elif period := self.fit.schema.period:
            axis.set_ticks(self.fit.schema.domain[0] + period * np.arange(5) / 4)

    def time_axis(self, axis: Axis) -> None:
        axis.set_label_text(self.label("time"))
        if self.fit.schema.dates:
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif (self.fit.curves.time % 1 == 0).all():
            axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))

    def finish(self, legend_from: Axes | None = None) -> Figure:
        """Drop unused panels, and add the legend and the mark of simulated data."""
        for ax in self.axes.flat:
            if not ax.has_data() and not ax.texts:
                ax.set_axis_off()
        if legend_from is not None and legend_from.get_legend_handles_labels()[0]:
            handles, names = legend_from.get_legend_handles_labels()
            if self.own:
                inches = 0.55 + 0.062 * max(len(line) for name in names for line in name.splitlines())
                columns = max(min(len(names), int(self.figure.get_figwidth() / inches)), 1)
                self.figure.legend(
                    handles, names, loc="outside lower center", ncols=columns, frameon=False, fontsize="small"
                )
            else:
                legend_from.legend(fontsize="small")
        if self.fit.schema.simulated:
            if self.own:
                self.figure.suptitle("Simulated data", x=0.99, ha="right", color=GREY, fontsize="small")
            else:
                self.axes[0, -1].annotate(
                    "Simulated data", (1, 0), xycoords="axes fraction", ha="right", va="bottom"
                )
        return self.figure


def error_bars(ax: Axes, x: Any, lower: Floats, upper: Floats, color: str, **style: Any) -> None:
    """A bar far longer than the rest may run off the panel, rather than flatten it."""
    widths = upper - lower
    is_long = widths > 3 * np.nanmedian(widths) if np.isfinite(widths).any() else np.zeros(len(x), dtype=bool)
    ax.vlines(x[~is_long], lower[~is_long], upper[~is_long], color, **style)
    ends = np.stack([np.tile(ax.convert_xunits(x), (2, 1)), [lower, upper]]).T[is_long]
    ax.add_collection(LineCollection(list(ends), colors=color, **style), autolim=False)


def ribbon(
    ax: Axes, x: Any, bounds: Any, color: str = BLUE, is_few: bool | None = None, **line: Any
) -> Artist:
    """A line and its band, from (estimate, lower, upper); or at a few places, joined points with bars."""
    estimate, lower, upper = bounds
    if len(x) <= _FEW_POSITIONS if is_few is None else is_few:
        shading: Artist = ax.vlines(x, lower, upper, color, alpha=0.25, linewidth=6)
        line = {"marker": "o", "markersize": 4, "linewidth": 1} | line
    else:
        shading = ax.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0)
    ax.plot(x, estimate, color=color, **line)
    return shading


def plain_line(ax: Axes, x: Any, y: Any, *style: str, **line: Any) -> None:
    """With a point at each place, if they are few."""
    ax.plot(x, y, *style, marker="o" if len(x) <= _FEW_POSITIONS else "", markersize=3.5, **line)


def both_bands(ax: Axes, pointwise: Any, whole: Any, prob: float, is_ratio: bool = False) -> None:
    """A difference or a ratio along the position, with its pointwise and its simultaneous band."""
    ribbon(ax, pointwise["position"], bounds_of(pointwise)).set_label(f"{prob:.0%} pointwise")
    style = "_" if whole.sizes["position"] <= _FEW_POSITIONS else ":"
    for bound, name in (("lower", f"{prob:.0%} simultaneous"), ("upper", None)):
        ax.plot(whole["position"], whole[bound], style, color=BLUE, label=name)
    effect_axis(ax, is_ratio)


def ratio_axis(ax: Axes, which: str) -> None:
    """Logarithmic, so that a ratio and its inverse lie equally far from 1."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    if high < 8 * low:
        axis.set_major_locator(MaxNLocator(4))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def effect_axis(ax: Axes, is_ratio: bool = False) -> None:
    """A line at no effect."""
    ax.axhline(float(is_ratio), color=GREY, linewidth=0.6, zorder=0)
    if is_ratio:
        ratio_axis(ax, "y")


def bounds_of(band: Any) -> list[np.ndarray]:
    return [band[name].values for name in ("estimate", "lower", "upper")]


def in_percent(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
