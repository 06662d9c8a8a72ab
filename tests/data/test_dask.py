"""A real local cluster, on loopback, against the in-memory results."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import slfpca_bayes as sb
from slfpca_bayes.cli import main
from tests.conftest import quiet_fit, short_run
from tests.pinned import pinned, quietly

STUDY = sb.simulate("covariates", n_subjects=40, n_visits=6, random_seed=1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def scattered(table):
    """Every subject, and most visits, split across partitions."""
    return dd.from_pandas(table.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=5)


@pytest.mark.parametrize("method", ["ols", "likelihood"])
@pytest.mark.parametrize(
    "columns",
    [{}, {"time": None}, {"time": None, "visit": None}],
    ids=["longitudinal", "multilevel", "single"],
)
def test_a_dask_fit_is_the_in_memory_fit(client, method, columns):
    table = STUDY.table.assign(subject=STUDY.table["subject"].map("p{}".format))
    found, expected = (quiet_fit(STUDY, data, method=method, **columns) for data in (scattered(table), table))
    assert found.rows is None and found.intake == expected.intake
    xr.testing.assert_allclose(found.to_dataset(), expected.to_dataset(), atol=1e-5)


def test_rows_are_never_gathered(client, monkeypatch):
    """What comes back is sums by visit, so it does not grow with the rows."""
    sizes, gather = {}, client.gather

    def watched(*arguments, **options):
        results = gather(*arguments, **options)
        sizes[len(table)] = sizes.get(len(table), 0) + len(pickle.dumps(results))
        return results

    monkeypatch.setattr(client, "gather", watched)
    for copies in (30, 60):
        table = pd.concat([STUDY.table] * copies)
        notes = quietly(quiet_fit, STUDY, scattered(table), method="ols").notes
        assert f"{(copies - 1) * len(STUDY.table):,} of {len(table):,} rows repeat" in notes[0]
    (few, small), (many, large) = sizes.items()
    assert small > 0 and large - small < many - few  # a byte a row


@pytest.mark.slow
def test_correlated_visits_and_the_score_model_work_from_the_statistics(client):
    study = sb.simulate(
        "diary", n_subjects=25, n_visits=12, visit_correlation=0.7, skipped=0.2, random_seed=1
    )
    table, names = study.table, study.columns
    table["group"], table["late"] = (
        table[names["subject"]] % 2,
        (table[names["visit"]] + table[names["subject"]]) % 3,
    )
    fits = [quiet_fit(study, data) for data in (scattered(table), table)]
    assert fits[1].estimate.serial and fits[0].estimate.serial == pytest.approx(
        fits[1].estimate.serial, rel=1e-3
    )
    models = [sb.ScoreModel(fit, "group + late", eigenfunctions="fixed") for fit in fits]
    models = [pinned(model, mean_shape=np.zeros(70)) for model in models]
    given = table.head(3).assign(**{names["visit"]: 2.5, names["time"]: 2.5})
    for work in (
        lambda model: model.fit.predict(table.head(9), given=given),
        lambda model: model.compute_log_likelihood("visit")["log_likelihood"]["value"],
        lambda model: model.contrast({"late": (1, 0)}),
        lambda model: model.visit_correlation([1, 3]),
    ):
        xr.testing.assert_allclose(*map(work, models), atol=1e-3)
    assert np.isfinite(short_run(models[0], draws=20).average_effects()["clustered_sd"]).all()


def test_faults_that_span_partitions_are_found(client):
    table = STUDY.table.copy()
    table.loc[:2, "s"] = np.nan
    with pytest.warns(sb.DataWarning, match="dropped 3 of"):
        quiet_fit(STUDY, scattered(table), method="ols")
    with pytest.raises(sb.DataError, match="'T' changes within visit"):
        quiet_fit(
            STUDY,
            dd.from_pandas(
                pd.concat([STUDY.table, STUDY.table.assign(T=2.0)], ignore_index=True), npartitions=2
            ),
        )
    with pytest.raises(sb.DataError, match="did you mean 'subject'"):
        quiet_fit(STUDY, scattered(table), subject="subjects")
    with pytest.raises(sb.DataError, match="needs the rows in memory"):
        quiet_fit(STUDY, scattered(table), method="wls")


@pytest.mark.slow
def test_a_study_on_the_cluster_is_the_local_one(client, tmp_path):
    command = ["study", "sim3", "--scenarios", "I=40", "--replicates", "2", "--methods", "ols", "--out"]
    assert main([*command, str(tmp_path / "a"), "--scheduler", client.scheduler.address]) == 0
    assert main([*command, str(tmp_path / "b"), "--workers", "1"]) == 0
    there, here = (pd.read_csv(tmp_path / name / "sim3.csv").query("metric != 'seconds'") for name in "ab")
    pd.testing.assert_frame_equal(there, here, rtol=1e-4)
