"""The literal model is a yardstick, so its density is itself held against SciPy's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from tests.reference.literal_family import literal_model

FIXED = {
    "subject_sd": [0.9, 0.4],
    "subject_coupling": [0.3],
    "visit_sd": [0.5],
    "noise_sd": 0.7,
    "noise_spread": 0.3,
    "degrees_of_freedom": 3.4,
    "threshold_gaps": [0.2, 0.5, 0.3],
}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "student", "ordinal", "binary"])
def test_the_rows_density(family):
    rng, curve = np.random.default_rng(1), np.arange(40) // 4
    subject, y = curve // 2, np.arange(40) % (2 if family == "binary" else 5) + 1.0
    basis, phi, psi = (rng.normal(size=(40, width)) for width in (3, 2, 1))
    model = literal_model(
        y,
        mean_basis=basis,
        mean_prior=(0, 1),
        phi=phi,
        psi=psi,
        subject=subject,
        curve=curve,
        priors=dict.fromkeys(FIXED, lambda name, shape: pt.constant(np.array(FIXED[name]))),
        offset=2.0,
        family=family,
        noise="subject",
        bounds=(1, 5),
        unit=1,
    )
    shapes = {"mean": 3, "subject_standard": (5, 2), "visit_standard": (10, 1), "noise_standard": 5}
    point = {name: rng.normal(size=shape) for name, shape in shapes.items()}

    scores = point["subject_standard"] @ np.array([[0.9, 0.3], [0, 0.4]])
    latent = 2 + basis @ point["mean"] + (phi * scores[subject]).sum(1)
    latent += 0.5 * (psi * point["visit_standard"][curve])[:, 0]
    sd = (1 if family == "binary" else 0.7) * np.exp(0.3 * point["noise_standard"][subject])
    row = stats.t(3.4, latent, sd) if family == "student" else stats.norm(latent, sd)
    if family in ("gaussian", "student"):
        wanted = np.select([y == 1, y == 5], [row.logcdf(1.5), row.logsf(4.5)], row.logpdf(y))
    else:
        edges = np.array([-np.inf, *([0] if family == "binary" else [1.5, 2.1, 3.6, 4.5]), np.inf])
        low, high = edges[y.astype(int) - 1], edges[y.astype(int)]
        wanted = np.log(np.where(latent > low, row.cdf(high) - row.cdf(low), row.sf(low) - row.sf(high)))
    slopes = pt.grad(model.potentiallogp, model.value_vars)
    evaluate = pm.compile(model.value_vars, [model.potentiallogp, *slopes], mode="FAST_COMPILE")
    density, *slopes = evaluate(**point)
    assert density == pytest.approx(wanted.sum(), abs=1e-4)
    assert all(np.isfinite(slope).all() for slope in slopes)
