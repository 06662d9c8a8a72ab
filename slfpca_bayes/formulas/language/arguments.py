"""`ScoreModel`'s formula arguments, and the one form in which the rest of the package sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.language.rules import CheckedFormula, check_formula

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
    def checked(self) -> dict[str, CheckedFormula]:
        """Those that have terms, by their argument. An argument that names a level declares it."""
        found = {
            argument: replace(check_formula(text), level=_DECLARED_LEVELS.get(argument))
            for argument, text in self.texts.items()
        }
        return {argument: formula for argument, formula in found.items() if formula.terms}

    @property
    def has_trends(self) -> bool:
        """Whether each subject term also has a trend, where there is a time."""
        return any(formula.level == "subject" for formula in self.checked.values())
