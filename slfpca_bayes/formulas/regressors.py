"""A model's covariates as design columns, as written: the front of this package."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.scene import Scene
from slfpca_bayes.errors import warn
from slfpca_bayes.formulas import averages, missing, stored, warnings
from slfpca_bayes.formulas.coding import variables_of
from slfpca_bayes.formulas.followers import followers, nearly_held
from slfpca_bayes.formulas.independence import independent
from slfpca_bayes.formulas.placing import place_terms
from slfpca_bayes.formulas.products import unset_products
from slfpca_bayes.formulas.reading import read_variables
from slfpca_bayes.formulas.rules import check_formula
from slfpca_bayes.formulas.scenes import SceneDesign
from slfpca_bayes.formulas.slopes import with_slopes
from slfpca_bayes.formulas.study import Column, Formulas, Kept, Matrices, Setting, Study
from slfpca_bayes.formulas.terms import Terms
from slfpca_bayes.tables.frames import Table

__all__ = ["Column", "Formulas", "Kept", "Matrices", "Regressors", "Setting", "Study"]


@dataclass(frozen=True, eq=False, repr=False)
class Regressors:
    request: Formulas
    terms: Terms
    notes: tuple[str, ...] = ()  # what the user should be warned of

    @classmethod
    def gather(
        cls, study: Study, request: Formulas, tables: Table | Sequence[Table] | None = None
    ) -> tuple[Self, Kept | None]:
        """The columns of ``study``, or of `Kept.restrict` of it where something was dropped."""
        checked = {argument: check_formula(text) for argument, text in request.texts.items()}
        formulas = {argument: formula for argument, formula in checked.items() if formula.terms}
        (variables, notes), kept = read_variables(study, formulas, tables), None
        if request.missing == "drop":
            variables, kept = missing.drop_missing(variables)
        else:
            missing.refuse_missing(variables)
        terms, of_columns = independent(place_terms(variables, formulas))
        notes += [*of_columns, *warnings.of_terms(terms), *warnings.of_trend(terms)]
        return cls(request, with_slopes(terms, request.slopes), tuple(notes)), kept

    @property
    def columns(self) -> dict[str, list[Column]]:
        """By "subject", "visit", "row" and "noise"."""
        return self.terms.columns

    @property
    def left_to_mean(self) -> list[str]:
        return [term for term, holder in self.terms.held.items() if holder is None]

    @property
    def fitted(self) -> Matrices:
        return self.terms.fitted

    @property
    def row_means(self) -> Floats:
        """(J, m): each fitted visit's mean of the row columns, which is known even without the rows."""
        return self.terms.row_means

    @property
    def variables(self) -> list[str]:
        return list(self.terms.variables.levels)

    def usable(self, frame: pd.DataFrame, name: str, others: Sequence[pd.DataFrame] = ()) -> pd.DataFrame:
        """Under missing="drop", the observations that have their covariates, here or in ``others``."""
        return (
            missing.usable(self.terms.variables, frame, name, others)
            if self.request.missing == "drop"
            else frame
        )

    def for_scene(self, scene: Scene, level: str, seen: np.ndarray | None = None) -> Matrices:
        """New units with no bearing on ``level`` are NaN; at "population" that is all, and the given rows.

        A new subject's `within` means come from the given rows that are ``seen``.
        """
        return self._screened(scene, level).matrices(seen)

    def _screened(self, scene: Scene, level: str) -> SceneDesign:
        design = SceneDesign(self.terms, scene, level)
        for frame in scene.frames if level != "population" else ():
            warnings.warn_of_far(self.terms.variables, frame, ("subject", "visit"))
        if scene.given_frame is not None and level != "population":
            warnings.warn_of_far(self.terms.variables, scene.given_frame, ("row",))
        return design

    def replay(self, scene: Scene) -> Callable[[np.ndarray], Matrices]:
        """`for_scene` at the visit level for many masks. If they cannot matter, all get the same object."""
        design = self._screened(scene, "visit")
        whole = design.matrices()
        return design.matrices if design.depends_on_seen else lambda _: whole

    def require_noise(self, scene: Scene, matrices: Matrices, level: str) -> None:
        """Refuse a request for noise at a visit that lacks a covariate of `noise_formula`."""
        if np.isnan(matrices.noise[scene.asked]).any():
            SceneDesign(self.terms, scene, level).require_noise(matrices)

    def at_rows(
        self, scene: Scene, frame: pd.DataFrame, level: str, seen: np.ndarray | None = None
    ) -> Floats:
        """(requests, m): the row columns of the requested rows ``frame``; NaN at the population level."""
        if level != "population":
            warnings.warn_of_far(self.terms.variables, frame, ("row",))
        return SceneDesign(self.terms, scene, level).at_rows(frame, seen)

    def along_curves(
        self, scene: Scene, grid: Floats, at: Mapping[str, Any] | None = None, level: str = "visit"
    ) -> tuple[Floats, Ints, np.ndarray]:
        """Row columns (units, 1 or positions, m), each request's unit, and which columns follow ``grid``.

        The units are the scene's subjects; or its requested visits, where ``at`` sets a product with a
        subject or visit covariate.
        """
        found = averages.along_curves(self.terms, scene, grid, at, level)
        self._warn_of_products(at)
        return found

    def setting(self, at: Mapping[str, Any] | None, grid: Floats) -> Setting:
        """The fitted visits' columns with ``at`` put in. The means of `within` stay as fitted."""
        found = averages.setting(self.terms, at, grid)
        self._warn_of_products(at)
        return found

    def _warn_of_products(self, at: Mapping[str, Any] | None) -> None:
        for note in unset_products(self.terms, at or ()):
            warn(note)

    def followers(self, names: Iterable[str]) -> list[tuple[str, str, float]]:
        """(set column, unset column, R²) wherever one of ``names`` nearly follows from another column."""
        return followers(self.terms, names)

    def nearly_held(self, time_design: Floats) -> dict[str, float]:
        """The R² of each column that the mean nearly holds. ``time_design`` is the mean's, (J, d)."""
        return nearly_held(self.terms, time_design)

    @property
    def row_inputs(self) -> list[set[str]]:
        """For each row column, the covariates in it that change from row to row."""
        own = set(self.terms.variables.row_names)
        return [own.intersection(variables_of(self.terms.codings, [r])) for r in self.terms.recipes["row"]]

    def interact(self, first: str, second: str) -> bool:
        """Whether some term holds both columns. One that follows from the time stands for the time."""
        variables, time = self.terms.variables, self.terms.variables.study.matcher.schema.columns.time

        def source(name: str) -> str:
            return time if time and name in variables.of_time else name

        return any(
            {source(first), source(second)}
            <= {source(name) for own in term for name in coding.formula.factors[own].variables}
            for coding in self.terms.codings.values()
            for term in coding.formula.terms
        )

    def describe(self) -> list[str]:
        groups = {f"{group} terms": columns for group, columns in self.columns.items()}
        groups["personal slopes"] = [
            column for own in self.columns.values() for column in own if column.slope
        ]
        lists = {title: list(dict.fromkeys(column.term for column in own)) for title, own in groups.items()}
        for term, holder in self.terms.held.items():
            lists.setdefault(f"left to the {f'curve of {holder}' if holder else 'mean'}", []).append(term)
        return [f"{title}: {', '.join(terms)}" for title, terms in lists.items() if terms]

    def covariate_tables(self) -> list[pd.DataFrame]:
        """Keyed tables from which `gather` can build another model on a fit that has no table."""
        return stored.covariate_tables(self.terms.variables)

    def state(self, rows: bool = True) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        arrays, saved = stored.state(self.terms, rows)
        return arrays, saved | {"request": asdict(self.request), "covariate_notes": list(self.notes)}

    @classmethod
    def restore(cls, study: Study, arrays: Mapping[str, Any], settings: Mapping[str, Any]) -> Self:
        """From `state`, or from format 1's. ``study`` is the restricted one, if anything was dropped."""
        study = replace(study, table=None)
        if "request" not in settings:
            request, terms = stored.restore_first_format(study, arrays, settings)
        else:
            request = Formulas(**settings["request"])
            terms = stored.restore(study, request, arrays, settings)
        stored.warn_of_knots(terms)
        return cls(request, terms, tuple(settings.get("covariate_notes", ())))
