"""Estimates with their intervals, one a row, with an axis for each unit."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from slfpca_bayes.plots.canvas import BLUE, GREY, Canvas, Labels, Source, plain, ratio_axis
from slfpca_bayes.posterior.intervals import BOUNDS

_ROW, _AXIS = 0.36, 0.6  # inches


def forest(ax: Axes, places: Any, rows: pd.DataFrame, is_ratio: bool = False) -> None:
    """A point is hollow if its interval holds no effect. With ``is_ratio``, ``rows`` hold logarithms."""
    faces = [BLUE if clear else "white" for clear in rows["lower"] * rows["upper"] > 0]
    estimate, lower, upper = (np.exp(rows[name].clip(-30, 30)) if is_ratio else rows[name] for name in BOUNDS)
    ax.hlines(places, lower, upper, color=BLUE)
    ax.scatter(estimate, places, c=faces, edgecolors=BLUE, zorder=3)
    ax.axvline(float(is_ratio), color=GREY, linewidth=0.6)
    if is_ratio:
        ratio_axis(ax, "x")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))


def named_forest(ax: Axes, rows: pd.DataFrame, is_ratio: bool) -> None:
    """From the top down, under the column ``name``."""
    forest(ax, np.arange(len(rows)), rows, is_ratio)
    ax.set_yticks(np.arange(len(rows)), [plain(name, 26) for name in rows["name"]])
    ax.set_ylim(len(rows) - 0.4, -0.6)


def _split(ax: Axes, sizes: list[int]) -> list[Axes]:
    """One of the user's axes as several, one above the other."""
    if len(sizes) == 1:
        return [ax]
    heights = _ROW * np.array(sizes)
    ends = np.cumsum(heights + _AXIS) - _AXIS
    found = [
        ax.inset_axes((0, 1 - end / ends[-1], 1, height / ends[-1]))
        for end, height in zip(ends, heights, strict=True)
    ]
    for own in found:
        own.spines[["top", "right"]].set_visible(False)
    return found


def forests(source: Source, table: pd.DataFrame, axes: Any, labels: Labels) -> Canvas:
    """A panel for each ``unit`` of ``table``, which is the text of its axis.

    The user may give axes for each ``part`` instead, and these are then divided.
    """
    panels = [rows for _, rows in table.groupby(["part", "unit"], sort=False)]
    if axes is None or np.size(axes) == len(panels):
        height = _AXIS + _ROW * len(table) / len(panels)
        canvas = Canvas(source, axes, labels, (len(panels), 1), (5.5, height))
        targets = list(canvas.axes.flat)
        if canvas.own:
            targets[0].get_gridspec().set_height_ratios([len(rows) + 0.2 for rows in panels])
    else:
        parts = [rows.groupby("unit", sort=False).size() for _, rows in table.groupby("part", sort=False)]
        canvas = Canvas(source, axes, labels, (len(parts), 1))
        targets = [
            own for ax, sizes in zip(canvas.axes.flat, parts, strict=True) for own in _split(ax, list(sizes))
        ]
    for ax, rows in zip(targets, panels, strict=True):
        named_forest(ax, rows, rows["is_ratio"].iloc[0])
        ax.set_xlabel(plain(rows["unit"].iloc[0], 52))
    return canvas
