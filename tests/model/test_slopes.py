"""The levels of a factor share a scale for their personal slopes."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

import slfpca_bayes as sb
from slfpca_bayes.model.assembly import assemble
from slfpca_bayes.model.parameters import free_parameters
from slfpca_bayes.posterior.variation import slope_sds
from tests.pinned import TABLE, fit_of, pinned, quietly, some_point

KINDS = np.random.default_rng(0).choice([*"abcde"], len(TABLE), p=[0.4, 0.3, 0.1, 0.1, 0.1])
FIT = fit_of(TABLE.assign(doing=KINDS, backwards=pd.Categorical(KINDS, [*"edcba"])), serial=False)
RATIOS = np.array([0.5, 1.0, 2.0, 1.5, 0.7])


def point_of(model, **chosen):
    return {name: own.values for name, own in some_point(model.structure, **chosen).items()}


def test_a_slope_is_the_difference_of_two_levels_own_deviations():
    model = pinned(sb.ScoreModel(FIT, "doing"), level_slope_ratio=RATIOS)
    sds = np.ravel([*slope_sds(model.draws).values()])
    wanted = np.hypot(RATIOS[0], RATIOS[1:])
    np.testing.assert_allclose(sds / sds[0], wanted / wanted[0])


def test_the_reference_level_does_not_matter():
    found = []
    for name, ratios in (("doing", RATIOS), ("backwards", RATIOS[::-1])):
        model = sb.ScoreModel(FIT, f"stress + {name} + coffee")
        point = point_of(model, level_slope_ratio=ratios, row_effect=np.zeros(6))
        structure = model.structure
        found.append(structure.observed.log_likelihood(assemble(structure, point).as_draws()))
    np.testing.assert_allclose(*found, rtol=1e-8)


@pytest.mark.parametrize(
    ("formula", "count"),
    [("doing", 1 + 5), ("doing:stress", 1 + 6), ("doing + doing:stress", 2 + 5 + 6), ("C(coffee)", 1 + 3)],
)
def test_a_factor_has_one_parameter_and_one_more_a_level(formula, count):
    table = free_parameters(quietly(sb.ScoreModel, FIT, formula).structure)
    assert sum(own.starts.size for name, own in table.items() if "slope" in name) == count


def test_the_parameters_by_column_give_the_same_covariance_and_a_prior_on_one_selects_them():
    formula = "weekend + doing + stress"
    shared = sb.ScoreModel(FIT, formula)
    apart = sb.ScoreModel(FIT, formula, priors={"slope_scale": sb.Prior("HalfNormal", sigma=1)})
    assert "factor_slope_scale" in shared.priors and "factor_slope_scale" not in apart.priors
    point = point_of(shared)
    implied = shared.structure.slopes.by_column(point, np)
    for name, value in shared.structure.slopes.by_column(point, pt).items():
        np.testing.assert_allclose(pt.as_tensor(value).eval(mode="FAST_COMPILE"), implied[name], atol=1e-12)
    left = assemble(shared.structure, point).subject
    right = assemble(apart.structure, point | implied).subject
    np.testing.assert_allclose(left @ left.T, right @ right.T, atol=1e-10)


def test_differences_at_one_level_are_found_there_and_not_at_the_others():
    """People differ with an sd of 6 while doing f, and not otherwise. The noise sd is 4."""
    rng = np.random.default_rng(0)
    person, day, _ = np.indices((30, 8, 5)).reshape(3, -1)
    doing, reaction = rng.choice([*"abcdef"], len(day)), rng.normal(0, 6, 30)
    y = rng.normal(0, 5, 30)[person] + reaction[person] * (doing == "f") + rng.normal(0, 4, len(day))
    table = pd.DataFrame(
        {"id": person, "entry": day, "hour": rng.uniform(8, 22, len(y)), "doing": doing, "y": y}
    )
    model = sb.ScoreModel(fit_of(table, time=None), "doing", eigenfunctions="fixed", noise="shared")
    quietly(model.sample, 600, chains=2, random_seed=1, progressbar=False, log_likelihood=None)
    effects = model.average_effects()
    assert effects["slope_sd"].iloc[-1] == pytest.approx(reaction.std(), rel=0.25)
    assert effects["slope_sd"].iloc[:-1].max() < 2
    assert effects["sd"].iloc[-1] > reaction.std() / np.sqrt(30)
    assert model.idata["posterior"]["slope_link"].sizes["slope_pair"] == 10
