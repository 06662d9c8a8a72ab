"""Every argument has a flag that reaches it; and a raw export goes to a contrast and on to forecasts."""

import inspect

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.cli import analysis, app, main
from slfpca_bayes.report.advice import ARGUMENTS
from tests.report import models

FLAGS = ["--value", "cheerful", "--position", "hour", "--subject", "id", "--visit", "day", "--time", "day"]
CHANGE = ["--contrast", "arm=therapy,control", "post=1,0"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


def test_every_argument_has_a_flag():
    flags = {name for argument in app["fit"].assemble_argument_collection() for name in argument.names}
    functions = sb.fit, sb.ScoreModel, sb.from_timestamps, sb.write_report
    names = {name for function in functions for name in inspect.signature(function).parameters}
    names -= {"data", "table", "fit", "source", "path", "warnings", "priors"}  # no text could stand for these
    assert [name for name in (*names, *ARGUMENTS) if "--" + name.replace("_", "-") not in flags] == []


@pytest.fixture
def unsampled(monkeypatch, tmp_path):
    """The model that the flags give, or else the exit code. In the table, 99 stands for a missing answer."""

    def stop(model, **_):
        raise StopIteration(model)

    def build(*flags):
        table = models.trial_table().query("id <= 12").dropna()
        table.assign(cheerful=table["cheerful"].where(table.index != 9, 99)).to_csv(tmp_path / "t.csv")
        try:
            return run("fit", tmp_path / "t.csv", *FLAGS, "--n-basis", 4, "--out", tmp_path / "out", *flags)
        except StopIteration as stopped:
            return stopped.value

    monkeypatch.setattr(sb.ScoreModel, "sample", stop)
    return build


def test_the_models_flags_reach_it(unsampled):
    model = unsampled(
        *("--formula", "post + pleasantness", "--slopes", "pleasantness", "--noise-formula", "arm"),
        *("--family", "student", "--bounds", "none", 7, "--serial", "--na-values", "cheerful=99"),
    )
    lines = [line.strip() for line in repr(model).splitlines()]
    assert "personal slopes: pleasantness" in lines and "noise terms: arm" in lines
    assert model.structure.family.name == "student" and model.structure.family.bounds == (None, 7)
    assert model.structure.serial and model.fit.intake.n_read == model.fit.intake.n_used + 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--contrast", "arm=placebo,control"], "placebo"),
        (["--contrast", "age=40,30"], "age"),
        (["--contrast", "arm=therapy,control", "--window", 0, 12], "outside"),
    ],
)
def test_a_wrong_contrast_is_refused_before_sampling(unsampled, capsys, flags, message):
    assert unsampled("--formula", "arm", "--na-values", 99, "--no-serial", *flags) == 1
    assert message in capsys.readouterr().err.partition("error: ")[2]


def test_a_saved_model_gives_a_contrast(tmp_path, capsys):
    models.trial().save(tmp_path / "model.nc")
    more = ["--at", "age=30", "--window", 9, 12, "--scale", "latent", "--out", tmp_path]
    assert run("contrast", tmp_path / "model.nc", *CHANGE, *more) == 0
    change = {"arm": ("therapy", "control"), "post": (1, 0)}
    draws = models.trial().contrast(change, at={"age": 30}, scale="latent")
    bands, features = (pd.read_csv(tmp_path / name) for name in analysis.CONTRAST_FILES[:2])
    assert_allclose(bands["simultaneous_lower"], sb.band(draws, simultaneous=True)["lower"])
    assert_allclose(features["upper"], sb.features(draws, window=(9, 12))["upper"])
    assert "(where age = 30)" in " ".join(capsys.readouterr().out.split())


def test_raw_timestamps_are_read_alike_for_the_fit_and_for_forecasts(tmp_path, monkeypatch):
    monkeypatch.setattr(analysis, "write_page", lambda *_: None)  # tested elsewhere, and slow
    table = sb.simulate("trial", n_subjects=16, n_visits=8, family="gaussian", random_seed=1).table
    hours = 24 * (table["day"] + 3 * table["id"]) + table["hour"] + 4  # some fall after midnight
    raw = table[["id", "cheerful", "pleasantness"]].assign(
        sent=pd.Timestamp("2024-05-01") + pd.to_timedelta(np.round(hours * 60), "min")
    )
    is_late = (table["id"] == 1) & (table["day"] == table["day"][table["id"] == 1].max())
    raw[~is_late].to_csv(tmp_path / "raw.csv", index=False)
    raw[is_late].to_csv(tmp_path / "late.csv", index=False)
    flags = ["--value", "cheerful", "--subject", "id", "--timestamp", "sent", "--day-start", "04:00"]
    flags += ["--formula", "pleasantness", "--slopes", "none", "--no-serial", "--n-basis", 4]
    flags += ["--draws", 20, "--tune", 10, "--chains", 2, "--random-seed", 1, "--domain", 12, 26]
    assert run("fit", tmp_path / "raw.csv", *flags, "--out", tmp_path) == 0

    model = sb.load(tmp_path / "model.nc")
    names = {"position": "hour", "visit": "date", "time": "day"}
    placed = sb.from_timestamps(raw, timestamp="sent", subject="id", day_start=4, **names)
    assert_allclose(np.sort(model.residuals()["position"]), np.sort(table["hour"][~is_late] + 4), atol=0.01)
    written = pd.read_csv(tmp_path / "average_effects.csv")
    pd.testing.assert_frame_equal(written, model.average_effects(), check_dtype=False)

    more = ["--positions", 3, "--at", "pleasantness=2", "--random-seed", 1, "--out", tmp_path]
    assert run("predict", tmp_path / "model.nc", tmp_path / "late.csv", *more) == 0
    late, bands = placed[is_late], pd.read_csv(tmp_path / "bands.csv")
    expected = model.bands(late.head(1), given=late, positions=3, at={"pleasantness": 2}, random_seed=1)
    assert set(bands["day"]) == set(late["day"]) != {0}
    assert_allclose(bands["estimate"], expected["estimate"][0])
