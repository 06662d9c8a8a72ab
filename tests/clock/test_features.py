"""Areas, slopes, ratios, and windows and peaks on a circle, on draws whose law is known."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.posterior.features import NAMES
from slfpca_bayes.posterior.ratios import ratio_of

HOURS = np.linspace(0, 24, 241)


def as_draws(values, grid=HOURS, period=24.0):
    position = ("position", grid, {"period": period} if period else {})
    return xr.DataArray(values[None], {"position": position}, ("chain", "draw", "position"))


def waves(peaks, grid=HOURS):
    return as_draws(5 + 2 * np.cos(2 * np.pi * (grid - np.asarray(peaks)[:, None]) / 24), grid)


def table(draws, **options):
    return sb.features(draws, **({"names": NAMES} | options)).set_index("feature")


def test_areas_slope_and_amplitude_are_those_of_the_line_through_the_points():
    grid = np.array([0, 15, 30, 45, 60.0])
    values = np.random.default_rng(0).normal([5, 9, 12, 10, 8], 2, (50, 5))
    minutes = np.linspace(10, 60, 20_001)
    fine = np.array([np.interp(minutes, grid, own) for own in values])
    expected = {
        "amplitude": np.ptp(fine, axis=1) / 2,
        "area": 50 * fine.mean(1),
        "area_above_start": 50 * (fine.mean(1) - fine[:, 0]),
        "slope": np.polyfit(minutes, fine.T, 1)[0],
    }
    found = table(as_draws(values, grid, None), window=(10, 60), names=list(expected))
    assert found.index.tolist() == list(expected)
    assert_allclose(found["estimate"], [own.mean() for own in expected.values()], rtol=2e-3)
    assert_allclose(found["sd"], [own.std(ddof=1) for own in expected.values()], rtol=2e-3)
    positive = [np.nan, *(np.mean(own > 0) for own in list(expected.values())[1:])]
    assert_allclose(found["prob_positive"], positive)


@pytest.mark.parametrize("grid", [HOURS, HOURS[:-1], HOURS + 4, HOURS[::-1]])
@pytest.mark.parametrize("window", [(22, 6), (22, 30), (-2, 6)])
def test_a_window_may_cross_midnight(grid, window):
    found = table(waves([1, 1], grid), window=window)["estimate"]
    night = np.linspace(22, 30, 8001)
    curve = 5 + 2 * np.cos(2 * np.pi * (night - 1) / 24)
    expected = [8 * curve.mean(), curve[-1] - curve[0], np.polyfit(night, curve, 1)[0]]
    assert_allclose(found[["area", "rise", "slope"]], expected, rtol=1e-3)
    assert_allclose(found[["highest_at", "lowest_at"]], [25 if grid.min() else 1, 6])


def test_a_days_two_ends_are_kept_apart():
    day = as_draws(np.tile(HOURS, (2, 1)))
    for window, area, rise in (((22, 6), 46 + 18, -16), ((22, 0), 46, 2), ((24, 6), 18, 6)):
        assert_allclose(table(day, window=window)["estimate"][["area", "rise"]], [area, rise])


@pytest.mark.parametrize("peak", [23.8, 0.2, 11.5])
@pytest.mark.parametrize("grid", [HOURS, HOURS[:-1]])
def test_a_peaks_time_is_circular(peak, grid):
    peaks = np.random.default_rng(0).normal(peak, 0.8, 1000)
    found = table(waves(peaks, grid))
    expected = [peaks.mean(), peaks.std(), *np.quantile(peaks, [0.025, 0.975])]
    assert_allclose(
        found.loc["highest_at", ["estimate", "sd", "lower", "upper"]].astype(float), expected, atol=0.06
    )
    assert found.loc["lowest_at", "estimate"] == pytest.approx((peaks.mean() + 12) % 24, abs=0.06)
    assert "note" not in found


def test_a_peak_at_midnight_and_another_at_noon_are_two_places():
    peaks = np.random.default_rng(0).normal(np.repeat([23.7, 12], [700, 300]), 0.5)
    found = table(waves(peaks)).loc["highest_at"]
    assert found["estimate"] == pytest.approx(23.7, abs=0.1) and "70% of the draws" in found["note"]


def test_no_rhythm_leaves_the_peak_anywhere_and_a_closed_curve_has_no_rise():
    found = table(waves(np.random.default_rng(0).uniform(0, 24, 2000)))
    assert found.loc["highest_at", "upper"] - found.loc["highest_at", "lower"] > 22
    assert found.loc["rise", "sd"] == 0 and np.isnan(found.loc["rise", "prob_positive"])


def test_a_ratios_average_is_the_ratio_of_the_totals():
    rng = np.random.default_rng(0)
    above, below = (waves(rng.normal(peak, 1, 200)) - 2.9 for peak in (10, 14))
    ratio = ratio_of([above], [below])
    totals = above.integrate("position") / below.integrate("position")
    assert float(ratio.mean()) > 2 * float(totals.mean())
    morning = {"position": slice(0, 12)}
    totals = above.sel(morning).integrate("position") / below.sel(morning).integrate("position")
    for draws in (ratio, ratio.transpose(), ratio.stack(sample=("chain", "draw"))):
        found = table(draws, window=(0, 12)).loc["average"]
        assert_allclose([found["estimate"], found["prob_positive"]], [totals.mean(), (totals > 1).mean()])
    both = sb.features(
        xr.concat([ratio, ratio_of([below], [above])], "pair", coords="different", compat="equals"),
        window=(0, 12),
        names="average",
    )
    assert_allclose(both["estimate"], [totals.mean(), (1 / totals).mean()])
    assert set(sb.band(ratio).coords) == {"position"}


def test_a_ratios_simultaneous_band_is_that_of_its_logarithm():
    logs = as_draws(np.random.default_rng(0).normal(size=(400, 10)), np.arange(10.0))
    found = sb.band(ratio_of([np.exp(logs)], [1 + 0 * logs]), simultaneous=True)
    expected = np.exp(sb.band(logs, simultaneous=True))
    xr.testing.assert_allclose(found[["lower", "upper"]], expected[["lower", "upper"]])
    assert_allclose(found["estimate"], np.exp(logs).mean(("chain", "draw")))


def test_the_logarithm_of_a_ratio_is_a_plain_curve():
    above, below = waves([9, 10, 11]), waves([14, 15, 13])
    expected = table(np.log(above / below), window=(22, 6))
    found = table(np.log(ratio_of([above], [below])), window=(22, 6))
    assert_allclose(found[["estimate", "prob_positive"]], expected[["estimate", "prob_positive"]])


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (waves([0, 1]), {"names": ["aera"]}, "did you mean 'area'"),
        (waves([0, 1]), {"names": []}, "is empty"),
        (waves([0, 1]), {"window": (0, 25)}, "longer than the period"),
        (waves([0, 1]), {"window": (6, 6)}, "low < high"),
        (waves([0, 1], HOURS[60:220]), {"window": (20, 8)}, r"\(20, 8\) must lie within"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_requests_are_refused(draws, options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.features(draws, **options)
