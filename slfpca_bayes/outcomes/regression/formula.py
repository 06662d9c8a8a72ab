"""An outcome's formula. A trait stands in it as a column does, and every term is linear in the traits."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language.rules import CheckedFormula, check_formula, names_in, unit_of
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.outcomes.traits.evidence import is_of_visit
from slfpca_bayes.outcomes.traits.names import KINDS, Trait, checked_trait

_NAME = r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*"
_QUOTED_OR_TRAIT = re.compile(rf"""'[^']*'|"[^"]*"|`[^`]*`|\b(within\s*\(\s*)?({"|".join(KINDS)})\s*\(""")


@dataclass(frozen=True)
class OutcomeFormula:
    text: str
    outcome: tuple[str, ...]  # one column; or under `Surv`, the time and the event
    right: CheckedFormula
    traits: dict[str, Trait]  # by the name that stands for each in `right`, which may be within(a trait)

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.right.variables if name not in self.traits]

    @property
    def groupings(self) -> dict[str, tuple[str, ...]]:
        """The columns of each, by its name."""
        return {term.name: term.by for term in self.right.random}

    @property
    def columns(self) -> list[str]:
        """Those that the right side reads from a table."""
        return list(dict.fromkeys([*self.covariates, *self.right.group_columns]))

    @property
    def distinct_traits(self) -> list[Trait]:
        return list(dict.fromkeys(self.traits.values()))


def _outcome(left: str) -> tuple[str, ...]:
    found = re.fullmatch(rf"\s*Surv\s*\({_NAME},{_NAME}\)\s*", left) or re.fullmatch(_NAME, left)
    if found is None:
        raise DataError(
            f"the left of the ~ must be a column's name, or Surv(time, event), not {left.strip()!r}; compute "
            "anything else as a column first, and put a name with spaces in backticks"
        )
    return tuple(filter(None, found.groups()))


def _closing(text: str, start: int) -> int:
    """The place after the parenthesis that closes the one before ``start``."""
    depth = 1
    for found in re.finditer(r"`[^`]*`|[()]", text[start:]):
        depth += {"(": 1, ")": -1}.get(found[0], 0)
        if not depth:
            return start + found.end()
    raise DataError(f"the formula {text.strip()!r} lacks a closing parenthesis")


def _pieces(structure: Structure, text: str) -> Iterator[tuple[str, Trait | None]]:
    """The text between the traits, and each trait with the name that stands for it."""
    done = 0
    while found := _QUOTED_OR_TRAIT.search(text, done):
        if not found[2]:
            yield text[done : found.end()], None
            done = found.end()
            continue
        end = _closing(text, found.end())
        trait = checked_trait(structure, text[found.start(2) : end])
        is_within = bool(found[1]) and text[end:].lstrip().startswith(")")
        yield text[done : found.start() if is_within else found.start(2)], None
        yield f"within({trait.name})" if is_within else trait.name, trait
        done = _closing(text, end) if is_within else end
    yield text[done:], None


def _degree(node: ast.expr, traits: dict[str, Trait]) -> float:
    """Of an expression in the traits; infinite if it is no polynomial."""
    if not any(name in traits for name in names_in(node)):
        return 0
    match node:
        case ast.Name():
            return 1
        case ast.Call(ast.Name("I"), [inside]) | ast.UnaryOp(_, inside):
            return _degree(inside, traits)
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return max(_degree(left, traits), _degree(right, traits))
        case ast.BinOp(left, ast.Mult(), right):
            return _degree(left, traits) + _degree(right, traits)
        case ast.BinOp(left, ast.Div(), right) if not _degree(right, traits):
            return _degree(left, traits)
    return float("inf")


def _refuse_bent_terms(right: CheckedFormula, traits: dict[str, Trait]) -> None:
    for term in right.terms:
        written = ":".join(term).replace("`", "")
        if sum(_degree(right.factors[name].tree, traits) for name in term) > 1:
            raise DataError(
                f"term {written!r} is not linear in the traits. They may be added, subtracted inside I(), "
                "and multiplied by covariates; `effects()` gives the effect of one sd, so they need no "
                "scale()"
            )
        if "curve()" in written and term != ("curve()",):
            raise DataError(f"curve() must be a term of its own, and is in {written!r}")


def _refuse_diarys_terms(right: CheckedFormula) -> None:
    """What only a diary's formula takes."""
    of_visit = any(unit_of(call) == "visit" for factor in right.factors.values() for call in factor.withins)
    if right.lags or of_visit:
        raise DataError(
            "lag() and within(x, 'visit') are for a diary's formula; for an outcome's, compute the column "
            "first"
        )
    if right.offsets:
        raise DataError(
            "an outcome's formula takes no offset; write it as a term, such as log(years), and see whether "
            "its effect is near 1"
        )
    if right.left:
        raise DataError("an outcome's formula has one ~, as in 'relapse ~ age + level()'")
    for term in right.random:
        if term.terms:
            raise DataError(
                f"an outcome's groups differ only in their intercepts; write (1 | {term.name}), and for an "
                "effect that differs between them, its product with a covariate of theirs"
            )


def _refuse_circle(structure: Structure, outcome: tuple[str, ...]) -> None:
    for name in outcome:
        if name == structure.fit.schema.columns.value:
            raise DataError(
                f"{name!r} is the diary's own value, so it cannot be the outcome; rename the outcome"
            )
        if name in structure.regressors.formulas.columns:
            raise DataError(
                f"the outcome {name!r} is a covariate of the diary's model, whose traits would then predict "
                "it from itself; sample a ScoreModel without it, and pass that"
            )


def read_formula(structure: Structure, text: str) -> OutcomeFormula:
    if not isinstance(text, str) or "~" not in text:
        raise DataError(f"an outcome's formula must be like 'relapse ~ age + level()', not {text!r}")
    left, _, written = text.partition("~")
    outcome = _outcome(left)
    _refuse_circle(structure, outcome)
    pieces = list(_pieces(structure, written))
    traits = {name: trait for name, trait in pieces if trait}
    right = check_formula("".join(f"`{piece}`" if trait else piece for piece, trait in pieces))
    traits = {name: trait for name, trait in traits.items() if name in right.variables}
    _refuse_diarys_terms(right)
    _refuse_bent_terms(right, traits)
    if both := [name for name in outcome if name in right.columns]:
        raise DataError(f"{both[0]!r} stands on both sides of the ~; leave it out of the right")
    return OutcomeFormula(text, outcome, right, traits)


def refuse_misplaced(formula: OutcomeFormula, level: str) -> None:
    for name, trait in formula.traits.items():
        if name != trait.name and not is_of_visit(trait, level):
            raise DataError(
                f"{name} is zero: it needs an outcome with one row a visit, and a level that is the visit's"
            )
    kinds = {trait.kind for trait in formula.traits.values()}
    if "curve" in kinds and (held := kinds & {"level", "score"}):
        raise DataError(f"curve() already holds {held.pop()}(); leave one of them out")
    if level == "visit" and {"level", "score"} <= kinds:
        raise DataError("a visit's level() already holds its subject's scores; leave score() out")
