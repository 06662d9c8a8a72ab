"""The mean, where people differ by a multiple of it."""

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.simulated import HOURS, multiples_of_the_mean


@pytest.mark.parametrize(("time", "n_basis"), [(None, 10), ("day", 10), (None, 20)])
def test_the_mean_of_a_balanced_table_is_the_plain_one(time, n_basis):
    table = multiples_of_the_mean()
    columns = {"value": "y", "position": "hour", "subject": "id", "visit": "day", "time": time}
    fit = sb.fit(table, **columns, n_basis=n_basis, domain=(0, 23), progressbar=False)
    fitted = fit.predict(table, level="population")["estimate"]
    assert float(fitted.mean()) == pytest.approx(table["y"].mean(), rel=0.005)


@pytest.mark.slow
def test_so_is_the_posteriors():
    table = multiples_of_the_mean()
    fit = sb.fit(
        table, value="y", position="hour", subject="id", visit="day", domain=(0, 23), progressbar=False
    )
    draws = short_run(sb.ScoreModel(fit), draws=400).mean_curve(positions=HOURS).mean("position")
    error = pd.Series.sem(table.groupby("id")["y"].mean())
    assert float(draws.mean()) == pytest.approx(table["y"].mean(), abs=0.2 * error)
    assert np.std(draws.values) == pytest.approx(error, rel=0.2)
