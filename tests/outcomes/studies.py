"""Simulated diaries whose people's traits are known, and outcomes that follow from those."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

COLUMNS = {
    "value": "y",
    "position": "hour",
    "subject": "id",
    "visit": "day",
    "time": "day",
    "domain": (8, 22),
}


@dataclass(frozen=True)
class Design:
    """Sds on the latent scale, where people's levels have an sd of 1. Age goes with the level, at 0.6."""

    people: int = 150
    days: int = 7
    rows: int = 4
    day_sd: float = 0.8
    noise_sd: float = 1.5
    noise_spread: float = 0.35
    level_with_noise: float = 0.0  # their correlation
    slope_sd: float = 0.0  # of the reaction to stress
    trend_sd: float = 0.0  # a day
    tilt_sd: float = 0.0  # of the change from morning to evening
    runs: float = 0.0  # the correlation of consecutive days
    is_skewed: bool = False
    is_ordinal: bool = False


def diary(design, rng):
    """The table, and one row a person with their true traits. The table has each day's true level too."""
    n, days = design.people, np.arange(design.days) - (design.days - 1) / 2
    level = (rng.gamma(2, size=n) - 2) / 2**0.5 if design.is_skewed else rng.normal(size=n)
    erratic = design.level_with_noise * level + (1 - design.level_with_noise**2) ** 0.5 * rng.normal(size=n)
    slope, trend, tilt = rng.normal(size=(3, n)) * [[design.slope_sd], [design.trend_sd], [design.tilt_sd]]
    lags = np.abs(np.subtract.outer(days, days))
    daily = design.day_sd * rng.multivariate_normal(0 * days, design.runs**lags, n, method="cholesky")
    lasting = level[:, None] + trend[:, None] * days + daily * (design.runs > 0)
    by_day = level[:, None] + trend[:, None] * days + daily

    i, j, _ = np.indices((n, design.days, design.rows)).reshape(3, -1)
    hour, stress = rng.uniform(8, 22, len(i)), rng.normal(size=len(i))
    stress -= (np.bincount(i, stress) / np.bincount(i))[i]
    noise_sd = design.noise_sd * np.exp(design.noise_spread * erratic)
    y = 4 + by_day[i, j] + tilt[i] * (hour - 15) / 14 + (slope[i] - 0.3) * stress * (design.slope_sd > 0)
    y = y + 0.3 * np.sin(hour / 3) + noise_sd[i] * rng.normal(size=len(i))
    if design.is_ordinal:
        y = 1.0 + np.digitize(y, [1.5, 2.3, 3.4, 4.4, 5.3, 6.5])
    table = pd.DataFrame({"id": i, "day": j, "hour": hour, "stress": stress, "y": y, "of_day": by_day[i, j]})
    people = {
        "id": np.arange(n),
        "age": 0.6 * level + 0.8 * rng.normal(size=n),
        "level()": lasting.mean(1),
        "trend()": lasting @ days / max(days @ days, 1),
        "variability()": np.log(noise_sd),
        "slope(within(stress))": slope,
        "tilt": tilt,
    }
    return table, pd.DataFrame(people)


def outcomes(eta, rng):
    """One of each family. Survival has a Weibull hazard, and a third or so are censored."""
    n, lasted = len(eta), (rng.exponential(size=len(eta)) / np.exp(eta)) ** (1 / 1.5)
    followed = rng.uniform(0.5, 2.5, n)
    return pd.DataFrame(
        {
            "gaussian": eta + rng.normal(size=n),
            "binary": 1 * (rng.uniform(size=n) < special.expit(eta - 0.3)),
            "ordinal": np.digitize(eta + rng.logistic(size=n), [-1.5, 0.0, 1.0]),
            "negative_binomial": rng.poisson(np.exp(1.2 + eta) * rng.gamma(4, 1 / 4, n)),
            "years": np.minimum(lasted, followed),
            "died": 1 * (lasted < followed),
        }
    )


def left_side(family):
    return "Surv(years, died)" if family == "survival" else family
