"""The numbers that a paper leads with, each from the model and from something plainer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pandas.api.types import is_numeric_dtype


@dataclass(frozen=True)
class Headline:
    of_model: Callable  # (model, positions) -> an estimate and its sd
    reference: Callable  # (table, columns) -> a number
    source: str

    def by_lme4(self, estimate, sd=None):
        source = "lme4" if sd is None else f"lme4, sd {sd:g}"
        return replace(self, reference=lambda table, columns: estimate, source=source)

    def row(self, model, table, columns):
        # These stand for the rows' positions, which may be thousands.
        positions = np.quantile(
            table[columns["position"]], (np.arange(960) + 0.5) / 960, method="inverted_cdf"
        )
        estimate, sd = self.of_model(model, positions)
        reference = float(self.reference(table, columns))
        return {"model": float(estimate), "sd": float(sd), "reference": reference, "source": self.source}


def _averaged(curve_at, positions):
    distinct, counts = np.unique(positions, return_counts=True)
    draws = np.average(curve_at(positions=distinct).values, axis=-1, weights=counts)
    return draws.mean(), draws.std()


def _only_row(table, query):
    """Where the table has no sd, that of a normal law with its 95% interval."""
    ((_, row),) = table.query(query).iterrows()
    return row["estimate"], row.get("sd", (row["upper"] - row["lower"]) / 3.92)


def mean(position=None, **at):
    """Over the rows' positions or at one, of everyone or of those with the columns ``at``."""

    def of_model(model, positions):
        chosen = positions if position is None else [float(position)]
        return _averaged(lambda **grid: model.mean_curve(at, **grid), chosen)

    def plain(table, columns):
        for name, value in (at if position is None else at | {columns["position"]: position}).items():
            table = table[table[name] == value]
        return table[columns["value"]].mean()

    return Headline(of_model, plain, "average of the rows")


def _plain_icc(table, columns):
    """Each person counts once, by the products of their visits' residuals from a cubic in the position."""
    position, value = table[columns["position"]], table[columns["value"]]
    residual = value - np.polynomial.Polynomial.fit(position, value, 3)(position)
    people = table[columns["subject"]]
    visits = residual.groupby([people, table[columns["visit"]]]).mean()
    visits -= visits.groupby(level=0).mean().mean()
    products = [
        (v.sum() ** 2 - v @ v) / (len(v) ** 2 - len(v)) for _, v in visits.groupby(level=0) if len(v) > 1
    ]
    return np.mean(products) / (residual**2).groupby(people).mean().mean()


def _plain_trend(table, columns):
    pair = table[[columns["time"], columns["value"]]]
    time, value = (pair - pair.groupby(table[columns["subject"]]).transform("mean")).values.T
    return time @ value / (time @ time)


ICC = Headline(
    lambda model, positions: _only_row(model.variance_components(), "quantity == 'icc'"),
    _plain_icc,
    "moments",
)
TREND = Headline(
    lambda model, positions: _only_row(model.trend(), "quantity == 'slope'"),
    _plain_trend,
    "least squares within people",
)


def effect(**change):
    """A contrast, averaged over the positions. Each column is given as (this, less that)."""

    def plain(table, columns):
        """The coefficient of the columns' product, when nothing else is in the model."""
        design = np.ones((len(table), 1))
        for name, (this, that) in change.items():
            if is_numeric_dtype(table[name]):
                column = table[name].values / (this - that)
            else:
                column = table[name].map({this: 1.0, that: 0.0}).values
            design = np.hstack([design, design * column[:, None]])
        known = np.isfinite(design).all(1)
        return np.linalg.lstsq(design[known], table[columns["value"]].values[known])[0][-1]

    def of_model(model, positions):
        return _averaged(lambda **grid: model.contrast(change, **grid), positions)

    return Headline(of_model, plain, "least squares, unadjusted")


def usual_headlines(columns):
    """What every case has, as far as its design allows."""
    found = {"mean": mean()}
    if "visit" in columns:
        found["icc"] = ICC
    if "time" in columns:
        found["trend"] = TREND
    return found
