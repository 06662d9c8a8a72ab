"""Terms through saving and pickling, and on fits that hold no rows."""

import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from formulaic.transforms import basis_spline
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.formulas.averages import along_curves, setting
from slfpca_bayes.formulas.building import build_regressors
from slfpca_bayes.formulas.covariates.tables import covariate_tables
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.saving.file import State
from slfpca_bayes.saving.migrations import regressors_from_1
from slfpca_bayes.saving.regressors import read_regressors, write_regressors
from tests.formulas.diary import GRID, by_visit, diary, fit, names, read, requested, restored

FORMULA = "arm * day + poly(age, 2) + bs(sleep, df=4) + C(post) + within(stress) + company * bs(hour, df=3)"
GROUPS = ("subject", "visit", "noise", "row")


@pytest.fixture(scope="module")
def table():
    return diary()


@pytest.fixture(scope="module")
def study(table):
    return fit(table).fitted_data


def first_format(path):
    return State.from_group(xr.load_dataset(path, group="model_state")), sb.load(path).fit.fitted_data


@pytest.mark.parametrize("way", ["state", "state without rows", "pickle", "tables"])
def test_a_copy_gives_the_same_columns(study, table, way):
    found = read(study, FORMULA, noise_formula="scale(sleep)")
    new = table[table.id < 3].assign(id=lambda t: t.id * 100)
    expected = requested(found, new, new)
    copy = {
        "state": lambda: restored(found, study),
        "state without rows": lambda: restored(found, replace(study, rows=None), rows=False),
        "pickle": lambda: pickle.loads(pickle.dumps(found)),
        "tables": lambda: build_regressors(
            replace(study, table=None), found.formulas, covariate_tables(found.variables)
        )[0],
    }[way]()
    assert copy.columns == found.columns and copy.describe() == found.describe()
    columns = requested(copy, new, new)
    for group in GROUPS:
        assert_allclose(getattr(columns.matrices(), group), getattr(expected.matrices(), group), atol=1e-10)
    at = {"company": "family", "stress": 1}
    assert_allclose(setting(copy, at, GRID).row, setting(found, at, GRID).row, atol=1e-10)
    assert_allclose(along_curves(columns, GRID)[0], along_curves(expected, GRID)[0], atol=1e-10)


def test_what_needs_the_rows_is_refused_without_them(study):
    bare = replace(study, rows=None)
    copy = restored(read(study, FORMULA), bare, rows=False)
    with pytest.raises(sb.DataError, match=r"averaging .* over 'company' needs the rows"):
        setting(copy, None, GRID)
    for formula in ("stress", "sleep:hour"):
        with pytest.raises(sb.DataError, match=r"needs the rows.*Dask"):
            read(bare, formula)


def test_a_dask_fit_gives_the_columns_of_a_fit_in_memory(study, table):
    table = table.assign(sleep=table.sleep.mask((table.id == 2) & (table.day == 3)))
    formulas = Formulas("arm * day + within(sleep) + scale(age) + bs(hour, df=4)", missing="drop")
    parted = fit(dd.from_pandas(table, npartitions=3)).fitted_data
    found, kept = build_regressors(parted, formulas)
    expected, same = build_regressors(replace(study, table=table), formulas)
    assert found.describe() == expected.describe() and kept.message == same.message
    assert_allclose(found.fitted.visit, expected.fitted.visit, atol=1e-12)
    assert_allclose(found.fitted.subject, expected.fitted.subject)
    assert_allclose(restored(found, kept.restrict(parted)).fitted.visit, found.fitted.visit)
    with pytest.raises(sb.DataError, match="'stress' changes within visits, so it needs the rows"):
        read(parted, "stress")


def test_a_saved_fit_takes_row_covariates_from_a_file(table, tmp_path):
    fit(table).save(tmp_path / "fit.nc")
    table.iloc[::-1].to_csv(tmp_path / "table.csv", index=False)
    study = sb.load(tmp_path / "fit.nc").fitted_data
    with pytest.raises(sb.DataError, match="pass a table as `covariates`"):
        read(study, "stress")
    found = read(study, "stress + sleep", tmp_path / "table.csv")
    assert_allclose(found.fitted.row[:, 0], table.stress)
    assert_allclose(found.fitted.visit[:, 0], by_visit(table, table.sleep))


def test_a_changed_formula_is_not_restored(study):
    state = write_regressors(read(study, "age + sleep"), rows=True)
    for text in ("age + log(sleep)", "age + __import__('os')"):
        state.settings["request"]["formula"] = text
        with pytest.raises(sb.DataError, match=r"no longer gives|may not contain"):
            read_regressors(state, study)


@pytest.mark.filterwarnings("ignore:the effect curves in")
@pytest.mark.parametrize("name", ["longitudinal", "shared", "fixed_shared", "single_level"])
def test_format_1_gives_the_released_columns(name):
    path = Path(__file__).parents[1] / "saved" / f"v1_{name}_model.nc"
    state, study = first_format(path)
    arrays, settings = state.arrays, state.settings
    found = read_regressors(regressors_from_1(state, study), study)
    assert names(found) == settings["terms"]
    assert not any(column.slope for column in found.columns["visit"])
    for level in settings["terms"]:
        assert_allclose(getattr(found.fitted, level).mean(0), arrays[f"{level}_center"], atol=1e-12)
    if name == "longitudinal":
        people, hours = arrays["covariate_1_subject"], arrays["covariate_1_value"]
        expected = hours - [hours[people == person].mean() for person in people]
        assert_allclose(np.sort(found.fitted.visit[:, 0]), np.sort(expected), atol=1e-12)


@pytest.mark.filterwarnings("ignore:the effect curves in")
def test_format_1_keeps_its_numbering_of_powers_and_its_knots():
    path = Path(__file__).parents[1] / "saved" / "v1_longitudinal_model.nc"
    state, study = first_format(path)
    sleep = state.arrays["covariate_1_value"]
    spline = basis_spline(sleep, knots=[8, 6], _state={})
    released = {
        "poly(sleep, 2, raw=True)": {0: sleep, 1: sleep**2},
        "bs(sleep, knots=[8, 6])": dict(spline),
    }
    for formula, columns in released.items():
        terms = {"visit": [f"{formula}[{field}]" for field in columns]}
        centers = {"visit_center": [values.mean() for values in columns.values()]}
        old = state | State(centers, {"formulas": {"visit": formula}, "terms": terms})
        with warnings.catch_warnings(record=True, action="always") as said:
            found = read_regressors(regressors_from_1(old, study), study)
        assert names(found) == terms
        assert ["knots out of order" in str(note.message) for note in said] == [True] * ("knots" in formula)
