"""`python -m tests.benchmarks.real [PART ...]`: the figures on real data."""

import sys
import time

import numpy as np
import pandas as pd
from scipy import special, stats

import slfpca_bayes as sb
from tests.real_data import COLUMNS, FORMULAS, last_ratings, real
from tests.reference.intercepts import nested_intercepts


def mood(value):
    table, columns = real("mood")
    return table.dropna(subset=value), columns | {"value": value, "domain": (0, 24)}


def sampler():
    """Default settings on each file, with its covariates."""
    for name in COLUMNS:
        (table, columns), started = real(name), time.perf_counter()
        model = sb.ScoreModel(sb.fit(table, **columns), **FORMULAS[name])
        model.sample(random_seed=1)
        print(f"\n{name}: {len(model.draws)} draws in {time.perf_counter() - started:.0f} s\n{model.fit}")
        print(
            model.checks().drop(columns="advice").to_string(),
            model.variance_components().head(6),
            model.term_tests(),
            model.visit_correlation([1, 7]).to_dataframe() if name != "cd4" else "",
            sep="\n",
            flush=True,
        )


def point_forecasts():
    """The last rating of half the days that have three or more."""
    for value in ("valence", "arousal"):
        table, columns = mood(value)
        seen, held = last_ratings(table)
        found = {
            method: sb.fit(seen, **columns, method=method).predict(held)["estimate"].values
            for method in ("likelihood", "ols")
        }
        found["nested intercepts"] = nested_intercepts(seen, held, value)
        print(
            value,
            len(held),
            {name: round(float(np.sqrt(np.mean((held[value] - x) ** 2))), 2) for name, x in found.items()},
            flush=True,
        )


def personal_noise():
    """The same held-out ratings of valence, scored as distributions."""
    table, columns = mood("valence")
    seen, held = last_ratings(table)
    fit, y, scores = sb.fit(seen, **columns), held["valence"].to_numpy(), {}
    for noise in ("subject", "shared"):
        model = sb.ScoreModel(fit, noise=noise)
        posterior = model.sample(250, chains=2, random_seed=1, log_likelihood=None)["posterior"]
        sd = (
            posterior["subject_noise_sd"].sel(subject=held["subject"].values)
            if noise == "subject"
            else posterior["noise_sd"]
        )
        curves = model.predict(held, random_seed=1).values.reshape(-1, len(y))
        forecast = stats.norm(curves, sd.values.reshape(len(curves), -1))
        scores[noise] = special.logsumexp(forecast.logpdf(y), axis=0) - np.log(len(curves))
        covered = np.abs(forecast.cdf(y).mean(0) - 0.5) < 0.475
        print(
            f"noise={noise}: log score {scores[noise].mean():.3f}, coverage {covered.mean():.3f}", flush=True
        )
    gain = pd.Series(scores["subject"] - scores["shared"])
    error = np.sqrt(((gain - gain.mean()).groupby(held["subject"].values).sum() ** 2).sum()) / len(gain)
    print(f"gain {gain.mean():.3f}, standard error by subject {error:.3f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["point_forecasts", "personal_noise", "sampler"]:
        globals()[part]()
