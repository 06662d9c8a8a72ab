"""What PyMC's and ArviZ's own functions do with the model and its draws."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.model_graph import ModelGraph
from scipy import stats

import slfpca_bayes as sb
from slfpca_bayes.model.graph.building import OBSERVED
from tests.pinned import DRAWS, TABLE, copy_of, full_model, pinned
from tests.reference.literal_diary import Literal

SLOWLY = {"random_seed": 1, "compile_kwargs": {"mode": "FAST_COMPILE"}}
pytestmark = pytest.mark.filterwarnings(
    "ignore:DataTree.ds is deprecated", "ignore:Estimated shape parameter"
)


@pytest.mark.parametrize("rows_first", [True, False])
def test_leaving_out_rows_gives_the_errors_of_the_exact_residuals(rows_first):
    """The draws hardly differ, so that leaving a row out changes the scores alone."""
    model = pinned(full_model(), 500)
    idata = model.idata.copy(deep=True)
    idata["posterior"]["subject_noise_sd"] *= np.random.default_rng(0).normal(1, 1e-3, (1, 500, 32))
    model.idata = idata
    steps = [
        lambda: model.compute_log_likelihood("row"),
        lambda: model.sample_posterior_predictive(random_seed=1),
    ]
    for step in steps[:: 1 if rows_first else -1]:
        step()
    idata, exact = model.idata.isel(row=slice(120)), model.residuals()[:120]
    in_sample = model.predict(TABLE[:120], random_seed=1).mean(DRAWS).values
    rmse, too_small = (np.sqrt(np.mean((exact["value"] - x) ** 2)) for x in (exact["estimate"], in_sample))
    assert too_small < 0.8 * rmse
    assert az.loo_metrics(idata, round_to="none").mean == pytest.approx(rmse, rel=0.02)
    pit = az.loo_pit(idata)["value"].values
    assert np.abs(pit - stats.norm.cdf(exact["z"])).mean() < 0.02


@pytest.mark.parametrize("unit", ["visit", "subject"])
def test_leaving_out_more_than_a_row_gives_no_error_of_rows(diary_model, unit, tmp_path):
    model = copy_of(diary_model, 50)
    model.sample_posterior_predictive(random_seed=1)
    model.compute_log_likelihood(unit)
    model.save(tmp_path / "model.nc")
    for idata in (model.idata, sb.load(tmp_path / "model.nc").idata):
        for function in (az.loo_metrics, az.loo_expectations, az.loo_pit, az.loo_score):
            with pytest.raises(ValueError, match=r"curve|subject"):
                function(idata.isel(row=slice(3)))


def test_replicates_for_fresh_subjects_never_stand_beside_a_row_likelihood(diary_model):
    model = copy_of(diary_model, 10)
    model.compute_log_likelihood("row")
    with pytest.warns(sb.SamplingWarning, match="now leaves out subjects"):
        idata = model.sample_posterior_predictive(new_scores=True, random_seed=1)
    assert "subject" in idata["log_likelihood"].dims


def test_the_model_can_be_drawn_as_a_graph(diary_model):
    """This is all of `pm.model_to_graphviz` that does not need Graphviz."""
    graph = ModelGraph(diary_model.pymc_model)
    assert {"effect_spline", "subject_noise_sd", "subject_sd"} <= graph.make_compute_graph()[OBSERVED]
    assert OBSERVED in [node.var.name for plate in graph.get_plates() for node in plate.variables]


def test_pymc_replicates_each_subjects_mean_and_gives_each_subjects_density(diary_model):
    model, one = diary_model.pymc_model, diary_model.idata.isel(chain=[0], draw=[0])
    prior = pm.sample_prior_predictive(5, model, **SLOWLY)
    assert_allclose(prior["observed_data"][OBSERVED], TABLE.groupby("id")["y"].mean())
    assert np.isfinite(prior["prior_predictive"][OBSERVED]).all()

    literal, people = Literal(diary_model, TABLE), [rows for _, rows in TABLE.groupby("id")]
    options = {"model": model, "progressbar": False, "compile_kwargs": SLOWLY["compile_kwargs"]}
    terms = pm.compute_log_likelihood(one, extend_inferencedata=False, **options)[OBSERVED]
    assert_allclose(terms[0, 0], [literal.log_density(rows) for rows in people], rtol=1e-8)
    point = one["posterior"].to_dataset().isel(draw=[0] * 100).assign_coords(draw=range(100))
    found = pm.sample_posterior_predictive(point, random_seed=1, **options)["posterior_predictive"][OBSERVED]
    mean, variance = np.transpose(
        [(literal.mean(own).mean(), literal.of_values(own).mean()) for own in people]
    )
    assert stats.kstest(((found.values - mean) / np.sqrt(variance)).ravel(), "norm").pvalue > 1e-4


def test_the_short_list_of_variables_serves_arvizs_plots_and_summaries(diary_model):
    idata, names = diary_model.idata, diary_model.var_names
    assert {"subject_eigenvalue", "visit_effect", "row_effect", "noise_effect", "noise_sd"} <= set(names)
    assert 10 < len(az.summary(idata, var_names=names)) < 30
    for plot in (az.plot_rank, az.plot_trace):
        assert set(plot(idata, var_names=names[:2]).data) == set(names[:2])
    plt.close("all")


def test_prior_sensitivity_has_pymcs_own_log_prior(diary_model):
    idata, model = diary_model.idata, diary_model.pymc_model
    assert np.isfinite(az.psense_summary(idata, var_names=["noise_sd"])[["prior", "likelihood"]]).all(
        axis=None
    )
    names = [variable.name for variable in model.free_RVs if variable.name in idata["log_prior"]]
    for name in names:
        value = idata["posterior"][name].values[1, 3]
        expected = pm.logp(model[name], value).sum().eval(mode="FAST_COMPILE")
        assert idata["log_prior"][name][1, 3] == pytest.approx(expected), name
    assert len(names) > 10 and {"mean_shape", "effect_line"} <= set(idata["log_prior"])
