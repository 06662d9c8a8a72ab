"""`python -m tests.benchmarks.rare LOG`: effects on rare answers, beside the truth and a literal model's.

The literal model is a probit regression with intercepts for people and days and a personal slope, all
sampled. It shares no priors and no code with ours. The data are simulated: 30 people, 10 days, 4 rows a day.
Effects are in noise sds. A run that is stopped goes on from its LOG.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import slfpca_bayes as sb
from slfpca_bayes.errors import SlfpcaWarning
from slfpca_bayes.experiments.runner import Task, run_tasks

PEOPLE, DAYS, POINTS = 30, 10, 4
EFFECTS = {"x": 0.5, "trait": 0.3}  # of a row's covariate and of a person's
# The shares of answers above each threshold, and the sds between people and between days.
SCENARIOS = {
    "1%": ([0.01], 0.6, 0.4),
    "2%": ([0.02], 0.6, 0.4),
    "5%": ([0.05], 0.6, 0.4),
    "clustered": ([0.05], 1.0, 0.8),
    "ordinal": ([0.04, 0.015, 0.005], 0.6, 0.4),
}


def simulate(scenario, rng):
    shares, person_sd, day_sd = SCENARIOS[scenario]
    person, day, _ = np.indices((PEOPLE, DAYS, POINTS)).reshape(3, -1)
    table = pd.DataFrame({"id": person, "day": day, "hour": rng.uniform(8, 22, len(day))})
    table["x"] = rng.normal(size=len(table))
    table["trait"] = rng.normal(size=PEOPLE)[person]
    latent = sum(effect * table[name] for name, effect in EFFECTS.items()) + rng.normal(size=len(table))
    latent += rng.normal(0, person_sd, PEOPLE)[person] + rng.normal(0, day_sd, (PEOPLE, DAYS))[person, day]
    sd = np.linalg.norm([1, person_sd, day_sd, *EFFECTS.values()])
    table["y"] = np.searchsorted(-sd * special.ndtri(shares), latent)
    return table


def ours(table, family, seed):
    columns = {"value": "y", "position": "hour", "subject": "id", "visit": "day", "time": "day"}
    model = sb.ScoreModel(sb.fit(table, **columns, progressbar=False), "trait + x", family=family)
    model.sample(300, chains=2, random_seed=seed, progressbar=False, log_likelihood=None)
    posterior, structure = model.idata["posterior"], model.structure
    fixed = structure.family.fixed_noise
    noise = posterior["noise_sd"].values if fixed is None else fixed * structure.family.unit
    average = structure.fit.visits.level / structure.fit.visits.level.sum()  # of a curve, over the rows
    draws = {
        "x": posterior["row_effect"].values[..., 0],
        "trait": posterior["effect_spline"].values[..., 0, :] @ average,
    }
    return {name: own / noise for name, own in draws.items()}


def literal(table, family, seed):
    person, visit = table["id"].to_numpy(), (table["id"] * DAYS + table["day"]).to_numpy()
    x, trait = table["x"].to_numpy(), table["trait"].to_numpy()
    category = np.unique_inverse(table["y"]).inverse_indices

    def varying(name, scale, count):
        return pm.HalfNormal(f"{name}_sd", scale) * pm.Normal(name, shape=count)

    with pm.Model():
        latent = varying("person", 1, PEOPLE)[person] + varying("visit", 1, PEOPLE * DAYS)[visit]
        latent += (pm.Normal("x", 0, 2.5) + varying("slope", 0.5, PEOPLE)[person]) * x
        latent += pm.Normal("trait", 0, 2.5) * trait
        ordered, start = pm.distributions.transforms.ordered, 2.0 + np.arange(category.max())
        cuts = pm.Normal("cuts", 0, 2.5, shape=len(start), transform=ordered, initval=start)
        edges = pm.math.concatenate([[-30.0], cuts, [30.0]])
        low, high = edges[category] - latent, edges[category + 1] - latent
        side = np.where(category > 0, -1, 1)  # a difference of two chances near 1 would lose its digits
        chance = side * (pm.math.invprobit(side * high) - pm.math.invprobit(side * low))
        pm.Potential("y", pm.math.log(chance).sum())
        found = pm.sample(
            1000, tune=400, chains=2, cores=1, target_accept=0.9, random_seed=seed, progressbar=False
        )
    return {name: found["posterior"][name].values for name in EFFECTS}


def work(task):
    table, start = simulate(task.scenario, task.rng()), time.process_time()
    family = "ordinal" if len(SCENARIOS[task.scenario][0]) > 1 else "binary"
    with warnings.catch_warnings(action="ignore", category=SlfpcaWarning):
        draws = {"ours": ours, "literal": literal}[task.method](table, family, task.replicate)
    found = {"events": (table["y"] > 0).sum(), "seconds": time.process_time() - start}
    for name, own in draws.items():
        lower, upper = np.quantile(own, [0.025, 0.975])
        found[f"{name} estimate"] = own.mean()
        found[f"{name} sd"] = own.std()
        found[f"{name} covers"] = lower < EFFECTS[name] < upper
    return {metric: float(value) for metric, value in found.items()}


def report(results):
    wide = results.pivot(index=["method", "scenario", "replicate"], columns="metric", values="value")
    print(wide.groupby(["method", "scenario"]).mean().round(2).to_string())
    if "literal" in wide.index:
        exact, found = wide.loc["literal"], wide.loc["ours"]
        gaps = {
            name: (found[f"{name} estimate"] - exact[f"{name} estimate"]) / exact[f"{name} sd"]
            for name in EFFECTS
        }
        print("\nOurs less the literal model's, in its sds")
        print(pd.DataFrame(gaps).dropna().round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--literal", type=int, default=1, help="how many of them the literal model gets")
    parser.add_argument("--scenarios", nargs="+", choices=SCENARIOS, default=list(SCENARIOS))
    given = parser.parse_args()
    tasks = [
        Task("rare", scenario, method, replicate, 1)
        for replicate in range(given.replicates)
        for method in ("ours", "literal")[: 1 + (replicate < given.literal)]
        for scenario in given.scenarios
    ]
    report(run_tasks(work, tasks, given.log, progressbar=False))
