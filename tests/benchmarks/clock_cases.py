"""Headlines of the cortisol data for `tests.benchmarks.agreement`: areas, rises, peaks and ratios."""

import numpy as np

import slfpca_bayes as sb
from tests.benchmarks.headlines import Headline, mean


def _summary(draws, name, window=None):
    return sb.features(draws, names=name, window=window).loc[0, ["estimate", "sd"]]


def feature(name, plain, window=None, **at):
    """A feature of the mean curve, beside ``plain`` of the rows that have the one column ``at``."""
    ((column, value),) = at.items()
    return Headline(
        lambda model, positions: _summary(model.mean_curve(at, positions=241), name, window),
        lambda table, columns: plain(table[table[column] == value]),
        "plain means",
    )


def ratio(column, this, that):
    """Of the totals over all positions."""

    def plain(table, columns):
        means = table.groupby([column, columns["position"]])[columns["value"]].mean()
        return means[this].sum() / means[that].sum()

    def of_model(model, positions):
        return _summary(model.contrast({column: (this, that)}, ratio=True), "average")

    return Headline(of_model, plain, "plain means")


def _by_hour(rows):
    return rows.groupby("hour")["cortisol"].mean()


def _by_sample(rows):
    """The five samples were due every 15 minutes from waking."""
    return rows.groupby("sample")["cortisol"].mean()


AROUND_THE_CLOCK = {f"normal group at hour {hour}": mean(hour, group="normal") for hour in (2, 16, 24)} | {
    "its peak's hour": feature("highest_at", lambda rows: _by_hour(rows).idxmax(), group="normal"),
    "its amplitude": feature("amplitude", lambda rows: np.ptp(_by_hour(rows)) / 2, group="normal"),
    "its area": feature("area", lambda rows: 2 * _by_hour(rows).sum(), group="normal"),
}
CUSHING = {"Cushing's over normal": ratio("group", "cushing", "normal")}
AFTER_WAKING = {
    f"{label}, {condition.lower()}": feature(name, plain, window, condition=condition)
    for label, name, window, plain in (
        ("area", "area", (0, 60), lambda rows: np.trapezoid(_by_sample(rows), dx=15)),
        ("rise in 30 minutes", "rise", (0, 30), lambda rows: _by_sample(rows)[2] - _by_sample(rows)[0]),
    )
    for condition in ("Spontaneous", "Unknown Alarm")
}
