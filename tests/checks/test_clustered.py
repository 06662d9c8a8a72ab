"""The sandwich sd against a literal one, and the check that it feeds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import slfpca_bayes as sb
from tests.conftest import quiet_fit, short_run
from tests.pinned import TABLE, diary, fit_of, full_model, pinned
from tests.reference.literal_diary import Literal


def test_the_clustered_sd_is_the_sandwich_of_penalised_least_squares():
    """The design is read off the literal mean, a parameter at a time, and whitened by the covariance."""
    model, table = pinned(full_model(), 2), TABLE.sort_values("id")
    literal, effects, unit = Literal(model, table), model.structure.effects, model.structure.family.unit
    point, k, zero = literal.point, len(model.structure.design.curves), literal.mean(table)
    sds = {
        name: model.priors[name].parameters["sigma"]
        for name in model.priors
        if "Normal(" in repr(model.priors[name])[:7]
    }

    def moved(**steps):
        changed = Literal(
            model, table, point.assign({name: point[name] + step for name, step in steps.items()})
        )
        curves = (changed.value("effect_spline") - literal.value("effect_spline")) @ literal.splines(
            table
        ).mean(0)
        return np.concatenate([changed.mean(table) - zero, curves, steps.get("row_effect", np.zeros(2))])

    columns = [moved(**{name: step}) for name in ("mean_shape", "mean_bend") for step in np.diag(sds[name])]
    for j, mixing in enumerate(unit * effects.mixing.T):
        if j < k:
            shapes = [
                *sds["effect_line"][j, :, None] * effects.broad[j],
                *point["effect_wiggle_sd"].values[j] * effects.curve_wiggles[j],
            ]
            columns += [moved(effect_spline=np.outer(mixing[:k], shape)) for shape in shapes]
        else:
            mixing = sds["row_coefficient"][j - k] * mixing
            columns.append(moved(effect_spline=np.outer(mixing[:k], np.ones(6)), row_effect=mixing[k:]))
    design, averages = np.split(np.transpose(columns), [len(table)])  # the parameters' prior is now N(0, I)
    root = linalg.cholesky(literal.of_values(table), lower=True)
    design, residual = (linalg.solve_triangular(root, x, lower=True) for x in (design, table["y"] - zero))
    bread = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
    variance = ((averages @ bread) ** 2).sum(1)
    for own in (table["id"].to_numpy() == i for i in table["id"].unique()):
        weights = averages @ bread @ design[own].T
        taken = np.einsum("an,nm,am->a", weights, design[own] @ bread @ design[own].T, weights)
        variance += (weights @ residual[own]) ** 2 / (1 - taken / (weights**2).sum(1))
    assert_allclose(model.average_effects()["clustered_sd"][:7], np.sqrt(variance), rtol=1e-6)


@pytest.fixture(scope="module")
def fit():
    """People differ much in their response to stress, and not at all in that to coffee."""
    table = diary(60)
    reaction = np.random.default_rng(2).normal(0, 5, 61)[table["id"]]
    return fit_of(table.assign(y=table["y"] + reaction * (table["stress"] - 3 - table["id"] % 2)))


def verdict(fit, **options):
    model = sb.ScoreModel(fit, "within(stress) + coffee", eigenfunctions="fixed", noise="shared", **options)
    checks = short_run(model, log_likelihood=None).checks().set_index("name")
    return checks.loc["Largest clustered sd, over the posterior's"], model.average_effects().set_index("term")


def test_a_missing_slope_fails_the_check_which_names_the_term_and_the_slope_mends_it(fit):
    (failed, without), (passed, with_slopes) = verdict(fit, slopes=None), verdict(fit)
    assert (
        not failed["passed"] and "'within(stress)'" in failed["advice"] and "coffee" not in failed["advice"]
    )
    assert passed["passed"] and without["slope_sd"].isna().all()
    wrong, right = without.loc["within(stress)"], with_slopes.loc["within(stress)"]
    assert wrong["sd"] < 0.6 * right["sd"] and right["clustered_sd"] == pytest.approx(right["sd"], rel=0.25)
    assert right["slope_sd"] == pytest.approx(np.sqrt(26), rel=0.3)


def test_slopes_that_differ_in_shape_fail_only_the_check_along_the_curve():
    study = sb.simulate("diary", n_subjects=60, n_visits=14, random_seed=1)
    table, rng = study.table, np.random.default_rng(1)
    for name in ("sleep", "rain"):
        table[name] = rng.normal(size=(61, 15))[table["id"], table["day"]]
    table["mood"] += table["sleep"] * rng.normal(0, 0.8, 61)[table["id"]] * (table["hour"] - 15) / 7
    fitted = quiet_fit(study, table)
    model = short_run(sb.ScoreModel(fitted, "sleep + rain", eigenfunctions="fixed", noise="shared"))
    checks = model.checks()
    average, along = checks[checks["name"].str.contains("clustered")].to_dict("records")
    assert average["passed"] and not along["passed"]
    assert "'sleep'" in along["advice"] and "'rain'" not in along["advice"]
