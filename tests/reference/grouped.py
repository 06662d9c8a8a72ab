"""Simulated trials that randomise groups, with generalised least squares under their true covariance.

The groups' curves have a shape that people's lack, and their change goes with their level.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

COLUMNS = {"value": "y", "position": "hour", "subject": "id", "visit": "day"}
TERMS = "arm * post + urban + funding"
EFFECTS = {"arm": 0.0, "post": 0.3, "urban": 0.0, "funding": 0.0, "arm:post": 0.5}
NOISE_SD = 0.7


@dataclass
class Trial:
    table: pd.DataFrame
    loadings: dict  # by the columns that share them: each row's on standard normal scores

    def least_squares(self):
        """The estimate and the sd of each of `EFFECTS`."""
        table = self.table.assign(**{"arm:post": self.table.arm * self.table.post})
        design = np.hstack([table[list(EFFECTS)], np.vander((table.hour - 15) / 7, 5)])
        information, score = 0.0, 0.0
        for rows in table.groupby("site").indices.values():
            covariance = NOISE_SD**2 * np.eye(len(rows))
            for keys, loadings in self.loadings.items():
                unit = table.iloc[rows].groupby(list(keys)).ngroup().to_numpy()
                covariance += np.equal.outer(unit, unit) * (loadings[rows] @ loadings[rows].T)
            weighted = np.linalg.solve(covariance, design[rows]).T
            information += weighted @ design[rows]
            score += weighted @ table.y.to_numpy()[rows]
        covariance = np.linalg.inv(information)
        found = {"estimate": covariance @ score, "sd": np.diag(covariance) ** 0.5}
        return pd.DataFrame(found).iloc[: len(EFFECTS)].set_axis(list(EFFECTS))


def trial(rng, groups, sizes, spread=1.0, days=6, rows=4):
    """``sizes`` is what the groups' numbers of people are drawn from; ``spread`` scales their sds."""
    site = np.repeat(np.arange(groups), rng.choice(sizes, groups))
    person, day, _ = np.indices((len(site), days, rows)).reshape(3, -1)
    table = pd.DataFrame({"id": person, "site": site[person], "day": day, "post": 1 * (day >= days // 2)})
    table = table.assign(
        hour=rng.uniform(8, 22, len(table)),
        arm=table.site % 2,
        urban=rng.permutation(np.arange(groups) % 2)[table.site] if groups > 8 else table.site // 2 % 2,
        funding=rng.normal(size=groups)[table.site],
    )
    table = table[rng.uniform(size=len(table)) > 0.15].reset_index(drop=True)

    s, post, one = (table.hour.to_numpy() - 15) / 7, table.post.to_numpy(), np.ones(len(table))
    loadings = {
        ("site",): spread * np.column_stack([0.45 + 0.1 * post, 0.25 * post, 0.15 * np.cos(np.pi * s)]),
        ("id",): np.column_stack([0.6 * one, 0.4 * s, 0.2 * (post - 0.5)]),
        ("id", "day"): np.column_stack([0.4 * one, 0.3 * s]),
    }
    y = 0.5 * (1 - s**2) + EFFECTS["post"] * post + EFFECTS["arm:post"] * table.arm * post
    for keys, own in loadings.items():
        unit = table.groupby(list(keys)).ngroup().to_numpy()
        y += (own * rng.normal(size=(unit.max() + 1, own.shape[1]))[unit]).sum(1)
    return Trial(table.assign(y=y + NOISE_SD * rng.normal(size=len(table))), loadings)
