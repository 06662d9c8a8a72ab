"""What all figures share: panels, colours and labels."""

import textwrap
from collections.abc import Mapping
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from slfpca_bayes.arrays import Floats
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import Family, Words
from slfpca_bayes.families.gaussian import Gaussian
from slfpca_bayes.score_model import ScoreModel

type Source = Decomposition | ScoreModel
type Labels = Mapping[str, str] | None

# From Okabe and Ito's palette. Lines that share a panel also differ in dashes, for greyscale.
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#595959"
STYLES = tuple(
    zip((BLUE, ORANGE, "#009E73", "#CC79A7", "#E69F00", "black"), ("-", "--", "-.", ":") * 2, strict=False)
)


def fit_of(source: Source) -> Decomposition:
    return source.fit if isinstance(source, ScoreModel) else source


def family_of(source: Source) -> Family:
    """A decomposition takes the values as they are."""
    if isinstance(source, ScoreModel):
        return source.structure.family
    return Gaussian(source.schema.value_center, source.schema.value_unit)


def answer_label(source: Source, code: float) -> str:
    """An answer as the user's table had it."""
    schema = fit_of(source).schema
    return dict(zip(schema.codes or (), schema.categories or (), strict=True)).get(code, f"{code:g}")


def family_words(source: Source, name: str) -> Words:
    return family_of(source).words(name, partial(answer_label, source))


def quantity(source: Source, name: str, scale: str = "response") -> str:
    """What the curves of the value called ``name`` are, on this scale."""
    words = family_words(source, name)
    return words.latent_curves if scale == "latent" else words.curves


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
        self.fit, self._labels, self.own = fit_of(source), labels or {}, axes is None
        self._source = source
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
        return plain(self._labels.get(name, name))

    def quantity(self, scale: str = "response", prefix: str = "") -> str:
        """The text for an axis of the model's curves."""
        name = self.fit.schema.columns.value
        return plain(prefix + quantity(self._source, self._labels.get(name, name), scale), 26)

    def beside_curves(self, answers: Floats) -> Floats:
        """Answers on the axis of the curves, which for two values is the chance of the higher."""
        return family_of(self._source).beside_means(answers)

    def time_axis(self, axis: Axis) -> None:
        axis.set_label_text(self.label("time"))
        if self.fit.schema.dates:
            axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))

    def finish(self, legend_from: Axes | None = None) -> Figure:
        """Drop unused panels, and add the legend and the mark of simulated data."""
        for ax in self.axes.flat:
            if not ax.has_data() and not ax.texts:
                ax.set_axis_off()
        if legend_from is not None and legend_from.get_legend_handles_labels()[0]:
            handles, names = legend_from.get_legend_handles_labels()
            if self.own:
                inches = 0.75 + 0.075 * max(len(line) for name in names for line in name.splitlines())
                columns = max(min(len(names), int(self.figure.get_figwidth() / inches)), 1)
                self.figure.legend(handles, names, loc="outside lower center", ncols=columns, frameon=False)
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


def ribbon(ax: Axes, x: Any, bounds: Any, color: str = BLUE, **line: Any) -> None:
    """A line and its band, from (estimate, lower, upper)."""
    estimate, lower, upper = bounds
    ax.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0)
    ax.plot(x, estimate, color=color, **line)


def both_bands(ax: Axes, pointwise: Any, whole: Any, prob: float) -> None:
    """A difference along the position, with its pointwise and its simultaneous band."""
    ribbon(ax, pointwise["position"], bounds_of(pointwise))
    ax.collections[-1].set_label(f"{prob:.0%} pointwise")
    for bound, name in (("lower", f"{prob:.0%} simultaneous"), ("upper", None)):
        ax.plot(whole["position"], whole[bound], ":", color=BLUE, label=name)


def bounds_of(band: Any) -> list[np.ndarray]:
    return [band[name].values for name in ("estimate", "lower", "upper")]


def in_percent(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
