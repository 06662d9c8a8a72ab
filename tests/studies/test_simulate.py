import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.studies.accuracy import oracle_curves, scenarios
from slfpca_bayes.studies.designs import DESIGNS


def test_simulation_1_has_the_eigenvalues_of_its_non_orthogonal_functions():
    true = sb.simulate(1, n_subjects=3).truth.to_dataset()
    assert_allclose(true["subject_eigenvalue"], [1.028, 0.472], atol=5e-4)
    assert_allclose(true["visit_eigenvalue"], [1, 0.5])
    assert [len(scenarios(name)) for name in ("sim1", "sim2", "sim3")] == [11, 11, 5]


@pytest.mark.parametrize("design", DESIGNS)
def test_the_table_follows_its_truth(design):
    study = sb.simulate(
        design, n_subjects=3000, n_visits=1 if design == "single" else 2, n_points=4, random_seed=1
    )
    table, truth, names = study.table, study.truth, study.columns
    curve = table.groupby([names[role] for role in ("subject", "visit") if role in names]).ngroup().to_numpy()
    noise = (table[names["value"]] - truth.at(curve, table[names["position"]])) / truth.noise_sd[
        truth.subject[curve]
    ]
    assert noise.std() == pytest.approx(1, abs=0.03) and curve.max() + 1 == len(truth.curves)
    grid = np.linspace(*truth.process.domain, 4)
    own, expected = truth.values(grid) - truth.values(grid, "subject"), truth.to_dataset(grid)["KW"].values
    assert_allclose(np.cov(own.T), expected, atol=0.1 * expected.max())
    pd.testing.assert_frame_equal(*(sb.simulate(design, n_subjects=4, random_seed=2).table for _ in range(2)))


def test_the_oracles_errors_are_uncorrelated_with_its_predictions():
    study, grid = sb.simulate("sim1", n_subjects=3000, n_visits=2, random_seed=1), np.array([0.2, 0.7])
    for level, best in zip(("subject", "visit"), oracle_curves(study, grid), strict=True):
        assert np.polyfit(best.ravel(), study.truth.values(grid, level).ravel(), 1)[0] == pytest.approx(
            1, abs=0.04
        )
