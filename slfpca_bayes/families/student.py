"""Student t noise, as a mixture of normals whose precisions follow a gamma distribution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from slfpca_bayes.families.family import Own, Words
from slfpca_bayes.families.gaussian import Gaussian

# The trapezoid rule in the log precision, in steps of 1.2 times its sd near the mode.
_NODES = 1.2 * np.arange(-11.0, 3.0)


@dataclass(frozen=True)
class Student(Gaussian):
    """σ is the t distribution's scale."""

    name: ClassVar[str] = "student"
    fits_sums: ClassVar[bool] = False
    for_heavy_tails: ClassVar[str | None] = None
    law: ClassVar[str] = "Student t noise of estimated degrees of freedom"

    def parameters(self) -> dict[str, Own]:
        return {"degrees_of_freedom": Own({"family": "Gamma", "alpha": 2, "beta": 0.1}, 6.0)}

    def unknowns(self, values: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        half = values["degrees_of_freedom"][..., None] / 2
        log_precision = half**-0.5 * _NODES
        weights = xp.exp(half * (log_precision - xp.exp(log_precision) + 1))
        weights = weights / weights.sum(axis=-1, keepdims=True)
        return super().unknowns(values, xp) | {"weights": weights, "spreads": xp.exp(-log_precision)}

    def words(self, value: str, label: Callable[[float], str]) -> Words:
        return super().words(value, label)._replace(noise="scale")
