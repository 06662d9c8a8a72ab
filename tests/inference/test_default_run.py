"""The default run, with its adaptation and its stopping, against a long run of plain NUTS."""

import numpy as np
import nutpie
import pyarrow as pa
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from nutpie.compiled_pyfunc import from_pyfunc
from scipy import stats

import slfpca_bayes as sb
from slfpca_bayes.checks.sampling import REPORTED
from slfpca_bayes.inference.run import density_of, labelled
from slfpca_bayes.model.parameters import coordinates
from tests.pinned import quietly

pytestmark = pytest.mark.slow

CHAINS, TUNE, DRAWS = 2, 400, 1500
FALSE_ALARMS = 0.001


def plain_nuts(model):
    """nutpie as it comes, on the PyMC model's own coordinates: no mode, whitening, warp or stopping rule."""
    density = density_of(model.structure, model.pymc_model)
    layout = [np.dtype(float)], [density.start.shape], ["x"]
    target = from_pyfunc(
        len(density.start),
        lambda: density,
        lambda *_: lambda x: {"x": np.array(x)},
        *layout,
        make_initial_point_fn=lambda _: density.start,
    )
    settings = {"chains": CHAINS, "cores": 1, "tune": TUNE, "draws": DRAWS, "target_accept": 0.9}
    trace = nutpie.sample(target, **settings, seed=1, progress_bar=False, return_raw_trace=True)
    chains = [pa.record_batch(chain)["x"].flatten().to_numpy() for chain in trace.get_arrow_trace()[0]]
    points = np.vstack([chain.reshape(-1, len(density.start))[-DRAWS:] for chain in chains])
    posterior = labelled(model.pymc_model, coordinates(model.structure), density.variables(points), CHAINS)
    copy = sb.ScoreModel._from_structure(model.structure)
    copy.idata = xr.DataTree.from_dict({"posterior": posterior})
    return copy


def entries(model, names):
    posterior = model.idata["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return np.vstack(
        [posterior[name].transpose(..., "chain", "draw").values.reshape(-1, *shape) for name in names]
    )


@pytest.fixture(scope="module")
def runs():
    study = sb.simulate("covariates", n_subjects=30, n_visits=5, random_seed=1)
    fit = quietly(sb.fit, study.table, **study.columns, n_basis=5, progressbar=False)
    model = sb.ScoreModel(fit, visit_formula="z", eigenfunctions="uncertain")
    model.sample(random_seed=1, progressbar=False, log_likelihood=None)
    return model, plain_nuts(model)


@pytest.mark.parametrize(("method", "statistic"), [("mean", np.mean), ("sd", np.std)])
def test_the_default_run_has_the_moments_of_plain_nuts(runs, method, statistic):
    posterior = runs[0].idata["posterior"]
    assert posterior.attrs["inference_library"] == "slfpca_bayes" and posterior.attrs["runs"] > 1
    names = [name for name in REPORTED if name in posterior]
    names += ["mean_shape", "subject_shape", "visit_shape", "subject_noise_sd"]
    ours, plain = (entries(run, names) for run in runs)
    error = np.hypot(array_stats.mcse(ours, method=method), array_stats.mcse(plain, method=method))
    gaps = (statistic(ours, (1, 2)) - statistic(plain, (1, 2))) / error
    assert np.median(error / plain.std((1, 2))) < 0.06  # or else a wrong sampler would pass too
    assert np.abs(gaps).max() < stats.norm.isf(FALSE_ALARMS / 2 / len(gaps))
    assert np.mean(gaps**2) < 2  # a small error that all share
