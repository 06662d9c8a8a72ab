"""Groups of flags that several commands share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from slfpca_bayes.errors import DataError

Switch = Annotated[bool, Parameter(negative=())]


@Parameter(name="*", group="Reading")
@dataclass(frozen=True)
class Reading:
    delimiter: str | None = None
    """The character between fields, if it is not found."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where 1,234 is ambiguous."""
    dayfirst: bool | None = None
    """Whether 03/04/2023 is in April."""
    encoding: str | None = None
    """A code page other than UTF-8, UTF-16 or Windows-1252."""
    sheet: str | None = None
    """The sheet of a workbook."""
    na_values: Annotated[tuple[str, ...], Parameter(consume_multiple=True, show_default=False)] = ()
    """Codes that mean "missing": 999 -99 for all columns but labels, or mood=999 for one."""

    def options(self) -> dict[str, Any]:
        """The arguments of `read_table`."""
        codes: dict[str, list[str]] = {}
        for entry in self.na_values:
            name, _, code = entry.rpartition("=")
            codes.setdefault(name or "*", []).append(code)
        return vars(self) | {"na_values": codes}


@Parameter(name="*", group="Score model")
@dataclass(frozen=True)
class Posterior:
    subject_formula: str | None = None
    """Covariates of the subject scores, such as "age + sex"."""
    visit_formula: str | None = None
    """Covariates of the visit scores, such as "within(sleep) + weekend"."""
    eigenfunctions: Literal["uncertain", "fixed"] = "uncertain"
    """Whether the eigenfunctions' error reaches the intervals."""
    noise: Literal["subject", "shared"] = "subject"
    """A noise sd for each subject, or one for all."""
    sample: bool = True
    """With --no-sample, stop after the decomposition."""
    draws: int | None = None
    """Draws a chain; by default 250, and up to 2,000 if the checks ask for more."""
    tune: int = 100
    """Tuning steps a chain."""
    chains: int = 4
    """Chains."""
    cores: int | None = None
    """Chains run at once."""
    target_accept: float | None = None
    """Raise it from 0.85 if there are divergences."""
    random_seed: int | None = None
    """Makes the run repeatable."""

    def model(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("subject_formula", "visit_formula", "eigenfunctions", "noise")
        }

    def sampling(self, progressbar: bool) -> dict[str, Any] | None:
        settings = {
            name: value for name, value in vars(self).items() if name not in (*self.model(), "sample")
        }
        return settings | {"progressbar": progressbar} if self.sample else None


def parse_smoothing(entries: Sequence[str]) -> float | dict[str, float] | None:
    try:
        if len(entries) == 1 and "=" not in entries[0]:
            return float(entries[0])
        return {name: float(value) for name, value in (entry.split("=") for entry in entries)} or None
    except ValueError:
        raise DataError("--smoothing takes one number, or pairs such as K0=10 KW=100") from None
