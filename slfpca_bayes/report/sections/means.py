"""What was found about the mean: its change over the study, and its shape along the position."""

import numpy as np
import pandas as pd
import xarray as xr

import slfpca_bayes.plots as plots
from slfpca_bayes.arrays import Floats
from slfpca_bayes.plots.canvas import fitted_mean
from slfpca_bayes.plots.course import can_set_covariates
from slfpca_bayes.posterior.features import features
from slfpca_bayes.posterior.intervals import BOUNDS, band
from slfpca_bayes.prediction.course import row_shares
from slfpca_bayes.report.comparisons import clear_sides
from slfpca_bayes.report.material import Material, collected
from slfpca_bayes.report.places import well_seen
from slfpca_bayes.report.sketch import OBSERVED, Finding, Sketch, sketch
from slfpca_bayes.report.terms import Step, compared
from slfpca_bayes.report.words import (
    estimated,
    is_clear,
    listed,
    percents,
    sentence,
    size,
    upwards,
)

_MOST_LISTED = 4  # positions whose means are all given


def time_span(material: Material) -> str:
    """Such as "from day 0 to 13"."""
    schema, times = material.fit.schema, material.fit.curves.time
    name = "" if schema.dates else f"{material.name(schema.columns.time or '')} "
    first, last = (
        schema.time_text(float(f"{end:.6g}") if name else end) for end in (times.min(), times.max())
    )
    return f"from {name}{first} to {last}"


def _fitted(material: Material) -> str:
    """What a decomposition's mean is."""
    return f"fitted {'typical value' if material.is_log else 'mean'} of {material.quantity()}"


def _caption(material: Material, where: str) -> str:
    if material.is_log and material.model is None:
        return f"The {_fitted(material)} {where}, with its 95% interval."
    return f"The fitted mean {where}. {OBSERVED}"


def _of_the_decomposition(material: Material) -> str:
    return f" It is the decomposition's, of {material.decomposed}." * bool(material.decomposed)


def _course(material: Material) -> list[Sketch]:
    model = material.model
    caption = _caption(material, "over the study")
    if model is not None and not can_set_covariates(model):
        caption += _of_the_decomposition(material)
    return [sketch(material, plots.over_time, caption)]


def trend(material: Material, table: pd.DataFrame) -> Finding:
    slope, is_log = table[list(BOUNDS)].to_numpy()[0], material.is_log
    course = "rose" if slope[0] > 0 else "fell"
    verb = "was multiplied by" if is_log else f"{course} by" if is_clear(slope) else "changed by"
    shown = upwards(slope) if is_clear(slope) and not is_log else slope
    total = np.ptp(material.fit.curves.time) * np.array(shown)
    verdict = course if is_clear(slope) else "did not clearly rise or fall"
    text = (
        f"{material.affected} {verdict} over the study. As a straight line{' on the log scale' * is_log}, it "
        f"{verb} {size(shown, is_log)} each {material.time_unit}, or by {size(total, is_log)} "
        f"{time_span(material)}."
    )
    return Finding("Change over the study", sentence(text), _course(material))


def own_trends(material: Material) -> Finding:
    visit = material.visit
    caption = f"Each line is one subject's observed means, {visit} by {visit}; four are picked out."
    text = (
        f"The figure shows how subjects' means went from {visit} to {visit}. Their trends were not estimated."
    )
    if material.trend is not None:
        spread, rising = material.trend[list(BOUNDS)].to_numpy()[1:3]
        scale = " on the log scale" * material.is_log
        text = (
            f"Subjects' own slopes had an sd of {estimated(*spread)} for each {material.time_unit}{scale}. "
            f"An estimated {percents(*rising)} of them rose over their own {visit}s, and the rest fell."
        )
        caption += " Beside them are the same people's fitted straight lines."
        caption += " Typical values lie below means, and most so for those with many zeros." * material.is_log
    has_rows = material.fit.rows is not None
    return Finding(
        "Each subject's own course", text, [sketch(material, plots.subject_lines, caption)] * has_rows
    )


def over_time(material: Material) -> list[Finding]:
    fit, found = material.fit, []
    if material.trend is not None:
        found.append(trend(material, material.trend))
    elif material.model is None and fit.problem.mean.has_time:
        first, last = (estimated(*own) for own in fitted_mean(fit, "time", times=2).T)
        text = (
            f"The {_fitted(material)} went from {first} at the start to {last} at the end, "
            f"{time_span(material)}. Whether the two really differ was not tested."
        )
        found.append(Finding("Change over the study", text, _course(material)))
    has_lines = fit.schema.columns.time and fit.problem.pace is not None and fit.rows is not None
    return found + ([own_trends(material)] if has_lines or material.trend is not None else [])


def _rhythm(material: Material, draws: xr.DataArray) -> str:
    """The peak and the amplitude of a curve on a circle that is clearly not flat."""
    places = material.places
    fine = material.model.mean_curve() if places.is_few and material.model else draws
    table = features(fine, names=["highest_at", "highest", "amplitude", "area"])
    time, height, amplitude, area = table[list(BOUNDS)].to_numpy()
    if time[2] - time[1] > places.width / 2:
        peak = "The time of its peak is not clear"
    else:
        peak = f"It peaked {places.at(time[0])} ({places.sized(*time)[1]})"
    if "note" in table and table["note"].iloc[0]:
        peak += ", though another peak may be as high"
    return (
        f"{peak}. Its highest value was {estimated(*height)}, and its amplitude, which is half its range, "
        f"was {estimated(*amplitude)}."
    ) + f" The area under the whole cycle was {estimated(*area)}." * material.is_log


def _extremes(material: Material, grid: Floats, bounds: Floats, departure: Floats) -> str:
    """The top and the bottom of the curve, if they are clearly off the average."""
    ends = {"highest": bounds[0].argmax(), "lowest": bounds[0].argmin()}
    parts = [
        f"{word} {material.places.at(grid[k])}, at {estimated(*bounds[:, k])}"
        for word, k in ends.items()
        if is_clear(departure[:, k])
    ]
    return f"The fitted curve was {', and '.join(parts)}." * bool(parts)


def _posterior_shape(material: Material, draws: xr.DataArray) -> str:
    grid, places = draws["position"].values, material.places
    values = draws.values.reshape(-1, len(grid))
    levels = values @ row_shares(material.fit, grid)
    bounds, departure = band(values, 0.95), band(values - levels[:, None], 0.95, simultaneous=True)
    parts = [sentence(f"overall, {material.mean()} was {estimated(*band(levels, 0.95))}")]
    sides = clear_sides(material, grid, departure, ("above that", "below that"))
    is_listed = places.is_few and len(grid) <= _MOST_LISTED
    if is_listed:
        each = [
            f"{estimated(*own)} {places.at(position)}" for position, own in zip(grid, bounds.T, strict=True)
        ]
        parts.append(f"It was {listed(each)}.")
    if sides:
        parts.append(f"It was clearly {sides}.")
    else:
        no_peak = ", so no peak or amplitude is given" * places.is_circle
        parts.append(f"It was not clearly above or below that at any one position{no_peak}.")
    if sides and places.is_circle:
        parts.append(_rhythm(material, draws))
    elif sides and not is_listed:
        parts.append(_extremes(material, grid, bounds, departure))
    if not places.is_circle and is_clear(rise := band(values[:, -1] - values[:, 0], 0.95)):
        ends = Step(places.at(grid[-1]), places.at(grid[0]))
        parts.append(sentence(compared("it", rise, ends, is_ratio=False)))
    return " ".join(filter(None, parts))


def _fitted_shape(material: Material) -> str:
    grid = well_seen(material.fit)
    bounds = fitted_mean(material.fit, "position", positions=grid)
    lowest, highest = (
        f"{estimated(*bounds[:, k])} {material.places.at(grid[k])}"
        for k in (bounds[0].argmin(), bounds[0].argmax())
    )
    return (
        f"The {_fitted(material)} ran from a low of {lowest} to a high of {highest}. Whether "
        "the two really differ was not tested."
    )


def shape(material: Material) -> Finding:
    fit = material.fit
    if fit.problem.mean.form == "zero":
        text = f"The mean of {material.quantity('latent')} was fixed beforehand, and not estimated."
    elif material.model is None:
        text = _fitted_shape(material)
    else:
        with collected():  # the figure's caption has them
            text = _posterior_shape(material, material.model.mean_curve(positions=well_seen(fit)))
    caption = _caption(material, f"along {material.position}")
    if fit.schema.categories and (codes := fit.schema.codes) and len(codes) > 2:
        ends = [f"{fit.schema.categories[k]} counts as {codes[k]:g}" for k in (0, -1)]
        caption += f" Here {listed(ends)}."
    is_daily = material.visit in ("day", "night")
    title = f"The shape of the {material.visit}" if is_daily else f"The shape along {material.position}"
    return Finding(title, text, [sketch(material, plots.marginal_means, caption, time=False)])
