"""Gaussian conditioning from a fit's published surfaces, in the user's units."""

import numpy as np


def conditional(fit, known, wanted, level):
    """Mean and sd of the curves at the rows ``wanted``, given the rows ``known``."""
    names = fit.schema.columns

    def describe(rows):
        times = rows[names.time].to_numpy() if names.time else 2
        found = fit.to_dataset(rows[names.position].to_numpy(), times)
        mean = np.diag(found["mu"]) if "time" in found["mu"].dims else found["mu"].values
        z = found["phi0"].values.T
        if names.time:
            z = (
                z
                + ((times - found["time_center"].item()) / found["time_unit"].item())[:, None]
                * found["phi1"].values.T
            )
        w = found["psi"].values.T * np.sqrt(found["visit_eigenvalue"].values) if names.visit else z[:, :0]
        visit = rows[names.visit or names.subject].to_numpy()
        return mean, z * np.sqrt(found["subject_eigenvalue"].values), w, rows[names.subject].to_numpy(), visit

    def covariance(a, b, with_visit):
        own = with_visit * (a[2] @ b[2].T) * np.equal.outer(a[4], b[4])
        return (a[1] @ b[1].T + own) * np.equal.outer(a[3], b[3])

    old, new = describe(known), describe(wanted)
    noise = fit.to_dataset(2, 2)["noise_variance"].item() * np.eye(len(known))
    cross = covariance(new, old, level == "visit")
    gain = cross @ np.linalg.inv(covariance(old, old, True) + noise)
    variance = np.diag(covariance(new, new, level == "visit") - gain @ cross.T)
    return new[0] + gain @ (known[names.value].to_numpy() - old[0]), np.sqrt(variance)
