"""Stretches of the domain with almost no rows, and the shares of variance beside them."""

import ast
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.data.diary import FORMS, TABLE, diary, fit_of, in_form


def strayed(*hours):
    return TABLE.assign(hour=np.r_[hours, TABLE["hour"][len(hours) :]])


def offered(note):
    return ast.literal_eval(re.search(r"domain=(\(.*?\))", note)[1])


@pytest.mark.parametrize(
    ("hours", "form"), [((1.8,), form) for form in FORMS] + [((30,), "frame"), ((2, 3, 28), "frame")]
)
def test_the_offered_domain_leaves_out_the_stray_rows_alone(hours, form, tmp_path):
    data = in_form(strayed(*hours), form, tmp_path)
    (note,) = fit_of(data).notes
    assert "'hour' has almost no rows" in note and f"at most {len(hours)} of 1,200" in note
    low, high = offered(note)
    assert 7 <= low <= 8.1 and 21.9 <= high <= 23
    assert fit_of(data, domain=(low, high)).intake.n_used == len(TABLE) - len(hours)


def test_a_hole_is_named():
    (note,) = fit_of(TABLE[~TABLE["hour"].between(12, 17)]).notes
    assert_allclose(np.float64(re.search(r"between (\S+) and (\S+):", note).groups()), (12, 17), atol=0.15)
    assert_allclose(offered(note), (17, 22), atol=0.15)


def test_a_chosen_domain_is_not_questioned():
    assert not fit_of(strayed(1.8), domain=(0, 24)).notes


@pytest.mark.parametrize("hours", [(8, 22), (8, 9, 22), (9, 14, 19)])
@pytest.mark.parametrize("jitter", [0, 0.5])
def test_prompts_at_fixed_hours_raise_nothing(hours, jitter):
    rng = np.random.default_rng(0)
    table = TABLE.assign(hour=rng.choice(hours, len(TABLE)) + rng.uniform(-jitter, jitter, len(TABLE)))
    assert not any("almost no rows" in note for note in fit_of(table, method="ols").notes)


def test_shares_of_variance_are_averages_over_the_rows():
    table = diary(1)
    fit = fit_of(table.assign(hour=table["hour"] ** 3), domain=(0, 24**3))
    at, time = fit.visits.basis.at(fit.rows.position), fit.visits.time[fit.rows.curve, None]
    levels = [(np.hstack([at, time * at]), fit.estimate.subject), (at, fit.estimate.visit)]
    variances = [np.einsum("na,ab,nb->n", x, level.covariance, x).mean() for x, level in levels]
    variances.append(fit.estimate.noise)
    assert_allclose(fit.to_dataset()["variance_share"], np.divide(variances, sum(variances)))


def test_a_stray_row_hardly_moves_the_shares():
    assert_allclose(*(fit_of(t).to_dataset()["variance_share"] for t in (strayed(1.8), TABLE)), atol=0.01)
