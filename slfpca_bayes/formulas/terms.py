"""The plain record of a model's terms, which every function that works on them takes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.formulas.coding import Coding, Recipe, evaluate, variables_of
from slfpca_bayes.formulas.expressions import Points
from slfpca_bayes.formulas.study import Column, Matrices
from slfpca_bayes.formulas.variables import Variables


@dataclass(frozen=True)
class Terms:
    variables: Variables
    codings: dict[str, Coding]  # by argument
    columns: dict[str, list[Column]]  # by group: a level, or "noise"
    recipes: dict[str, list[Recipe]]  # beside `columns`; a subject column's gives its factor
    held: dict[str, str | None]  # terms or columns left to another term's curve, or to the mean (None)
    saved_row_means: Floats | None = None  # stands in for rows that were not kept

    def evaluate(self, group: str, points: Points) -> Floats:
        return evaluate(self.codings, self.recipes[group], points)

    def names(self, *groups: str) -> list[str]:
        """The covariates behind these groups' columns."""
        return variables_of(self.codings, [recipe for group in groups for recipe in self.recipes[group]])

    @cached_property
    def fitted(self) -> Matrices:
        variables, rows, width = self.variables, self.variables.study.rows, len(self.columns["row"])
        visits = variables.fitted("visit")
        if not width:
            row = np.zeros((0 if rows is None else len(rows.curve), 0))
        elif self.saved_row_means is None:
            row = self.evaluate("row", variables.fitted("row"))
        else:
            row = np.zeros((0, width))
        subject = self.evaluate("subject", variables.fitted("subject"))
        return Matrices(subject, self.evaluate("visit", visits), self.evaluate("noise", visits), row)

    @cached_property
    def row_means(self) -> Floats:
        """(J, m): each fitted visit's mean of the row columns."""
        if self.saved_row_means is not None:
            return self.saved_row_means
        study = self.variables.study
        sums = np.zeros((len(study.counts), len(self.columns["row"])))
        if study.rows is not None and sums.size:
            np.add.at(sums, study.rows.curve, self.fitted.row)
        return sums / study.counts[:, None]
