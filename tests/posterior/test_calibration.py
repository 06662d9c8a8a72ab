"""A quick check that intervals cover. `slfpca-bayes study calibration` is the full one."""

import numpy as np
import pytest

import slfpca_bayes as sb
from tests.conftest import quiet_fit, short_run

GRID = np.linspace(0, 1, 21)
# Each range is 95% give or take three to four Monte Carlo standard errors of ten replicates.
RANGES = {
    "visit": (0.935, 0.965),
    "subject": (0.92, 0.975),
    "whole": (0.925, 0.975),
    "effect": (0.86, 1.0),
    "eigenfunction": (0.88, 1.0),
}


def inside(band, truth, shrink):
    estimate, lower, upper = (band[name].values for name in ("estimate", "lower", "upper"))
    return (estimate + shrink * (lower - estimate) <= truth) & (
        truth <= estimate + shrink * (upper - estimate)
    )


@pytest.fixture(scope="module")
def intervals():
    found = {name: [] for name in RANGES}
    for seed in range(10):
        study = sb.simulate("covariates", n_subjects=70, n_visits=7, noise_spread=0.3, random_seed=seed)
        fit, truth = quiet_fit(study, domain=(0, 1), time_scale="none"), study.truth
        model = sb.ScoreModel(fit, subject_formula="x + x_null", visit_formula="z + z_null")
        short_run(model, draws=150, log_likelihood=None)
        for name, level in (("visit", "visit"), ("subject", "subject"), ("whole", "visit")):
            bands = model.bands(positions=GRID, level=level, simultaneous=name == "whole", random_seed=seed)
            found[name].append((bands, truth.values(GRID, level)))
        for level in ("subject", "visit"):
            curves = truth.effect_curves(level, GRID, truth.time.mean())
            found["effect"].append(
                (model.effect_curves(level, positions=GRID), np.array(list(curves.values())))
            )
        band, true = (
            model.eigenfunction_bands(positions=GRID)["psi"].to_dataset("bound"),
            truth.to_dataset(GRID)["psi"].values,
        )
        found["eigenfunction"].append(
            (band, true * np.sign((true * band["estimate"].values).sum(1, keepdims=True)))
        )
    return found


def coverage(intervals, name, shrink):
    hits = [inside(band, truth, shrink) for band, truth in intervals[name]]
    return np.mean([hit.all(1).mean() if name == "whole" else hit.mean() for hit in hits])


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.slow
def test_intervals_cover_and_would_not_if_a_third_narrower(intervals, name):
    low, high = RANGES[name]
    assert low <= coverage(intervals, name, 1) <= high
    assert coverage(intervals, name, 2 / 3) < low


@pytest.mark.slow
def test_an_effect_shaped_like_the_components_is_not_smoothed_away():
    """Against least squares on the true scores, which shares the sample's luck. Visits do not vary."""
    ratios = []
    for seed in range(3):
        study = sb.simulate("covariates", n_subjects=80, n_visits=8, n_points=10, random_seed=seed)
        truth, rows = study.truth, (study.truth.rows.curve, study.truth.rows.position)
        table = study.table.assign(y=study.table["y"] - truth.at(*rows) + truth.at(*rows, "subject"))
        fit = quiet_fit(study, table, domain=(0, 1), time_scale="none")
        model = short_run(
            sb.ScoreModel(fit, subject_formula="x", noise="shared"), chains=1, log_likelihood=None
        )
        x = truth.curves.drop_duplicates("subject")["x"]
        intercepts, slopes, _ = truth.process.shapes(GRID)
        best = (intercepts + truth.time.mean() * slopes) @ np.polyfit(x, truth.subject_scores, 1)[0]
        found = model.effect_curves("subject", positions=GRID)["estimate"].values[0]
        ratios.append(found @ best / (best @ best))
    assert np.mean(ratios) == pytest.approx(1, abs=0.05)
