"""Which columns have an effect that differs between subjects."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language.coding import factors_of
from slfpca_bayes.formulas.language.rules import Term, check_formula
from slfpca_bayes.formulas.placing import axis_of, is_positional, level_of, term_name
from slfpca_bayes.formulas.regressors import Regressors

_FEWEST_SUBJECTS = 3
_NOTHING = 1e-12  # of a column's sum of squares

type Place = tuple[str, int]  # a level, and a column of it


class _WithinSubjects:
    """The visit and row columns, each less its subject's mean and scaled to a sum of squares of one."""

    def __init__(self, regressors: Regressors) -> None:
        data, fitted = regressors.variables.data, regressors.fitted
        curves = data.matcher.curves
        visit = data.rows.curve if data.rows and regressors.columns["row"] else np.arange(len(curves))
        self.subject: Ints = curves.subject[visit]
        self.time = self._centred(curves.time[visit])
        self.columns = {("visit", k): self._centred(x[visit]) for k, x in enumerate(fitted.visit.T)}
        self.columns |= {("row", k): self._centred(x) for k, x in enumerate(fitted.row.T)}

    def _less(self, x: Floats, direction: Floats) -> Floats:
        size = np.bincount(self.subject, direction**2)
        weight = np.bincount(self.subject, x * direction) / np.where(size > _NOTHING**1.5, size, np.inf)
        return x - weight[self.subject] * direction

    def _centred(self, x: Floats) -> Floats:
        x = x - x.mean()
        return self._less(x / (np.linalg.norm(x) or 1), np.ones(len(x)))

    def n_varying(self, place: Place) -> int:
        return int(np.sum(np.bincount(self.subject, self.columns[place] ** 2) > _NOTHING**1.5))

    def follows(self, place: Place, others: Sequence[Floats]) -> bool:
        """Whether, within each subject, the column is some combination of ``others``."""
        x = self.columns[place]
        others = list(others)
        while others:
            direction = others.pop()
            x = self._less(x, direction)
            others = [self._less(other, direction) for other in others]
        return bool(x @ x < _NOTHING * (self.columns[place] @ self.columns[place]))


def _is_subject_curve(regressors: Regressors, place: Place) -> bool:
    """Within a subject such a column is a function of the position, as the subject's own curve is."""
    variables = regressors.variables
    factors = factors_of(regressors.codings, [regressors.recipes[place[0]][place[1]]])
    return all(is_positional(variables, f) or level_of(variables, f) == "subject" for f in factors)


def _automatic(regressors: Regressors, within: _WithinSubjects) -> list[Place]:
    counts = {place: within.n_varying(place) for place in within.columns}
    by_term: dict[str, list[Place]] = {}
    for level, k in within.columns:
        if counts[level, k] >= _FEWEST_SUBJECTS and not _is_subject_curve(regressors, (level, k)):
            by_term.setdefault(regressors.columns[level][k].term, []).append((level, k))

    def precedence(places: list[Place]) -> tuple[int, int]:
        """Simpler and more widely varying terms come first, so that `post` has the slope, not `arm:post`."""
        return len(regressors.recipes[places[0][0]][places[0][1]].term), -max(map(counts.__getitem__, places))

    chosen: list[Place] = []
    spans = [[within.time]] if regressors.variables.data.matcher.schema.columns.time else []
    for places in sorted(by_term.values(), key=precedence):
        own = [place for place in places if not any(within.follows(place, span) for span in spans)]
        chosen += own
        spans.append([within.columns[place] for place in own])
    return chosen


def _named(regressors: Regressors, name: str) -> str:
    known = {
        frozenset(term): term_name(term)
        for argument, coding in regressors.codings.items()
        if argument != "noise_formula"
        for term in coding.formula.terms
    }
    term = name
    if name not in known.values():
        with suppress(DataError, KeyError, ValueError):  # other spacing, or another order of factors
            (factors,) = check_formula(name).terms
            term = known[frozenset(factors)]
    if term not in known.values():
        raise DataError(
            f"`slopes` names {name!r}, which is no term of the model; {nearest_hint(name, known.values())}"
        )
    return term


def _places(regressors: Regressors, within: _WithinSubjects, term: str, asker: str) -> list[Place]:
    if term in regressors.held:
        return []  # the subject's own curve and trend hold it
    places = [(level, k) for level, k in within.columns if regressors.columns[level][k].term == term]
    if not (places := [place for place in places if within.n_varying(place)]):
        raise DataError(
            f"{asker} names {term!r}, which is a subject term; only an effect that can be seen within a "
            f"subject can differ between subjects, so leave it out of {asker}"
        )
    return places


def with_slopes(
    regressors: Regressors, slopes: str | Sequence[str] | None, random: Sequence[Term]
) -> Regressors:
    """``random`` are the terms that the formula gives a slope, as (stress | id) does."""
    # A subject's own curve and trend are its slopes on the position and the time.
    random = [own for own in random if not axis_of(regressors.variables, regressors.codings["formula"], own)]
    if slopes == "auto" and not regressors.columns["visit"] + regressors.columns["row"]:
        slopes = None
    if not slopes and not random:
        return regressors
    within = _WithinSubjects(regressors)
    asked = {term_name(term): "the subject's random term" for term in random}
    if slopes != "auto":
        asked |= {_named(regressors, name): "`slopes`" for name in slopes or ()}
    chosen = [place for term, asker in asked.items() for place in _places(regressors, within, term, asker)]
    if slopes == "auto":
        chosen += _automatic(regressors, within)
    columns = {
        group: [replace(column, slope=(group, k) in chosen) for k, column in enumerate(own)]
        for group, own in regressors.columns.items()
    }
    return replace(regressors, columns=columns)
