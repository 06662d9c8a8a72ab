"""Answers whose curves are on the log scale: which values they can take, and their exposures."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError


@dataclass(frozen=True)
class LogLink:
    family: str
    is_count: bool

    @property
    def shift(self) -> float:
        """Added before the logarithm. For counts that only starts the fit, so it changes no answer."""
        return 0.5 if self.is_count else 0.0

    def logs(self, answers: Floats) -> Floats:
        """An impossible answer gives NaN or −∞; `check` says why."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(answers + self.shift)

    def answers(self, logs: Floats) -> Floats:
        """The inverse of `logs`, less the rounding error that would keep a 3 from equalling 3."""
        found = np.exp(logs) - self.shift
        if self.is_count:
            return found.round() + 0.0
        scale = 10.0 ** (10 - np.floor(np.log10(found)).clip(-12, 10))
        rounded = (found * scale).round() / scale
        return np.where(np.abs(found - rounded) < 1e-13 * found, rounded, found)

    def scale(self, mean: float, variance: float, typical: float) -> tuple[float, float]:
        """A centre and a unit for the latent value, from the moments of `logs` and the mean answer.

        The logarithms of small counts lie above their latent values, and vary far less than those may.
        """
        if not self.is_count:
            return mean, variance**0.5
        return mean - float(np.log1p(self.shift / typical)), float(np.sqrt(variance + np.log1p(1 / typical)))

    def check(self, answers: Floats, where: str, rows: pd.Index | None = None) -> None:
        """Refuse what the family cannot give, as being ``where``."""

        def refuse(wrong: np.ndarray, what: str, remedy: str) -> NoReturn:
            first = int(np.argmax(wrong))
            example = f"{answers[first]:.10g}" + ("" if rows is None else f" in row {rows[first]}")
            raise DataError(
                f"{where} has {wrong.sum():,} {what}, such as {example}, which family={self.family!r} "
                f"cannot give; {remedy}"
            )

        if (negative := answers < 0).any():
            remedy = (
                "if they mean missing, list them in `na_values`, and if they are real, use family='gaussian' "
                "or 'student'"
            )
            refuse(negative, "negative value(s)", remedy)
        fractions = np.abs(answers - answers.round()) > 1e-6
        if self.is_count and fractions.any():
            remedy = (
                "for a rate, give the count as the value and its denominator as `exposure`, and for a "
                "measurement, use family='gamma' or 'lognormal'"
            )
            refuse(fractions, "value(s) that are not whole numbers", remedy)
        if not self.is_count and (zeros := answers == 0).any():
            remedy = (
                "if they lie below a limit of detection, set them to that limit and pass family='lognormal' "
                "with bounds=(limit, None); if they mean missing, list them in `na_values`"
            )
            if not fractions.any():
                remedy = f"for counts, use family='negative_binomial'; {remedy}"
            refuse(zeros, "zero(s)", remedy)


def log_exposures(exposures: Floats, name: str, rows: pd.Index) -> Floats:
    if (wrong := exposures <= 0).any():
        first = int(np.argmax(wrong))
        raise DataError(
            f"the `exposure` {name!r} is 0 or less in {wrong.sum():,} row(s), such as {exposures[first]:g} "
            f"in row {rows[first]}; a row that was not exposed says nothing of the rate, so leave such rows "
            f"out, as na_values={{{name!r}: [{exposures[first]:g}]}} does"
        )
    return np.log(exposures)
