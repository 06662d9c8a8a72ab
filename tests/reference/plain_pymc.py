"""The fixed-eigenfunction, shared-noise score model with every score sampled."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def plain_model(fit, table):
    names = fit.schema.columns
    keys = fit.curve_table().reset_index(names="curve")[[names.subject, names.visit, "curve"]]
    curve = table.merge(keys, how="left")["curve"].to_numpy()
    grid, at = np.unique(table[names.position], return_inverse=True)
    found = fit.to_dataset(2, 2)
    subject = np.searchsorted(found["subject"].values, table[names.subject])
    # A dataset holds position × position surfaces, so evaluate the eigenfunctions a few at a time.
    parts = [
        fit.to_dataset(part, 2)[["phi0", "phi1", "psi"]]
        for part in np.array_split(grid, len(grid) // 300 + 1)
    ]
    phi0, phi1, psi = (
        np.hstack([part[name].values for part in parts]).T[at] for name in ("phi0", "phi1", "psi")
    )
    time = (table[names.time].to_numpy() - found["time_center"].item()) / found["time_unit"].item()
    mean = fit.predict(table, level="population")["estimate"].values

    with pm.Model() as model:
        for level, shapes, index in (
            ("subject", phi0 + time[:, None] * phi1, subject),
            ("visit", psi, curve),
        ):
            scale = np.sqrt(found[f"{level}_eigenvalue"].values)
            lower = np.tril_indices(len(scale), -1)
            sd = pm.Gamma(f"{level}_sd", alpha=2, beta=2 / scale)
            root = pt.diag(sd)[lower].set(
                pm.Normal(f"{level}_coupling", 0, np.sqrt(np.outer(scale, scale))[lower])
            )
            standard = pm.Normal(f"{level}_standard", shape=(index.max() + 1, len(scale)))
            scores = pm.Deterministic(f"{level}_score", standard @ root.T)
            mean = mean + (scores[index] * shapes).sum(1)
        noise = pm.LogNormal("noise_sd", np.log(found["noise_variance"].item()) / 2, 1)
        pm.Normal("y", mean, noise, observed=table[names.value].to_numpy())
    return model
