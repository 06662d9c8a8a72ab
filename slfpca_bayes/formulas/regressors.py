"""A model's covariates as design columns, as written."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.formulas.covariates.group_labels import GroupLabels
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.language.coding import Coding, Recipe, evaluate, variables_of
from slfpca_bayes.formulas.language.expressions import Cases
from slfpca_bayes.formulas.records import Column, Grouping, Matrices


@dataclass(frozen=True, eq=False, repr=False)
class Regressors:
    formulas: Formulas
    variables: Variables
    codings: dict[str, Coding]  # by argument
    columns: dict[str, list[Column]]  # by group: a level, or "noise"
    recipes: dict[str, list[Recipe]]  # beside `columns`; a subject column's gives its factor
    held: dict[str, str | None]  # terms or columns left to another term's curve, or to the mean (None)
    notes: tuple[str, ...] = ()  # what the user should be warned of
    saved_row_means: Floats | None = None  # stands in for rows that were not kept
    groupings: tuple[Grouping, ...] = ()
    group_labels: GroupLabels | None = None  # of subjects and visits, fitted or not

    def evaluate(self, group: str, cases: Cases) -> Floats:
        return evaluate(self.codings, self.recipes[group], cases)

    def names(self, *groups: str) -> list[str]:
        """The covariates behind these groups' columns."""
        return variables_of(self.codings, [recipe for group in groups for recipe in self.recipes[group]])

    @cached_property
    def fitted(self) -> Matrices:
        variables = self.variables
        rows = variables.data.rows
        width = len(self.columns["row"])
        visits = variables.fitted("visit")
        if not width:
            row = np.zeros((0 if rows is None else len(rows.curve), 0))
        elif self.saved_row_means is None:
            row = self.evaluate("row", variables.fitted("row"))
        else:
            row = np.zeros((0, width))
        subject = self.evaluate("subject", variables.fitted("subject"))
        group = np.array([own.of_visits for own in self.groupings], np.int64).reshape(-1, len(visits)).T
        return Matrices(subject, self.evaluate("visit", visits), self.evaluate("noise", visits), row, group)

    @cached_property
    def row_means(self) -> Floats:
        """(J, m): each fitted visit's mean of the row columns."""
        if self.saved_row_means is not None:
            return self.saved_row_means
        data = self.variables.data
        sums = np.zeros((len(data.counts), len(self.columns["row"])))
        if data.rows is not None and sums.size:
            np.add.at(sums, data.rows.curve, self.fitted.row)
        return sums / data.counts[:, None]

    @property
    def left_to_mean(self) -> list[str]:
        return [term for term, holder in self.held.items() if holder is None]

    @property
    def row_inputs(self) -> list[set[str]]:
        """For each row column, the covariates in it that change from row to row."""
        own = set(self.variables.row_names)
        return [own.intersection(variables_of(self.codings, [r])) for r in self.recipes["row"]]

    def interact(self, first: str, second: str) -> bool:
        """Whether some term holds both columns. One that follows from the time stands for that."""
        source = self.variables.source
        return any(
            {source(first), source(second)}
            <= {source(name) for own in term for name in coding.formula.factors[own].variables}
            for coding in self.codings.values()
            for term in coding.formula.terms
        )

    def describe(self) -> list[str]:
        groups = {f"{group} terms": columns for group, columns in self.columns.items()}
        groups["personal slopes"] = [
            column for own in self.columns.values() for column in own if column.slope
        ]
        lists = {title: list(dict.fromkeys(column.term for column in own)) for title, own in groups.items()}
        for term, holder in self.held.items():
            lists.setdefault(f"left to the {f'curve of {holder}' if holder else 'mean'}", []).append(term)
        lines = [f"{title}: {', '.join(regressors)}" for title, regressors in lists.items() if regressors]
        for grouping in self.groupings:
            kind = "in which subjects nest" if grouping.is_nesting else "which visits cross"
            effects = ["curve"] * grouping.has_curve + [term.name for term in grouping.terms]
            lines.append(f"{len(grouping.labels):,} groups of {grouping.name}, {kind}: {', '.join(effects)}")
        return lines
