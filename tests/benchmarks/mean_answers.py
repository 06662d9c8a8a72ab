"""`python -m tests.benchmarks.mean_answers [RUNS]`: coverage of the mean answer and its contrasts.

The diaries are simulated: 30 people, 2 to 9 days each, and four answers a day. Under "skewed" the model does
not hold, since levels are skewed and the noise grows with them.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import slfpca_bayes as sb

PEOPLE, HOURS = 30, np.array([0.1, 0.5, 0.9])
# The answer to a noisy latent value, and the model's arguments.
SCALES = {
    "ordinal": (lambda x: 1.0 + np.searchsorted([0, 0.8, 1.5, 2.5], x), {"family": "ordinal"}),
    "binary": (lambda x: 1.0 * (x > 1.8), {"family": "binary"}),
    "bounded": (lambda x: np.maximum(x, 0.5), {"bounds": (0.5, None)}),
    "skewed": (lambda x: np.maximum(x, 0.5), {"bounds": (0.5, None)}),
}


def answers(scale, person, day, hour, arm, weekend, rng):
    """``person`` and ``day`` number the rows' units."""
    level, tilt, reaction, noise = rng.normal(size=(4, person.max() + 1))[:, person]
    if scale == "skewed":
        level, noise = 1.6 * (1.13 - np.exp(level / 2)), -level
    latent = np.sin(3 * hour) - 0.5 + 0.5 * arm + (0.4 + 0.3 * reaction) * weekend
    latent += 0.8 * level + tilt * (hour - 0.5) + 0.6 * rng.normal(size=day.max() + 1)[day]
    sd = 0.8 * np.exp(0.3 * noise * (scale != "binary"))
    return SCALES[scale][0](rng.normal(latent, sd))


def diary(scale, rng):
    person = np.repeat(np.arange(PEOPLE), rng.integers(2, 10, PEOPLE))
    days = pd.DataFrame({"person": person, "day": np.arange(len(person)), "arm": person % 2})
    days["weekend"] = 1 * (rng.uniform(size=len(days)) < 0.3)
    table = days.loc[days.index.repeat(4)].reset_index(drop=True)
    table["hour"] = rng.uniform(size=len(table))
    return table.assign(y=answers(scale, **{name: table[name].values for name in table}, rng=rng))


def true_mean(scale, table, **at):
    """Of 200,000 fresh people, at each of the hours, with the table's covariates apart from ``at``."""
    rows = table.assign(**at).sample(200_000, replace=True, random_state=0)
    unit, covariates = np.arange(len(rows)), (rows["arm"].values, rows["weekend"].values)
    return np.array(
        [answers(scale, unit, unit, h, *covariates, np.random.default_rng(0)).mean() for h in HOURS]
    )


def run(scale, seed):
    table = diary(scale, np.random.default_rng(seed))
    columns = {"value": "y", "position": "hour", "subject": "person", "visit": "day"}
    fit = sb.fit(table, **columns, domain=(0, 1), n_basis=6, serial=False, progressbar=False)
    model = sb.ScoreModel(fit, "arm + weekend", **SCALES[scale][1])
    model.sample(150, chains=2, random_seed=seed, progressbar=False, log_likelihood=None)
    found = {"mean": (model.mean_curve(positions=HOURS), true_mean(scale, table))}
    for name in ("arm", "weekend"):
        truth = true_mean(scale, table, **{name: 1}) - true_mean(scale, table, **{name: 0})
        found[name] = (model.contrast({name: (1, 0)}, positions=HOURS), truth)
    for target, (draws, truth) in found.items():
        values = draws.values.reshape(-1, len(HOURS))
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
        z = (values.mean(0) - truth) / values.std(0)
        covered = (lower <= truth) & (truth <= upper)
        yield {
            "scale": scale,
            "target": target,
            "covered": covered.mean(),
            "z": z.mean(),
            "z²": (z**2).mean(),
        }


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.SamplingWarning)  # the runs are short
    results = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 50):
        results += [row for scale in SCALES for row in run(scale, seed)]
        if seed % 5 == 4:
            summary = pd.DataFrame(results).groupby(["scale", "target"], sort=False).agg(["mean", "sem"])
            print(f"\nafter {seed + 1} runs\n{summary.round(3)}", flush=True)
