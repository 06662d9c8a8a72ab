"""Every argument has a flag that reaches it; and a raw export goes to a contrast and on to forecasts."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.cli import analysis, app, main
from slfpca_bayes.report.advice import ARGUMENTS
from tests.data.diary import diary
from tests.report import models

FLAGS = ["--value", "cheerful", "--position", "hour", "--subject", "id", "--visit", "day", "--time", "day"]
CHANGE = ["--contrast", "arm=therapy,control", "post=1,0"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


def test_every_argument_has_a_flag():
    flags = {name for argument in app["fit"].assemble_argument_collection() for name in argument.names}
    functions = sb.fit, sb.ScoreModel, sb.from_timestamps, sb.write_report, sb.features
    names = {name for function in functions for name in inspect.signature(function).parameters}
    names -= {"data", "table", "fit", "source", "path", "warnings", "priors"}  # no text could stand for these
    names -= {"prob"}  # the report's is 95%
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
        (["--contrast", "arm=therapy,control", "--features", "aera"], "area"),
        (["--slopes", "sleep"], "sleep"),
        (["--noise-formula", "aeg"], "did you mean 'age'"),
        (["--draws", 2], "--draws must be"),
    ],
)
def test_a_mistake_in_the_model_or_the_contrast_is_found_before_the_fit(unsampled, capsys, flags, message):
    assert unsampled("--formula", "arm", "--na-values", 99, "--no-serial", *flags) == 1
    printed = capsys.readouterr()
    assert message in printed.err.partition("error: ")[2] and not printed.out


def test_a_saved_model_gives_a_contrast(tmp_path, capsys):
    models.trial().save(tmp_path / "model.nc")
    more = ["--at", "age=30", "--window", 9, 12, "--scale", "latent", "--out", tmp_path]
    assert run("contrast", tmp_path / "model.nc", *CHANGE, *more) == 0
    change = {"arm": ("therapy", "control"), "post": (1, 0)}
    draws = models.trial().contrast(change, at={"age": 30}, scale="latent")
    bands, features = (pd.read_csv(tmp_path / name) for name in analysis.CONTRAST_FILES[:2])
    assert_allclose(bands["simultaneous_lower"], sb.band(draws, simultaneous=True)["lower"])
    assert_allclose(features["upper"], sb.features(draws, window=(9, 12))["upper"])
    assert "at age 30" in " ".join(capsys.readouterr().out.split())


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


def test_counts_around_the_clock_in_sites_go_from_a_file_to_ratios_and_forecasts(tmp_path, monkeypatch):
    monkeypatch.setattr(analysis, "write_page", lambda *_: None)
    rng = np.random.default_rng(1)
    table = diary(people=12, days=3, points=6)
    table = table.assign(hour=rng.uniform(0, 24, len(table)), minutes=rng.integers(20, 61, len(table)))
    table["site"] = np.array(["01", "02", "03", "04", "05", "06"])[table["id"] % 6]
    table["y"] = rng.poisson(table["minutes"] * np.exp(table["y"] / 3 - 2))
    table.assign(late=table["id"] > 6).to_csv(tmp_path / "steps.csv", index=False)
    flags = ["--value", "y", "--position", "hour", "--subject", "id", "--visit", "day", "--n-basis", 8]
    flags += ["--family", "poisson", "--exposure", "minutes"]
    flags += ["--period", 24, "--formula", "late + (1 | site)"]
    flags += ["--contrast", "late=1,0", "--ratio", "--window", 22, 6, "--features", "average", "amplitude"]
    flags += ["--draws", 10, "--tune", 10, "--chains", 2, "--no-serial", "--out", tmp_path]
    assert run("fit", tmp_path / "steps.csv", *flags) == 0

    model = sb.load(tmp_path / "model.nc")
    schema = model.fit.schema
    assert (schema.period, schema.columns.exposure, model.structure.family.name) == (24, "minutes", "poisson")
    with warnings.catch_warnings(action="ignore", category=sb.DataWarning):
        ratio = model.contrast({"late": (1, 0)}, ratio=True)
        expected = sb.features(ratio, window=(22, 6), names=["average", "amplitude"])
    assert_allclose(pd.read_csv(tmp_path / "contrast_features.csv")["estimate"], expected["estimate"])
    written = pd.read_csv(tmp_path / "group_curves.csv").query("grouping == 'site' and group == 2")
    assert_allclose(written["upper"], sb.band(model.group_curves("site"))["upper"].sel(group="02"))

    table.query("site == '02'").head(6).assign(id=99, late=True).to_csv(tmp_path / "new.csv", index=False)
    assert (
        run("predict", tmp_path / "model.nc", tmp_path / "new.csv", "--out", tmp_path, "--random-seed", 1)
        == 0
    )
    new, bands = pd.read_csv(tmp_path / "new.csv", dtype={"site": str}), pd.read_csv(tmp_path / "bands.csv")
    assert list(bands)[:3] == ["id", "day", "hour"]
    assert_allclose(bands["upper"], model.bands(new.head(1), given=new, random_seed=1)["upper"][0])


def test_a_surveys_labels_take_their_order_and_its_missed_prompts_raise_nothing(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(analysis, "write_page", lambda *_: None)
    table = diary(people=12, days=4)
    steps = pd.qcut(table["y"], 3, labels=False)
    sent = pd.Timestamp("2024-05-06") + pd.to_timedelta(
        (60 * (24 * table["T"] + table["hour"])).round(), "min"
    )
    export = pd.DataFrame({"id": table["id"], "sent": sent, "mood": np.array(["low", "fine", "high"])[steps]})
    export.loc[::7, ["sent", "mood"]] = None
    export.to_csv(tmp_path / "export.csv", index=False)
    command = ["fit", tmp_path / "export.csv", "--value", "mood", "--subject", "id", "--timestamp", "sent"]
    command += ["--no-sample", "--method", "ols", "--out", tmp_path]
    assert run(*command) == 1 and capsys.readouterr().err.endswith("to the highest, as --categories\n")
    assert run(*command, "--categories", "low", "fine", "high") == 0 and not capsys.readouterr().err
    fit = sb.load(tmp_path / "fit.nc")
    assert fit.intake.dropped == {"'mood' is missing": 35}
    assert_allclose(fit.schema.answers(fit.rows.value), steps[export["mood"].notna()] + 1)
