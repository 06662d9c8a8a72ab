"""Covariates as columns of the Gaussian core's design."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.scene import Scene
from slfpca_bayes.errors import DataError, FitWarning, warn
from slfpca_bayes.formulas.covariates import Covariates, fitted_keys, gather
from slfpca_bayes.formulas.design import Design, build_design
from slfpca_bayes.formulas.rules import check_formula
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.tables.frames import Table


@dataclass(frozen=True)
class Regressors:
    """The designs of the levels that have a formula, and the covariates behind them."""

    designs: dict[str, Design]
    covariates: Covariates

    @classmethod
    def gather(
        cls, fit: Fitted, formulas: Mapping[str, str | None], tables: Table | Sequence[Table] | None
    ) -> Self:
        checked = {level: check_formula(text) for level, text in formulas.items() if text is not None}
        names = {
            level: checked[level].variables if level in checked else () for level in ("subject", "visit")
        }
        categorical = [name for formula in checked.values() for name in formula.categorical]
        return cls.build(fit, formulas, gather(fit.matcher, fit.table, tables, names, categorical))

    @classmethod
    def build(cls, fit: Fitted, formulas: Mapping[str, str | None], covariates: Covariates) -> Self:
        designs: dict[str, Design] = {}
        for level in fit.levels:
            if (text := formulas[level]) is not None and (formula := check_formula(text)).variables:
                if not fit.n_components[fit.levels.index(level)]:
                    raise DataError(
                        f"the fit has no {level} components, so `{level}_formula` has no scores to "
                        "explain; leave it out, or refit with `n_components`"
                    )
                taken = {}
                if level == "visit":
                    if fit.problem.mean.has_time:
                        taken["the mean's trend in time"] = fit.visits.time
                    if subject := designs.get("subject"):
                        columns = zip(subject.names, subject.matrix[fit.visits.subject].T, strict=True)
                        taken |= {f"{name} (subject level)": column for name, column in columns}
                designs[level] = build_design(formula, covariates, fitted_keys(fit.curves, level), taken)
        return cls(designs, covariates)

    def warn_of_absorbed(self, fit: Fitted) -> None:
        """A mean that is held fixed keeps whatever part of an effect follows time."""
        for level, design in self.designs.items() if fit.problem.mean.has_time else ():
            x = design.matrix[fit.visits.subject] if level == "subject" else design.matrix
            x, time = x - x.mean(0), fit.visits.design
            shares = 1 - (x - time @ np.linalg.lstsq(time, x)[0]).var(0) / x.var(0)
            if shares.max() > 0.05 + 2 * time.shape[1] / len(x):
                warn(
                    f"term {design.names[shares.argmax()]!r} follows time ({shares.max():.0%} of its "
                    "variance), and with eigenfunctions='fixed' the mean has already absorbed that part "
                    "of its effect, which comes out too small; use eigenfunctions='uncertain', or fit "
                    "with mean='curve'",
                    FitWarning,
                )

    def fitted(self, level: str, n_units: int) -> Floats:
        return self.designs[level].matrix if level in self.designs else np.zeros((n_units, 0))

    def for_scene(self, scene: Scene, observed: np.ndarray, level: str) -> tuple[Floats, Floats]:
        """Subject and visit designs. Units that have no data and no bearing on ``level`` stay zero."""
        needed = observed.copy()
        needed[scene.asked] |= level == "visit"
        subject, covariates = scene.subject, self.covariates.extended(scene.frames)
        units = {
            "subject": (scene.fitted_subject, np.full(len(scene.subject_keys), level != "population")),
            "visit": (scene.fitted_curve, needed & (level != "population")),
        }
        matrices = []
        for name, (fitted, wanted) in units.items():
            design = self.designs.get(name)
            matrix = design.matrix[fitted] * (fitted >= 0)[:, None] if design else np.zeros((len(fitted), 0))
            if design and len(new := np.flatnonzero(wanted & (fitted < 0))):
                if name == "subject":
                    keys, seen = [(scene.subject_keys[i], None) for i in new], np.ones(len(new), dtype=bool)
                    matrix[new] = design.evaluate(covariates, keys, seen)
                else:
                    visits = [(scene.subject_keys[subject[j]], scene.visit_keys[j]) for j in new]
                    matrix[new] = design.evaluate(covariates, visits, observed[new])
            matrices.append(matrix)
        return matrices[0], matrices[1]


def with_covariates(visits: Visits, subject: Floats, visit: Floats, slope: bool) -> Visits:
    """Append x, T·x (with ``slope``) and z to the design. `Parts.effect_columns` has the same order."""
    x = subject[visits.subject]
    return replace(visits, design=np.hstack([visits.design, x, *[visits.time[:, None] * x] * slope, visit]))
