"""`python -m tests.benchmarks.outcomes LOG`: slopes beside simulated truth and a two-step regression.

Each replicate samples one diary, and two families of outcome in turn. A true effect is 0.6 for one sd of its
trait. Age goes with the level and has no effect. A run that is stopped goes on from its LOG.
`--growth` times the default runs instead, at 150 people and at 1,500.
"""

import argparse
import resource
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import slfpca_bayes as sb
from slfpca_bayes.experiments.runner import Task, run_tasks
from tests.outcomes.studies import COLUMNS, Design, diary, left_side, outcomes

FAMILIES = ("gaussian", "binary", "ordinal", "negative_binomial", "survival")
LEVEL, TREND, NOISE, SLOPE = "level()", "trend()", "variability()", "slope(within(stress))"
# The design, the traits that have an effect, and those in the formula that have none.
SCENARIOS = {
    "3 days of 3": (Design(200, 3, 3, noise_sd=2.1, noise_spread=0.4), [LEVEL, NOISE], []),
    "21 days of 5": (Design(100, 21, 5, slope_sd=0.3, trend_sd=0.06), [LEVEL, TREND, NOISE, SLOPE], []),
    "level with noise": (Design(150, 5, 3, level_with_noise=0.6), [NOISE], [LEVEL]),
    "noise with level": (Design(150, 5, 3, level_with_noise=0.6, noise_sd=2.2), [LEVEL], [NOISE]),
    "skewed": (Design(200, 4, 3, noise_sd=2.2, is_skewed=True), [LEVEL], []),
    "runs": (Design(150, 12, 3, runs=0.6, trend_sd=0.12), [LEVEL, TREND], []),
    "slopes": (Design(150, 7, 4, slope_sd=0.4), [LEVEL, SLOPE], []),
    "ordinal": (Design(120, 5, 4, is_ordinal=True), [LEVEL, NOISE], []),
}


def plain_traits(table):
    """Each person's mean, log sd within days, and least-squares slopes."""
    own = table.assign(centred=table["day"] - table["day"].mean())
    own["rest"] = own["y"] - own.groupby(["id", "day"])["y"].transform("mean")
    people = own.groupby("id")

    def slope(name):
        return (own["y"] * own[name]).groupby(own["id"]).sum() / (own[name] ** 2).groupby(own["id"]).sum()

    found = {LEVEL: people["y"].mean(), NOISE: np.log(people["rest"].std() + 0.01)}
    return pd.DataFrame(found | {TREND: slope("centred"), SLOPE: slope("stress")})


def plain_regression(columns, people, family):
    """Estimates and their errors."""
    if family == "survival":
        fit = sm.PHReg(people["years"], columns, people["died"]).fit()
    elif family == "ordinal":
        fit = OrderedModel(people[family], columns - columns.mean(), distr="logit").fit(method="bfgs", disp=0)
    else:
        kind = {"gaussian": sm.OLS, "binary": sm.Logit, "negative_binomial": sm.NegativeBinomial}[family]
        options = {} if family == "gaussian" else {"disp": 0, "maxiter": 200}
        fit = kind(people[family], (columns - columns.mean()).assign(one=1.0)).fit(**options)
    return (pd.Series(np.asarray(own)[: columns.shape[1]], columns.columns) for own in (fit.params, fit.bse))


def diary_model(design, table):
    formula = "within(stress)" if design.slope_sd else None
    fit = sb.fit(table, **COLUMNS, progressbar=False)
    return sb.ScoreModel(fit, formula, family="ordinal" if design.is_ordinal else "gaussian")


def work(task):
    (design, real, null), rng, found = SCENARIOS[task.scenario], task.rng(), {}
    table, people = diary(design, rng)
    effects = 0.6 / people[real].std()
    people = people.join(outcomes(((people[real] - people[real].mean()) @ effects).to_numpy(), rng))
    terms, short = ["age", *real, *null], {"chains": 2, "random_seed": rng, "progressbar": False}
    with warnings.catch_warnings(action="ignore"):
        model = diary_model(design, table)
        model.sample(60, tune=40, log_likelihood=None, **short)
        for family in np.roll(FAMILIES, -2 * task.replicate - len(task.scenario))[:2]:
            formula = f"{left_side(family)} ~ {' + '.join(terms)}"
            outcome = sb.OutcomeModel(model, formula, data=people, family=str(family))
            outcome.sample(400, tune=60, **short)
            ours = outcome.effects().set_index("term")
            two_step, error = plain_regression(
                plain_traits(table).assign(age=people["age"])[terms], people, family
            )
            oracle, least_error = plain_regression(people[terms], people, family)
            for term in terms:
                truth, own = effects.get(term, 0.0), ours.loc[term]
                metrics = {
                    "covers": own["lower"] <= truth <= own["upper"],
                    "two-step covers": abs(two_step[term] - truth) <= 1.96 * error[term],
                    "oracle covers": abs(oracle[term] - truth) <= 1.96 * least_error[term],
                    "reliability": own["reliability"],
                }
                unit = truth or effects.iloc[0] * people[real[0]].std() / people[term].std()
                for name, estimate in (
                    ("ours", own["estimate"]),
                    ("two-step", two_step[term]),
                    ("oracle", oracle[term]),
                ):
                    metrics[name] = estimate / unit
                kind = "effect" if truth else "null"
                found |= {f"{family}|{kind}|{term}|{name}": float(own) for name, own in metrics.items()}
    return found


def report(results):
    """Estimates are shares of a true effect. A diary's terms are averaged before any error is taken."""
    results[["family", "kind", "term", "metric"]] = results["metric"].str.split("|", expand=True)
    results = results.dropna(subset="value").assign(all="all")
    for by in ("scenario", "term", "family", "all"):
        runs = results.groupby([*dict.fromkeys(["kind", by, "scenario", "replicate", "metric"])])[
            "value"
        ].mean()
        groups = runs.unstack().groupby(["kind", by])
        cells = groups.mean().map("{:.3f}".format) + " ± " + groups.sem().map("{:.3f}".format)
        print(cells.assign(diaries=groups.size()).to_string(), end="\n\n")


def growth():
    for count in (150, 150, 1500):  # the first run also loads the libraries
        design, rng = replace(SCENARIOS["slopes"][0], people=count), np.random.default_rng(0)
        table, people = diary(design, rng)
        people = people.join(outcomes(0.6 * people[LEVEL].to_numpy(), rng))
        start = time.process_time()
        model = diary_model(design, table)
        model.sample(random_seed=1, progressbar=False)
        seconds = {"diary": time.process_time() - start}
        for family in ("gaussian", "binary", "survival"):
            start, formula = time.process_time(), f"{left_side(family)} ~ age + {LEVEL} + {NOISE}"
            sb.OutcomeModel(model, formula, data=people, family=family).sample(
                random_seed=1, progressbar=False
            )
            seconds[family] = time.process_time() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            count,
            "people, processor s:",
            pd.Series(seconds).round(1).to_dict(),
            f"peak {peak:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path, nargs="?", default=Path("outcomes.jsonl"))
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--growth", action="store_true")
    given = parser.parse_args()
    if given.growth:
        growth()
    else:
        tasks = [Task("outcomes", name, "ours", k, 2) for k in range(given.replicates) for name in SCENARIOS]
        report(run_tasks(work, tasks, given.log, progressbar=False))
