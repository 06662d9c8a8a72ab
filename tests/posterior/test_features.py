"""`sb.band` and `sb.features`, on draws whose law is known."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import slfpca_bayes as sb

GRID, RNG = np.linspace(0, 10, 101), np.random.default_rng(1)


def as_draws(values, grid=GRID):
    return xr.DataArray(values, {"position": grid}, ("chain", "draw", "position"))


def test_bands_are_normal_quantiles_pointwise_and_sidaks_over_independent_positions():
    mean, sd = np.arange(10.0), np.linspace(1, 3, 10)
    draws = as_draws(RNG.normal(mean, sd, (4, 10_000, 10)), mean)
    for simultaneous, share in ((False, 0.9), (True, 0.9 ** (1 / 10))):
        found, z = sb.band(draws, 0.9, simultaneous), stats.norm.ppf((1 + share) / 2)
        for name, sign in (("estimate", 0), ("lower", -1), ("upper", 1)):
            assert_allclose((found[name] - mean) / sd, sign * z, atol=0.06)


def test_each_curve_has_a_band_of_its_own_whatever_the_order_of_the_dimensions():
    first, second = (as_draws(RNG.normal(k, k, (2, 50, 101))) for k in (1, 5))
    both = xr.concat([first, second], "curve").assign_coords(curve=["a", "b"]).transpose("position", ...)
    for draws in (both, both.stack(sample=("chain", "draw"))):
        found = sb.band(draws, simultaneous=True)
        xr.testing.assert_allclose(found.sel(curve="b", drop=True), sb.band(second, simultaneous=True))
    table = sb.features(both)
    assert table["curve"].tolist() == ["a"] * 6 + ["b"] * 6
    assert_allclose(table["estimate"][6:], sb.features(second)["estimate"])


def test_features_of_parabolas():
    height, peak = RNG.normal(5, 4, (2, 200, 1)), RNG.uniform(2, 3, (2, 200, 1)).round(1)
    low, high = 1.05, 7.0
    found = sb.features(as_draws(height - (GRID - peak) ** 2), window=(low, high), prob=0.5)
    expected = {
        "average": height - ((high - peak) ** 3 - (low - peak) ** 3) / 3 / (high - low),
        "rise": (low - peak) ** 2 - (high - peak) ** 2,
        "highest": height,
        "highest_at": peak,
        "lowest": height - (high - peak) ** 2,
        "lowest_at": high + 0 * peak,
    }
    assert found.columns.tolist() == ["feature", "estimate", "sd", "lower", "upper", "prob_positive"]
    for (name, values), (_, row) in zip(expected.items(), found.iterrows(), strict=True):
        bounds = np.quantile(values, [0.25, 0.75], method="weibull")
        positive = np.mean(values > 0) if name in ("average", "rise") else np.nan
        assert row["feature"] == name
        assert_allclose(
            row[1:].astype(float), [values.mean(), values.std(ddof=1), *bounds, positive], atol=0.005
        )


def test_an_average_is_uniform_on_an_uneven_grid_in_any_order():
    grid = np.array([10, 0, 0.1, 0.2, 0.3])
    found = sb.features(as_draws(np.tile(grid, (1, 2, 1)), grid)).set_index("feature")["estimate"]
    assert found["average"] == pytest.approx(5) and found["rise"] == 10


DRAWS = as_draws(RNG.normal(size=(2, 5, 101)))


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (DRAWS.values, {}, "must be a DataArray"),
        (DRAWS.mean(("chain", "draw")), {}, "must be a DataArray"),
        (DRAWS.where(DRAWS < 2), {}, "no missing"),
        (DRAWS[:1, :1], {}, "at least two draws"),
        (DRAWS, {"window": (5, 11)}, "must lie within"),
        (DRAWS, {"window": (5, 2)}, "low < high"),
        (DRAWS, {"prob": 95}, "`prob`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_requests_are_refused(draws, options, message):
    with pytest.raises(sb.DataError, match=message):
        sb.features(draws, **options)


def peaked_at(places):
    return as_draws(-((GRID - places[None, :, None]) ** 2))


@pytest.mark.parametrize("share", [0.55, 0.9])
def test_a_peak_in_two_places_is_put_at_the_likelier(share):
    centres = np.where(np.arange(1000) < 1000 * share, 8, 2)
    found = sb.features(peaked_at(np.random.default_rng(2).normal(centres, 0.4))).set_index("feature")
    peak = found.loc["highest_at"]
    assert abs(peak["estimate"] - 8) < 0.1 and f"{share:.0%} of the draws" in peak["note"]
    assert peak["lower"] < 2.5 and peak["upper"] > 8.5 and found.loc["highest", "note"] == ""
    assert found.loc["lowest_at", "estimate"] == 0


@pytest.mark.parametrize("law", [stats.norm(2, 0.5), stats.uniform(0, 4.5), stats.expon(0, 0.6)])
def test_a_peak_in_one_place_keeps_its_mean(law):
    places = law.rvs(1000, random_state=2).round(1).clip(0, 4.9)
    found = sb.features(peaked_at(places)).set_index("feature")
    assert "note" not in found and found.loc["highest_at", "estimate"] == pytest.approx(places.mean())
