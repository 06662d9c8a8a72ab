"""What a fit returns, against simulated truth and the dense Gaussian conditional."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import slfpca_bayes as sb
from slfpca_bayes.estimators import ranks, refine
from slfpca_bayes.experiments.accuracy import score
from tests.conftest import quiet_fit, small_study, working_rows
from tests.reference import dense, kernels
from tests.reference.splines import second_differences


def test_the_dataset_has_what_its_model_has_and_no_more(fitted):
    found = fitted[1].to_dataset(11, 5)
    expected = {
        "mu",
        "K0",
        "phi0",
        "subject_eigenvalue",
        "subject_pve",
        "subject_score",
        "noise_variance",
        "variance_share",
    }
    if fitted[1].kind != "single-level":
        expected |= {"KW", "psi", "visit_eigenvalue", "visit_pve", "visit_score"}
    if fitted[1].kind == "longitudinal":
        expected |= {"K01", "K1", "phi1", "time_center", "time_unit"}
    assert set(found.data_vars) == expected
    assert found["mu"].shape == ((5, 11) if "K1" in found else (11,))
    assert found["subject_component"].values.tolist() == [1, 2]
    assert float(found["variance_share"].sum()) == pytest.approx(1)


@pytest.mark.parametrize("method", ["ols", "likelihood"])
def test_eigenfunctions_are_orthonormal_and_rebuild_the_covariances(method):
    found = quiet_fit(small_study("longitudinal"), method=method, pve=1, domain=(0, 1)).to_dataset(701)
    for parts, values, surface in (
        (
            ["phi0", "phi1"],
            found["subject_eigenvalue"],
            [[found["K0"], found["K01"]], [found["K01"].T, found["K1"]]],
        ),
        (["psi"], found["visit_eigenvalue"], [[found["KW"]]]),
    ):
        shapes = [found[name].values for name in parts]
        products = sum(integrate.simpson(f[:, None] * f, dx=1 / 700) for f in shapes)
        assert_allclose(products, np.eye(len(values)), atol=1e-6)
        stacked = np.hstack(shapes)
        assert_allclose(
            stacked.T * values.values @ stacked,
            np.block([[k.values for k in row] for row in surface]),
            atol=1e-9,
        )
        assert (values > 0).all() and (stacked.max(1) >= -stacked.min(1) - 1e-3).all()


@pytest.mark.parametrize("level", ["subject", "visit"])
@pytest.mark.parametrize("n_given", [0, 1, 6])
@pytest.mark.parametrize("case", ["fitted visit", "new visit", "new subject"])
def test_conditioning_is_the_dense_gaussian_conditional(fitted, case, n_given, level):
    (study, fit), rng = fitted, np.random.default_rng(3)
    own = study.table[study.table["subject"] == 2]
    keys = own.iloc[0].drop(["s", "y"]).to_dict() | {"subject": 999 if case == "new subject" else 2}
    if case == "new visit" and "visit" in keys:
        keys |= {"visit": 99} | ({"T": 0.5} if "T" in keys else {})
    given = pd.DataFrame(keys | {"s": rng.uniform(size=n_given), "y": rng.normal(size=n_given)})
    # The fitted visit is asked for too, since new data must reach it through the subject's scores.
    wanted = pd.concat([pd.DataFrame(keys | {"s": [0.9, 0.0, 0.4]}), own.iloc[[-1]].drop(columns="y")])
    found = fit.predict(wanted, given=given, level=level)
    estimate, sd = kernels.conditional(fit, pd.concat([own, given]), wanted, level)
    assert_allclose(found["estimate"], estimate, atol=1e-9)
    assert_allclose(found["sd"], sd, atol=1e-9)


def test_published_scores_give_the_predictions(fitted):
    study, fit = fitted
    curves, found = fit.curve_table(), fit.to_dataset([0.3], fit.curves.time)
    rebuilt = found["phi0"].values[:, 0] + (
        fit.visits.time[:, None] * found["phi1"].values[:, 0] if "phi1" in found else 0
    )
    scores = found["subject_score"].sel(subject=curves["subject"].values).values
    rebuilt = (scores * rebuilt).sum(1) + found["mu"].values.ravel()
    if "psi" in found:
        rebuilt += found["visit_score"].values @ found["psi"].values[:, 0]
        assert found["curve_visit"].values.tolist() == study.truth.curves["visit"].tolist()
    assert_allclose(fit.predict(curves.assign(s=0.3))["estimate"], rebuilt, atol=1e-9)


def test_the_refinement_is_a_maximum_of_the_literal_penalised_likelihood():
    fit = quiet_fit(small_study("longitudinal", n_subjects=25), mean="curve", n_basis=6, time_scale="none")
    rows, at, smoothing, d = working_rows(fit), fit.parameters, fit.estimate.smoothing, second_differences(6)

    # The mean is a smooth part plus standard normal multiples of five sds of each fitted component.
    shapes = 5 * np.hstack([at.subject[:6] + fit.visits.time.mean() * at.subject[6:], at.visit])
    roughness = np.eye(4) / smoothing["mean"] + d @ shapes @ shapes.T @ d.T

    def objective(mean, subject, visit, noise):
        of_mean = (d @ mean * np.linalg.solve(roughness, d @ mean)).sum()
        parts = {"K0": subject[:6], "K1": subject[6:], "KW": visit}
        density = sum(
            dense.log_density(rows[rows.subject == i], mean, subject, visit, np.full(25, noise))
            for i in range(25)
        )
        of_loadings = sum(smoothing[name] * ((d @ part) ** 2).sum() for name, part in parts.items())
        return density - (of_mean + of_loadings) / 2

    rng, best = np.random.default_rng(0), [at.mean, at.subject, at.visit, at.noise]
    assert not at.serial.size
    for _ in range(8):
        steps = [1e-3 * rng.normal(size=array.shape) for array in best]
        assert objective(*best) > max(
            objective(*(a + sign * s for a, s in zip(best, steps, strict=True))) for sign in (1, -1)
        )


@pytest.mark.parametrize(
    ("design", "expected"), [("sim1", (2, 2)), ("sim2", (2, 2)), ("uneven", (1, 3)), ("single", (2, 0))]
)
@pytest.mark.slow
def test_the_default_finds_the_true_ranks_and_beats_ols(design, expected):
    errors = {"ols": [], "likelihood": []}
    for seed in range(4):
        study = sb.simulate(
            design, n_subjects=150, n_visits=1 if design == "single" else 10, random_seed=seed
        )
        for method, found in errors.items():
            fit = quiet_fit(study, method=method, domain=study.truth.process.domain)
            found.append(score(study, fit))
        assert fit.n_components == expected
    ols, default = (pd.DataFrame(found).mean() for found in errors.values())
    assert default["mse_visit"] < min(ols["mse_visit"], 1.06 * default["oracle_mse_visit"])
    assert default.filter(regex="^ise_K").sum() < ols.filter(regex="^ise_K").sum()


def test_components_that_the_start_lacks_are_found():
    fit = quiet_fit(
        small_study("longitudinal", n_subjects=80), method="ols", smoothing=1e12, n_components=(1, 1)
    )
    start = replace(fit.estimate, subject=fit.estimate.subject.first(0), visit=fit.estimate.visit.first(0))
    assert ranks.fit_likelihood(replace(fit.problem, fixed={}), start).supported == (2, 2)


def test_the_user_can_set_the_ranks_and_the_summary_says_why():
    study = small_study("longitudinal")
    assert "all that the data support" in quiet_fit(study).summary()
    cut = quiet_fit(study, pve=0.5)
    assert cut.n_components == (1, 1) and "0.5 of the level" in cut.summary()
    assert np.linalg.matrix_rank(cut.to_dataset()["KW"], rtol=1e-9) == 2
    assert quiet_fit(study, n_components=(2, 1)).n_components == (2, 1)


def test_failure_to_converge_is_reported(monkeypatch):
    monkeypatch.setattr(ranks, "FULL", refine.Effort(1, 1e-30, 1e-12))
    with pytest.warns(sb.FitWarning, match="did not converge"):
        fit = quiet_fit(small_study("multilevel"))
    assert not fit.converged and "NOT CONVERGED" in repr(fit)


@pytest.mark.parametrize("method", ["ols", "likelihood"])
@pytest.mark.slow
def test_marginal_mean_intervals_allow_for_clustering(method):
    """Intervals that took the rows as independent would cover about half the time here."""
    inside = []
    for seed in range(30):
        fit = quiet_fit(
            sb.simulate("sim2", n_subjects=40, n_visits=8, random_seed=seed),
            method=method,
            time=None,
            n_basis=6,
        )
        band = fit.marginal_mean("position", positions=11)
        inside.append(((band["lower"] < 0) & (band["upper"] > 0)).mean())
    assert 0.88 < np.mean(inside) < 0.995


def test_the_marginal_mean_in_time_averages_the_surface_over_the_rows():
    study = small_study("longitudinal")
    fit = quiet_fit(study)
    surface = fit.to_dataset(study.table["s"].to_numpy(), 4)["mu"]
    assert_allclose(fit.marginal_mean("time", times=4)["estimate"], surface.mean("position"), atol=1e-10)


def test_associations_are_the_usual_t_tests_and_anovas(typing):
    study, model = typing
    table = model.fit.associations(subject=["age", "sex"], visit=["sleep"]).set_index(["term", "component"])
    found, curves = model.fit.to_dataset(), study.truth.curves.query("id <= 50")
    people, scores = curves.drop_duplicates("id"), found["subject_score"].values[:, 0]
    assert table.loc[("age", 1), "p_value"] == pytest.approx(stats.pearsonr(people["age"], scores).pvalue)
    groups = scores[people["sex"] == "male"], scores[people["sex"] == "female"]
    assert table.loc[("sex", 1), "statistic"] == pytest.approx(stats.ttest_ind(*groups).statistic ** 2)
    assert table.loc[("sleep", 2), "estimate"] == pytest.approx(
        np.polyfit(curves["sleep"], found["visit_score"][:, 1], 1)[0]
    )
