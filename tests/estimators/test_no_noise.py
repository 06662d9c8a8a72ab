"""The likelihood fit as the noise goes to zero, where its sums cancel almost wholly."""

import numpy as np
import pandas as pd
import pytest

from tests.data.diary import diary, fit_of


def rank_one(seed, noise):
    """One component at each level, with the noise-free values in the column `truth`."""
    rng, table = np.random.default_rng(seed), diary(seed, people=15, days=5, points=4)
    s, subject, visit = (table["hour"] - 8) / 14, rng.normal(size=16), rng.normal(size=(16, 6))
    truth = 2 * s + subject[table["id"]] * (1 + s) + visit[table["id"], table["day"]] * (1.5 - s)
    return table.assign(truth=truth, y=truth + noise * rng.normal(size=len(table)))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
@pytest.mark.parametrize("noise", [0, 1e-13, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2])
def test_the_curves_the_ranks_and_the_noise_are_found(noise, seed):
    table = rank_one(seed, noise)
    fit = fit_of(table, n_basis=6)
    assert fit.n_components == (1, 1) and fit.converged
    assert ["no noise" in note for note in fit.notes] == [True] * (noise <= 1e-4)
    assert np.abs(fit.predict(table)["estimate"] - table["truth"]).max() < 3 * noise + 1e-3
    found = fit.to_dataset(2, 2)["noise_variance"].item() ** 0.5
    assert found < 1e-3 if noise <= 1e-4 else found == pytest.approx(noise, rel=0.25)


@pytest.mark.parametrize("points", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_a_doubled_table_which_seems_to_have_no_noise_is_fitted_with_a_warning(points):
    for seed in range(2):
        table = diary(seed, people=15, days=5, points=points)
        fit = fit_of(pd.concat([table, table], ignore_index=True), n_basis=6)
        assert "rows repeat" in fit.notes[0] and np.isfinite(fit.predict(table).to_dataarray()).all()
