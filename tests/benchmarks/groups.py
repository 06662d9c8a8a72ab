"""`python -m tests.benchmarks.groups LOG`: simulated trials that randomise groups, beside least squares.

The generalised least squares know the true covariance. With `--cost`, it times runs with and without groups.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from slfpca_bayes.experiments.runner import Task, run_tasks
from tests.reference.grouped import COLUMNS, EFFECTS, TERMS, trial

COUPLES = (1, 2, 2, 2, 2)  # a partner is missing from one in five
SCENARIOS = {
    "60 couples": {"groups": 60, "sizes": COUPLES},
    "20 clinics": {"groups": 20, "sizes": range(2, 11)},
    "8 clinics": {"groups": 8, "sizes": range(5, 21)},
    "20 clinics alike": {"groups": 20, "sizes": range(2, 11), "spread": 0.0},
}
FORMULA = f"{TERMS} + (1 + post | site)"


def work(task):
    rng = task.rng()
    study = trial(rng, **SCENARIOS[task.scenario])
    with warnings.catch_warnings(action="ignore"):
        model = sb.ScoreModel(sb.fit(study.table, **COLUMNS, progressbar=False), FORMULA)
        model.sample(200, tune=40, chains=2, log_likelihood=None, random_seed=rng, progressbar=False)
    ours, oracle = model.average_effects().set_index("term"), study.least_squares()
    tests = model.term_tests().set_index("term")["tail_probability"]
    found = {}
    for term, truth in EFFECTS.items():
        own, best = ours.loc[term], oracle.loc[term]
        metrics = {
            "gap in sds": abs(own["estimate"] - best["estimate"]) / own["sd"],
            "within half an sd": abs(own["estimate"] - best["estimate"]) < own["sd"] / 2,
            "sd ratio": own["sd"] / best["sd"],
            "clustered ratio": own["clustered_sd"] / best["sd"],
            "covers": own["lower"] <= truth <= own["upper"],
            "oracle covers": abs(best["estimate"] - truth) <= 1.96 * best["sd"],
        }
        metrics |= {} if truth else {"null test": tests[term] < 0.05}
        found |= {f"{term}|{name}": float(value) for name, value in metrics.items()}
    return found | {"all|divergences": float(model.idata["sample_stats"]["diverging"].sum())}


def report(results):
    """A trial's terms are averaged before any error is taken."""
    results[["term", "metric"]] = results["metric"].str.split("|", expand=True)
    for by in (["scenario", "term"], ["scenario"]):
        groups = results.groupby([*by, "replicate", "metric"])["value"].mean().unstack().groupby(by)
        cells = groups.mean().map("{:.3f}".format) + " ± " + groups.sem().map("{:.3f}".format)
        print(cells.assign(trials=groups.size()).to_string(), end="\n\n")


def cost(seeds):
    for count in (10, 60, 600):  # the first loads the libraries
        runs = []
        for seed in range(seeds if count > 10 else 1):
            table = trial(np.random.default_rng(seed), count, COUPLES).table
            for name, formula in {"without": TERMS, "with": FORMULA}.items():
                start = time.process_time()
                with warnings.catch_warnings(action="ignore"):
                    model = sb.ScoreModel(sb.fit(table, **COLUMNS, progressbar=False), formula)
                    found = model.sample(random_seed=seed, progressbar=False)
                steps = int(found["sample_stats"]["n_steps"].sum())
                runs.append((name, time.process_time() - start, steps, len(model.draws)))
        table = pd.DataFrame(runs, columns=["groups", "processor s", "gradients", "draws"])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        if count > 10:
            print(f"{count} couples, peak {peak:.0f} MB", table.round(1).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path, nargs="?", default=Path("groups.jsonl"))
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--cost", action="store_true")
    given = parser.parse_args()
    if given.cost:
        cost(given.replicates)
    else:
        tasks = [Task("groups", name, "ours", k, 1) for k in range(given.replicates) for name in SCENARIOS]
        report(run_tasks(work, tasks, given.log, progressbar=False))
