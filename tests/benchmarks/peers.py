"""The default fit against the R packages, on the files that they were run on."""

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from slfpca_bayes.experiments.accuracy import fitted_curves
from tests.real_data import shared

GRID = np.linspace(0, 1, 100)
METRICS = ["ise_K0", "ise_KW", "pred_mse"]


def measure(name):
    design = name.split("_")[0]
    table = pd.read_csv(shared(f"peers/simulated/{name}.csv.gz"))
    scores = pd.read_csv(shared(f"peers/simulated/{name}_scores.csv.gz"))
    model = sb.simulate(design, n_subjects=3)
    fit = sb.fit(table, **model.columns, domain=(0, 1), time_scale="none", progressbar=False)
    found, true = fit.to_dataset(GRID), model.truth.to_dataset(GRID)
    result = {f"ise_{k}": float(((found[k] - true[k]) ** 2).mean()) for k in ("K0", "KW") if k in found}
    keys = [key for key in ("subject", "visit") if key in model.columns]
    scores = fit.curve_table()[keys].merge(scores, on=keys)
    intercepts, slopes, own = model.truth.process.shapes(GRID)
    xi, zeta = scores[["xi1", "xi2"]].to_numpy(), scores[["zeta1", "zeta2"]].to_numpy()[:, : own.shape[1]]
    curves = xi @ intercepts.T + scores[["T"]].to_numpy() * (xi @ slopes.T) + zeta @ own.T
    return result | {"pred_mse": np.mean((fitted_curves(fit, GRID)[1] - curves) ** 2)}


def main():
    peers = pd.read_csv(shared("peers/results.csv"))
    peers.loc[peers["curves_used"] < peers["curves_all"], "pred_mse"] = np.nan
    ours = pd.DataFrame({"dataset": name} | measure(name) for name in peers["dataset"].unique())
    for table in (peers, ours):
        table["data"] = table["dataset"].str.rsplit("_", n=1).str[0]
    best = peers.groupby(["data", "peer"])[METRICS].median().groupby("data").min()
    print(ours.groupby("data")[METRICS].median().join(best.add_suffix("_best_peer")).round(4).to_string())


if __name__ == "__main__":
    main()
