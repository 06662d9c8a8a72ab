"""The first table, against pandas on the table itself and against simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from tests.pinned import quietly

ROLES = {"value": "y", "position": "s", "subject": "id"}
QUICK = {"method": "ols", "n_basis": 4, "progressbar": False}
SDS = ["sd between subjects", "sd between visits", "sd within visits"]


def nested(people, days, rows, sds=(3, 2, 1)):
    """``days`` and ``rows`` are ranges of how many a person and a day have."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(people), rng.integers(*days, people))
    visit = np.repeat(np.arange(len(person)), rng.integers(*rows, len(person)))
    y = 50 + rng.normal(0, sds[0], people)[person[visit]] + rng.normal(0, sds[1], len(person))[visit]
    day = visit - np.searchsorted(person, person[visit])
    y += rng.normal(0, sds[2], len(y))
    return pd.DataFrame({"id": person[visit], "day": day, "s": rng.uniform(8, 22, len(y)), "y": y})


def described(table, **roles):
    fit = quietly(sb.fit, table, **ROLES, **roles, **QUICK)
    return fit.describe().set_index(["quantity", "statistic"])


def test_counts_and_spreads_are_the_tables(fitted):
    study, fit = fitted
    table, columns = study.table, study.columns
    found = fit.describe().set_index(["quantity", "statistic"])["value"]
    expected = {
        "value": table[columns["value"]],
        "rows per subject": table.groupby(columns["subject"]).size(),
    }
    if fit.kind != "single-level":
        sizes = table.groupby([columns["subject"], columns["visit"]]).size()
        expected |= {"rows per visit": sizes, "visits per subject": sizes.groupby(level=0).size()}
        assert found["visits", "count"] == len(sizes)
    names = ["mean", "sd", "min", "lower quartile", "median", "upper quartile", "max"]
    for quantity, values in expected.items():
        assert_allclose(found[quantity][names], values.describe().iloc[1:], atol=1e-9)
    assert found["position", "median"] == pytest.approx(table[columns["position"]].median())
    assert found["rows", "count"] == len(table) and found.notna().all()


def test_balanced_sds_are_those_of_the_textbook():
    table = nested(12, (4, 5), (5, 6))
    y = table["y"].to_numpy().reshape(12, 4, 5)
    within, of_days = y.var(2, ddof=1).mean(), y.mean(2).var(1, ddof=1).mean()
    of_people = y.mean((1, 2)).var(ddof=1)
    found = described(table, visit="day")["value"]["value"]
    assert_allclose(found[SDS] ** 2, [of_people - of_days / 4, of_days - within / 5, within])
    single = described(table)["value"]["value"]
    within = y.var((1, 2), ddof=1).mean()
    assert_allclose(single[[SDS[0], "sd within subjects"]] ** 2, [of_people - within / 20, within])


def test_unbalanced_sds_find_the_truth():
    found = described(nested(4000, (1, 6), (1, 5), sds=(1, 2, 3)), visit="day")["value"]["value"]
    assert_allclose(found[SDS], [1, 2, 3], atol=0.12)


def test_a_negative_variance_is_not_floored_in_silence():
    table = nested(20, (4, 5), (5, 6))
    table["y"] -= table.groupby("id")["y"].transform("mean")
    entry = described(table, visit="day").loc[[("value", SDS[0])]].iloc[0]
    assert entry["value"] == 0 and "negative" in entry["note"]


def test_missing_values_and_dates():
    table = nested(20, (4, 5), (5, 6))
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * table["day"], "D")
    table.loc[[0, 7, 30], "y"] = np.nan
    found = described(table, time="day")["value"]
    assert found["rows left out", "count"] == found["rows left out where 'y' is missing", "count"] == 3
    assert found["time from first to last visit, in days", "median"] == 21


def test_without_rows_only_the_quantiles_of_rows_are_lost(tmp_path):
    dask = pytest.importorskip("dask.dataframe")
    table = nested(30, (2, 6), (2, 6))
    fit = quietly(sb.fit, table, **ROLES, time="day", **QUICK)
    whole = fit.describe()
    fit.save(tmp_path / "whole.nc")
    fit.save(tmp_path / "sums.nc", rows=False)
    pd.testing.assert_frame_equal(sb.load(tmp_path / "whole.nc").describe(), whole)
    on_dask = quietly(sb.fit, dask.from_pandas(table, npartitions=3), **ROLES, time="day", **QUICK)
    for found in (sb.load(tmp_path / "sums.nc").describe(), on_dask.describe()):
        is_lost = found["note"] == "needs the rows"
        assert is_lost.sum() == 10 and found["value"][is_lost].isna().all()
        pd.testing.assert_frame_equal(found[~is_lost], whole[~is_lost])
