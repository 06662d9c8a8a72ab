"""The correlation between a subject's visits, as the model has it."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.gaussian import serial
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.intervals import BOUNDS, band


def _checked_lags(lags: Any) -> Floats:
    try:
        given = pd.Series(np.atleast_1d(lags))
        found = (given / pd.Timedelta(days=1) if given.dtype.kind == "m" else given).to_numpy(float)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if not len(found) or not (np.isfinite(found) & (found >= 0)).all():
        raise DataError(f"`lags` must be gaps between visits, such as [1, 2, 7], none negative, not {lags!r}")
    return found


def visit_correlation(draws: Draws, lags: Any, prob: float) -> xr.Dataset:
    check_prob(prob)
    if "visit" not in draws.structure.fit.levels:
        raise DataError("the single-level model has no visits to correlate")
    gaps = _checked_lags(lags)
    at = draws.parameters
    bounds = band(serial.visit_correlation(draws.structure.visits, at.visit, at.serial, gaps), prob)
    return xr.Dataset(
        {name: ("lag", own) for name, own in zip(BOUNDS, bounds, strict=True)}, {"lag": gaps}, {"prob": prob}
    )
