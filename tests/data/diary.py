"""A small simulated diary, and the ways to fit it, for the tests of what can be wrong with a table."""

import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import xarray as xr

import slfpca_bayes as sb
from slfpca_bayes.errors import SlfpcaWarning

COLUMNS = {"value": "y", "position": "hour", "subject": "id", "visit": "day", "time": "T"}
FORMS = ["frame", "file", "dask"]


def diary(seed=0, people=30, days=8, points=5):
    """Hours run from 8 to 22, values from about 1 to 7, and the noise sd is 0.4."""
    rng = np.random.default_rng(seed)
    person, day, _ = np.indices((people, days, points)).reshape(3, -1)
    hour = rng.uniform(8, 22, len(day))
    u, (a, b, c) = (hour - 15) / 7, rng.normal(size=(3, people))[:, person]
    w, v = rng.normal(size=(2, people, days))[:, person, day]
    y = 4 + 0.5 * np.sin(2 * u) + a + 0.5 * b * u + 0.05 * c * (day - 4) + 0.6 * w + 0.4 * v * u
    y += 0.4 * rng.normal(size=len(y))
    return pd.DataFrame({"id": person + 1, "day": day + 1, "T": day * 1.0, "hour": hour, "y": y})


TABLE = diary()
RATINGS = TABLE.assign(y=TABLE["y"].round().clip(1, 7))


def in_form(table, form, folder):
    """Dask's partitions split every subject and most visits."""
    if form == "file":
        table.to_csv(folder / "table.csv", index=False)
        return folder / "table.csv"
    if form == "dask":
        return dd.from_pandas(table.reset_index(drop=True).sample(frac=1, random_state=0), 3, sort=False)
    return table


def fit_of(table, **options):
    """The fit, whose notes must be just the warnings that it raised."""
    with warnings.catch_warnings(record=True) as seen, dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("always", SlfpcaWarning)
        fit = sb.fit(table, **COLUMNS | options, progressbar=False)
    assert list(fit.notes) == [str(w.message) for w in seen if issubclass(w.category, SlfpcaWarning)]
    return fit


def assert_same(found, expected):
    """Equal estimates, whatever the labels."""
    names = ["mu", "noise_variance", "subject_eigenvalue", "visit_eigenvalue"]
    xr.testing.assert_allclose(found.to_dataset()[names], expected.to_dataset()[names], atol=1e-4)
