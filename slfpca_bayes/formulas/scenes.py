"""Design columns for the subjects, visits and rows of a request."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.scene import Scene, positions_of
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.coding import Recipe, evaluate, factors_of, variables_of
from slfpca_bayes.formulas.covariates import Key, describe
from slfpca_bayes.formulas.expressions import Points
from slfpca_bayes.formulas.study import BY_LEVEL, Matrices
from slfpca_bayes.formulas.terms import Terms
from slfpca_bayes.formulas.variables import user_positions


class SceneDesign:
    """Looks a scene's covariates up once. Only the means of `within` depend on which given rows are seen."""

    def __init__(self, terms: Terms, scene: Scene, level: str) -> None:
        self.terms, self.variables, self.scene, self.level = terms, terms.variables, scene, level
        self.subject, self.units = scene.subject, terms.variables.units
        if self.units.values:
            self.units = self.units.extended(scene.frames)
        self.observed = np.bincount(scene.given.curve, minlength=len(scene.time)) > 0
        self.asked = np.bincount(scene.asked, minlength=len(scene.time)) > 0
        self.new = (scene.fitted_curve < 0) & (level != "population")
        self.withins = {
            evaluator.key(call): (evaluator, call)
            for recipes in terms.recipes.values()
            for recipe in recipes
            for evaluator in [terms.codings[recipe.argument].evaluator]
            for factor in factors_of(terms.codings, [recipe])
            for call in factor.withins
        }
        self._refuse_contradictions()

    def _key(self, visit: int | np.integer, level: str = "visit") -> Key:
        named = level == "visit" and self.variables.study.matcher.schema.columns.visit_key
        return self.scene.subject_keys[self.subject[visit]], self.scene.visit_keys[visit] if named else None

    def _refuse_contradictions(self) -> None:
        """A column that was the time in another unit must stay so."""
        for name in self.variables.of_time.keys() & self.units.values.keys():
            visits, schema = np.flatnonzero(self.new), self.variables.study.matcher.schema
            found = self.variables.look_up(self.units, name, [self._key(j) for j in visits], required=False)
            gap = np.abs(found - self.variables.at_times(name, self.scene.time[visits]))
            if (wrong := visits[gap > 1e-4 * np.ptp(self.variables.of_visits[name])]).size:
                raise DataError(
                    f"covariate {name!r} followed from {schema.columns.time!r} along a straight line in "
                    f"the fit, but does not for {describe(self._key(wrong[0]))}; correct it, or leave the "
                    "column out"
                )

    def visits(self, index: Ints, required: bool = True) -> Points:
        def fetch(name: str) -> Floats:
            if name in self.variables.of_time:
                return self.variables.at_times(name, self.scene.time[index])
            keys = [self._key(j, self.variables.levels[name]) for j in index]
            places = {key: k for k, key in enumerate(dict.fromkeys(keys))}
            values = self.variables.look_up(self.units, name, list(places), required)
            return values[[places[key] for key in keys]]

        return Points(fetch, self.subject[index], lambda k: describe(self._key(index[k])))

    def rows(self, frame: pd.DataFrame, visit: Ints) -> Points:
        variables, schema, visits = self.variables, self.variables.study.matcher.schema, self.visits(visit)

        def fetch(name: str) -> Floats:
            if name in variables.of_position:
                return variables.at_positions(user_positions(schema, positions_of(frame, schema)))[name]
            by_visit = variables.levels[name] == "visit" and name not in variables.of_time
            if variables.levels[name] == "row" or (by_visit and any(self._key(j)[1] is None for j in visit)):
                return variables.in_frame(frame, name)
            return visits[name]

        return Points(fetch, visits.subject, lambda k: f"row {frame.index[k]}")

    @cached_property
    def given(self) -> Points:
        frame = self.scene.given_frame
        return self.rows(pd.DataFrame() if frame is None else frame, self.scene.given.curve)

    @cached_property
    def _of_strangers(self) -> np.ndarray:
        return self.scene.fitted_subject[self.given.subject] < 0

    @property
    def depends_on_seen(self) -> bool:
        return bool(self.withins) and self.level != "population" and bool(self._of_strangers.any())

    def means(self, seen: np.ndarray | None) -> dict[str, Floats]:
        """Each `within` mean by subject: the fitted one, that of the seen rows, or else the training mean."""
        scene, size = self.scene, len(self.scene.subject_keys)
        means = {key: own.means[key][scene.fitted_subject] for key, (own, _) in self.withins.items()}
        if not self.depends_on_seen:
            return means
        used = self._of_strangers if seen is None else self._of_strangers & seen
        visit, subject = scene.given.curve[used], self.given.subject[used]
        for key, (evaluator, call) in self.withins.items():
            with np.errstate(all="ignore"):
                x = evaluator.value(call.args[0], replace(self.given, means=means))[used]
            weights = 1 / np.bincount(visit)[visit] if evaluator.argument in BY_LEVEL else np.ones(len(x))
            total = np.bincount(subject, weights, size)
            np.divide(np.bincount(subject, weights * x, size), total, out=means[key], where=total > 0)
        return means

    @cached_property
    def _wanted(self) -> list[tuple[str, Ints, Points]]:
        """The new units of each group that have data or bear on the level."""
        scene = self.scene
        subjects = np.flatnonzero((scene.fitted_subject < 0) & (self.level != "population"))
        visits = np.flatnonzero(self.new & (self.observed | self.asked & (self.level == "visit")))
        observed, unobserved = (
            np.flatnonzero(self.new & self.observed),
            np.flatnonzero(self.new & ~self.observed),
        )
        rows = np.arange(len(self.given) * (self.level != "population"))
        wanted = [
            ("subject", subjects, self.visits(scene.starts[subjects])),
            ("visit", visits, self.visits(visits)),
            ("noise", observed, self.visits(observed)),
            ("noise", unobserved, self.visits(unobserved, required=False)),
            ("row", rows, self.given),
        ]
        return [entry for entry in wanted if len(entry[1]) and self.terms.columns[entry[0]]]

    def matrices(self, seen: np.ndarray | None = None) -> Matrices:
        scene, fitted, means = self.scene, self.terms.fitted, self.means(seen)

        def copied(matrix: Floats, place: Ints) -> Floats:
            return np.where((place >= 0)[:, None], matrix[place], np.nan)

        found = {
            "subject": copied(fitted.subject, scene.fitted_subject),
            "visit": copied(fitted.visit, scene.fitted_curve),
            "noise": copied(fitted.noise, scene.fitted_curve),
            "row": np.full((len(self.given), fitted.row.shape[1]), np.nan),
        }
        for group, index, points in self._wanted:
            found[group][index] = self.terms.evaluate(group, replace(points, means=means))
        return Matrices(**found)

    def known(self, recipe: Recipe, visits: Ints) -> Floats:
        """A product of subject and visit factors; NaN where the request does not settle it."""
        names, levels = variables_of(self.terms.codings, [recipe]), self.variables.levels
        of_visit = any(levels[name] == "visit" and name not in self.variables.of_time for name in names)
        if self.level == "population" or (of_visit and self.level == "subject"):
            return np.full(len(visits), np.nan)
        points = replace(self.visits(visits, required=False), means=self.means(None))
        return evaluate(self.terms.codings, [recipe], points)[:, 0]

    def at_rows(self, frame: pd.DataFrame, seen: np.ndarray | None) -> Floats:
        if self.level == "population" or not self.terms.columns["row"]:
            return np.full((len(frame), len(self.terms.columns["row"])), np.nan)
        return self.terms.evaluate("row", replace(self.rows(frame, self.scene.asked), means=self.means(seen)))

    def require_noise(self, matrices: Matrices) -> None:
        names, levels = self.terms.names("noise"), self.variables.levels
        of_visit = [name for name in names if levels[name] == "visit" and name not in self.variables.of_time]
        if self.level == "population" or (of_visit and self.level == "subject"):
            raise DataError(
                f"the noise depends on {(of_visit or names)[0]!r}, through `noise_formula`, so "
                f"noise=True needs level='visit'{" or 'subject'" * (not of_visit)}"
            )
        lacking = np.flatnonzero(self.asked & np.isnan(matrices.noise).any(1))
        try:
            self.terms.evaluate("noise", replace(self.visits(lacking), means=self.means(None)))
        except DataError as error:
            raise DataError(f"the noise depends on `noise_formula`, and {error}") from None
