"""What a formula may contain. It is checked before anything is evaluated, so no saved file runs code."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, cast

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language import dialect

FUNCTIONS = ("C", "factor", "I", "log", "sqrt", "scale", "poly", "bs", "within", "lag", "offset")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_LARGEST = 20  # for a power, a degree or a number of spline columns
_LONGEST = 2000
_TEXT_OR_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")

type Term = tuple[str, ...]  # the names of its factors


@dataclass(frozen=True)
class Expression:
    """One factor of a term. In its tree, every column's name stands in backticks."""

    name: str
    tree: ast.expr
    variables: tuple[str, ...]

    @property
    def column(self) -> str | None:
        """The variable that this is, as it stands or inside C()."""
        match self.tree:
            case ast.Name() | ast.Call(ast.Name("C"), [ast.Name()]):
                return self.variables[0]
        return None

    @cached_property
    def withins(self) -> list[ast.Call]:
        """Its calls of `within`, the innermost first."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return [call for call in reversed(calls) if ast.unparse(call.func) == "within"]


def unit_of(within: ast.Call) -> str:
    """Whose mean a call of `within` takes away."""
    return "visit" if len(within.args) > 1 else "subject"


def mean_in(node: ast.AST) -> ast.Call | None:
    """The call of `within`, if ``node`` is x - within(x), which is the subject's or the visit's mean of x."""
    match node:
        case ast.BinOp(x, ast.Sub(), ast.Call(ast.Name("within"), [same, *_], []) as call):
            return call if ast.dump(x) == ast.dump(same) else None
    return None


def names_in(node: ast.AST, *, beside_means: bool = False) -> list[str]:
    """The columns in a checked tree; with ``beside_means``, only those outside a mean."""
    if isinstance(node, ast.Name):
        return [node.id[1:-1]] if node.id[0] == "`" else []
    if beside_means and mean_in(node):
        return []
    return [name for part in ast.iter_child_nodes(node) for name in names_in(part, beside_means=beside_means)]


def units_in(node: ast.AST) -> list[str]:
    """Whose mean each outermost mean in a checked tree is."""
    if call := mean_in(node):
        return [unit_of(call)]
    return [unit for part in ast.iter_child_nodes(node) for unit in units_in(part)]


@dataclass(frozen=True)
class RandomTerm:
    """(1 + x | a:b), as written."""

    by: tuple[str, ...]  # the columns whose combinations are the groups
    terms: tuple[Term, ...]
    has_intercept: bool
    is_nested: bool  # written a/b, which says that each b lies in one a

    @property
    def name(self) -> str:
        return ":".join(self.by)


@dataclass(frozen=True)
class CheckedFormula:
    text: str
    factors: dict[str, Expression]
    terms: tuple[Term, ...]  # the intercept is always implied
    variables: tuple[str, ...]
    categorical: frozenset[str]  # the variables that stand alone inside C()
    uses_within: bool
    level: str | None = None  # declared for all its terms; otherwise each term's is read from the data
    left: str | None = None
    random: tuple[RandomTerm, ...] = ()
    only_random: tuple[Term, ...] = ()  # the last of `terms`, which stand before a bar and nowhere else
    offsets: tuple[Expression, ...] = ()  # what stands inside each offset()
    lags: dict[str, str] = field(default_factory=dict)  # the column behind each variable such as "lag(x)"
    nesting: frozenset[str] = frozenset()  # each a of an a/b

    @property
    def fixed(self) -> list[Term]:
        return [term for term in self.terms if term not in self.only_random]

    def variables_in(self, terms: Sequence[Term]) -> set[str]:
        return {name for term in terms for factor in term for name in self.factors[factor].variables}

    @property
    def group_columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.random for name in term.by))

    @property
    def columns(self) -> list[str]:
        """Every column that a table must hold."""
        covariates = [self.lags.get(name, name) for name in self.variables]
        offsets = [name for offset in self.offsets for name in offset.variables]
        return list(dict.fromkeys([*covariates, *self.group_columns, *offsets]))

    @classmethod
    def of_columns(cls, names: Sequence[str], level: str) -> Self:
        """These columns as they are, whatever their names hold."""
        factors = {name: Expression(name, ast.Name(f"`{name}`"), (name,)) for name in names}
        terms = tuple((name,) for name in factors)
        return cls(" + ".join(factors), factors, terms, tuple(factors), frozenset(), False, level)


class _Checker(dialect.Plain):
    """Walks each factor's syntax tree and refuses whatever is not on the list."""

    def __init__(self, text: str, quoted: dict[str, str]) -> None:
        self.text = text
        self.quoted = quoted
        self.has_carets = False
        self.variables: list[str] = []
        self.categorical: set[str] = set()
        self.calls: set[str] = set()
        self.factors: dict[str, Expression] = {}
        self.known_terms: dict[frozenset[str], Term] = {}
        self.offsets: list[Expression] = []
        self.lags: dict[str, str] = {}

    def refuse(self, what: str) -> DataError:
        return DataError(
            f"formula {self.text!r} may not contain {self.spelt(what)}; it allows column names, "
            f"arithmetic and the functions {', '.join(FUNCTIONS)}. Compute anything else as a column "
            "first"
        )

    def alias(self, match: re.Match[str]) -> str:
        """A plain name in place of a quoted one, which may be a keyword or hold any character."""
        if match[1] is None:
            return match[0]
        aliases = {name: alias for alias, name in self.quoted.items()}
        alias = aliases.get(match[1], f"_quoted_{len(aliases)}_")
        self.quoted[alias] = match[1]
        return f" {alias} "

    def spelt(self, code: str) -> str:
        return re.sub(
            r"_quoted_\d+_", lambda m: f"`{self.quoted[m[0]]}`" if m[0] in self.quoted else m[0], code
        )

    def parsed(self, code: str) -> SimpleFormula:
        if "|" in dialect.masked(code):
            raise DataError(
                f"formula {self.text!r} has a bar out of place; add each random term in parentheses of its "
                "own, with one bar, as in 'age + (1 + post | site)'"
            )
        if re.search(r"(?<![\w.])\.(?![\w.])", dialect.masked(code)):
            raise self.refuse("a dot for all the other columns")
        formula = Formula(code)
        if not isinstance(formula, SimpleFormula):
            raise self.refuse("several parts")
        return formula

    def terms(self, formula: SimpleFormula) -> tuple[Term, ...]:
        """Its terms, each with its factors in the order in which they were first met."""
        found = []
        for term in (term for term in formula if str(term) != "1"):
            if len(term.factors) == 1 and (offset := re.fullmatch(r"offset\((.+)\)", term.factors[0].expr)):
                self.offsets.append(self.factor(Factor(offset[1], eval_method="python")))
                continue
            own = {factor.name: factor for factor in map(self.factor, term.factors)}
            self.factors |= own
            found.append(self.known_terms.setdefault(frozenset(own), tuple(own)))
        return tuple(dict.fromkeys(found))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """A lag is a covariate of its own, which is read from the table as any other is."""
        match node:
            case ast.Call(ast.Name("lag"), [ast.Name(name)], []):
                source = self.quoted.get(name, name)
                self.lags[f"lag({source})"] = source
                return ast.Name(f"lag({source})")
            case ast.Call(ast.Name("lag")):
                raise DataError(
                    f"in {self.text!r}, lag() takes one column's name and nothing else; put any function "
                    "outside it, as in within(lag(x))"
                )
            case ast.Call(ast.Name("offset")):
                raise self.refuse("offset() inside another term")
        return super().visit_Call(node)

    def factor(self, factor: Factor) -> Expression:
        before = len(self.variables)
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            name = self.quoted.get(factor.expr, factor.expr)
            tree = cast(ast.expr, ast.Name(factor.expr))
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            name = self.spelt(factor.expr.replace(" ** ", "^") if self.has_carets else factor.expr)
            tree = self.visit(ast.parse(factor.expr, mode="eval").body)
        else:
            raise self.refuse(f"the constant {factor.expr} outside I()")
        self.column(tree)
        return Expression(name, tree, tuple(dict.fromkeys(self.variables[before:])))

    def column(self, node: ast.expr) -> None:
        """An expression that must involve a column."""
        before = len(self.variables)
        self.expression(node)
        if len(self.variables) == before:
            raise self.refuse(f"{ast.unparse(node)!r}, which names no column")

    def expression(self, node: ast.expr) -> None:
        match node:
            case ast.Name(id=name):
                self.variables.append(self.quoted.get(name, name))
                node.id = f"`{self.variables[-1]}`"
            case ast.Attribute() if re.fullmatch(r"[\w.]+", dotted := ast.unparse(node)):
                raise DataError(
                    f"formula {self.text!r} may not contain {dotted!r}; if that is a column, put its name in "
                    f"backticks: `{dotted}`"
                )
            case ast.Constant(value=int() | float()):
                pass
            case ast.UnaryOp(op=op, operand=operand) if isinstance(op, _ARITHMETIC):
                self.expression(operand)
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                self.column(left)
                self.option(right, small=True)
            case ast.BinOp(op=op, left=left, right=right) if isinstance(op, _ARITHMETIC):
                self.expression(left)
                self.expression(right)
            case ast.Call(func=ast.Name(id=name), args=[first, *others], keywords=keywords) if (
                name in FUNCTIONS
            ):
                self.calls.add(name)
                self.column(first)
                if name == "C" and (others or any(keyword.arg != "levels" for keyword in keywords)):
                    raise DataError(
                        f"in {self.text!r}, C() takes only levels, the reference first: C(x, levels=['b', "
                        "'a'])"
                    )
                if name == "within" and (keywords or [*map(ast.unparse, others)] not in ([], ["'visit'"])):
                    raise DataError(
                        f"in {self.text!r}, within() takes one argument, or 'visit' as a second: within(x) "
                        "is x less the subject's mean, and within(x, 'visit') is x less the visit's"
                    )
                if name == "C" and isinstance(first, ast.Name):
                    self.categorical.add(self.variables[-1])
                for other in others:
                    self.option(other, small=name in ("poly", "bs"))
                for keyword in keywords:
                    if keyword.arg is None or keyword.arg.startswith("_"):
                        raise self.refuse(repr(ast.unparse(keyword)))
                    self.option(keyword.value, small=keyword.arg in ("df", "degree"))
            case _:
                raise self.refuse(repr(ast.unparse(node)))

    def option(self, node: ast.expr, small: bool) -> None:
        """A literal, or a list of literals."""
        try:
            value = ast.literal_eval(node)
        except (ValueError, TypeError):
            raise self.refuse(
                f"{ast.unparse(node)!r} where a plain number, text or list must stand"
            ) from None
        if small and isinstance(value, int | float) and abs(value) > _LARGEST:
            raise self.refuse(f"a power or degree above {_LARGEST}")


def _random_terms(checker: _Checker, effects: str, groups: str) -> list[RandomTerm]:
    """(x | a/b) is (x | a) + (x | a:b)."""
    formula = checker.parsed(effects)
    terms = checker.terms(formula)
    has_intercept = any(str(term) == "1" for term in formula)
    names = _Checker(checker.text, checker.quoted)
    groupings = names.terms(names.parsed(groups))
    is_plain = all(factor.column for factor in names.factors.values())
    if not groupings or not is_plain or names.lags or names.offsets:
        raise DataError(
            f"in {checker.text!r}, only the names of columns may follow a bar, as in (1 | site), "
            "(1 | school/class) or (1 | id:day); compute any other grouping as a column first"
        )
    if not terms and not has_intercept:
        raise checker.refuse("a random term with no effect before its bar")
    by = [tuple(names.factors[name].variables[0] for name in grouping) for grouping in groupings]
    return [RandomTerm(own, terms, has_intercept, "/" in groups and len(own) > 1) for own in by]


def _in_full(terms: Sequence[Term]) -> frozenset[str]:
    """The factors that R codes in full in some product, since the rest of it is no term."""
    known = set(map(frozenset, terms))
    return frozenset(name for term in known if len(term) > 1 for name in term if term - {name} not in known)


def check_formula(text: str) -> CheckedFormula:
    """Parse a formula, without evaluating any of it."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise DataError(f"a formula must be text of at most {_LONGEST} characters, such as 'age + sex'")
    checker = _Checker(text, {})
    if any(float(power) > _LARGEST for power in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", text)):
        raise checker.refuse(f"a power or degree above {_LARGEST}")
    parts = dialect.split(_TEXT_OR_QUOTED.sub(checker.alias, text.strip()))
    checker.has_carets = parts.has_carets
    try:
        fixed = checker.terms(checker.parsed(parts.fixed))
        random = [term for both in parts.random for term in _random_terms(checker, *both)]
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"cannot read the formula {text!r}: {checker.spelt(str(error).splitlines()[0])} (a column's name "
            "needs backticks if it is a keyword or holds spaces or signs)"
        ) from None
    if clash := set(checker.variables) & checker.calls:
        raise DataError(
            f"formula {text!r} uses {clash.pop()!r} as a column and as a function; rename the column"
        )
    terms = tuple(checker.known_terms.values())
    factors = checker.factors
    return CheckedFormula(
        text=text,
        factors=factors,
        terms=terms,
        variables=tuple(dict.fromkeys(name for factor in factors.values() for name in factor.variables)),
        categorical=frozenset(checker.categorical),
        uses_within="within" in checker.calls,
        left=parts.left and checker.spelt(parts.left),
        random=tuple(random),
        only_random=terms[len(fixed) :],
        offsets=tuple(checker.offsets),
        lags=checker.lags,
        nesting=_in_full(fixed) if parts.has_nesting else frozenset(),
    )
