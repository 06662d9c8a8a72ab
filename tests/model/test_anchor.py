"""The room that the eigenfunctions have around the fit's."""

import numpy as np
import pytest

import slfpca_bayes as sb


@pytest.mark.filterwarnings("ignore::slfpca_bayes.DataWarning", "ignore::slfpca_bayes.FitWarning")
def test_a_move_in_shape_leaves_the_components_size_over_the_rows_alone():
    study = sb.simulate("sim2", n_subjects=60, n_visits=6, n_points=8, random_seed=1)
    table = study.table[study.table["s"] > 0.3]
    fit = sb.fit(table, **study.columns, domain=(0, 1), progressbar=False)
    anchor, rows = sb.ScoreModel(fit).structure.anchor, fit.visits.basis.at(table["s"].to_numpy())
    for level in ("subject", "visit"):
        fitted, moves = rows @ anchor.components[level].vectors, rows @ anchor.freedom[level].directions
        assert np.abs(np.linalg.lstsq(fitted, moves)[0]).max() < 0.01
        assert (
            np.linalg.matrix_rank(
                np.hstack([anchor.components[level].vectors, anchor.freedom[level].directions])
            )
            == 10
        )
