"""What every family has, and the parameters that it adds to the Gaussian core's."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.gaussian.likelihood import Parameters

EXACT = -1  # in place of a cell, for a value that was reported as it is


@dataclass(frozen=True)
class Unknowns(Parameters):
    """With the family's own. Cell k lies between edges k − 1 and k, and the outer cells are open."""

    edges: Floats = field(default_factory=lambda: np.zeros(0))
    weights: Floats = field(default_factory=lambda: np.ones(1))  # of the noise's normal components
    spreads: Floats = field(default_factory=lambda: np.ones(1))  # their variances, as multiples of σ²


class Ramp(NamedTuple):
    """The answer to a noisy latent x: base + slope·x + Σ over edges e below x of jump + kink·(x − e)."""

    base: float
    slope: float
    jumps: Floats
    kinks: Floats
    limits: tuple[float, float]


class Own(NamedTuple):
    """A parameter of a family: its default prior, its start and the labels of its entries."""

    prior: dict[str, Any]
    start: Any
    labels: list[str] | None = None


@dataclass(frozen=True)
class Family(ABC):
    """Answers are in the user's unit.

    Latent values are on the working scale, center + unit·x for the user.
    """

    name: ClassVar[str]
    center: float
    unit: float

    @property
    def is_exact(self) -> bool:
        """Whether the rows are Gaussian, so that their sums say all."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether the expected answer is the latent value."""
        return False

    @property
    def fixed_noise(self) -> float | None:
        """The working noise sd, where answers cannot show it."""
        return None

    def parameters(self) -> dict[str, Own]:
        return {}

    def mixture(self, values: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        """`weights` and `spreads` from the named ``values``. ``xp`` is NumPy or PyTensor's tensor module."""
        return np.ones(1), np.ones(1)

    @abstractmethod
    def edges(self, values: Mapping[str, Any], xp: Any) -> Any: ...

    @abstractmethod
    def cells(self, answers: Floats, where: str) -> Ints:
        """Each answer's cell. One that is impossible is refused, as being ``where``."""

    @abstractmethod
    def ramp(self) -> Ramp:
        """For the expected answer."""

    @abstractmethod
    def answer(self, noisy: Floats, edges: Floats) -> Floats:
        """What is reported of ``noisy`` latent values, (D, n), under each draw's ``edges``."""

    @abstractmethod
    def describe(self) -> str: ...

    def latent(self, values: Floats) -> Floats:
        """Working latent values in the user's unit."""
        return self.center + self.unit * values

    def in_answers(self, expected: Floats) -> Floats:
        """What `ramp` gives, in the unit of the answers."""
        return expected

    def working(self, answers: Floats) -> Floats:
        """A latent value that would give each answer."""
        return (answers - self.center) / self.unit


def recording_unit(values: Floats) -> float:
    """The largest h of which all differences between ``values`` are multiples; or 0 if there is none."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-9 * gaps.sum()]
    for parts in range(1, 11) if len(gaps) else ():
        steps = gaps * parts / gaps.min()
        if steps.max() < 1e6 and np.abs(steps - steps.round()).max() < 1e-4:
            return float(f"{gaps.min() / parts:.9g}")
    return 0.0
