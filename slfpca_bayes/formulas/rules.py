"""What a formula may contain. It is checked before anything is evaluated, so no saved file runs code."""

import ast
import re
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from slfpca_bayes.errors import DataError

FUNCTIONS = ("C", "I", "log", "sqrt", "scale", "poly", "bs", "within")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_LARGEST = 20  # for a power, a degree or a number of spline columns
_LONGEST = 2000


@dataclass(frozen=True)
class CheckedFormula:
    text: str
    formula: SimpleFormula  # always with an intercept, so that categories get treatment contrasts
    variables: tuple[str, ...]
    categorical: frozenset[str]  # the variables that stand alone inside C()
    uses_within: bool


class _Checker:
    """Walks one factor's syntax tree and refuses whatever is not on the list."""

    def __init__(self, text: str) -> None:
        self.text, self.variables, self.categorical, self.calls = text, list[str](), set[str](), set[str]()
        self.quoted: dict[str, str] = {}

    def refuse(self, what: str) -> DataError:
        return DataError(
            f"formula {self.text!r} may not contain {what}; it allows column names, arithmetic and the "
            f"functions {', '.join(FUNCTIONS)}. Compute anything else as a column first"
        )

    def factor(self, factor: Factor) -> None:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            self.variables.append(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            self.quoted = {
                f"_quoted_{k}": name for k, name in enumerate(re.findall(r"`([^`]*)`", factor.expr))
            }
            names = iter(self.quoted)
            self.column(ast.parse(re.sub(r"`[^`]*`", lambda _: next(names), factor.expr), mode="eval").body)
        elif factor.expr != "1":
            raise self.refuse(f"the constant {factor.expr} outside I()")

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


def check_formula(text: str) -> CheckedFormula:
    """Parse a right-hand side, without evaluating any of it."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise DataError(f"a formula must be text of at most {_LONGEST} characters, such as 'age + sex'")
    checker = _Checker(text)
    if any(float(power) > _LARGEST for power in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", text)):
        raise checker.refuse(f"a power or degree above {_LARGEST}")
    try:
        formula = Formula(text.strip().removeprefix("~"))
        if not isinstance(formula, SimpleFormula):
            raise checker.refuse("a left-hand side or several parts")
        terms = [term for term in formula if str(term) != "1"]
        for term in terms:
            for factor in term.factors:
                checker.factor(factor)
    except (FormulaicError, SyntaxError) as error:
        raise DataError(f"cannot read the formula {text!r}: {str(error).splitlines()[0]}") from None
    if clash := set(checker.variables) & checker.calls:
        raise DataError(
            f"formula {text!r} uses {clash.pop()!r} as a column and as a function; rename the column"
        )
    return CheckedFormula(
        text,
        SimpleFormula([Term([Factor("1", eval_method="literal")]), *terms]),
        tuple(dict.fromkeys(checker.variables)),
        frozenset(checker.categorical),
        "within" in checker.calls,
    )
