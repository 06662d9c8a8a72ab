"""`python -m tests.benchmarks.real`: the default model on each real data set."""

import time

import slfpca_bayes as sb
from tests.real_data import COLUMNS, FORMULAS, real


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
            model.average_effects(),
            model.visit_correlation([1, 7]).to_dataframe() if name != "cd4" else "",
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    sampler()
