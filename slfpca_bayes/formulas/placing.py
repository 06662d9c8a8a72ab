"""Each design column's level, and what is left to the mean."""

from dataclasses import replace

from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.variables import Line, Variables, line_through
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.formulas.language.coding import Coding, Recipe, refuse_gaps
from slfpca_bayes.formulas.language.expressions import Evaluator
from slfpca_bayes.formulas.language.rules import CheckedFormula, Expression, Term, names_in, unit_of, units_in
from slfpca_bayes.formulas.records import GROUPS, LEVELS, Column
from slfpca_bayes.formulas.regressors import Regressors


def level_of(variables: Variables, factor: Expression) -> str:
    names = names_in(factor.tree, beside_means=True)
    return max([*(variables.levels[name] for name in names), *units_in(factor.tree)], key=LEVELS.index)


def is_positional(variables: Variables, factor: Expression) -> bool:
    """Whether the factor is one function of the position for everybody."""
    return set(factor.variables) <= set(variables.of_position) and not factor.withins


def axis_of(variables: Variables, coding: Coding, term: Term) -> str | None:
    """Whether the term is a function of the "position", or a straight line in the "time", or neither."""
    factors = [coding.formula.factors[name] for name in term]
    if all(is_positional(variables, factor) for factor in factors):
        return "position"
    if len(factors) > 1 or not variables.of_time.keys() >= set(factors[0].variables):
        return None
    values = coding.evaluator.block(factors[0], variables.fitted("visit")).values
    return "time" if all(line_through(variables.data.matcher.curves.time, x) for x in values.T) else None


def make_evaluator(variables: Variables, argument: str, formula: CheckedFormula) -> Evaluator:
    unbounded = frozenset(variables.of_time | variables.of_position)
    return Evaluator(argument, formula.level, variables.categories, unbounded)


def term_name(factors: tuple[str, ...]) -> str:
    return ":".join(f"`{name}`" if ":" in name else name for name in factors)


class _Placer:
    """Fits one formula's factors to the data, and places its columns."""

    def __init__(self, variables: Variables, evaluator: Evaluator, formula: CheckedFormula) -> None:
        self.variables = variables
        self.data = variables.data
        self.argument = evaluator.argument
        self.formula = formula
        self.levels = {name: formula.level or level_of(variables, f) for name, f in formula.factors.items()}
        self.positional = {name for name, f in formula.factors.items() if is_positional(variables, f)}
        self.lines: dict[str, list[Line]] = {}  # of the factors that are linear in a time that the mean holds
        self._refuse_constants()
        shapes = {}
        for name, factor in formula.factors.items():
            if name in self.positional and self.data.rows is None and self.data.holds_position:
                shapes[name] = ("number", [""])  # either it is left to the mean, or its term is refused
                continue
            by_row = any(variables.levels[own] == "row" for own in factor.variables)
            level = formula.level or ("row" if by_row else "visit")
            cases = variables.fitted(level, by_rows=not formula.level)
            block = evaluator.block(factor, cases)
            refuse_gaps(factor, block.values, cases)
            shapes[name] = (block.kind, block.fields)
            if self.argument == "formula" and self.levels[name] == "visit" and self.data.holds_time:
                of_visits = evaluator.block(factor, variables.fitted("visit")).values
                lines = [line_through(self.data.matcher.curves.time, values) for values in of_visits.T]
                if all(lines):
                    self.lines[name] = [line for line in lines if line]
        self.coding = Coding(formula, evaluator, shapes, self._implied())

    def _refuse_constants(self) -> None:
        if self.formula.uses_within and self.formula.level == "subject":
            raise DataError(
                f"within() is zero at the subject level; move it from {self.formula.text!r} to "
                "`visit_formula`"
            )
        for factor in self.formula.factors.values():
            for call in (call for call in factor.withins if unit_of(call) == "visit"):
                if not self.data.matcher.schema.columns.visit_key:
                    raise DataError(f"the fit has no visits, so in {factor.name!r} leave out 'visit'")
                if all(self.variables.levels[name] != "row" for name in names_in(call)):
                    raise DataError(
                        f"term {factor.name!r} is zero, since nothing in it changes within a visit; leave "
                        "out 'visit' to take away the subject's mean"
                    )
        for name in self.formula.variables:
            if name in self.variables.of_position:
                continue
            level = self.formula.level or self.variables.levels[name]
            values = self.variables.fitted(level)[name]
            labels = self.variables.categories.get(name)
            if values.min() == values.max():
                value = labels[int(values[0])] if labels else values[0]
                raise DataError(f"covariate {name!r} is constant ({value}) over all {level}s; leave it out")

    def _mean_holds(self, term: tuple[str, ...]) -> bool:
        timed = [name for name in term if name in self.lines]
        placed = self.positional.intersection(term)
        if not term or len(timed) > 1 or len(timed) + len(placed) < len(term):
            return False
        return self.data.mean_form == "surface" if timed and placed else self.data.holds_position

    def _implied(self) -> list[tuple[str, ...]]:
        """The mean holds `day`, so `arm:day` is coded as it is in `day + arm:day`."""
        known = {frozenset(term) for term in self.formula.fixed}
        implied = []
        for term in self.formula.terms:
            for shared in (set(self.lines), self.positional, self.positional | set(self.lines)):
                part = tuple(name for name in term if name in shared)
                if frozenset(part) not in known and self._mean_holds(part):
                    known.add(frozenset(part))
                    implied.append(part)
        return implied

    def holder(self, term: tuple[str, ...]) -> tuple[bool, str | None]:
        """Whether a curve holds the term already, and whose: that of `arm` holds `arm:hour`."""
        if self._mean_holds(term):
            return True, None
        rest = set(term) - self.positional
        if len(rest) < len(term) and all(self.levels[name] != "row" for name in rest):
            for other in self.formula.terms:
                if set(other) == rest and not self._mean_holds(other):
                    return True, term_name(other)
        return False, None

    def needs_columns(self, term: Term) -> bool:
        """A term that stands only before a bar joins the fixed ones, unless that changes their meaning."""
        if term not in self.formula.only_random:
            return True
        own = self.formula.variables_in([term])
        if not (shared := own & self.formula.variables_in(self.formula.fixed)):
            return True
        if axis_of(self.variables, self.coding, term):
            return False
        raise DataError(
            f"{term_name(term)!r} has a random effect but is no fixed term, and {min(shared)!r} stands in "
            "the fixed terms in another form; add it to them, or write it as they do"
        )

    def place(self, recipe: Recipe) -> tuple[str, Column, Recipe]:
        timed = [part for part in recipe.parts if part[0] in self.lines]
        others = tuple(part for part in recipe.parts if part not in timed)
        names = {name for factor in recipe.term for name in self.formula.factors[factor].variables}
        column = Column(
            recipe.name, term_name(recipe.term), bool(timed), bool(names & set(self.variables.of_position))
        )
        if self.argument == "noise_formula":
            return "noise", column, recipe
        if len(timed) == 1 and all(
            self.levels[name] == "subject" for name in recipe.term if name != timed[0][0]
        ):
            return (
                "subject",
                replace(column, line=self.lines[timed[0][0]][timed[0][1]]),
                replace(recipe, parts=others),
            )
        return max((self.levels[name] for name in recipe.term), key=LEVELS.index), column, recipe


def place_terms(variables: Variables, formulas: Formulas, first_format: bool = False) -> Regressors:
    regressors = Regressors(
        formulas, variables, {}, {group: [] for group in GROUPS}, {group: [] for group in GROUPS}, {}
    )
    for argument, formula in formulas.checked.items():
        evaluator = replace(make_evaluator(variables, argument, formula), first_format=first_format)
        evaluator = replace(evaluator, logical=formula.nesting & variables.booleans)
        placer = _Placer(variables, evaluator, formula)
        regressors.codings[argument] = placer.coding
        coded = placer.coding.recipes()
        for term in formula.terms:
            is_held, holder = placer.holder(term)
            if is_held:
                regressors.held[term_name(term)] = holder
            elif any(
                len(placer.coding.shapes[name][1]) < 2 and placer.coding.shapes[name][0] == "categories"
                for name in term
            ):
                raise DataError(
                    f"term {term_name(term)!r} is constant over all the fitted data; leave it out"
                )
            elif placer.needs_columns(term):
                for group, column, recipe in (placer.place(own) for own in coded if own.term == term):
                    regressors.columns[group].append(column)
                    regressors.recipes[group].append(recipe)
    return regressors
