"""`traits` and `outcome`, as a user runs them."""

import inspect
import shlex

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.cli import app, main, outcomes
from slfpca_bayes.cli.flags import Reading, Regression
from slfpca_bayes.posterior.intervals import band
from tests.report import models


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Its outcome.nc serves as the diary's model too."""
    folder = tmp_path_factory.mktemp("outcome")
    models.survival().save(folder / "outcome.nc")
    models.people().to_csv(folder / "people.csv", index=False)
    models.people().tail(1).assign(id=50).to_csv(folder / "new.csv", index=False)
    models.trial_table().query("id == 3").assign(id=50).to_csv(folder / "rows.csv", index=False)
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    return lambda line: main([*shlex.split(line), "--out", str(tmp_path)])


def test_every_argument_has_a_flag():
    flags = {name for argument in app["outcome"].assemble_argument_collection() for name in argument.names}
    model = sb.OutcomeModel
    functions = model, model.sample, model.effects, model.weight_curve, model.predict
    names = {name for function in functions for name in inspect.signature(function).parameters}
    names -= {"self", "model", "data", "priors", "kwargs"}
    assert [name for name in names if "--" + name.replace("_", "-") not in flags] == []


def test_traits_are_written(run, tmp_path):
    assert run("traits outcome.nc level() trend() --prob 0.5 --random-seed 1") == 0
    draws = models.trial().traits(["level()", "trend()"], random_seed=1).sel(trait="trend()")
    written = pd.read_csv(tmp_path / "traits.csv").query("trait == 'trend()'")
    assert written["id"].tolist() == draws["subject"].values.tolist()
    assert_allclose(written["upper"], band(draws.values.reshape(-1, len(written)), 0.5)[2])


def test_a_saved_outcome_predicts(run, tmp_path):
    assert run("outcome outcome.nc --predict new.csv --given rows.csv --horizon 1") == 0
    risk = models.survival().predict(pd.read_csv("new.csv"), given=pd.read_csv("rows.csv"), horizon=1)
    assert_allclose(pd.read_csv(tmp_path / "predictions.csv")["estimate"], risk.mean())


def test_an_outcome_is_sampled_and_written(run, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("slfpca_bayes.report.page.pictures", lambda material: {})
    more = "--draws 20 --tune 10 --chains 2 --random-seed 1 --positions 5 --prob 0.8 --predict new.csv"
    assert run(f"outcome outcome.nc people.csv --formula 'years ~ curve()' {more} --given rows.csv") == 0
    outcome = sb.load(tmp_path / "outcome.nc")
    assert_allclose(pd.read_csv(tmp_path / "effects.csv")["lower"], outcome.effects(0.8)["lower"])
    weights = sb.band(outcome.weight_curve(5), prob=0.8)
    assert_allclose(pd.read_csv(tmp_path / "weight_curve.csv")["upper"], weights["upper"])
    assert pd.read_csv(tmp_path / "predictions.csv")["id"].tolist() == [50]
    assert "years for 23 subjects" in capsys.readouterr().out
    assert "the whole curve was raised" in (tmp_path / "report.html").read_text("utf-8")
    assert sb.plots.weight_curve(outcome).axes[0].get_xlabel() == "hour"


def test_text_categories_take_the_order_given(folder):
    flags = Regression(formula="grade ~ arm", family="ordinal", categories=("none", "mild", "bad"))
    with pytest.warns(sb.DataWarning, match="left out"):
        model = outcomes.build(folder / "outcome.nc", folder / "people.csv", flags, Reading())
    assert model.structure.family.coords()["threshold"] == ["none|mild", "mild|bad"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "and a formula"),
        ("--formula 'grade ~ level()' --family ordinal", "--categories"),
        ("--formula 'grade ~ level()' --family ordinal --categories none mild", "'bad'"),
        ("--formula 'Surv(years, died) ~ arm' --family survival --predict new.csv", "--horizon"),
        ("--formula 'years ~ arm' --given rows.csv", "--predict"),
        ("--formula 'years ~ arm' --predict new.csv --given new.csv", "cheerful"),
        ("--formula 'years ~ arm' --prob 95", "prob"),
    ],
)
def test_mistakes_are_found_before_sampling(run, monkeypatch, capsys, flags, message):
    monkeypatch.delattr(sb.OutcomeModel, "sample")
    assert run(f"outcome outcome.nc people.csv {flags}") == 1
    assert message in capsys.readouterr().err.partition("error: ")[2]
