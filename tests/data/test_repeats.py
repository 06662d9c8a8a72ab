"""Rows exported twice, against honest ties."""

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.data.screening.repeats import Tally, coarseness, repeated_rows, tally
from tests.data.diary import FORMS, RATINGS, TABLE, assert_same, diary, fit_of, in_form

EARLY = TABLE["day"] <= 3
HALF_HOURS = RATINGS.assign(hour=(2 * RATINGS["hour"]).round() / 2)


def repeats_in(table):
    curve = table.groupby(["id", "day"]).ngroup().to_numpy()
    value = (table["y"] / table["y"].std()).to_numpy()
    counts = tally(curve, (table["hour"].to_numpy(float) - 7) / 16, value)
    return repeated_rows(counts, len(table), coarseness(value))


@pytest.mark.parametrize("form", FORMS)
def test_overlapping_exports_are_counted_and_the_remedy_works(form, tmp_path):
    table = pd.concat([TABLE, TABLE[EARLY]])
    (note,) = fit_of(in_form(table, form, tmp_path)).notes
    assert note.startswith("450 of 1,650 rows repeat")
    remedy = note[note.index("table.drop_duplicates") : note.index(")") + 1]
    assert_same(fit_of(eval(remedy)), fit_of(TABLE))


@pytest.mark.parametrize(
    "parts",
    [
        [TABLE, TABLE],
        [TABLE, TABLE.iloc[[17]]],
        [RATINGS, RATINGS.sample(60, random_state=0)],
        [HALF_HOURS, HALF_HOURS],
        [HALF_HOURS, HALF_HOURS[HALF_HOURS["id"] == 3]],
        [HALF_HOURS, HALF_HOURS[EARLY], HALF_HOURS[EARLY]],
    ],
    ids=["all", "one row", "some ratings", "all at half hours", "one person", "three times"],
)
def test_repeats_are_counted_as_pandas_counts_them(parts):
    table = pd.concat(parts)
    assert repeats_in(table) == table.duplicated().sum()


@pytest.mark.parametrize(
    "copy",
    [TABLE.round(14), TABLE.round(6), TABLE.astype("float32")],
    ids=["14 places", "6 places", "single"],
)
def test_a_copy_in_another_precision_is_found(copy):
    assert 0.9 * 450 < repeats_in(pd.concat([TABLE, copy[EARLY]])) <= 450


@pytest.mark.parametrize("step", [0.5, 2, 7])
@pytest.mark.parametrize("scale", ["rating", "floor", "yes or no", "slider", "steady"])
def test_honest_ties_raise_nothing(scale, step):
    for seed in range(10):
        table = diary(seed, points=8)
        y = table["y"]
        values = {
            "rating": y.round().clip(1, 7),
            "floor": (y - 3).round().clip(1, 7),
            "yes or no": 1.0 * (y > 4),
            "slider": (12 * y).round(),
            "steady": (y.groupby([table["id"], table["day"]]).transform("mean") + 0.1 * y).round(),
        }
        table = table.assign(y=values[scale], hour=8 + (table["hour"] - 8) // step * step)
        assert table.duplicated().any() and not repeats_in(table)


def test_dense_curves_without_noise_have_no_repeats():
    table = diary(people=4, days=3, points=5000)
    assert not repeats_in(table.assign(y=np.sin(table["hour"] / 3) + table["day"]))


def test_the_tallies_of_whole_visits_add_up():
    table = pd.concat([HALF_HOURS, HALF_HOURS[EARLY]])
    arrays = [
        (table["id"] * 9 + table["day"]).to_numpy(),
        table["hour"].to_numpy() / 24,
        table["y"].to_numpy(),
    ]
    parts = [tally(*(array[arrays[0] % 3 == k] for array in arrays)) for k in range(3)]
    np.testing.assert_array_equal(sum(parts), tally(*arrays))
    assert Tally(*sum(parts)[0]).ties == table.duplicated(["id", "day", "hour"]).sum()


@pytest.mark.parametrize("table", [TABLE, RATINGS], ids=["continuous", "ratings"])
def test_repeats_among_given_rows_are_counted(table):
    fit, new = fit_of(table), table.head(10).assign(id="new")
    fit.predict(new, given=new)
    with pytest.warns(sb.DataWarning, match="10 of the 20 new rows repeat"):
        fit.predict(new, given=pd.concat([new, new]))
