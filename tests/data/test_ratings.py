"""A value stored as labels."""

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from tests.conftest import quiet_fit, small_study

LABELS = ["never", "rarely", "sometimes", "often", "always"]
STUDY = small_study("multilevel")
VALUE = STUDY.columns["value"]
STEPS = pd.qcut(STUDY.table[VALUE], 5, labels=False)


def fit_of(values, table=STUDY.table):
    return quiet_fit(STUDY, table.assign(**{VALUE: values}), method="ols")


def same(one, other):
    return np.allclose(one.to_dataset()["mu"], other.to_dataset()["mu"], rtol=1e-9)


def test_an_ordered_categorical_counts_from_one_and_is_saved(tmp_path):
    fit = fit_of(pd.Categorical.from_codes(STEPS, LABELS, ordered=True))
    assert same(fit, fit_of(STEPS + 1))
    fit.save(tmp_path / "fit.nc")
    schema = sb.load(tmp_path / "fit.nc").schema
    assert schema.categories == tuple(LABELS)
    for later in (["often", None, "never "], pd.Categorical(["often", None, "never"]), [4, np.nan, 1]):
        np.testing.assert_array_equal(schema.values_of(pd.Series(later)), [4, np.nan, 1])
    with pytest.raises(sb.DataError, match="'seldom' in row 1, which is not one of the fitted labels"):
        schema.values_of(pd.Series(["often", "seldom"]))


def test_categories_that_are_numbers_keep_their_values():
    fit = fit_of(pd.Categorical(10 * STEPS, ordered=True))
    assert fit.schema.categories is None and same(fit, fit_of(10 * STEPS))


@pytest.mark.parametrize("spelt", [bool, "boolean", "str", "category"])
def test_booleans_are_zero_and_one(spelt):
    assert same(fit_of((STEPS > 2).astype(spelt)), fit_of((STEPS > 2).astype(float)))


@pytest.mark.parametrize("writer", ["sav", "dta"])
def test_a_fully_labelled_column_has_its_own_codes(tmp_path, writer):
    pyreadstat = pytest.importorskip("pyreadstat")
    path, codes = tmp_path / f"ratings.{writer}", 2 * STEPS - 4
    meanings = {VALUE: dict(zip(range(-4, 5, 2), LABELS, strict=True))}
    write = getattr(pyreadstat, f"write_{writer}")
    write(STUDY.table.assign(**{VALUE: codes}), str(path), variable_value_labels=meanings)
    for table in (path, sb.read_table(path)):
        fit = quiet_fit(STUDY, table, method="ols")
        assert same(fit, fit_of(codes)) and fit.schema.categories == tuple(LABELS)
    assert fit.schema.values_of(pd.Series(["rarely"])).tolist() == [-2]


@pytest.mark.parametrize("dtype", ["str", "category"])
def test_labels_without_an_order_get_advice_on_giving_one(dtype):
    with pytest.raises(sb.DataError, match="ordered=True"):
        fit_of(STEPS.map(dict(enumerate(LABELS))).astype(dtype))


def test_given_rows_may_hold_the_labels():
    labelled = STUDY.table.assign(**{VALUE: pd.Categorical.from_codes(STEPS, LABELS, ordered=True)})
    fit, new = fit_of(labelled[VALUE]), labelled.head(8).assign(subject="new")
    expected = fit_of(STEPS + 1).predict(new, given=new.assign(**{VALUE: STEPS + 1}))["estimate"]
    for given in (new, new.astype({VALUE: str})):
        np.testing.assert_allclose(fit.predict(new, given=given)["estimate"], expected)
