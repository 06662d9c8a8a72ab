"""What was found about the mean, the variance and runs of visits, in sentences."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arrays import Floats
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.gaussian.serial import visit_correlation
from slfpca_bayes.plots.canvas import bounds_of
from slfpca_bayes.posterior.features import band, features
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.words import Statement, estimated, listed, number, percent, place, stretches
from slfpca_bayes.score_model import ScoreModel

_FADED = 0.1  # a correlation below this is called gone


def _posterior_shape(material: Material, draws: xr.DataArray) -> str:
    grid, level = draws["position"].values, features(draws).iloc[0]
    own_level = draws.integrate("position") / np.ptp(grid)
    mean, departure = draws.mean(("chain", "draw")).values, band(draws - own_level, simultaneous=True)
    spread, sides = level["upper"] - level["lower"], []
    for sign, side, verb, bound in ((-1, "below", "falling", "upper"), (1, "above", "rising", "lower")):
        if (clear := sign * departure[bound].values > 0).any():
            k = np.where(clear, sign * mean, -np.inf).argmax()
            sides.append(
                f"clearly {side} that for {material.position} {stretches(grid, clear)}, {verb} to "
                f"{number(mean[k], spread)} at {place(grid[k], grid)}"
            )
    return (
        f"From {place(grid[0], grid)} to {place(grid[-1], grid)}, "
        f"{material.quantity()} averages {estimated(*level[list(BOUNDS)])}. "
        + (f"It is {'; and '.join(sides)}." if sides else "It does not clearly change along the way.")
    )


def _fitted_shape(material: Material) -> str:
    found = material.fit.marginal_mean("position")
    grid, bounds = found["position"].values, np.array(bounds_of(found))
    lowest, highest = (
        f"{estimated(*bounds[:, k])} at {material.position} {place(grid[k], grid)}"
        for k in (bounds[0].argmin(), bounds[0].argmax())
    )
    return (
        f"The fitted mean of {material.value} runs from a low of {lowest} to a high of {highest}. Whether "
        "the two really differ was not tested."
    )


def shape(material: Material) -> Statement:
    if material.fit.problem.mean.form == "zero":
        text = f"The mean of {material.quantity('latent')} was fixed beforehand, and not estimated."
    elif material.model is None:
        text = _fitted_shape(material)
    else:
        text = _posterior_shape(material, material.model.mean_curve())
    return Statement(f"Along {material.position}", text)


def _share(row: Any) -> str:
    return f"{percent(row.estimate)} ({percent(row.lower)} to {percent(row.upper)})"


def _clock(material: Material) -> str:
    columns = material.fit.schema.columns
    return columns.time or columns.visit or ""


def _counts_days(material: Material) -> bool:
    names = f"{_clock(material)} _{material.name(_clock(material))}".casefold()
    return material.fit.schema.dates or bool(re.search(r"(^|_)days?($| )", names))


def _time_unit(material: Material) -> str:
    return "day" if _counts_days(material) else f"unit of {material.name(_clock(material))}"


def trend(material: Material, table: pd.DataFrame) -> Statement:
    slope, spread, rising = (row for _, row in table[list(BOUNDS)].iterrows())
    course = "rises" if slope.lower > 0 else "falls" if slope.upper < 0 else "does not clearly rise or fall"
    text = (
        f"As a straight line, {material.quantity('latent')} {course}: it changes by {estimated(*slope)} for "
        f"each {_time_unit(material)}. Subjects' own trends, each over their own {material.visit}s, have an "
        f"sd of {estimated(*spread)}, and {_share(rising)} of them rise."
    )
    return Statement("Over time", text)


def _icc(material: Material) -> str:
    """The sentence that opens the account of variance, where there is an ICC."""
    table = material.variances
    if table is None or "visit" not in material.fit.levels:
        return ""
    bounds = table.query("quantity == 'icc'")[list(BOUNDS)].iloc[0]
    return (
        f"The intraclass correlation (ICC) is {estimated(*bounds)}: that is how alike one subject's answers "
        f"are on different {material.visit}s, and the share between subjects that a mixed model reports. "
    )


def variance(material: Material) -> Statement:
    model, visit = material.model, material.visit
    if material.variances is None:
        fitted = material.fit.to_dataset(2, 2)["variance_share"].to_series()
        shares = {level: percent(share) for level, share in fitted.items()}
    else:
        table = material.variances.query("quantity == 'variance_share'")
        shares = {row.level: _share(row) for row in table.itertuples()}
    where = {
        "subject": "lies between subjects' own curves",
        "visit": f"lies between one subject's {visit}s",
        "row": "goes with the covariates that change from row to row",
        "noise": "is noise from one row to the next",
    }
    parts = listed([f"{share} {where[level]}" for level, share in shares.items()])
    text = f"{_icc(material)}Of the variance of {material.quantity('latent')} around its mean, {parts}."
    if model is not None and model.structure.curve_levels:
        text += " Each level's share includes what its covariates explain."
    if model is not None and is_serial(material):
        text += f" Runs of high or low {visit}s lie between {visit}s here; the ICC counts what of them lasts."
    return Statement("Variation", text)


def _gap(material: Material, lag: float) -> str:
    amount = f"{float(f'{lag:.3g}'):g}"
    if _counts_days(material):
        return f"{amount} day{'s' * (amount != '1')} apart"
    return f"{amount} apart in {material.name(_clock(material))}"


def _correlations(source: Decomposition | ScoreModel, lags: Floats) -> Floats:
    """(3, lags) for a model, and (1, lags) for a fit."""
    if isinstance(source, ScoreModel):
        return np.array(bounds_of(source.visit_correlation(lags)))
    at = source.parameters.as_draws()
    return visit_correlation(source.visits, at.visit, at.serial, lags)


def is_serial(material: Material) -> bool:
    fit, model = material.fit, material.model
    return bool(model.structure.serial if model else len(fit.estimate.serial) and fit.n_components[1])


def runs(material: Material) -> Statement:
    fit, visit, pace = material.fit, material.visit, material.fit.problem.pace
    title = f"From {visit} to {visit}"
    if not (pace and is_serial(material)):
        was_sought = fit.settings.method == "likelihood" and fit.settings.serial and fit.n_components[1]
        if pace and was_sought and not len(fit.estimate.serial):
            return Statement(title, f"No clear correlation between a subject's {visit}s was found.")
        return Statement(
            title, f"A subject's {visit}s were taken as independent, given that subject's curve."
        )
    steps = np.unique(np.geomspace(1, max(pace.span / pace.gap, 1), 200).astype(int))
    found = _correlations(material.source, pace.gap * steps)
    first = estimated(*found[:, 0]) if material.model else f"{found[0, 0]:.2f}"
    text = f"Departures from a subject's own curve {_gap(material, pace.gap)} have a correlation of {first}"
    if found[0, 0] < _FADED:
        return Statement(title, f"{text}, so a high or low {visit} hardly carries over.")
    is_doubtful = material.model is not None and found[1, 0] < _FADED
    text = f"A high or low {visit} {'may carry' if is_doubtful else 'carries'} over. {text}"
    if (faded := steps[found[0] < _FADED]).size:
        text += f"; it is below {_FADED} once they are {_gap(material, pace.gap * faded[0])}"
    elif len(steps) > 1:
        text += f"; it is still {found[0, -1]:.2f} when they are {_gap(material, pace.gap * steps[-1])}"
    if not faded.size or faded[0] > steps[-1] / 2:
        text += (
            ". Runs this long are hard to tell from lasting differences between subjects, so part of the "
            f"variance between {visit}s may belong there"
        )
    return Statement(title, f"{text}.")


def _mode(found: xr.Dataset, level: str) -> str:
    """What the level's first component does to a curve."""
    own = found["psi" if level == "visit" else "phi0"].values[0]
    if level == "subject" and "phi1" in found and np.mean(found["phi1"].values[0] ** 2) > np.mean(own**2):
        return "is mostly a trend over time"
    if own.mean() ** 2 > 0.9 * np.mean(own**2):
        return "mostly moves the whole curve up or down"
    grid, heights = found["position"].values, own / np.abs(own).max()
    if heights.min() > -0.3 or heights.max() < 0.3:
        return f"moves the curve most {stretches(grid, np.abs(heights) > 0.7)}"
    return (
        f"sets the curve {stretches(grid, heights > 0.3)} against the curve {stretches(grid, heights < -0.3)}"
    )


def components(material: Material) -> Statement:
    fit, found, parts = material.fit, material.fit.to_dataset(times=2), []
    if fit.rows is not None:  # where rows are few, as at night, a shape says little
        seen = fit.schema.user_positions(np.quantile(fit.rows.position, [0.01, 0.99]))
        nearest = np.abs(found["position"].values - seen[:, None]).argmin(1)
        found = found.isel(position=slice(nearest[0], nearest[1] + 1))
    for level, rank in zip(fit.levels, fit.n_components, strict=False):
        units = "subjects" if level == "subject" else f"{material.visit}s"
        if rank:
            which = "the one component" if rank == 1 else f"the first of {rank} components"
            share = f", with {percent(float(found[f'{level}_pve'][0]))} of that level's variance," * (
                rank > 1
            )
            parts.append(f"Between {units}, {which}{share} {_mode(found, level)}.")
        else:
            parts.append(f"No component was kept between {units}.")
    return Statement("Components" + " of the decomposition" * bool(material.model), " ".join(parts))


def findings(material: Material) -> list[Statement]:
    of_visits = [runs(material)] if "visit" in material.fit.levels else []
    of_time = [] if material.trend is None else [trend(material, material.trend)]
    return [shape(material), *of_time, variance(material), components(material), *of_visits]
