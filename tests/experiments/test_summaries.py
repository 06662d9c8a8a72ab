import numpy as np
import pandas as pd
import pytest
import xarray as xr

import slfpca_bayes as sb
from slfpca_bayes.cli.experiments import run_studies
from slfpca_bayes.experiments import calibration
from slfpca_bayes.experiments.diary_calibration import Judge
from slfpca_bayes.experiments.scenarios import SCENARIOS


def summary_of(runs):
    rows = [
        {"method": method, "scenario": scenario, "replicate": replicate, "metric": name, "value": value}
        for (method, scenario, replicate), metrics in runs.items()
        for name, value in metrics.items()
    ]
    table = calibration.summarise_calibration(pd.DataFrame(rows))
    return table.set_index(["method", "scenario", "metric"]).sort_index()


def test_the_terms_of_a_run_count_as_one_replicate():
    table = summary_of(
        {
            ("default", "drift", 0): {"rate[a]": 1.0, "rate[b]": 1.0},
            ("default", "drift", 1): {"rate[a]": 0.0, "rate[b]": 0.0},
            ("default", "binary", 0): {"rate[a]": 1.0, "rate[c]": 0.0},
        }
    )
    assert table.loc[("default", "effects pooled", "rate")].tolist() == [2, 0.5, pytest.approx(0.5)]
    assert table.loc[("default", "diaries pooled", "rate[a]"), "mean"] == pytest.approx(2 / 3)
    assert table.loc[("default", "diaries pooled", "rate"), "error"] == pytest.approx(0.5 / np.sqrt(3))


def test_a_ratios_error_is_that_of_the_bootstrap():
    rng = np.random.default_rng(1)
    best = rng.chisquare(3, 300)
    ours = best * rng.uniform(1, 2, 300)
    runs = {}
    for k in range(300):
        runs["default", "correlation 0", k] = {
            "mse_a": ours[k],
            "oracle_mse_a": best[k],
            "mse_visit_curve": ours[k],
        }
        runs["independent", "correlation 0", k] = {"mse_visit_curve": best[k]}
    table, again = summary_of(runs).loc["default", "serial pooled"], rng.integers(300, size=(3000, 300))
    for name, power in (("rmse_ratio_a", 0.5), ("mse_visit_curve_over_independent", 1)):
        assert table.loc[name, "mean"] == pytest.approx((ours.sum() / best.sum()) ** power)
        spread = np.std((ours[again].sum(1) / best[again].sum(1)) ** power)
        assert table.loc[name, "error"] == pytest.approx(spread, rel=0.1)


def test_the_judge_sees_a_shrunken_effect_and_a_narrow_interval():
    scenario = SCENARIOS["morning bump"]
    judge = Judge(sb.simulate(scenario.design, random_seed=1), scenario)
    curve = judge.term("weekend", judge.grid)
    target = curve.averaged()
    estimate, sd = 0.5 * target.truth, judge.free.of(target.weights)[1] / 2
    found = pd.Series(
        {"estimate": estimate, "sd": sd, "lower": estimate - 2 * sd, "upper": estimate + 2 * sd}
    )
    metrics = judge.average(target, found)
    names = ("bias_average", "sd_ratio", "cover_average")
    assert [metrics[f"{name}[weekend]"] for name in names] == [-0.5, 0.5, False]
    level = np.full(len(judge.grid), target.truth)
    band = xr.Dataset({"estimate": level, "lower": level - 0.05, "upper": level + 0.05})
    metrics = judge.curve(curve, band)
    assert metrics["cover_effect_curve[weekend]"] < 0.3
    assert metrics["mse_effect_curve[weekend]"] > 4 * metrics["oracle_mse_effect_curve[weekend]"]


def test_a_failed_replicate_is_counted_and_tried_again(tmp_path, monkeypatch, capsys, caplog):
    ran = []

    def run_diary(task):
        ran.append(task)
        if len(ran) == 1:
            raise FloatingPointError("no step size")
        return {"cover": 0.9}

    def failures():
        run_studies(
            ["calibration"], tmp_path, 2, None, ["serial", "drift"], 0, False, workers=1, progressbar=False
        )
        return pd.read_csv(tmp_path / "calibration_summary.csv").query("metric == 'failed' and mean > 0")

    monkeypatch.setattr(calibration, "run_diary", run_diary)
    assert failures().set_index("scenario").loc["drift", "mean"] == 0.5 and len(ran) == 2 * (4 * 2 + 1)
    assert "1 of the runs failed" in capsys.readouterr().out and "no step size" in caplog.text
    assert failures().empty and ran[18:] == ran[:1]
