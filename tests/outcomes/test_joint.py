"""The outcome's model, which integrates the traits out, against one that samples them with the diary."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.outcomes import studies
from tests.pinned import DRAWS, quietly
from tests.reference.joint_outcome import joint_model

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(1)
    design = studies.Design(people=80, days=5, rows=4, noise_spread=0.4, level_with_noise=0.5)
    table, people = studies.diary(design, rng)
    eta = 0.7 * people["level()"] + people["variability()"] - np.log(design.noise_sd)
    fit = quietly(sb.fit, table, **studies.COLUMNS | {"time": None}, progressbar=False)
    diary = short_run(sb.ScoreModel(fit), draws=500, tune=100)
    return table, people.join(studies.outcomes(eta.to_numpy(), rng)), diary


@pytest.mark.parametrize("family", ["gaussian", "binary", "negative_binomial"])
def test_effects_agree_with_the_joint_model(study, family):
    table, people, diary = study
    model = sb.OutcomeModel(diary, f"{family} ~ age + level() + variability()", data=people, family=family)
    # A binary outcome gives long tails, so it takes this many draws to know an sd to 3%.
    found = short_run(model, draws=5000, tune=100).effects()
    with joint_model(table, people, family):
        joint = pm.sample(
            8000, tune=500, chains=2, cores=1, random_seed=1, progressbar=False, var_names=["effect"]
        )
    effects = joint["posterior"]["effect"]
    mean, sd = effects.mean(DRAWS).values, effects.std(DRAWS).values
    gaps, ratios = (found["estimate"] - mean) / sd, found["sd"] / sd
    print(found.assign(joint=mean, joint_sd=sd, gap=gaps, ratio=ratios).round(3).to_string())
    assert_allclose(gaps, 0, atol=0.25)
    assert_allclose(ratios, 1, atol=0.15)
