"""Simulated tables that several folders of tests use."""

import numpy as np
import pandas as pd

HOURS = np.arange(24.0)


def multiples_of_the_mean(seed=0, people=32, days=14):
    """A balanced table in which people and days differ by a multiple of the mean curve."""
    rng = np.random.default_rng(seed)
    usual = 320 - 250 * np.cos(np.pi * (HOURS - 3) / 12) - 100 * np.cos(np.pi * (HOURS - 2) / 6)
    multiple = 1 + 0.5 * rng.normal(size=(people, 1, 1)) + 0.3 * rng.normal(size=(people, days, 1))
    y = usual * multiple + 150 * rng.normal(size=(people, days, 24))
    subject, day, hour = np.indices(y.shape).reshape(3, -1)
    return pd.DataFrame({"id": subject, "day": day, "hour": hour, "y": y.ravel()})
