"""Saved files: nothing is lost, nothing is run, and files of earlier releases still open."""

import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.saving.file import State, read
from slfpca_bayes.saving.migrations import migrate_fit, migrate_model
from tests.conftest import quiet_fit, short_run, small_study
from tests.pinned import quietly
from tests.saved import write_bb69bc2
from tests.saved.write_format_2 import figures

SAVED = Path(__file__).parents[1] / "saved"


def test_a_loaded_fit_and_model_give_identical_results(sampled, tmp_path):
    study, model = sampled
    model.fit.save(tmp_path / "fit.nc")
    model.save(tmp_path / "model.nc")
    fit, again = sb.load(tmp_path / "fit.nc"), sb.load(tmp_path / "model.nc")
    rows, given = study.table.head(9), study.table.tail(4).assign(subject=999)
    xr.testing.assert_allclose(fit.to_dataset(), model.fit.to_dataset(), rtol=1e-12)
    xr.testing.assert_allclose(fit.marginal_mean("position"), model.fit.marginal_mean("position"), rtol=1e-12)
    assert repr(fit) == repr(model.fit) and repr(again) == repr(model) and again.idata.equals(model.idata)
    for table in (rows, given):
        xr.testing.assert_allclose(
            *(m.predict(table, given=given, noise=True, random_seed=1) for m in (again, model)), rtol=1e-9
        )
    pd.testing.assert_frame_equal(again.residuals(), model.residuals())


def test_formulas_categories_dates_and_priors_survive_and_unused_columns_do_not(typing, tmp_path):
    study = typing[0]
    dates = (pd.Timestamp("2024-03-01") + pd.to_timedelta(study.table["T"], "D")).dt.tz_localize(
        "Europe/Madrid"
    )
    table = study.table.assign(T=dates, id=study.table["id"].map("é{:03d}".format), name="Confidential")
    table["sex"] = pd.Categorical(table["sex"], ["male", "female"])
    new = table["id"] == "é055"
    model = sb.ScoreModel(
        quiet_fit(study, table[~new], visit=None, domain=(0, 17)),
        subject_formula="poly(age, 2) + sex",
        visit_formula="within(sleep)",
        priors={"noise_sd": sb.Prior("HalfNormal", sigma=3)},
    )
    short_run(model, draws=20).save(tmp_path / "model.nc")
    again = sb.load(tmp_path / "model.nc")
    assert "sex[T.female]" in again.effects()["term"].tolist() and repr(again) == repr(model)
    xr.testing.assert_allclose(
        *(m.bands(table[new].tail(1), given=table[new], random_seed=1) for m in (again, model))
    )
    raw = (tmp_path / "model.nc").read_bytes()
    assert b"Confidential" not in raw and b"weekend" not in raw
    assert_allclose(short_run(again, draws=20).effects()["estimate"], model.effects()["estimate"], atol=0.05)


def test_xarray_and_arviz_open_the_file_directly(typing, tmp_path):
    typing[1].save(tmp_path / "model.nc", rows=False)
    with xr.open_datatree(tmp_path / "model.nc") as tree:
        assert tree.attrs["format_version"] == 3 and "fit_rows" not in tree.children
        assert tree["decomposition"]["psi"].equals(typing[1].fit.to_dataset()["psi"])
    assert "noise_sd" in az.summary(az.from_netcdf(tmp_path / "model.nc"), var_names=["noise_sd"]).index
    assert sb.load(tmp_path / "model.nc").fit.rows is None


@pytest.fixture
def path(typing, tmp_path):
    typing[1].save(tmp_path / "model.nc")
    return tmp_path / "model.nc"


def test_bad_files_get_clear_errors(path, tmp_path):
    raw, other = path.read_bytes(), tmp_path / "other.nc"
    with h5py.File(path) as file:
        place = file["fit_state/sums"].id.get_chunk_info(0).byte_offset + 20
    for content in (raw[: len(raw) // 2], b"", b"a,b\n1,2\n", raw[:place] + b"\x55\xaa" + raw[place + 2 :]):
        other.write_bytes(content)
        with pytest.raises(sb.DataError, match="truncated, damaged, or not"):
            sb.load(other)
    xr.Dataset({"x": [1]}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(sb.DataError, match="not one saved by slfpca-bayes"):
        sb.load(tmp_path / "foreign.nc")
    with pytest.raises(sb.DataError, match="no file"):
        sb.load(tmp_path / "absent.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    with pytest.raises(sb.DataError, match="version 4, from a newer"):
        sb.load(path)


def test_a_formula_in_a_file_is_never_run(path, tmp_path):
    marker = tmp_path / "ran"
    with h5py.File(path, "r+") as file:
        settings = json.loads(file["model_state"].attrs["settings"])
        settings["request"]["subject_formula"] = f"age + I(open({str(marker)!r}, 'w').write('x'))"
        file["model_state"].attrs["settings"] = json.dumps(settings)
    with pytest.raises(sb.DataError, match="may not contain"):
        sb.load(path)
    assert not marker.exists()


KILLED = """
import os, sys, slfpca_bayes as sb
model = sb.load(sys.argv[1])
os.fsync = lambda file: os._exit(9)
model.save(sys.argv[1])
"""


@pytest.mark.slow
def test_a_save_killed_midway_leaves_the_earlier_file_whole(path):
    before = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", KILLED, path], check=False).returncode == 9
    assert list(path.parent.glob(".*.partial.nc")) and path.read_bytes() == before


def test_saving_to_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(sb.DataError, match="folder does not exist"):
        quiet_fit(small_study("single-level"), method="ols").save(tmp_path / "no" / "fit.nc")


def open_first_format(name):
    """Only a model with effects warns."""
    if name not in ("longitudinal_model", "fixed_shared_model", "shared_model"):
        return sb.load(SAVED / f"v1_{name}.nc")
    with pytest.warns(sb.FitWarning, match="were confined to the span.*sampled again"):
        return sb.load(SAVED / f"v1_{name}.nc")


@pytest.mark.parametrize("name", ["longitudinal_model", "multilevel_fit", "single_level_fit"])
def test_files_of_format_1_still_give_what_they_gave(name):
    """The files and their results, of simulated data, are never to be rewritten."""
    saved = open_first_format(name)
    expected = json.loads((SAVED / "v1_results.json").read_text())[name]
    fit, rows = getattr(saved, "fit", saved), pd.DataFrame(expected["rows"])
    assert_allclose(fit.predict(rows)["estimate"], expected["estimate"], rtol=1e-8)
    assert_allclose(fit.predict(rows)["sd"], expected["sd"], rtol=1e-8)
    if saved is not fit:
        assert_allclose(
            saved.effect_curves("visit", positions=3)["estimate"], expected["effect_curves"], rtol=1e-8
        )
        assert_allclose(saved.residuals()["z"].iloc[:5], expected["residuals"], rtol=1e-8)
        assert np.isfinite(saved.bands(rows.assign(id="x"), given=rows.assign(id="x"))["upper"]).all()


MODELS = json.loads((SAVED / "v1_model_results.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_models_of_format_1_keep_their_structure_and_figures(name):
    """Between them: fixed and uncertain shapes, both kinds of noise, no rows, and replaced priors."""
    model, expected = open_first_format(name), MODELS[name]
    rows, shapes = pd.DataFrame(expected["rows"]), model.eigenfunction_bands(positions=3, times=2)
    figures = {
        "variance_components": lambda: model.variance_components().query("quantity != 'icc'")["estimate"],
        "effects": lambda: model.effects()["estimate"],
        "log_likelihood": lambda: model.compute_log_likelihood("subject")["log_likelihood"]["value"][0, 0],
        "population": lambda: model.predict(rows, level="population").mean(("chain", "draw")),
        "mu": lambda: shapes["mu"],
        "phi0": lambda: shapes["phi0"],
        "subject_curves": lambda: model.effect_curves("subject", positions=3)["upper"],
        "visit_curves": lambda: model.effect_curves("visit", positions=3)["upper"],
        "residuals": lambda: model.residuals()["z"].iloc[:5],
    }
    for figure, values in expected["figures"].items():
        assert_allclose(np.array(figures[figure](), dtype=float), values, rtol=1e-8, err_msg=figure)
    assert_allclose(model.fit.predict(rows)["sd"], expected["sd"], rtol=1e-8)
    assert repr(model).partition("Priors")[2] == expected["repr"].partition("Priors")[2]


def test_sampling_a_model_of_format_1_again_frees_its_curves(tmp_path):
    model = open_first_format("longitudinal_model")
    terms = model.effects()["term"].tolist()
    assert "confined" in repr(model) and model.average_effects()["clustered_sd"].isna().all()
    model.save(tmp_path / "again.nc")
    with pytest.warns(sb.FitWarning, match="were confined"):
        pd.testing.assert_frame_equal(sb.load(tmp_path / "again.nc").effects(), model.effects())
    short_run(model, draws=10, tune=10, maxdepth=3)
    assert "confined" not in repr(model) and "effect_spline" in model.idata["posterior"]
    assert model.effects()["term"].tolist() == terms


@pytest.mark.parametrize("name", ["every_term", "ordinal", "bounded_student"])
def test_models_of_format_2_keep_their_figures(name):
    """Under a family the likelihood is an approximation, and the mean answer has been corrected.

    That was over the normal law and is now over the fitted people, so its draws agree only in law.
    """
    found = figures(sb.load(SAVED / f"v2_{name}.nc"))
    for figure, values in json.loads((SAVED / "v2_results.json").read_text())[name].items():
        if name != "every_term" and figure == "mean_curve":
            gaps = np.subtract(found[figure], values).mean(1)
            assert abs(gaps.mean()) < 3 * gaps.std(ddof=1) / np.sqrt(len(gaps))
            continue
        slack = 0.05 if name != "every_term" and figure == "log_likelihood" else 1e-9
        assert_allclose(found[figure], values, rtol=1e-7, atol=slack, err_msg=figure)


@pytest.mark.parametrize("case", [*write_bb69bc2.cases()], ids=lambda case: case[0])
def test_files_of_release_bb69bc2_keep_their_figures(case):
    """Under a family or bounds, what is conditional on a person's rows is an approximation too."""
    name, table, _, options = case
    approximate = {"family", "bounds"} & set(options or ())
    found = quietly(lambda: write_bb69bc2.figures(sb.load(SAVED / f"v2_{name}.nc"), table))
    for figure, values in json.loads((SAVED / "v2_bb69bc2_results.json").read_text())[name].items():
        slack = 0.05 if approximate and figure.startswith("given") else 1e-9
        assert_allclose(found[figure], values, rtol=1e-7, atol=slack, err_msg=figure)


def test_correlated_visits_of_format_2_keep_the_prior_that_they_were_sampled_under(tmp_path):
    model = quietly(lambda: sb.load(SAVED / "v2_slow.nc"))
    model.save(tmp_path / "again.nc")
    for own in (model, quietly(lambda: sb.load(tmp_path / "again.nc"))):
        assert repr(own.priors["serial_independence"]) == "Beta(alpha=1.5, beta=1.5)"
    assert "person_prior" not in model.pymc_model.named_vars
    assert "person_prior" in quietly(lambda: sb.ScoreModel(model.fit)).pymc_model.named_vars


@pytest.mark.filterwarnings("ignore:the effect curves in")
@pytest.mark.parametrize("name", ["v1_longitudinal_model", "v2_every_term", "v2_binary"])
def test_what_is_written_has_the_names_that_the_migrations_give(name, tmp_path):
    """The old files never change, so neither can a name in the format without a migration."""
    model = sb.load(SAVED / f"{name}.nc")
    model.save(tmp_path / "again.nc")

    def contents(path):
        version, groups = read(path, unread=["decomposition"])
        fit = migrate_fit(State.from_group(groups["fit_state"]), version)
        return fit, migrate_model(State.from_group(groups["model_state"]), version, model.fit)

    for old, new in zip(contents(SAVED / f"{name}.nc"), contents(tmp_path / "again.nc"), strict=True):
        assert set(old.arrays) - set(new.arrays) <= {"subject_center", "visit_center"}
        assert set(new.arrays) <= set(old.arrays)
        kept = {key: value for key, value in old.settings.items() if key not in ("formulas", "terms")}
        assert {key: type(value) for key, value in json.loads(json.dumps(kept)).items()} == {
            key: type(value) for key, value in new.settings.items()
        }
        for key in {"schema", "settings", "estimate", "intake", "family", "request", "columns"} & set(kept):
            assert json.loads(json.dumps(kept[key])) == new.settings[key]
