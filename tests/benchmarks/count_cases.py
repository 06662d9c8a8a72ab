"""Headlines under a log link for `tests.benchmarks.agreement`: the steps' totals and the reaction times."""

import numpy as np

from tests.benchmarks.headlines import TREND, Headline, mean

HOURS = np.arange(24)


def worn_fortnight(steps):
    return steps[(steps["worn"] == 1) & (steps["day"] < 14)]


def _summary(draws):
    return float(draws.mean()), float(draws.std())


def _total(model, **at):
    return model.mean_curve(at, positions=HOURS).sum("position")


def _ten_years(model, positions):
    return _summary(
        model.contrast({"age": (50, 40)}, positions=positions[::20], scale="latent").mean("position")
    )


WALKING = {
    "daily total": Headline(
        lambda model, positions: _summary(_total(model)),
        lambda table, columns: table.groupby("hour")["steps"].mean().sum(),
        "plain means",
    ),
    "weekend over weekday": Headline(
        lambda model, positions: _summary(_total(model, weekend=1) / _total(model, weekend=0)),
        lambda table, columns: 0.995,
        "glmmTMB on the totals, 0.87 to 1.13",
    ),
} | {f"mean at hour {hour}": mean(hour) for hour in HOURS}
REACTION_TIMES = {
    "trend": TREND.by_lme4(-0.0108, 0.0009),
    "log ratio for ten years of age": Headline(_ten_years, None, "").by_lme4(0.0456, 0.0074),
}
