"""`python -m tests.benchmarks.counts coverage|cost [CASE ...]`: the log-link families on simulated diaries.

``coverage`` sets bands and log ratios beside the truth. ``cost`` times the default run beside the Gaussian's
on the same table, each in a process of its own. Each result goes to a file at once, and is not made again.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

import slfpca_bayes as sb
from slfpca_bayes.experiments.runner import Task, run_tasks
from slfpca_bayes.simulation.designs import DESIGNS, arms, flat, normal
from slfpca_bayes.simulation.truth import Effect

# The family and the mean answer.
CASES = {
    "poisson_0.1": ("poisson", 0.1),
    "poisson_3": ("poisson", 3),
    "poisson_1000": ("poisson", 1000),
    "negative_binomial_0.1": ("negative_binomial", 0.1),
    "negative_binomial_3": ("negative_binomial", 3),
    "negative_binomial_1000": ("negative_binomial", 1000),
    "gamma": ("gamma", 10),
    "lognormal": ("lognormal", 10),
}
TIMED = ["poisson_3", "negative_binomial_3", "gamma", "lognormal"]
ARM, X = 0.5, 0.4  # log ratios, between people and between rows
FORMULA = "arm + x"
HOURS = np.linspace(8, 22, 8)


def simulated(case, rng, **sizes):
    """The design "diary" with two effects, and with its mean answer moved to about the case's."""
    family, mean = CASES[case]
    diary = DESIGNS["diary"]
    process = replace(
        diary.process,
        mean=lambda s, time: np.log(mean) - 1.1 + 0.5 * np.sin(np.pi * s**1.3) + 0 * time,
        effects={"arm": Effect("subject", flat(ARM)), "x": Effect("row", flat(X))},
    )
    design = replace(
        diary, process=process, covariates={"arm": (arms(0.5), 0.0, 0.0)}, row_covariates={"x": normal}
    )
    options = {"dispersion_power": 0.5} if family == "negative_binomial" else {}
    return sb.simulate(design, family=family, noise_spread=0.2, random_seed=rng, **options, **sizes)


def _covered(lower, truth, upper):
    return float(np.mean((lower <= truth) & (truth <= upper)))


def coverage(task):
    rng = task.rng()
    study = simulated(task.scenario, rng, n_subjects=60, n_visits=7)
    columns = study.columns | {"time": None, "domain": (8, 22)}
    with warnings.catch_warnings(action="ignore"):
        fit = sb.fit(study.table, **columns, family=CASES[task.scenario][0], progressbar=False)
        model = sb.ScoreModel(fit, FORMULA, slopes=None)
        model.sample(150, 50, chains=2, random_seed=rng, progressbar=False, log_likelihood=None)
    found = {"mean answer": float(study.table["mood"].mean())}
    for level in ("visit", "subject"):
        band = model.bands(level=level, positions=HOURS, random_seed=rng)
        truth = study.truth.values(HOURS, level)
        found[f"{level} band covers"] = _covered(band["lower"].values, truth, band["upper"].values)
    # The truth holds the covariates at their means, and the mean curve averages over them.
    truth = study.truth.values(HOURS, "population")[0] * np.cosh(ARM / 2) * np.exp(X**2 / 2)
    draws = model.mean_curve(positions=HOURS).values.reshape(-1, len(HOURS))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    found["mean band covers"] = _covered(lower, truth, upper)
    found["mean / truth"] = float(np.mean(draws / truth))
    effects = model.average_effects().set_index("term")
    for term, value in (("x", X), ("arm", ARM)):
        found[f"{term} / truth"] = float(effects.loc[term, "estimate"] / value)
        found[f"{term} covers"] = _covered(effects.loc[term, "lower"], value, effects.loc[term, "upper"])
    # Most of the error in the arms' ratio is the sampling of people, which their true curves show.
    logs = np.log(study.truth.values(HOURS, "visit")).mean(1)
    treated = model.structure.regressors.fitted.subject[model.structure.visits.subject, 0] > 0
    sampled = logs[treated].mean() - logs[~treated].mean() - ARM
    return found | {"arm / truth, less sampling": found["arm / truth"] - sampled / ARM}


def _default_run(task):
    """``task.replicate`` is the number of people. A first, tiny run loads the libraries and the kernels."""
    warnings.simplefilter("ignore")
    for people, settings in ((12, {"draws": 20, "tune": 10, "chains": 1}), (task.replicate, {})):
        study = simulated(task.scenario, task.rng(), n_subjects=people, n_visits=10)
        started = time.process_time()
        fit = sb.fit(study.table, **study.columns, family=task.method, progressbar=False)
        fitted = time.process_time()
        idata = sb.ScoreModel(fit, FORMULA).sample(random_seed=1, progressbar=False, **settings)
    return {
        "fit, s": fitted - started,
        "in all, s": time.process_time() - started,
        "gradients": float(idata["sample_stats"]["n_steps"].sum()),
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def cost(task):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_default_run, task).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {' '.join(CASES)}")
    parser.add_argument("study", choices=["coverage", "cost"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--replicates", type=int, default=20, help="of each case, for coverage")
    parser.add_argument("--people", type=int, nargs="+", default=[60], help="with 40 rows each, for cost")
    parser.add_argument("--results", type=Path, default=Path("slfpca-counts.jsonl"))
    options = parser.parse_args()
    if options.study == "coverage":
        cases = options.cases or CASES
        tasks = [Task("coverage", case, "", k, 1) for k in range(options.replicates) for case in cases]
        groups = run_tasks(coverage, tasks, options.results).groupby(["scenario", "metric"], sort=False)
        for title, table in (("Means", groups["value"].mean()), ("Standard errors", groups["value"].sem())):
            print(title, table.unstack(sort=False).round(3).to_string(), sep="\n")
        return
    tasks = [
        Task("cost", case, family, people, 1)
        for case in options.cases or TIMED
        for people in options.people
        for family in ("gaussian", CASES[case][0])
    ]
    table = run_tasks(cost, tasks, options.results).rename(columns={"replicate": "people"})
    print(table.pivot_table("value", ["scenario", "people", "method"], "metric", sort=False).round(1))


if __name__ == "__main__":
    main()
