"""Consecutive draws of a chain, with the gradients and the sampler's statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slfpca_bayes.arrays import Floats

# The posterior's attributes that count, over all chains, what a restart set aside.
SET_ASIDE_DRAWS, SET_ASIDE_DIVERGENCES = "draws_before_restart", "divergences_before_restart"
DIVERGENT = 1000.0  # an error in the energy


@dataclass(frozen=True)
class Stretch:
    """Those of several chains have a further axis in front."""

    points: Floats  # (draws, size)
    gradients: Floats  # (draws, size)
    statistics: dict[str, np.ndarray]  # each (draws,), under ArviZ's name

    def after(self, count: int) -> "Stretch":
        statistics = {name: values[count:] for name, values in self.statistics.items()}
        return Stretch(self.points[count:], self.gradients[count:], statistics)


def combined(stretches: Sequence[Stretch], join: Callable[[list[Any]], Any]) -> Stretch:
    """`np.stack` sets chains side by side, and `np.hstack` then sets their stretches end to end."""
    return Stretch(
        join([stretch.points for stretch in stretches]),
        join([stretch.gradients for stretch in stretches]),
        {name: join([stretch.statistics[name] for stretch in stretches]) for name in stretches[0].statistics},
    )


def without(statistics: dict[str, np.ndarray], log_jacobian: Floats) -> dict[str, np.ndarray]:
    """The statistics, less what a change of coordinates added to the log density."""
    return statistics | {"lp": statistics["lp"] - log_jacobian, "energy": statistics["energy"] + log_jacobian}
