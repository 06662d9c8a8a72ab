"""Random terms: the groupings that they make, and each visit's group in the fit and in requests."""

import numpy as np
import pandas as pd
import pytest

from slfpca_bayes.errors import DataError, DataWarning
from slfpca_bayes.formulas.building import build_regressors
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.records import GroupTerm
from tests.formulas.diary import fit, names, read, requested, restored, slopes


@pytest.fixture(scope="module")
def table(table):
    return table.assign(
        site=(table.id - 1) // 4 * 10,
        ward=np.where((table.id - 1) % 4 < 2, "east", "west"),
        word=[f"w{k}" for k in (table.id + table.day) % 11],
        person=[f"p{k}" for k in table.id],
        week=(table.day - 1) // 3,
    )


@pytest.fixture(scope="module")
def study(table):
    return fit(table).fitted_data


def changed(study, table):
    return type(study)(**vars(study) | {"table": table})


def labels_of_visits(regressors, k=0):
    return regressors.groupings[k].labels[regressors.fitted.group[:, k]].tolist()


def test_nested_and_crossed_groupings_label_each_visit(study, table):
    found = read(study, "y ~ arm * post + (1 + post | site) + (1 | site:ward) + (1 | word)")
    visits = table.sort_values(["id", "day"]).drop_duplicates(["id", "day"])
    assert [(own.name, own.is_nesting) for own in found.groupings] == [
        ("site", True),
        ("site:ward", True),
        ("word", False),
    ]
    assert labels_of_visits(found, 0) == visits.site.tolist()
    assert labels_of_visits(found, 1) == (visits.site.astype(str) + ":" + visits.ward).tolist()
    assert labels_of_visits(found, 2) == visits.word.tolist()
    assert found.groupings[2].labels[-2:].tolist() == ["w9", "w10"]
    assert found.groupings[0].terms == (GroupTerm("post", "visit", 0),)
    assert names(found) == names(read(study, "arm * post"))
    assert not found.notes


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("(1 | site/id)", [("site", True, [])]),
        ("(1 | site/ward/id)", [("site", True, []), ("site:ward", True, [])]),
        ("post + (post || factor(site))", [("site", True, ["visit"])]),
        ("post + (1 | site) + (0 + post | site)", [("site", True, ["visit"])]),
        ("post + (post - 1 | site)", [("site", False, ["visit"])]),
        ("company + (0 + company | site)", [("site", True, ["row", "row"])]),
        ("arm + (arm + day + hour | site)", [("site", True, ["subject", "time", "position"])]),
        ("poly(day, 2) + (poly(day, 2) | site)", [("site", True, ["time", "visit"])]),
        ("(1 | day)", [("day", True, [])]),
        ("week + (1 | id:week)", [("id:week", True, [])]),
        ("(1 | id) + (1 | id:day) + (day + hour | id) + (hour | day:id) + (1 | id/day)", []),
    ],
)
def test_what_random_terms_ask_for(study, formula, expected):
    found = read(study, formula).groupings
    assert [(own.name, own.has_curve, [term.level for term in own.terms]) for own in found] == expected


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("stress + sleep + (stress | id)", ["stress"]),
        ("stress + (stress | site:id)", ["stress"]),
        ("arm * post + (1 | id) + (1 | id:post)", ["post"]),
        ("factor(week) + (1 | id:week)", ["factor(week)[T.1]", "factor(week)[T.2]"]),
        ("company + (1 | company:id)", ["company[T.family]", "company[T.friends]"]),
        ("sleep + (day | id)", []),
    ],
)
def test_the_subject_after_a_bar_asks_for_personal_slopes(study, formula, expected):
    found = read(study, formula, slopes=None)
    assert slopes(found) == expected
    assert not found.groupings
    assert not found.notes


def test_a_random_time_changes_no_fixed_column(study, table):
    assert names(read(study, "arm:day + (day | id)")) == names(read(study, "arm:day"))
    flat = fit(table, mean="curve").fitted_data
    found = read(flat, "factor(day) + (day | id) + (day | site)")
    assert names(found) == names(read(flat, "factor(day)"))
    assert found.groupings[0].terms == (GroupTerm("day", "time"),)


def test_a_term_that_is_only_random_is_made_a_fixed_one(study):
    found = read(study, "age + (sleep | site)")
    assert names(found) == {"subject": ["age"], "visit": ["sleep"]}
    assert "'sleep' has a random effect but is no fixed term" in found.notes[0]


def test_the_subject_under_another_name_is_the_subject(study):
    found = read(study, "stress + (stress | person)", slopes=None)
    assert (found.groupings, slopes(found)) == ((), ["stress"])
    assert "subject under another name; write id after the bar" in found.notes[0]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(1 | ward)", r"only 2 group.*C\(ward\) as a fixed term"),
        ("(1 | company)", "is in two groups of 'company'.*whole visits"),
        ("(1 | word/id)", "subject '.*' is in two groups of 'word'.*a label of their own"),
        ("(1 | site) + (1 | site:I(ward))", "only the names of columns"),
        ("factor(site) + (1 | site)", "leave one of them out"),
        ("(1 | sight)", "'site'"),
        ("(0 | site)", "no effect before its bar"),
        ("age + 1 | site", "bar out of place"),
        ("age * (1 | site)", "bar out of place"),
        ("(1 | p | site)", "bar out of place"),
        ("ward + (ward | site:ward)", "constant within each group"),
        ("age + (age | id)", "subject term"),
        ("stress + (stress | id:day)", r"write \(stress \| id\)"),
        ("within(stress) + (stress | id)", "in another form"),
        ("day * hour + (day:hour | site)", "left to a curve"),
    ],
)
def test_bad_random_terms_are_refused_with_the_remedy(study, formula, message):
    with pytest.raises(DataError, match=message):
        read(study, formula)


def test_two_names_for_one_grouping_are_refused(study, table):
    with pytest.raises(DataError, match="same groups"):
        read(changed(study, table.assign(town=-table.site)), "(1 | site) + (1 | town)")


def test_a_subject_in_two_groups_makes_them_crossed_with_a_warning(study, table):
    slipped = table.assign(site=table.site.mask((table.id == 3) & (table.day == 2), 50))
    found = read(changed(study, slipped), "(1 | site)")
    assert not found.groupings[0].is_nesting
    assert "such as subject '3' (0 and 50)" in found.notes[0]


def test_a_missing_label_is_filled_in_or_refused(study, table):
    once = table.assign(site=table.site.mask(table.duplicated("id")))
    found = read(changed(study, once), "(1 | site)")
    assert labels_of_visits(found) == labels_of_visits(read(study, "(1 | site)"))
    lacking = changed(study, table.assign(site=table.site.mask(table.id == 7)))
    with pytest.raises(DataError, match=r"'site' is missing for 1 subject\(s\), such as subject '7'"):
        read(lacking, "(1 | site)")
    found, kept = build_regressors(lacking, Formulas("age + (1 | site)", missing="drop"))
    assert "1 of 24 subjects" in kept.message
    assert labels_of_visits(found) == [site for i in range(24) if i != 6 for site in [i // 4 * 10] * 8]


@pytest.mark.parametrize("reloaded", [False, True])
def test_groups_in_a_request(study, reloaded):
    listed = pd.DataFrame({"id": [200], "site": [20]})
    found = read(study, "(1 | site) + (1 | word)", listed)
    found = restored(found, study) if reloaded else found
    asked = pd.DataFrame(
        [
            (5, 1, None, None),  # fitted
            (5, 7.5, None, "w3"),
            (100, 1, "30", "new"),
            (100, 2, None, None),
            (101, 1, "99", None),
            (102, 1, None, None),
            (102, 2, None, "w0"),
            (103, 1, None, None),  # labelled in `given`
            (200, 1, None, "w0"),
        ],
        columns=["id", "day", "site", "word"],
    )
    given = pd.DataFrame({"id": [103], "day": 1, "hour": 12, "y": 0.0, "site": 99, "word": "new"})
    columns = requested(found, asked, given)
    site, word = columns.matrices().group[columns.request.asked].T
    assert site.tolist() == [1, 1, 3, 3, 6, 7, 7, 6, 2]
    assert word.tolist() == [6, 3, 11, 12, 13, 14, 0, 11, 0]


def test_a_request_may_not_move_a_fitted_subject_and_is_warned_of_a_lookalike(study):
    found = read(study, "(1 | site) + (1 | word)")
    with pytest.raises(DataError, match="subject '5' is in two groups of 'site'"):
        requested(found, pd.DataFrame({"id": [5], "day": 1, "site": 0})).matrices()
    with pytest.warns(DataWarning, match="'W3' is taken as a new group"):
        requested(found, pd.DataFrame({"id": [99], "day": 1, "word": "W3"})).matrices()
