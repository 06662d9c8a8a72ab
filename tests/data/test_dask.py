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
    table, sizes, gather = pd.concat([STUDY.table] * 100), [], client.gather

    def watched(*arguments, **options):
        results = gather(*arguments, **options)
        sizes.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(client, "gather", watched)
    with pytest.warns(sb.DataWarning, match=f"{99 * len(STUDY.table):,} of {len(table):,} rows repeat"):
        quiet_fit(STUDY, scattered(table), method="ols")
    assert 0 < max(sizes) < 8 * len(table)  # less than one column


def test_the_score_model_works_from_the_statistics(client):
    models = [
        sb.ScoreModel(quiet_fit(STUDY, data), subject_formula="x", visit_formula="z")
        for data in (scattered(STUDY.table), STUDY.table)
    ]
    found, expected = (short_run(model).effects() for model in models)
    assert (np.abs(found["estimate"] - expected["estimate"]) < 0.3 * expected["sd"]).all()
    with pytest.raises(sb.DataError, match="needs the rows"):
        models[0].sample_posterior_predictive()


def test_faults_that_span_partitions_are_found(client):
    table = STUDY.table.copy()
    table.loc[:2, "y"] = np.nan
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


def test_a_study_on_the_cluster_is_the_local_one(client, tmp_path):
    command = ["study", "sim3", "--scenarios", "I=40", "--replicates", "2", "--methods", "ols", "--out"]
    assert main([*command, str(tmp_path / "a"), "--scheduler", client.scheduler.address]) == 0
    assert main([*command, str(tmp_path / "b"), "--workers", "1"]) == 0
    there, here = (pd.read_csv(tmp_path / name / "sim3.csv").query("metric != 'seconds'") for name in "ab")
    pd.testing.assert_frame_equal(there, here, rtol=1e-4)
