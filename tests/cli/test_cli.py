"""The commands, as a user runs them."""

import re
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.cli import main
from tests.conftest import quiet_fit, small_study

FLAGS = ["--value", "y", "--position", "s", "--subject", "subject", "--visit", "visit", "--time", "T"]
QUICK = ["--draws", "30", "--tune", "10", "--chains", "2", "--random-seed", "1"]
STUDY = small_study("longitudinal")


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture
def file(tmp_path):
    STUDY.table.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


def test_the_demo_runs_and_its_model_forecasts(tmp_path, capsys):
    out = tmp_path / "demo"
    assert run("demo", "--out", out, "--n-subjects", 15, "--no-serial", *QUICK) == 0
    printed = capsys.readouterr()
    assert "simulated data" in printed.out and "The contrast" in printed.out and "warning:" in printed.err
    assert (
        "Simulated data" in (out / "report.html").read_text("utf-8")
        and (out / "bands.png").stat().st_size > 10_000
    )
    model, effects = sb.load(out / "model.nc"), pd.read_csv(out / "effects.csv")
    assert_allclose(effects["estimate"], model.effects()["estimate"])
    assert set(effects["source"]) == {"simulated"}
    assert_allclose(pd.read_csv(out / "agreement.csv")["expected"], model.agreement()["expected"])
    assert_allclose(pd.read_csv(out / "trend.csv")["estimate"], model.trend()["estimate"])
    assert_allclose(pd.read_csv(out / "description.csv")["value"], model.fit.describe()["value"])

    new = pd.DataFrame(
        {"id": "new", "day": [2, 1, 1], "T": [1, 0, 0], "hours_awake": [None, 2, 5], "speed": [None, 4, 4.1]}
    )
    new = new.assign(age=30, sex="male", sleep=[6, 7, 7], weekend=0)
    new.to_csv(tmp_path / "new.csv", index=False)
    command, options = (
        ["predict", out / "model.nc", tmp_path / "new.csv", "--out", out, "--random-seed", 1],
        {"given": new.dropna(), "random_seed": 1},
    )
    assert run(*command, "--positions", 5) == 0 and run(*command, "--below", 4, "--window", 12, 17) == 0
    bands, chances = pd.read_csv(out / "bands.csv"), pd.read_csv(out / "probabilities.csv")
    assert bands["day"].tolist() == [2] * 5 + [1] * 5
    assert_allclose(bands["upper"], model.bands(new.head(2), positions=5, **options)["upper"].values.ravel())
    assert_allclose(
        chances["probability"], model.probability(new.head(2), below=4, window=(12, 17), **options)
    )
    assert run(*command) == 1 and run("predict", out / "fit.nc", tmp_path / "new.csv", "--out", tmp_path) == 1


def test_fit_passes_its_flags_on_and_does_not_overwrite_unasked(file, tmp_path, capsys):
    command = [
        "fit",
        file,
        *FLAGS,
        "--out",
        tmp_path / "out",
        "--no-sample",
        "--method",
        "ols",
        "--n-components",
        1,
        2,
    ]
    command += [
        "--domain",
        0,
        1,
        "--n-basis",
        6,
        "--smoothing",
        "K0=5",
        "KW=2",
        "--mean",
        "linear",
        "--time-scale",
        "none",
    ]
    assert run(*command) == 0
    options = {"n_components": (1, 2), "domain": (0, 1), "n_basis": 6, "smoothing": {"K0": 5, "KW": 2}}
    expected = quiet_fit(STUDY, method="ols", mean="linear", time_scale="none", **options).to_dataset()
    assert_allclose(
        pd.read_csv(tmp_path / "out/visit_scores.csv")["estimate"],
        expected["visit_score"].values.ravel(),
        atol=1e-9,
    )
    (tmp_path / "out/model.nc").write_text("stale")
    assert run(*command) == 1 and "--overwrite" in capsys.readouterr().err
    assert run(*command, "--overwrite") == 0 and not (tmp_path / "out/model.nc").exists()


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_the_decomposition_is_kept_when_sampling_stops(file, tmp_path, monkeypatch, capsys, failure):
    def stop(*arguments, **options):
        raise failure

    monkeypatch.setattr(sb.ScoreModel, "sample", stop)
    try:
        code = run("fit", file, *FLAGS, "--out", tmp_path / "out")
    except (RuntimeError, SystemExit) as error:
        code = getattr(error, "code", 1)
    assert (
        code
        and sb.load(tmp_path / "out/fit.nc").n_components == (2, 2)
        and "is kept in" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--n-basis", 50], "4 to 40"),
        (["--subject-formula", "exp(x)"], "may not contain"),
        (["--smoothing", "much"], "one number"),
        (["--bounds", "0", "top"], "two numbers"),
        (["--contrast", "arm=a"], "two different values"),
        (["--contrast", "arm=a,b", "--no-sample"], "needs the score model"),
        (["--at", "age=40"], "add --contrast"),
        (["--day-start", "4"], "name them with --timestamp"),
        (["--formula", "T", "--visit-formula", "T"], "formula"),
    ],
)
def test_a_mistake_gives_one_line(file, tmp_path, capsys, more, message):
    assert run("fit", file, *FLAGS, "--out", tmp_path / "out", *more) == 1
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)


def test_the_folder_is_checked_before_the_file_is_read(file, capsys):
    assert run("fit", "absent.csv", *FLAGS, "--out", file / "inside") == 1
    assert "cannot write to the folder" in capsys.readouterr().err


@pytest.mark.slow
def test_a_study_is_seeded_parallel_and_resumable(tmp_path, capsys):
    command = ["study", "sim3", "--scenarios", "I=40", "--replicates"]
    assert run(*command, 2, "--out", tmp_path / "a", "--workers", 2) == 0
    assert run(*command, 1, "--out", tmp_path / "b", "--workers", 1) == 0
    log = tmp_path / "b/sim3.jsonl"
    first = log.read_text()
    log.write_text(first + '{"task": {"stu')  # killed in mid-line
    assert run(*command, 2, "--out", tmp_path / "b", "--workers", 1) == 0
    assert log.read_text().startswith(first) and len(log.read_text().splitlines()) == 4
    whole, resumed = (pd.read_csv(tmp_path / name / "sim3.csv").query("metric != 'seconds'") for name in "ab")
    pd.testing.assert_frame_equal(whole, resumed, rtol=1e-4)
    assert (tmp_path / "a/sim3_surfaces.png").exists() and "mse_visit_over_oracle" in capsys.readouterr().out
    assert run(*command, 2, "--out", tmp_path / "b", "--random-seed", 5) == 1


def test_the_calibration_study_reports_coverage_with_its_error(tmp_path):
    command = ["study", "calibration", "--scenarios", "I=100, J=8", "--methods", "two-stage", "fixed"]
    assert run(*command, "--replicates", 2, "--out", tmp_path, "--workers", 1) == 0
    table = (
        pd.read_csv(tmp_path / "calibration_summary.csv")
        .query("scenario == 'pooled'")
        .set_index(["method", "metric"])
    )
    assert 0.9 < table.loc[("fixed", "cover_visit_curve"), "mean"] < 0.97
    assert table.loc[("two-stage", "bias_visit_effect"), "mean"] < -0.1 and table["error"].notna().all()


def test_heavy_libraries_load_only_when_needed():
    code = """
import sys, slfpca_bayes as sb, slfpca_bayes.cli
assert not {"numpy", "pandas"} & set(sys.modules)
sb.fit, sb.load, sb.simulate
assert not {"pymc", "pytensor", "matplotlib"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
