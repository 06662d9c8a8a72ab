"""A mixed model with subject and day intercepts, by maximum likelihood."""

import numpy as np
from scipy import optimize


def nested_intercepts(seen, held, value):
    """The best linear predictions for the rows ``held``, whose days all occur in ``seen``."""
    days = seen.groupby(["subject", "day"])[value].agg(["mean", "size", "var"]).fillna(0).reset_index()

    def parts(x):
        between, within, noise = np.exp(x[:3])
        weight, residual = 1 / (within + noise / days["size"]), days["mean"] - x[3]
        totals = [terms.groupby(days["subject"]).sum() for terms in (weight, weight * residual)]
        return between, within, noise, weight, residual, *totals

    def deviance(x):
        between, _, noise, weight, residual, precision, pull = parts(x)
        by_day = (
            (days["size"] - 1) * (np.log(noise) + days["var"] / noise) - np.log(weight) + weight * residual**2
        )
        return by_day.sum() + (np.log1p(between * precision) - pull**2 / (1 / between + precision)).sum()

    best = optimize.minimize(deviance, [*[np.log(seen[value].var() / 3)] * 3, seen[value].mean()]).x
    between, within, _, weight, residual, precision, pull = parts(best)
    subject = days["subject"].map(pull / (1 / between + precision))
    days["prediction"] = best[3] + subject + within * weight * (residual - subject)
    return held.merge(days, on=["subject", "day"], how="left")["prediction"].to_numpy()
