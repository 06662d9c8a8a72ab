"""What a formula may contain. It is checked before anything is evaluated, so no saved file runs code."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, cast

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor

from slfpca_bayes.errors import DataError

FUNCTIONS = ("C", "I", "log", "sqrt", "scale", "poly", "bs", "within")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_LARGEST = 20  # for a power, a degree or a number of spline columns
_LONGEST = 2000
_TEXT_OR_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")


@dataclass(frozen=True)
class Expression:
    """One factor of a term. In its tree, every column's name stands in backticks."""

    name: str
    tree: ast.expr
    variables: tuple[str, ...]

    @cached_property
    def withins(self) -> list[ast.Call]:
        """Its calls of `within`, the innermost first."""
        calls = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]
        return [call for call in reversed(calls) if ast.unparse(call.func) == "within"]


def subject_mean_in(node: ast.expr) -> ast.Call | None:
    """The call of `within`, if ``node`` is x - within(x), which is the subject's mean of x."""
    match node:
        case ast.BinOp(x, ast.Sub(), ast.Call(ast.Name("within"), [same], []) as call):
            return call if ast.dump(x) == ast.dump(same) else None
    return None


def names_in(node: ast.AST, *, beside_means: bool = False) -> list[str]:
    """The columns in a checked tree; with ``beside_means``, only those outside a subject's mean."""
    if isinstance(node, ast.Name):
        return [node.id[1:-1]] if node.id[0] == "`" else []
    if beside_means and isinstance(node, ast.expr) and subject_mean_in(node):
        return []
    return [name for part in ast.iter_child_nodes(node) for name in names_in(part, beside_means=beside_means)]


@dataclass(frozen=True)
class CheckedFormula:
    text: str
    factors: dict[str, Expression]
    terms: tuple[tuple[str, ...], ...]  # each term's factors; the intercept is always implied
    variables: tuple[str, ...]
    categorical: frozenset[str]  # the variables that stand alone inside C()
    uses_within: bool
    level: str | None = None  # declared for all its terms; otherwise each term's is read from the data

    @classmethod
    def of_columns(cls, names: Sequence[str], level: str) -> Self:
        """These columns as they are, whatever their names hold."""
        factors = {name: Expression(name, ast.Name(f"`{name}`"), (name,)) for name in names}
        terms = tuple((name,) for name in factors)
        return cls(" + ".join(factors), factors, terms, tuple(factors), frozenset(), False, level)


class _Checker:
    """Walks one factor's syntax tree and refuses whatever is not on the list."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.variables: list[str] = []
        self.categorical: set[str] = set()
        self.calls: set[str] = set()
        self.quoted: dict[str, str] = {}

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

    def factor(self, factor: Factor) -> Expression:
        before = len(self.variables)
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            name = self.quoted.get(factor.expr, factor.expr)
            tree = cast(ast.expr, ast.Name(factor.expr))
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            name = self.spelt(factor.expr)
            tree = ast.parse(factor.expr, mode="eval").body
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


def _refuse_other_parts(checker: _Checker, code: str) -> None:
    """What lme4 would take beside the fixed terms is said elsewhere here."""
    bare = _TEXT_OR_QUOTED.sub("", code)
    if "~" in bare:
        raise DataError(
            f"formula {checker.text!r} may not contain a left-hand side; the fit has named the value, so "
            "write only what follows the ~"
        )
    if "|" in bare:
        raise DataError(
            f"formula {checker.text!r} may not contain random terms such as (1 | id); every subject and "
            "visit already has its own curve, so leave them out, and name personal slopes in `slopes`"
        )


def check_formula(text: str) -> CheckedFormula:
    """Parse a right-hand side, without evaluating any of it."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise DataError(f"a formula must be text of at most {_LONGEST} characters, such as 'age + sex'")
    checker = _Checker(text)
    if any(float(power) > _LARGEST for power in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", text)):
        raise checker.refuse(f"a power or degree above {_LARGEST}")
    code = _TEXT_OR_QUOTED.sub(checker.alias, text.strip().removeprefix("~"))
    _refuse_other_parts(checker, code)
    factors: dict[str, Expression] = {}
    terms: dict[frozenset[str], tuple[str, ...]] = {}
    try:
        formula = Formula(code)
        if not isinstance(formula, SimpleFormula):
            raise checker.refuse("several parts")
        for term in formula:
            if str(term) != "1":
                own = {found.name: found for found in map(checker.factor, term.factors)}
                factors |= own
                terms.setdefault(frozenset(own), tuple(own))
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"cannot read the formula {text!r}: {checker.spelt(str(error).splitlines()[0])} (a column's name "
            "needs backticks if it is a keyword or holds spaces or signs)"
        ) from None
    if clash := set(checker.variables) & checker.calls:
        raise DataError(
            f"formula {text!r} uses {clash.pop()!r} as a column and as a function; rename the column"
        )
    variables = tuple(dict.fromkeys(checker.variables))
    categorical = frozenset(checker.categorical)
    return CheckedFormula(
        text, factors, tuple(terms.values()), variables, categorical, "within" in checker.calls
    )
