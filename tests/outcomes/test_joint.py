"""The outcome's model, which integrates the traits out, against one that samples them with the diary."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.outcomes import studies
from tests.pinned import DRAWS, quietly
from tests.reference.joint_outcome import EFFECT_SDS, joint_model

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


def moments(idata):
    """The effects' means and sds, and the Monte Carlo error of each."""
    effects = idata["posterior"]["effect"]
    errors = (az.mcse(idata, var_names=["effect"], method=of)["effect"].values for of in ("mean", "sd"))
    return effects.mean(DRAWS).values, effects.std(DRAWS).values, *errors


@pytest.mark.parametrize("family", ["gaussian", "binary", "negative_binomial"])
def test_effects_agree_with_the_joint_model(study, family):
    table, people, diary = study
    formula = f"{family} ~ age + level() + variability()"
    priors = {"effect": {"family": "Normal", "sigma": EFFECT_SDS}}
    model = sb.OutcomeModel(diary, formula, data=people, family=family, priors=priors)
    # A binary outcome gives long tails, so it takes this many draws to know an sd to 3%.
    ours, our_sd, *our_errors = moments(short_run(model, draws=5000, tune=100).idata)
    with joint_model(table, people, family):
        joint = pm.sample(
            8000, tune=500, chains=2, cores=1, random_seed=1, progressbar=False, var_names=["effect"]
        )
    mean, sd, *errors = moments(joint)
    gaps, ratios = (ours - mean) / sd, our_sd / sd
    gap_errors, ratio_errors = np.hypot(our_errors, errors) / sd
    print("gaps", gaps.round(2), gap_errors.round(2), "sd ratios", ratios.round(2), ratio_errors.round(2))
    assert (np.abs(gaps) < 0.25 + 3 * gap_errors).all()
    assert (np.abs(ratios - 1) < 0.15 + 3 * ratio_errors).all()
