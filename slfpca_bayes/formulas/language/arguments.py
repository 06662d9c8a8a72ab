"""`ScoreModel`'s formula arguments, and the one form in which the rest of the package sees them."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language.rules import CheckedFormula, RandomTerm, check_formula

_DECLARED_LEVELS = {"subject_formula": "subject", "visit_formula": "visit"}


@dataclass(frozen=True)
class Formulas:
    formula: str | None = None
    subject_formula: str | None = None
    visit_formula: str | None = None
    noise_formula: str | None = None
    slopes: str | Sequence[str] | None = "auto"
    missing: str = "raise"

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("raise", "drop"))
        if self.formula is not None and (self.subject_formula, self.visit_formula) != (None, None):
            raise DataError(
                "`formula` takes the place of `subject_formula` and `visit_formula`; put all terms in it, "
                "and their levels are read from the data"
            )
        slopes: Any = self.slopes
        if isinstance(slopes, list | tuple | set) and all(isinstance(term, str) for term in slopes):
            object.__setattr__(self, "slopes", list(slopes))
        elif slopes is not None and not (isinstance(slopes, str) and slopes == "auto"):
            raise DataError(
                f"`slopes` must be 'auto', None or a list of terms, such as ['sleep'], not {slopes!r}"
            )

    @property
    def texts(self) -> dict[str, str]:
        """The formulas that were given, by their argument."""
        names = ("formula", "subject_formula", "visit_formula", "noise_formula")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @cached_property
    def parsed(self) -> dict[str, CheckedFormula]:
        """Each formula, by its argument. An argument that names a level declares it."""
        found = {argument: check_formula(text) for argument, text in self.texts.items()}
        for argument, formula in found.items():
            if argument != "formula" and (formula.random or formula.offsets):
                remedy = "put all the terms in `formula`"
                if argument == "noise_formula":
                    remedy = "noise='subject', the default, gives each subject a noise sd of their own"
                raise DataError(f"`{argument}` may not contain random terms or an offset; {remedy}")
            if argument == "noise_formula" and formula.left:
                raise DataError("`noise_formula` may not contain a left-hand side; write what follows the ~")
        return {
            argument: replace(own, level=_DECLARED_LEVELS.get(argument)) for argument, own in found.items()
        }

    @cached_property
    def checked(self) -> dict[str, CheckedFormula]:
        """Those that have terms, by their argument."""
        return {argument: formula for argument, formula in self.parsed.items() if formula.terms}

    @property
    def random(self) -> tuple[RandomTerm, ...]:
        return self.parsed["formula"].random if self.formula else ()

    @property
    def columns(self) -> list[str]:
        """Every column that the formulas read from a table."""
        return list(dict.fromkeys(name for formula in self.parsed.values() for name in formula.columns))

    @property
    def group_columns(self) -> list[str]:
        return self.parsed["formula"].group_columns if self.formula else []

    @property
    def exposure(self) -> str | None:
        """The column in offset(log(minutes))."""
        offsets = self.parsed["formula"].offsets if self.formula else ()
        match [offset.tree for offset in offsets]:
            case []:
                return None
            case [ast.Call(ast.Name("log"), [ast.Name()], [])] if (
                not offsets[0].variables[0].startswith("lag(")
            ):
                return offsets[0].variables[0]
        raise DataError(
            f"formula {self.formula!r} may have one offset, of the form offset(log(minutes)), under a family "
            "with a log link; compute the exposure as one column, or, under another link, subtract the "
            "offset from the value before sb.fit"
        )

    def exposure_with(self, exposure: str | None, has_log_link: bool) -> str | None:
        """The column of exposure, which the offset and the argument may each name."""
        if (offset := self.exposure) is None:
            return exposure
        if not has_log_link:
            raise DataError(
                f"offset(log({offset})) is an exposure, which needs a family with a log link, such as "
                "family='poisson'; for an offset on the value's own scale, subtract it from the value before "
                "sb.fit"
            )
        if exposure not in (None, offset):
            raise DataError(f"the exposure is {exposure!r}, but the offset names {offset!r}; give only one")
        return offset

    def check_left(self, value: str) -> None:
        """A left-hand side must be the fit's value."""
        for formula in self.parsed.values():
            if formula.left not in (None, value, f"`{value}`"):
                remedy = f"write '{value} ~ ...', or make a fit whose value is a column of {formula.left}"
                if formula.left == f"log({value})":
                    remedy += "; family='lognormal' also takes the logarithm"
                raise DataError(
                    f"the left-hand side is {formula.left!r}, but the fit's value is {value!r}; {remedy}"
                )

    @property
    def has_trends(self) -> bool:
        """Whether each subject term also has a trend, where there is a time."""
        return any(formula.level == "subject" for formula in self.checked.values())
