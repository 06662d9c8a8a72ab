"""A small simulated diary with every kind of term, and models whose draws are set, not sampled.

With every draw at one point, each result has an exact value, which `reference.literal_diary` gives.
"""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

import slfpca_bayes as sb
from slfpca_bayes.errors import SlfpcaWarning
from slfpca_bayes.model.parameters import coordinates, parameters

COLUMNS = {"value": "y", "position": "hour", "subject": "id", "visit": "entry", "time": "day"}
FORMULA = "arm * day + age + arm * weekend + within(stress) + coffee"
EVERY_TERM = {"formula": FORMULA, "noise_formula": "arm + weekend"}
DRAWS = ("chain", "draw")


def diary(people=32, seed=1):
    """Days are skipped and repeated, person 1 has one visit, and the rows come in no order."""
    rng, visits = np.random.default_rng(seed), []
    for person in range(1, people + 1):
        days = np.sort(rng.integers(0, 13, min(person, 3 + person % 7)))
        arm, (level, tilt, trend, reaction) = person % 2, rng.normal(size=4)
        own = {"id": person, "arm": ("control", "therapy")[arm], "age": float(rng.integers(20, 70))}
        for entry, day in enumerate(days, 1):
            n, (mood, swing), weekend = rng.integers(2, 5) - (entry == 2), rng.normal(size=2), rng.integers(2)
            hour, stress, coffee = rng.uniform(8, 22, n), rng.normal(3 + arm, 1, n), rng.integers(0, 3, n)
            u = (hour - 15) / 7
            y = 40 + 4 * np.sin(2 * u) + 7 * level + 7 * tilt * u + 0.3 * trend * (day - 6) + 5 * mood
            y += (
                9 * swing * (u**2 - 0.3) + 0.3 * arm * day + 3 * weekend + (reaction - 1) * (stress - 3 - arm)
            )
            rows = {"hour": hour, "stress": stress, "coffee": coffee, "y": y + rng.normal(0, 4, n)}
            visits.append(pd.DataFrame(own | {"entry": entry, "day": 1.0 * day, "weekend": weekend} | rows))
    return pd.concat(visits, ignore_index=True).sample(frac=1, random_state=0)


TABLE = diary()


def fit_of(table=TABLE, **options):
    return sb.fit(table, **COLUMNS | {"domain": (8, 22), "n_basis": 6} | options, progressbar=False)


@cache
def diary_fit():
    return fit_of(serial=False)


def with_both_processes(model):
    """Visits correlated in time, with the slower process too, whether or not the data ask for it."""
    return sb.ScoreModel._from_structure(replace(model.structure, serial=(0.5,) * 4))


def some_point(structure, seed=0, **chosen):
    """Values of a plausible size for every parameter, none of them zero."""
    rng, unit, point = np.random.default_rng(seed), structure.family.unit, {}
    for name, own in parameters(structure).items():
        z, prior = rng.normal(size=own.starts.shape), own.prior
        if prior.family == "Normal":
            value = z * np.minimum(0.4 * prior.parameters["sigma"], 0.15 * (unit if "effect" in name else 1))
        elif prior.family == "Beta":
            value = rng.uniform(0.4, 0.7)
        elif name.endswith(("remainder_sd", "slope_scale")):
            value = 0.2 * unit * np.exp(0.2 * z)
        else:
            value = own.starts * np.exp(0.2 * z)
        point[name] = (own.dims, 0.3 * z if name == "noise_effect" else value)
    if "effect_line" in point:
        curves = rng.normal(size=(len(structure.design.curves), structure.design.splines))
        size = 0.15 * unit / structure.visits.design[:, structure.design.first_curve :].std(0)
        point["effect_spline"] = (("effect_column", "spline"), size[:, None] * curves)
    if structure.noise == "subject":
        spread = np.exp(0.3 * rng.normal(size=structure.visits.n_subjects))
        point["subject_noise_sd"] = (("subject",), point["noise_sd"][1] * spread)
    point |= {name: (point[name][0], value) for name, value in chosen.items()}
    return xr.Dataset(point, coordinates(structure))


def with_draws(model, points):
    """A copy of ``model`` whose draws are ``points``."""
    copy, posterior = sb.ScoreModel._from_structure(model.structure), xr.concat(points, "draw")
    posterior = posterior.assign_coords(draw=np.arange(len(points))).expand_dims(chain=[0])
    copy.idata = xr.DataTree.from_dict({"posterior": posterior})
    return copy


def pinned(model, count=1, **chosen):
    """A copy of ``model`` with ``count`` draws, all at one point."""
    copy = with_draws(model, [some_point(model.structure, **chosen)])
    copy.idata = copy.idata.isel(draw=np.zeros(count, int)).map_over_datasets(
        lambda group: group.assign_coords(draw=np.arange(count)) if "draw" in group.dims else group
    )
    return copy


def quietly(function, *arguments, **options):
    """For a call whose warnings are true, and are tested elsewhere."""
    with warnings.catch_warnings(action="ignore", category=SlfpcaWarning):
        return function(*arguments, **options)


@cache
def full_model(noise="subject"):
    """Every kind of term and both processes. It is not sampled, and tests must not change it."""
    return with_both_processes(sb.ScoreModel(diary_fit(), **EVERY_TERM, noise=noise))


def person(number, table=TABLE):
    """One subject's rows, in time order."""
    return table[table["id"] == number].sort_values(["day", "entry", "hour"])


def assert_drawn_from(draws, mean, covariance):
    """Means and covariances within five Monte Carlo standard errors."""
    values, sd = np.reshape(draws.values, (-1, len(mean))), np.sqrt(np.diag(covariance))
    assert (np.abs(values.mean(0) - mean) < 5 * sd / np.sqrt(len(values))).all()
    error = np.sqrt((np.outer(sd, sd) ** 2 + covariance**2) / len(values))
    assert (np.abs(np.cov(values.T) - covariance) < 5 * error).all()


def copy_of(model, draws=None):
    """A copy whose groups can be changed, with the first ``draws`` of each chain."""
    copy = sb.ScoreModel._from_structure(model.structure)
    copy.idata = model.idata.isel(draw=slice(draws))
    return copy
