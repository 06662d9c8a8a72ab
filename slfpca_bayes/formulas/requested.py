"""Design columns for the subjects, visits and rows of a request.

A fitted subject or visit keeps its fitted columns. A new one's are evaluated from the request's tables, and
are NaN where it has no bearing on the request's level. At "population" that is every new one, and every row.
"""

import ast
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.request import Request, positions_of
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.group_labels import request_codes
from slfpca_bayes.formulas.covariates.values import Key, describe
from slfpca_bayes.formulas.covariates.variables import user_positions
from slfpca_bayes.formulas.language.coding import Recipe, evaluate, factors_of, variables_of
from slfpca_bayes.formulas.language.expressions import Cases, Evaluator
from slfpca_bayes.formulas.language.rules import names_in, unit_of
from slfpca_bayes.formulas.records import Matrices
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.formulas.warnings import warn_of_far

_CONTRADICTION = 1e-4  # of a column's range; a table may have rounded it


def _copied(fitted: Floats, place: Ints) -> Floats:
    """The ``fitted`` columns of each unit, and NaN for a new one."""
    return np.where((place >= 0)[:, None], fitted[place], np.nan)


def _with_means(known: Floats, unit: Ints, x: Floats, weights: Floats | None = None) -> Floats:
    """``known``, with the mean of ``x`` for each unit that has any."""
    weights = np.ones(len(x)) if weights is None else weights
    total = np.bincount(unit, weights, len(known))
    return np.divide(np.bincount(unit, weights * x, len(known)), total, out=known.copy(), where=total > 0)


class RequestColumns:
    """Looks a request's covariates up once. Only the means of `within` depend on the given rows ``seen``."""

    def __init__(self, regressors: Regressors, request: Request) -> None:
        self.regressors = regressors
        self.request = request
        self.variables = regressors.variables
        self.schema = regressors.variables.data.matcher.schema
        self.subject = request.subject
        self.units = regressors.variables.units
        if self.units.values:
            self.units = self.units.extended(request.frames)
        if request.level != "population":
            self._refuse_contradictions()
            self._warn_of_far()

    def matrices(self, seen: np.ndarray | None = None) -> Matrices:
        """The columns of the request's subjects and visits, and of its given rows."""
        if seen is None or not self._depends_on_seen:
            return self._with_all_seen
        return self._matrices(self.within_means(seen))

    def at_asked_rows(self, seen: np.ndarray | None = None) -> Floats:
        """(asked rows, m): their row columns."""
        frame = self.request.frames[0]
        if self.request.level == "population" or not self.regressors.columns["row"]:
            return np.full((len(frame), len(self.regressors.columns["row"])), np.nan)
        warn_of_far(self.variables, frame, ("row",))
        rows = self._rows(frame, self.request.asked)
        return self.regressors.evaluate("row", replace(rows, means=self.within_means(seen)))

    def at_visits(self, recipe: Recipe, visits: Ints, values: dict[str, float]) -> Floats:
        """A product of factors that a visit and the set ``values`` give; NaN where the request does not."""
        if self._beyond_level(variables_of(self.regressors.codings, [recipe])):
            return np.full(len(visits), np.nan)
        cases = replace(self._visits(visits, required=False), means=self.within_means()).having(values)
        return evaluate(self.regressors.codings, [recipe], cases)[:, 0]

    def require_noise(self) -> None:
        """Refuse a request for noise at a visit that lacks a covariate of `noise_formula`."""
        asked = np.unique(self.request.asked)
        lacking = asked[np.isnan(self.matrices().noise[asked]).any(1)]
        if not len(lacking):
            return
        names = self.regressors.names("noise")
        if self._beyond_level(names):
            of_visit = self._of_visit(names)
            levels = "'visit'" if of_visit else "'visit' or 'subject'"
            raise DataError(
                f"the noise depends on {(of_visit or names)[0]!r}, through `noise_formula`, so "
                f"noise=True needs level={levels}"
            )
        try:
            self.regressors.evaluate("noise", replace(self._visits(lacking), means=self.within_means()))
        except DataError as error:
            raise DataError(f"the noise depends on `noise_formula`, and {error}") from None

    def within_means(self, seen: np.ndarray | None = None) -> dict[str, Floats]:
        """The means of each `within`, by subject or by visit. A fitted one's stay as they were."""
        means: dict[str, Floats] = {}
        for key, (evaluator, call) in self._withins.items():
            of_units = self._visit_means if unit_of(call) == "visit" else self._subject_means
            means[key] = of_units(evaluator, call, means, seen)
        return means

    def _subject_means(
        self, evaluator: Evaluator, call: ast.Call, means: dict[str, Floats], seen: np.ndarray | None
    ) -> Floats:
        """A new subject's is that of their seen rows, or else the training mean."""
        # The training mean stands last, where a stranger's −1 finds it.
        found = evaluator.means[evaluator.key(call)][self.request.fitted_subject]
        if self.request.level == "population" or not self.of_strangers.any():
            return found
        used = self.of_strangers if seen is None else self.of_strangers & seen
        visit = self.request.given.curve[used]
        x = evaluator.argument_of(call, replace(self.given, means=means))[used]
        # As in the fit, a formula that declares its level weighs visits alike, and any other rows.
        weights = 1 / np.bincount(visit)[visit] if evaluator.level else np.ones(len(x))
        return _with_means(found, self.subject[visit], x, weights)

    def _visit_means(
        self, evaluator: Evaluator, call: ast.Call, means: dict[str, Floats], seen: np.ndarray | None
    ) -> Floats:
        """A new visit's is that of its seen rows, or else of its asked rows, or else its subject's."""
        request = self.request
        data = self.variables.data
        fitted = evaluator.means[evaluator.key(call)]
        is_new = request.fitted_curve < 0
        if request.level == "population" or not is_new.any():
            return fitted[request.fitted_curve]
        curves = data.matcher.curves
        of_subjects = _with_means(
            np.full(len(curves.subjects) + 1, fitted[-1]), curves.subject, fitted[:-1], data.counts
        )
        visit = request.given.curve
        x = evaluator.argument_of(call, replace(self.given, means=means)) if len(visit) else np.zeros(0)
        if seen is not None:
            # In a replay every row is asked for in its turn, so only a visit's first may stand in.
            first = pd.Series(request.given.position).groupby(visit).transform("min").to_numpy()
            used = seen | (request.given.position == first)
            visit = visit[used]
            x = x[used]
        own = request.fitted_subject[self.subject[visit]] < 0
        of_subjects = _with_means(of_subjects[request.fitted_subject], self.subject[visit[own]], x[own])
        found = of_subjects[self.subject]
        if seen is None and (asked := self._asked_with(names_in(call))):
            found = _with_means(found, asked.visit, evaluator.argument_of(call, replace(asked, means=means)))
        return np.where(is_new, _with_means(found, visit, x), fitted[request.fitted_curve])

    def _asked_with(self, names: list[str]) -> Cases | None:
        """The asked rows of new visits that have those of these covariates which change from row to row."""
        request = self.request
        names = [self.variables.source(name) for name in names if self.variables.levels[name] == "row"]
        frame = self.schema.frame_of(request.frames[0], names)
        if request.level != "visit" or not set(names) <= set(frame):
            return None
        used = frame[names].notna().all(axis=1).to_numpy() & (request.fitted_curve[request.asked] < 0)
        return self._rows(frame[used], request.asked[used])

    @cached_property
    def groups(self) -> Ints:
        """(visits, groupings): each visit's group. Those that were not fitted are numbered after the rest."""
        if (labels := self.regressors.group_labels) is None:
            return np.zeros((len(self.subject), 0), np.int64)
        labels = labels.extended(self.request.frames)
        codes = [request_codes(own, labels, self.request) for own in self.regressors.groupings]
        return np.column_stack(codes)

    @cached_property
    def given(self) -> Cases:
        frame = self.request.given_frame
        return self._rows(pd.DataFrame() if frame is None else frame, self.request.given.curve)

    @cached_property
    def of_strangers(self) -> np.ndarray:
        """Which given rows belong to new subjects."""
        return self.request.fitted_subject[self.given.subject] < 0

    @cached_property
    def _withins(self) -> dict[str, tuple[Evaluator, ast.Call]]:
        """Each call of `within` that some column needs, by its key."""
        found: dict[str, tuple[Evaluator, ast.Call]] = {}
        for recipe in chain.from_iterable(self.regressors.recipes.values()):
            evaluator = self.regressors.codings[recipe.argument].evaluator
            for factor in factors_of(self.regressors.codings, [recipe]):
                found |= {evaluator.key(call): (evaluator, call) for call in factor.withins}
        return found

    @property
    def _depends_on_seen(self) -> bool:
        units = {unit_of(call) for _, call in self._withins.values()}
        return "visit" in units or (bool(units) and bool(self.of_strangers.any()))

    @cached_property
    def _with_all_seen(self) -> Matrices:
        return self._matrices(self.within_means())

    def _matrices(self, means: dict[str, Floats]) -> Matrices:
        fitted = self.regressors.fitted
        found = {
            "subject": _copied(fitted.subject, self.request.fitted_subject),
            "visit": _copied(fitted.visit, self.request.fitted_curve),
            "noise": _copied(fitted.noise, self.request.fitted_curve),
            "row": np.full((len(self.given), fitted.row.shape[1]), np.nan),
        }
        for group, index, cases in self._new_units:
            found[group][index] = self.regressors.evaluate(group, replace(cases, means=means))
        return Matrices(**found, group=self.groups)

    @cached_property
    def _new_units(self) -> list[tuple[str, Ints, Cases]]:
        """For each group of columns, the new units that have data or bear on the level."""
        request = self.request
        if request.level == "population":
            return []
        subjects = np.flatnonzero(request.fitted_subject < 0)
        new = np.flatnonzero(request.fitted_curve < 0)
        observed = np.intersect1d(new, request.given.curve)
        unobserved = np.setdiff1d(new, observed)
        visits = (
            np.union1d(observed, np.intersect1d(new, request.asked)) if request.level == "visit" else observed
        )
        wanted = [
            ("subject", subjects, self._visits(request.starts[subjects])),
            ("visit", visits, self._visits(visits)),
            ("noise", observed, self._visits(observed)),
            ("noise", unobserved, self._visits(unobserved, required=False)),
            ("row", np.arange(len(self.given)), self.given),
        ]
        return [
            (group, index, own)
            for group, index, own in wanted
            if len(index) and self.regressors.columns[group]
        ]

    def _of_visit(self, names: list[str]) -> list[str]:
        """Those that a visit has of its own, and that its time does not give."""
        variables = self.variables
        return [name for name in names if variables.levels[name] == "visit" and name not in variables.of_time]

    def _beyond_level(self, names: list[str]) -> bool:
        """Whether these covariates belong to a finer level than the request's."""
        level = self.request.level
        return level == "population" or (level == "subject" and bool(self._of_visit(names)))

    def _key(self, visit: int | np.integer, level: str = "visit") -> Key:
        subject = self.request.subject_keys[self.subject[visit]]
        if level == "visit" and self.schema.columns.visit_key:
            return subject, self.request.visit_keys[visit]
        return subject, None

    def _visits(self, index: Ints, required: bool = True) -> Cases:
        def fetch(name: str) -> Floats:
            if name in self.variables.of_time:
                return self.variables.at_times(name, self.request.time[index])
            keys = [self._key(j, self.variables.levels[name]) for j in index]
            places = {key: k for k, key in enumerate(dict.fromkeys(keys))}
            values = self.variables.look_up(self.units, name, list(places), required)
            return values[[places[key] for key in keys]]

        return Cases(fetch, self.subject[index], index, lambda k: describe(self._key(index[k])))

    def _rows(self, frame: pd.DataFrame, visit: Ints) -> Cases:
        variables = self.variables
        visits = self._visits(visit)

        def fetch(name: str) -> Floats:
            if name in variables.of_position:
                positions = user_positions(self.schema, positions_of(frame, self.schema))
                return variables.at_positions(positions)[name]
            # A stand-in visit has no label under which to look its covariates up.
            unlabelled = self._of_visit([name]) and any(self._key(j)[1] is None for j in visit)
            if variables.levels[name] == "row" or unlabelled:
                return variables.in_frame(frame, name)
            return visits[name]

        return Cases(fetch, visits.subject, visit, lambda k: f"row {frame.index[k]}")

    def _refuse_contradictions(self) -> None:
        """A column that was the time in another unit must stay so."""
        variables = self.variables
        new = np.flatnonzero(self.request.fitted_curve < 0)
        for name in variables.of_time.keys() & self.units.values.keys():
            found = variables.look_up(self.units, name, [self._key(j) for j in new], required=False)
            gap = np.abs(found - variables.at_times(name, self.request.time[new]))
            wrong = new[gap > _CONTRADICTION * np.ptp(variables.of_visits[name])]
            if len(wrong):
                raise DataError(
                    f"covariate {name!r} followed from {self.schema.columns.time!r} along a straight line "
                    f"in the fit, but does not for {describe(self._key(wrong[0]))}; correct it, or leave "
                    "the column out"
                )

    def _warn_of_far(self) -> None:
        for frame in self.request.frames:
            warn_of_far(self.variables, frame, ("subject", "visit"))
        if self.request.given_frame is not None:
            warn_of_far(self.variables, self.request.given_frame, ("row",))
