"""Consecutive draws of a chain, with the gradients and the sampler's statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slfpca_bayes.arrays import Floats

# The posterior's attributes that count, over all chains, what a restart set aside.
SET_ASIDE_DRAWS = "draws_before_restart"
SET_ASIDE_DIVERGENCES = "divergences_before_restart"
DIVERGENT = 1000.0  # an error in the energy


@dataclass(frozen=True)
class Segment:
    """Those of several chains have a further axis in front."""

    points: Floats  # (draws, size)
    gradients: Floats  # (draws, size)
    statistics: dict[str, np.ndarray]  # each (draws,), under ArviZ's name

    def after(self, count: int) -> "Segment":
        statistics = {name: values[count:] for name, values in self.statistics.items()}
        return Segment(self.points[count:], self.gradients[count:], statistics)


def combined(segments: Sequence[Segment], join: Callable[[list[Any]], Any]) -> Segment:
    """`np.stack` sets chains side by side, and `np.hstack` then sets their segments end to end."""
    return Segment(
        join([segment.points for segment in segments]),
        join([segment.gradients for segment in segments]),
        {name: join([segment.statistics[name] for segment in segments]) for name in segments[0].statistics},
    )


def without(statistics: dict[str, np.ndarray], log_jacobian: Floats) -> dict[str, np.ndarray]:
    """The statistics, less what a change of coordinates added to the log density."""
    return statistics | {"lp": statistics["lp"] - log_jacobian, "energy": statistics["energy"] + log_jacobian}
