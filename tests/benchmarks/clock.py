"""`python -m tests.benchmarks.clock coverage|turning|cost`: periods and features, on simulated rhythms."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from tests.clock.rhythms import COLUMNS, rhythms

FINE = np.linspace(0, 24, 1441)
MORNING = (6, 12)
NIGHT = (FINE <= 6) | (FINE >= 22)
DESIGN = {"peak": -1.0, "later": 2.0}  # the two arms peak an hour either side of midnight


def sampled(table, seed, draws=None, **options):
    model = sb.ScoreModel(sb.fit(table, **COLUMNS, **options, progressbar=False), "arm")
    model.sample(**{"draws": draws} if draws else {}, random_seed=seed, progressbar=False)
    return model


def compared(level, draws, curves):
    """The features of ``draws`` beside those of the true ``curves`` on `FINE`."""
    first, last = np.searchsorted(FINE, MORNING)
    truths = {
        "area": np.trapezoid(curves, FINE),
        "amplitude": np.ptp(curves, axis=-1) / 2,
        "highest_at": FINE[curves.argmax(-1)],
        "rise": curves[..., last] - curves[..., first],
    }
    for name, truth in truths.items():
        found = sb.features(draws, names=name, window=MORNING if name == "rise" else None)
        truth = np.ravel(truth)
        if name == "highest_at":
            truth = truth + 24 * np.round((found["estimate"] - truth) / 24)
        yield found[["feature", "estimate", "sd", "lower", "upper"]].assign(level=level, truth=truth)


def coverage(options):
    population = rhythms(people=20_000, days=1, rows=1, **DESIGN)[1].of_people(FINE[::4])
    arms = np.array([np.interp(FINE, FINE[::4], population[k::2].mean(0)) for k in (0, 1)])
    found = []
    for seed in range(1, options.studies + 1):
        table, truth = rhythms(seed, **DESIGN)
        model = sampled(table, seed, 250, period=24, n_basis=options.n_basis)
        people = table[["id"]].drop_duplicates()
        of_people = model.trajectories(people, level="subject", random_seed=seed)
        of_days = model.trajectories(people.assign(day=2), random_seed=seed)
        ratio = sb.features(model.contrast({"arm": ("b", "a")}, ratio=True), window=(22, 6), names="average")
        parts = [
            *compared("population", model.mean_curve(), arms.mean(0)),
            ratio.assign(level="ratio at night", truth=arms[1, NIGHT].sum() / arms[0, NIGHT].sum()),
            *compared("person", of_people, truth.of_people(FINE)),
            *compared("day", of_days, truth.of_days(FINE)[:, 2]),
        ]
        found.append(pd.concat(parts).assign(study=seed))
    found = pd.concat(found, ignore_index=True)
    found["covered"] = found["truth"].between(found["lower"], found["upper"])
    found["error"] = found["estimate"] - found["truth"]
    keys = ["level", "feature"]
    summary = found.groupby(keys, sort=False).agg(
        intervals=("covered", "size"),
        coverage=("covered", "mean"),
        bias=("error", "mean"),
        rmse=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        sd=("sd", "mean"),
        true_sd=("truth", "std"),
    )
    by_study = found.groupby([*keys, "study"])["covered"].mean()
    print(summary.assign(coverage_se=by_study.groupby(keys).sem()).round(3).to_string())


def turning(options):
    """The same rows with the clock and the domain six hours on, and with the cut left where it was."""
    table = rhythms(1, **DESIGN)[0]
    turned = table.assign(hour=(table["hour"] + 6) % 24)
    for own, domain in ((table, (0, 24)), (turned, (6, 30)), (turned, (0, 24))):
        model = sampled(own, 1, period=24, domain=domain, n_basis=options.n_basis)
        print("turned" if own is turned else "as it is", domain)
        print(sb.features(model.mean_curve(), names=["highest_at", "amplitude"]).round(3).to_string())


def cost(options):
    """Processor seconds from the table to the posterior, with and without a period."""
    sampled(rhythms(people=20)[0], 1, 20, period=24)
    seconds = {None: [], 24: []}
    for seed in (1, 2, 3):
        table = rhythms(seed, people=200, days=14, **DESIGN)[0]
        for period, spent in seconds.items():
            start = time.process_time()
            sampled(table, seed, period=period, n_basis=options.n_basis)
            spent.append(time.process_time() - start)
    print(
        pd.DataFrame({"plain": seconds[None], "period": seconds[24]}).eval("ratio = period / plain").round(2)
    )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (coverage, turning, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--studies", type=int, default=25)
    parser.add_argument("--n-basis", type=int, default=10)
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        studies[arguments.study](arguments)
