"""What every calibration scenario shares: short chains, and intervals held against the truth."""

from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Floats
from slfpca_bayes.score_model import ScoreModel

type Metrics = dict[str, Any]  # numbers and booleans; "name[term]" is one term's part of "name"


def sample_briefly(model: ScoreModel, draws: int, rng: np.random.Generator) -> Metrics:
    options: dict[str, Any] = {"chains": 2, "cores": 1, "progressbar": False, "log_likelihood": None}
    idata = model.sample(draws, tune=60, random_seed=rng, **options)
    return {"divergences": int(idata["sample_stats"]["diverging"].sum())}


def covered(bands: xr.Dataset, truth: Floats) -> np.ndarray:
    return (bands["lower"].values <= truth) & (truth <= bands["upper"].values)


def eigenvalue_metrics(model: ScoreModel, true: xr.Dataset) -> Metrics:
    """Coverage, for which a lost component is a miss, and each posterior mean's error in posterior sds."""
    assert model.idata is not None
    posterior = model.idata["posterior"].to_dataset()
    table = model.variance_components().query("quantity == 'eigenvalue'").set_index(["level", "component"])
    metrics = {}
    hits = []
    for level in ("subject", "visit"):
        for k, value in enumerate(true[f"{level}_eigenvalue"].values, 1):
            if (level, k) not in table.index:
                hits.append(False)
                continue
            hits.append(table.loc[(level, k), "lower"] <= value <= table.loc[(level, k), "upper"])
            draws = posterior[f"{level}_eigenvalue"].sel({f"{level}_component": k}).values
            metrics[f"z_eigenvalue[{level} {k}]"] = (draws.mean() - value) / draws.std()
            metrics[f"squared_z_eigenvalue[{level} {k}]"] = (draws.mean() - value) ** 2 / draws.var()
    return {"cover_eigenvalue": np.mean(hits)} | metrics
