"""Random terms as groupings of the fitted visits, or as what subjects and visits have already."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.curves import Curves
from slfpca_bayes.data.labels import label_key, ranks, shown
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.groups.reading import RandomPart
from slfpca_bayes.formulas.language.rules import RandomTerm, Term
from slfpca_bayes.formulas.placing import axis_of, term_name
from slfpca_bayes.formulas.records import LEVELS, Grouping, GroupTerm
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.formulas.warnings import changes_within, of_labels

FEWEST_GROUPS = 5  # with fewer, the sd between groups is its prior's


def refuse_few(name: str, count: int) -> None:
    if count < FEWEST_GROUPS:
        fixed = ":".join(f"C({part})" for part in name.split(":"))
        raise DataError(
            f"{name!r} has only {count} group(s), and it takes five to show how groups differ; write "
            f"{fixed} as a fixed term in place of (1 | {name}). A covariate that belongs to the groups "
            "cannot be told from so few of them"
        )


def are_alike(first: Ints, second: Ints) -> bool:
    """Whether two sets of codes make the same groups."""
    return bool(np.array_equal(pd.factorize(first)[0], pd.factorize(second)[0]))


def _coded(part: RandomPart, term: RandomTerm) -> tuple[pd.Index, Ints]:
    """The labels of the groups that have fitted visits, and each visit's place among them."""
    keys = pd.Index(part.labels.of_visits(term.by), dtype="str")
    if len(term.by) == 1:
        written = part.written[term.name]
        labels = written[pd.Index(part.labels.categories[term.name]).isin(keys)]
    else:
        labels = keys.unique()[np.argsort(ranks(keys.unique()))]
    return labels, pd.Index([*map(label_key, labels)], dtype="str").get_indexer(keys).astype(np.int64)


def _values(regressors: Regressors, term: GroupTerm) -> Floats:
    """A term's column, by row if it changes from row to row, and otherwise by visit."""
    curves = regressors.variables.data.matcher.curves
    if term.level == "time":
        return curves.time
    values = getattr(regressors.fitted, term.level)[:, term.place]
    if term.level != "subject":
        return values
    start, rise = regressors.columns["subject"][term.place].line
    return values[curves.subject] * (start + rise * curves.time)


def _varies(regressors: Regressors, term: GroupTerm, codes: Ints) -> bool:
    if term.level == "position":
        return True
    unit = codes[regressors.variables.data.require_rows(term.name).curve] if term.level == "row" else codes
    return changes_within(_values(regressors, term)[:, None], unit)


def _group_terms(regressors: Regressors, name: str, term: Term, codes: Ints) -> list[GroupTerm]:
    columns = regressors.variables.data.matcher.schema.columns
    axes = {
        "time": GroupTerm(columns.time or "", "time"),
        "position": GroupTerm(columns.position, "position"),
    }
    coding = regressors.codings["formula"]
    written = term_name(term)
    if axis := axis_of(regressors.variables, coding, term):
        found = [axes[axis]]
    elif written in regressors.held:
        raise DataError(
            f"{written!r} is left to a curve, so it has no effect of its own to differ between the groups of "
            f"{name!r}; leave it out before the bar"
        )
    else:
        found = [
            GroupTerm(column.name, level, k)
            for level in LEVELS
            for k, column in enumerate(regressors.columns[level])
            if column.term == written
        ]
        # The straight part of poly(day, 2) is the mean's, and has no column.
        if columns.time and any(own.term == term and own.name in regressors.held for own in coding.recipes()):
            found.insert(0, axes["time"])
    if not (found := [own for own in found if _varies(regressors, own, codes)]):
        raise DataError(
            f"{written!r} is constant within each group of {name!r}; only an effect that can be seen within "
            "a group can differ between groups, so leave it out before the bar"
        )
    return found


def _needs_curve(regressors: Regressors, term: Term) -> bool:
    """R's (0 + f | g) has an effect for each category, and a bend along the position is the curve's."""
    coding = regressors.codings["formula"]
    kinds = [coding.shapes[name][0] for name in term]
    is_positional = axis_of(regressors.variables, coding, term) == "position"
    return set(kinds) == {"categories"} or (is_positional and kinds != ["number"])


def _of_movers(grouping: Grouping, curves: Curves) -> Iterator[str]:
    """Where most subjects stay in one group, nesting was probably meant, and one slip has undone it."""
    counts = pd.Series(grouping.of_visits).groupby(curves.subject).nunique().to_numpy()
    movers = np.flatnonzero(counts > 1)
    if 0 < len(movers) < np.sum(np.diff(curves.starts) > 1) / 2:
        own = pd.unique(grouping.of_visits[curves.subject == movers[0]])
        yield (
            f"{len(movers):,} of {len(counts):,} subjects are in two groups of {grouping.name!r} or more, "
            f"such as subject {curves.subject_keys[movers[0]]!r} ({shown(grouping.labels[own[0]])} and "
            f"{shown(grouping.labels[own[1]])}). So visits are taken to cross these groups, and "
            "`clustered_sd` does not cluster by them; if those are slips, or two people share a label, "
            "correct them"
        )


def _refuse_fixed_twin(regressors: Regressors, term: RandomTerm) -> None:
    coding = regressors.codings.get("formula")
    if coding is None or not term.has_intercept:
        return
    for name, factor in coding.formula.factors.items():
        is_placed = (name,) in coding.formula.terms and name not in regressors.held
        if is_placed and (factor.column,) == term.by and coding.shapes[name][0] == "categories":
            raise DataError(
                f"the fixed term {name!r} gives each group its own curve already, which leaves nothing to "
                f"(1 | {term.name}); leave one of them out"
            )


def _grouping(regressors: Regressors, term: RandomTerm, labels: pd.Index, codes: Ints) -> Grouping:
    curves = regressors.variables.data.matcher.curves
    refuse_few(term.name, len(labels))
    _refuse_fixed_twin(regressors, term)
    effects = [found for own in term.terms for found in _group_terms(regressors, term.name, own, codes)]
    return Grouping(
        name=term.name,
        is_nesting=bool((codes == codes[curves.starts[curves.subject]]).all()),
        labels=labels,
        has_curve=term.has_intercept or any(_needs_curve(regressors, own) for own in term.terms),
        terms=tuple(dict.fromkeys(effects)),
        columns=term.by,
        of_visits=codes,
    )


def _refuse_visit_slopes(regressors: Regressors, term: RandomTerm) -> None:
    for own in term.terms:
        if axis_of(regressors.variables, regressors.codings["formula"], own) != "position":
            subject = regressors.variables.data.matcher.schema.columns.subject
            raise DataError(
                f"the groups of {term.name!r} are the visits, which have a curve each but no effects of "
                f"their own; write ({term_name(own)} | {subject}) for a personal slope"
            )


def with_groupings(regressors: Regressors, part: RandomPart) -> tuple[Regressors, list[Term], list[str]]:
    """Also returns the terms that ask for personal slopes, and what the user must be told."""
    matcher = regressors.variables.data.matcher
    curves = matcher.curves
    subject = matcher.schema.columns.subject
    part = replace(part, labels=replace(part.labels, matcher=matcher))
    groupings: list[Grouping] = []
    personal: list[Term] = []
    notes: list[str] = []
    for term in part.terms:
        labels, codes = _coded(part, term)
        if are_alike(codes, curves.subject):
            level = "subject"
            personal += term.terms
        elif len(labels) == len(curves):
            level = "visit"
            _refuse_visit_slopes(regressors, term)
        elif twin := next((own for own in groupings if are_alike(own.of_visits, codes)), None):
            raise DataError(f"{twin.name!r} and {term.name!r} make the same groups; leave one out")
        else:
            groupings.append(_grouping(regressors, term, labels, codes))
            notes += of_labels(f"grouping {term.name!r}", term.name, labels, keep_zeros=True)
            if subject not in term.by:
                notes += _of_movers(groupings[-1], curves)
            continue
        if subject not in term.by and term.by != (matcher.schema.columns.visit_key,):
            own = subject if level == "subject" else f"{subject}:{matcher.schema.columns.visit_key}"
            notes.append(
                f"each group of {term.name!r} is one {level}, and every {level} has a curve already, so "
                f"it is taken as the {level} under another name; write {own} after the bar, or name the "
                f"column that several {level}s share"
            )
    used = {name for grouping in groupings for name in grouping.columns}
    kept = replace(
        part.labels, values={name: own for name, own in part.labels.values.items() if name in used}
    )
    return (
        replace(regressors, groupings=tuple(groupings), group_labels=kept if used else None),
        personal,
        notes,
    )
