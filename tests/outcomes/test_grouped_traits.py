"""Traits of a diary whose model has groups, against the literal model's."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from slfpca_bayes.outcomes.traits.evidence import curve_shapes
from tests.groups.test_exact import TABLE, grouped_model, rows_of
from tests.outcomes.test_traits import LINEAR, assert_laws, evidence, linear_sums
from tests.pinned import assert_drawn_from, person, pinned
from tests.reference.literal_diary import LiteralGroups
from tests.reference.literal_traits import LiteralTraits


@pytest.fixture(scope="module")
def at_one_point():
    model = pinned(grouped_model(), 2)
    return model, LiteralTraits(model, TABLE), LiteralGroups(model, TABLE)


def laws_with_groups(traits, groups, own, sums, groupings=("site",)):
    """Those of the diary less its groups' effects, moved by what these ``groupings`` add to each trait."""
    rest = own.assign(y=own["y"] - groups.group_effects("site", own) - groups.group_effects("word", own))
    before, prior, after, left = traits.laws(rest, sums)
    added = [sum(each.weights @ groups.group_effects(name, each.rows) for name in groupings) for each in sums]
    return before + added, prior, after + added, left


def test_a_subjects_traits_have_the_groups_in_which_they_nest(at_one_point):
    model, traits, groups = at_one_point
    names = [*LINEAR[:3], "slope(coffee)", "slope(weekend)"]
    found = evidence(model, names)
    for number in (1, 6, 13):  # the first has one visit, on a weekday, and so the trend of their own line
        own = person(number, TABLE)
        sums = linear_sums(traits, own)
        sums = [*sums[:3], sums[4], traits.slope(own, "weekend", own["weekend"] + 1)]
        place = found.subject_keys.index(str(number))
        assert_laws(found.subjects, place, laws_with_groups(traits, groups, own, sums))


def test_a_visits_level_has_its_crossed_groups_too(at_one_point):
    model, traits, groups = at_one_point
    found = evidence(model, ["level()"], "visit")
    for entry, own in person(6, TABLE).groupby("entry"):
        expected = laws_with_groups(traits, groups, own, [traits.of_visit(own)], ("site", "word"))
        assert_laws(found.visits, found.visit_keys.index(("6", str(entry))), expected)


@pytest.mark.slow
def test_a_twin_in_a_fitted_group_has_the_same_scores():
    model = pinned(grouped_model(), 600)
    without_scores = model.idata["posterior"].to_dataset().drop_vars(["subject_score", "variance_share"])
    model.idata = xr.DataTree.from_dict({"posterior": without_scores})  # which draws them anew
    twin = person(6, TABLE).assign(id=106)
    names = ["score(1)", "score(2)"]
    laws = evidence(model, names, given=twin).subjects
    assert_laws(evidence(model, names).subjects, 5, [part[0] for part in laws])
    assert_drawn_from(model.scores().sel(subject=6)[..., :2], laws.mean[0], laws.covariance[0])
    assert_drawn_from(model.scores(given=twin)[..., :2], laws.mean[0], laws.covariance[0])


def test_two_people_of_a_new_group_inform_each_others_levels(at_one_point):
    _, traits, groups = at_one_point
    people = [rows_of(100 + k, "new", ["w0", "w1", "w2"], k) for k in range(2)]
    rows = pd.concat(people, ignore_index=True)
    sums = [traits.level(own) for own in people]
    means, priors, crosses = zip(*map(traits.joint, people, ([own] for own in sums)), strict=True)
    on_site = np.array([own.weights @ groups.group_loadings("site", own.rows) for own in sums])
    cross = (
        np.kron(np.eye(2), np.ones(6)) * np.hstack(crosses) + on_site @ groups.group_loadings("site", rows).T
    )
    gain = cross @ np.linalg.inv(groups.of_values(rows))
    mean = np.ravel(means) + gain @ (rows["y"] - groups.mean(rows))
    covariance = np.diag(np.ravel(priors)) + on_site @ on_site.T - gain @ cross.T
    assert_drawn_from(pinned(grouped_model(), 1500).traits("level()", given=rows), mean, covariance)


def test_the_shapes_of_curves_take_in_the_groups():
    sds = pinned(grouped_model()).idata["posterior"]["group_sd"].isel(chain=0, draw=0)
    model = pinned(grouped_model(), 2, group_sd=np.where(sds["group_part"] == "site: level", 1e3, sds))
    (shape,) = curve_shapes(model.draws, of_visit=False)
    assert_allclose(np.abs(shape), 1, atol=1e-2)
