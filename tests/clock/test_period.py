"""A fit on a circle: what closes, what wraps, and what is refused or advised."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import slfpca_bayes as sb
from tests.clock.rhythms import COLUMNS, rhythms

TABLE, TRUTH = rhythms()
STEP = 1e-3
AT_THE_JOIN = [24 - 2 * STEP, 24 - STEP, 24, 0, STEP, 2 * STEP]


def fit(table=TABLE, **options):
    return sb.fit(table, **(COLUMNS | {"period": 24, "progressbar": False} | options))


def jumps(curves):
    """At the join, in the value, the slope and the bend, for curves at `AT_THE_JOIN`, against their size."""
    values = np.moveaxis(np.asarray(curves), curves.dims.index("position"), -1)
    before, after = values[..., :3], values[..., 3:]
    steps = [np.diff(after, k)[..., 0] - np.diff(before, k)[..., -1] for k in range(3)]
    return np.array([np.abs(step).max() / STEP**k for k, step in enumerate(steps)]) / np.abs(values).max()


@pytest.fixture(scope="module")
def circular():
    return fit()


@pytest.mark.parametrize(
    "options",
    [
        {"time": "day"},
        {"time": "day", "method": "ols", "mean": "linear"},
        {"method": "wls", "n_basis": 8},
        {"visit": None},
        {"visit": None, "method": "ols"},
    ],
)
def test_the_mean_and_the_subjects_curves_close_and_a_visits_do_not(options):
    table = TABLE[TABLE["id"] < 20] if options.get("method") == "wls" else TABLE
    found = fit(table, **options).to_dataset(AT_THE_JOIN)
    for name in {"mu", "phi0", "phi1", "K0", "K01", "K1"} & set(found):
        assert jumps(found[name]).max() < 1e-2, name
    if "psi" in found:
        assert jumps(found["psi"])[0] > 0.2


def test_the_moment_fit_is_the_literal_one_on_periodic_splines():
    table = TABLE[TABLE["id"] < 12].assign(y=lambda own: (own["y"] - own["y"].mean()) / own["y"].std(ddof=0))
    found = fit(table, method="ols", smoothing={"mean": 0.5, "K0": 2.0, "KW": 1.0}).to_dataset(25)

    def splines(hours):
        one = BSpline.basis_element(np.arange(5), extrapolate=False)
        return np.nan_to_num(one((hours[:, None] * 7 / 24 - np.arange(7)) % 7))

    bends = np.roll(np.eye(7), 1, 0) - 2 * np.eye(7) + np.roll(np.eye(7), -1, 0)
    at, grid = splines(table["hour"].to_numpy()), splines(found["position"].values)
    mean = np.linalg.solve(at.T @ at + 0.5 * bends.T @ bends, at.T @ table["y"])
    assert_allclose(found["mu"], grid @ mean, atol=1e-8)

    person, day, residual = table["id"].to_numpy(), table["day"].to_numpy(), table["y"].to_numpy() - at @ mean
    a, b = np.nonzero((person[:, None] == person) & (day[:, None] != day))  # each pair twice
    design = np.einsum("na,nb->nab", at[a], at[b]).reshape(len(a), -1)
    penalty = np.kron(bends.T @ bends, np.eye(7)) + np.kron(np.eye(7), bends.T @ bends)
    theta = np.linalg.solve(design.T @ design + 2.0 * penalty, design.T @ (residual[a] * residual[b]))
    fine = splines((np.arange(2400) + 0.5) / 100)
    root = np.linalg.cholesky(fine.T @ fine).T
    values, vectors = np.linalg.eigh(root @ theta.reshape(7, 7) @ root.T)
    loadings = grid @ np.linalg.solve(root, vectors * np.sqrt(values.clip(0)))
    assert_allclose(found["K0"], loadings @ loadings.T, atol=1e-6)


def test_the_fit_finds_peoples_rhythms(circular):
    hours = np.arange(25.0)
    rows = pd.DataFrame({"id": np.repeat(np.arange(40), 25), "hour": np.tile(hours, 40)})
    truth = TRUTH.of_people(hours)
    error = circular.predict(rows, level="subject")["estimate"].values - truth.ravel()
    assert np.mean(error**2) < 0.15 * truth.var(0).mean()


def test_positions_beyond_the_period_wrap_in_the_fit_on_dask_and_in_predictions(circular):
    beyond = TABLE.assign(hour=TABLE["hour"] + 24 * (TABLE["day"] - 1))
    expected = circular.predict(TABLE)["estimate"]
    assert_allclose(circular.predict(beyond)["estimate"], expected, atol=1e-9)
    for table in (beyond, dd.from_pandas(beyond, npartitions=3)):
        wrapped = fit(table)
        assert wrapped.intake.n_used == len(TABLE)
        assert_allclose(wrapped.predict(TABLE)["estimate"], expected, atol=1e-3)


def test_turning_the_clock_and_the_domain_turns_the_fit(circular):
    turned = fit(TABLE.assign(hour=(TABLE["hour"] + 6) % 24), domain=(6, 30)).to_dataset()
    found = circular.to_dataset()
    assert_allclose(turned["position"], found["position"] + 6)
    for name in ("mu", "K0", "KW"):
        assert_allclose(turned[name].values, found[name].values, atol=1e-3)


def test_the_start_does_not_matter_where_nothing_is_cut():
    """Two hours are one knot interval, so the splines are the same."""
    first, second = (fit(visit=None, n_basis=15, domain=(start, start + 24)) for start in (0, 2))
    for name in ("mu", "K0"):
        one, other = (own.to_dataset(np.arange(24.0))[name] for own in (first, second))
        assert_allclose(one, other, atol=5e-3)


def test_a_period_is_saved(circular, tmp_path):
    circular.save(tmp_path / "fit.nc")
    loaded = sb.load(tmp_path / "fit.nc")
    rows = TABLE.assign(hour=TABLE["hour"] + 48)
    assert loaded.visits.basis.is_periodic and loaded.settings.period == 24
    assert_allclose(loaded.predict(rows)["sd"], circular.predict(TABLE)["sd"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "positive number"),
        ({"period": True}, "positive number"),
        ({"period": "24"}, "positive number"),
        ({"domain": (6, 22)}, r"pass domain=\(6, 30\)"),
        ({"n_basis": 7}, "at least 8"),
    ],
)
def test_a_period_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(sb.DataError, match=message):
        fit(**options)


def test_a_period_in_another_unit_is_questioned():
    with pytest.raises(sb.DataError, match="one point of the cycle"):
        fit(TABLE.assign(hour=24.0 * TABLE["hour"].round()))
    with pytest.warns(UserWarning, match="cover only 4% of the period of 24"):
        fit(TABLE.assign(hour=TABLE["hour"] / 24), method="ols", n_basis=8, smoothing=1.0)


def advice(hours, name="hour", **options):
    table = TABLE.drop(columns="hour").assign(**{name: hours})
    with warnings.catch_warnings(action="ignore"):
        notes = fit(table, position=name, period=None, method="ols", n_basis=5, **options).notes
    return next((note for note in notes if "period=24" in note), "")


def test_hours_that_fill_the_clock_suggest_a_period():
    hours = TABLE["hour"]
    assert advice(hours) and advice(hours // 1) and advice(hours // 2 * 2 + 2) and advice(hours // 4 * 4)
    assert "domain=(4, 28)" in advice(hours + 4)
    night = hours.where((hours > 7) | (TABLE["id"] == 0), 7 + 2 * hours)
    assert not (advice(night) or advice(hours * 0.8) or advice(hours * 2))
    assert not (advice(hours, "month") or advice(hours, domain=(0, 24)))
