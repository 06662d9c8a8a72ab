"""What the initial fit found, from which the graph takes its coordinates and its start."""

from dataclasses import dataclass
from typing import NamedTuple

from slfpca_bayes.arrays import Floats
from slfpca_bayes.likelihood.observed import Observed


class Evidence(NamedTuple):
    """A normal approximation to the likelihood of each of some parameters."""

    estimate: Floats
    precision: Floats


class GroupEvidence(NamedTuple):
    """Each group's log-likelihood, near uᵀ·pull − uᵀ·information·u/2 in its K working effects."""

    information: Floats  # (G, K, K)
    pull: Floats  # (G, K)


class Wiggles(NamedTuple):
    """The effect curves' wiggles, rotated so that the evidence on their weights is independent."""

    evidence: Evidence  # (curves, s − 2)
    shapes: Floats  # (curves, s − 2, s)
    weights: Floats  # at the initial fit
    regressions: dict[str, Floats]  # of each other linear parameter on the weights: (weights, ...)


@dataclass(frozen=True)
class InitialFit:
    observed: Observed  # with any sites settled at the values
    values: dict[str, Floats]  # by name, in the user's units
    noise: Evidence | None  # for each subject's log sd, in the user's unit
    wiggles: Wiggles | None
    variance_errors: dict[str, Floats]  # for each of `SCALES`, the standard error of its square
    groups: list[GroupEvidence]  # for each grouping
