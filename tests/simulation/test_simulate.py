from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.experiments.accuracy import oracle_curves, scenarios
from slfpca_bayes.experiments.scenarios import SCENARIOS
from slfpca_bayes.simulation.designs import DESIGNS


def test_simulation_1_has_the_eigenvalues_of_its_non_orthogonal_functions():
    true = sb.simulate(1, n_subjects=3).truth.to_dataset()
    assert_allclose(true["subject_eigenvalue"], [1.028, 0.472], atol=5e-4)
    assert_allclose(true["visit_eigenvalue"], [1, 0.5])
    assert [len(scenarios(name)) for name in ("sim1", "sim2", "sim3")] == [11, 11, 5]


@pytest.mark.parametrize("design", [name for name in DESIGNS if name not in ("trial", "steps")])
def test_the_table_follows_its_truth(design):
    study = sb.simulate(
        design, n_subjects=3000, n_visits=1 if design == "single" else 2, n_points=4, random_seed=1
    )
    table, truth, names = study.table, study.truth, study.columns
    curve = table.groupby([names[role] for role in ("subject", "visit") if role in names]).ngroup().to_numpy()
    residual = table[names["value"]] - truth.at(curve, table[names["position"]])
    noise = residual / truth.noise_sd[truth.subject[curve]]
    assert noise.std() == pytest.approx(1, abs=0.03) and curve.max() + 1 == len(truth.curves)
    grid = np.linspace(*truth.process.domain, 4)
    own, expected = truth.values(grid) - truth.values(grid, "subject"), truth.to_dataset(grid)["KW"].values
    assert_allclose(np.cov(own.T), expected, atol=0.1 * expected.max())
    pd.testing.assert_frame_equal(*(sb.simulate(design, n_subjects=4, random_seed=2).table for _ in range(2)))


def test_the_oracles_errors_are_uncorrelated_with_its_predictions():
    study, grid = sb.simulate("sim1", n_subjects=3000, n_visits=2, random_seed=1), np.array([0.2, 0.7])
    for level, best in zip(("subject", "visit"), oracle_curves(study, grid), strict=True):
        slope = np.polyfit(best.ravel(), study.truth.values(grid, level).ravel(), 1)[0]
        assert slope == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("design", "rows", "total"),
    [
        ("sim1", 820, 871.2536123949974),
        ("sim2", 820, 802.1064053715147),
        ("sim3", 2900, -154.67781748462093),
        ("single", 57, -15.740843177209397),
        ("uneven", 287, 1524.135450877335),
        ("covariates", 823, 478.1707664270209),
        ("typing", 828, 4217.156256184175),
    ],
)
def test_a_seed_gives_the_table_that_it_gave_in_the_first_release(design, rows, total):
    study = sb.simulate(design, n_subjects=6, noise_spread=0.2, random_seed=3)
    assert (len(study.table), study.table[study.columns["value"]].sum()) == (rows, pytest.approx(total))


def test_correlation_falls_with_the_gap_between_days_and_not_with_the_count_of_visits():
    truth = sb.simulate("diary", n_subjects=1500, visit_correlation=0.6, skipped=0.4, random_seed=1).truth
    assert len(truth.time) / 1500 == pytest.approx(1 + 20 * 0.6, abs=0.2)
    assert_allclose(truth.visit_scores.var(0), [0.25, 0.1], rtol=0.05)
    for gap in (1, 2, 3):
        first = np.flatnonzero((np.diff(truth.time) == gap) & (np.diff(truth.subject) == 0))
        pairs = truth.visit_scores[first, 0], truth.visit_scores[first + 1, 0]
        assert np.corrcoef(*pairs)[0, 1] == pytest.approx(0.6**gap, abs=4 / np.sqrt(len(first)))


@pytest.mark.parametrize(
    "answers",
    [
        {"family": "ordinal"},
        {"family": "binary", "thresholds": [5]},
        {"bounds": (4, None)},
        {"family": "student", "bounds": (None, 4.5), "degrees_of_freedom": 3},
        {"family": "student", "bounds": (3, 5)},
    ],
)
def test_each_levels_expected_answer_is_the_mean_of_the_answers(answers):
    study = sb.simulate(
        "diary", n_subjects=20000, n_visits=1, n_points=1, noise_spread=0.4, **answers, random_seed=1
    )
    values, rows = study.table["mood"].to_numpy(), study.truth.rows
    for level in ("visit", "subject", "population"):
        expected = study.truth.at(rows.curve, rows.position, level)
        for half in (expected < np.median(expected), expected >= np.median(expected)):
            errors = (values - expected)[half]
            assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(len(errors))
    latent = study.truth.at(rows.curve, rows.position, scale="latent")
    assert_allclose(latent, study.truth.latent_values() - rows.noise)


def test_the_trial_has_the_effects_that_its_truth_states():
    study = sb.simulate("trial", n_subjects=1000, family="gaussian", random_seed=1)
    table, truth = study.table, study.truth
    for hours in ((8, 11), (19, 22)):
        rows = table[table["hour"].between(*hours)]
        means = rows.groupby(["arm", "id", "post"])["cheerful"].mean().unstack()
        gains = (means[1] - means[0]).groupby("arm").agg(["mean", "sem"])
        true = truth.effect_curves("visit", rows["hour"].to_numpy())["arm[T.therapy]:post"].mean()
        assert gains["mean"].diff().iloc[1] == pytest.approx(true, abs=4 * np.hypot(*gains["sem"]))
    within = table["pleasantness"] - table.groupby("id")["pleasantness"].transform("mean")
    off_curve = table["cheerful"] - truth.at(truth.rows.curve, truth.rows.position)
    assert np.polyfit(within, off_curve, 1)[0] == pytest.approx(0.2, abs=0.012)
    assert set(sb.simulate("trial", n_subjects=30, random_seed=1).table["cheerful"]) == set(range(1, 8))


def test_each_level_holds_the_terms_below_it_at_their_means():
    design = SCENARIOS["drift"].design
    effects = design.process.effects | SCENARIOS["part of the day"].design.process.effects
    still = replace(design.process, effects=effects, subject_variances=(0, 0), visit_variances=(0, 0))
    study, at = sb.simulate(replace(design, process=still), n_subjects=7, random_seed=1), np.array([8.0])
    truth, curves, w = study.truth, study.truth.curves, study.table.groupby("id")["w"].mean()
    mean = still.mean(0.0, (curves["day"] - 11) / 20)
    wanted = {
        "visit": (curves["therapy"], curves["x"], curves["z"], curves["id"].map(w)),
        "subject": (curves["therapy"], curves["x"], curves["z"].mean(), curves["id"].map(w)),
        "population": (4 / 7, curves["x"].mean(), curves["z"].mean(), w.mean()),
    }
    for level, (therapy, x, z, row) in wanted.items():
        total = mean + 0.015 * therapy * curves["day"] + 0.5 * x + 0.35 * z + 0.15 * row
        assert_allclose(truth.values(at, level)[:, 0], total)


@pytest.mark.parametrize(
    ("design", "arguments", "message"),
    [
        ("diary", {"visit_correlation": 1}, "at least 0 and below 1"),
        ("diary", {"skipped": 15}, "at least 0 and below 1"),
        ("single", {"skipped": 0.1}, "one curve a subject"),
        ("diary", {"family": "beta"}, "must be one of"),
        ("trial", {"bounds": (1, 7)}, "family='gaussian'"),
        ("diary", {"bounds": (7, 1)}, "low < high"),
        ("diary", {"bounds": 1}, "low < high"),
        ("trial", {"thresholds": (2, 1)}, "increasing"),
        ("diary", {"family": "binary", "thresholds": (1, 2)}, "one threshold"),
        ("diary", {"family": "student", "degrees_of_freedom": 2}, "above 2"),
    ],
)
def test_bad_arguments_are_refused(design, arguments, message):
    with pytest.raises(sb.DataError, match=message):
        sb.simulate(design, **arguments)
