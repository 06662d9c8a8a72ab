"""A model with any option is, once saved and loaded, the same model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import slfpca_bayes as sb
from tests.families.cases import fit_for, model_of, table_of
from tests.model.graphs import Graph
from tests.pinned import FORMULA, TABLE, diary_fit, fit_of, full_model, person, pinned, quietly

GAPS = TABLE.assign(
    stress=TABLE["stress"].mask(TABLE.index % 9 == 0), age=TABLE["age"].mask(TABLE["id"] == 3)
)
LABELLED = TABLE.assign(y=pd.Categorical.from_codes(table_of("ordinal")["y"].astype(int), [*"abcdefg"], True))
RARE = TABLE.assign(y=1.0 * (TABLE["y"].rank() <= 20))
MODELS = {
    "every term": (TABLE, full_model),
    "ordinal": (table_of("ordinal"), lambda: model_of("ordinal", "subject")),
    "binary": (table_of("binary"), lambda: model_of("binary")),
    "bounded student": (table_of("bounded student"), lambda: model_of("bounded student", "subject")),
    "labels": (LABELLED, lambda: sb.ScoreModel(fit_of(LABELLED), "arm", family="ordinal")),
    "dropped": (
        GAPS.dropna(),
        lambda: sb.ScoreModel(fit_of(GAPS), FORMULA, missing="drop", slopes=["coffee"]),
    ),
    "along the position": (
        TABLE,
        lambda: sb.ScoreModel(diary_fit(), "arm + C(coffee) * bs(hour, df=4) + scale(log(age))", slopes=None),
    ),
    "by level, with priors": (
        TABLE,
        lambda: sb.ScoreModel(
            fit_of(time=None, serial=True),
            subject_formula="arm",
            visit_formula="within(weekend)",
            eigenfunctions="fixed",
            priors={
                "visit_effect": sb.Prior("Laplace", b=2),
                "serial_persistence": sb.Prior("Beta", alpha=3, beta=1),
            },
        ),
    ),
    "factor": (TABLE, lambda: sb.ScoreModel(diary_fit(), "arm + stress + C(coffee)")),
    "rare": (RARE, lambda: sb.ScoreModel(fit_of(RARE), "arm + stress", family="binary")),
    "floor": (table_of("floor"), lambda: sb.ScoreModel(fit_for("floor"), "arm", bounds=(42, None))),
}


def results(model, table):
    own = person(6, table)
    new = own.assign(id=99)
    yield model.predict(own, noise=True, random_seed=1)
    yield model.bands(pd.concat([own.tail(1), new.tail(1)]), given=new[:-1], positions=3, random_seed=1)
    yield model.contrast({"arm": ("therapy", "control")}, positions=3)
    yield model.mean_curve(positions=3)
    yield model.visit_correlation([1, 2])
    yield model.compute_log_likelihood("visit")["log_likelihood"].to_dataset()
    for frame in (model.average_effects(), model.residuals(), model.backtest(new[:4], progressbar=False)):
        yield frame.select_dtypes("number").to_xarray()


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.parametrize("name", MODELS)
def test_every_option_survives(name, tmp_path):
    table, model = MODELS[name][0], pinned(quietly(MODELS[name][1]), 4)
    model.save(tmp_path / "model.nc")
    again = sb.load(tmp_path / "model.nc")
    assert repr(again) == repr(model) and again.idata.identical(model.idata)
    assert again.structure.family == model.structure.family
    for found, expected in zip(results(again, table), results(model, table), strict=True):
        xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_loaded_model_has_the_same_density_and_a_second_save_loses_nothing(tmp_path):
    full_model().save(tmp_path / "first.nc")
    sb.load(tmp_path / "first.nc").save(tmp_path / "second.nc")
    again = sb.load(tmp_path / "second.nc")
    assert again.idata is None and repr(again) == repr(full_model())
    graphs = Graph(full_model()), Graph(again)
    x = graphs[0].near_start(0.3)
    np.testing.assert_allclose(*(graph.density(x)[0] for graph in graphs), rtol=1e-7)


def test_without_its_rows_a_gaussian_model_still_forecasts_and_refuses_the_rest(tmp_path):
    model, own = pinned(full_model(), 4), person(6)
    model.compute_log_likelihood("row")
    model.save(tmp_path / "model.nc", rows=False)
    again, new = sb.load(tmp_path / "model.nc"), own.assign(id=99)
    assert "log_likelihood" not in again.idata.children
    for work in (
        lambda m: m.predict(own, given=new, random_seed=1),
        lambda m: m.bands(own, at={"stress": 4}, positions=3, random_seed=1),
        lambda m: m.contrast({"stress": (1, 0)}),
        lambda m: m.average_effects().select_dtypes("number").to_xarray(),
        lambda m: m.backtest(new[:4], progressbar=False)["estimate"].to_xarray(),
    ):
        xr.testing.assert_allclose(work(again), work(model))
    for work in (
        again.residuals,
        again.sample_posterior_predictive,
        lambda: again.compute_log_likelihood("row"),
        lambda: again.backtest(own[:1].assign(entry=50, day=3.5)),
        lambda: sb.plots.curves(again),
    ):
        with pytest.raises(sb.DataError, match="needs the rows"):
            work()
    with pytest.warns(sb.DataWarning, match="kept no rows"):
        again.bands(own.head(1), given=own.head(1))


def test_without_its_rows_a_family_serves_only_strangers_and_the_population(tmp_path):
    model, own = pinned(model_of("ordinal", "subject"), 40), person(6, table_of("ordinal"))
    model.save(tmp_path / "model.nc", rows=False)
    again, new = sb.load(tmp_path / "model.nc"), own.assign(id=99)
    for work in (
        lambda m: m.predict(new[-2:], given=new[:-2], random_seed=1),
        lambda m: m.predict(own, level="population", scale="latent"),
        lambda m: m.contrast({"weekend": (1, 0)}, scale="latent"),
    ):
        xr.testing.assert_allclose(work(again), work(model))
    for work in (lambda: again.predict(own, level="population"), again.mean_curve):
        with pytest.warns(sb.DataWarning, match="normal law of the scores and not over the fitted people"):
            work()
    assert again.average_effects()["clustered_sd"].isna().all()
    for work in (lambda: again.bands(own), again.sample, again.term_tests, lambda: again.scores("visit")):
        with pytest.raises(sb.DataError, match=r"under family='ordinal', .* needs the rows"):
            work()


def test_a_fit_without_rows_refuses_a_row_term():
    with pytest.raises(sb.DataError, match="'stress' changes within visits, so it needs the rows"):
        sb.ScoreModel(replace(diary_fit(), rows=None), "stress")
