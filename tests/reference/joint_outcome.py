"""The diary and the outcome in one plain PyMC model, which samples every person's traits and every day."""

import numpy as np
import pymc as pm

EFFECT_SDS = [1.0, 1.0, 2.5]  # about 1 for one sd of age, of the level and of the log noise sd


def joint_model(table, people, family):
    """For `tests.outcomes.studies`' diaries, and the formula `age + level() + variability()`.

    The mean is a cubic in the hour, and the traits go with age and with each other.
    """
    person, day = table["id"].to_numpy(), table.groupby(["id", "day"]).ngroup().to_numpy()
    powers = ((table["hour"].to_numpy() - 15) / 7)[:, None] ** [1, 2, 3]
    age, count = (people["age"] - people["age"].mean()).to_numpy(), len(people)
    with pm.Model() as model:
        on_age = pm.Normal("on_age", 0, 2, shape=2)
        level = pm.Normal("level", on_age[0] * age, pm.HalfNormal("level_sd", 2), shape=count)
        spread = pm.HalfNormal("spread", 1) * pm.Normal("standard", shape=count)
        log_sd = on_age[1] * age + pm.Normal("on_level", 0, 1) * level + spread
        days = pm.HalfNormal("day_sd", 2) * pm.Normal("day", shape=int(day.max()) + 1)
        mean = pm.Normal("mean", 4, 5) + (powers - powers.mean(0)) @ pm.Normal("shape", 0, 2, shape=3)
        noise_sd = pm.math.exp(pm.Normal("log_noise", 0, 2) + log_sd)
        pm.Normal("y", mean + level[person] + days[day], noise_sd[person], observed=table["y"])

        effect = pm.Normal("effect", 0, EFFECT_SDS)
        eta = pm.Normal("intercept", 0, 5) + effect[0] * age + effect[1] * level + effect[2] * log_sd
        if family == "gaussian":
            pm.Normal("outcome", eta, pm.HalfNormal("outcome_sd", 2), observed=people[family])
        elif family == "binary":
            pm.Bernoulli("outcome", logit_p=eta, observed=people[family])
        else:
            shape = 1 / pm.LogNormal("dispersion", np.log(0.3), 1.5)
            pm.NegativeBinomial("outcome", mu=pm.math.exp(eta), alpha=shape, observed=people[family])
    return model
