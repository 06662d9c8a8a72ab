"""The protocol of a family. Nothing outside this folder asks which family it has.

Answers are in the user's unit. Latent values are on the working scale, which is center + unit·x for the user.
A *noisy value* is a latent value with its noise, or anything else on that scale of which the answer is a
rising function, as log(y + ½) is for a count y. Arrays of (D, n) are for D draws of the parameters ``at``,
and ``noise`` is each row's σ², or whatever else sets its dispersion. A row's exposure is added to its latent
value before a family sees that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.gaussian.likelihood import Parameters

type Bounds = tuple[float | None, float | None]

EXACT = -1  # in place of a cell, for a value that has a density


@dataclass(frozen=True)
class Unknowns(Parameters):
    """With the family's own. Cell k lies between edges k − 1 and k, and the outer cells are open."""

    OWN: ClassVar = ("edges", "weights", "spreads", "power")

    edges: Floats = field(default_factory=lambda: np.zeros(0))
    weights: Floats = field(default_factory=lambda: np.ones(1))  # of the noise's normal components
    spreads: Floats = field(default_factory=lambda: np.ones(1))  # their variances, as multiples of σ²
    power: Floats = field(default_factory=lambda: np.zeros(0))  # of the mean, in a count's dispersion


class Coded(NamedTuple):
    """Answers as a family works with them."""

    cell: Ints  # or `EXACT`
    value: Floats  # a working latent value that would give the answer


class Tilted(NamedTuple):
    """log Z = log ∫ p(answer | f)·N(f; mean, variance) df, and its derivatives, each (D, n).

    The tilted law has the mean ``mean + variance·slope`` and the variance ``variance − variance²·curvature``.
    """

    log_mass: Floats
    slope: Floats  # by the mean
    curvature: Floats  # minus the second derivative by the mean
    least_precision: Floats  # that the row's site must keep
    by_log_noise: Floats
    by_own: dict[str, Floats]  # of the rows' weighted sum, by each of the family's fields of `Unknowns`


class Own(NamedTuple):
    """A parameter of a family: its default prior, its start and the labels of its entries."""

    prior: dict[str, Any]
    start: Any
    labels: list[str] | None = None


class Derived(NamedTuple):
    """A vector that follows from a family's parameters, and is kept in the posterior."""

    values: Any
    dim: str
    labels: list[str]


class Words(NamedTuple):
    """How plots and the report speak of a family."""

    curves: str  # what curves on the scale of the answers are
    latent_curves: str
    likelihood: str  # for the methods paragraph, after "with"
    scale: str = ""  # a sentence on the unit of effects, where it is not the value's
    article: str = ""  # before either name of the curves, in a sentence
    noise: str = "sd"  # what σ is


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    link: ClassVar[LogLink | None] = None  # if it has one, the decomposition is on its latent scale
    decomposed_as: ClassVar[str | None] = None  # another family, under which the decomposition is fitted
    fits_sums: ClassVar[bool] = False  # whether, without bounds, it can do without the rows
    is_categorical: ClassVar[bool] = False  # whether the answers' spacing says nothing, as a rating's
    is_continuous: ClassVar[bool] = False  # whether answers have a density, apart from any bounds
    for_heavy_tails: ClassVar[str | None] = None  # the family to advise

    center: float
    unit: float

    @classmethod
    @abstractmethod
    def for_answers(cls, answers: Floats, schema: Schema, noise: float, bounds: Bounds) -> Self:
        """For a fit's ``answers``, of whose variance the share ``noise`` is noise."""

    # What it is

    @property
    def is_exact(self) -> bool:
        """Whether the rows are Gaussian, so that their sums say all."""
        return self.fits_sums and self.censored_at == (None, None)

    @property
    def is_linear(self) -> bool:
        """Whether the expected answer is the latent value."""
        return False

    @property
    def is_whole(self) -> bool:
        """Whether every answer is a whole number."""
        return bool(self.categories) and all(code == round(code) for code in self.categories)

    @property
    def fixed_noise(self) -> float | None:
        """The working noise sd, where answers cannot show it."""
        return None

    @property
    def categories(self) -> tuple[float, ...]:
        """Every possible answer, if they are categories."""
        return ()

    @property
    def censored_at(self) -> Bounds:
        return None, None

    @property
    @abstractmethod
    def limits(self) -> tuple[float, float]:
        """Of `mean`."""

    @abstractmethod
    def describe(self) -> str:
        """The arguments that ask for it, and after ", with" or ", for" what follows from the data."""

    @abstractmethod
    def words(self, value: str, label: Callable[[float], str]) -> Words:
        """For the column called ``value``, whose answers the user knows by their ``label``."""

    # Its parameters

    def parameters(self) -> dict[str, Own]:
        return {}

    def unknowns(self, values: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        """Its fields of `Unknowns`, from the named ``values``. ``xp`` is NumPy or PyTensor's like."""
        return {"edges": np.zeros(0), "weights": np.ones(1), "spreads": np.ones(1), "power": np.zeros(0)}

    def derived(self, at: Unknowns) -> dict[str, Derived]:
        return {}

    # Between the answers and the latent scale

    def latent(self, values: Floats) -> Floats:
        """Working latent values in the user's unit."""
        return self.center + self.unit * values

    def gain(self, answers: Floats, noise: float) -> float:
        """What takes the fit's working values, with their share of ``noise``, to working latent values."""
        return 1.0

    def grain(self, answers: Floats) -> float:
        """The working size of the step to which typical ``answers`` were rounded, or 0."""
        step = recording_unit(answers)
        return step / self.unit / (float(np.median(answers)) if step and self.link else 1.0)

    @abstractmethod
    def coded(self, answers: Floats, where: str) -> Coded:
        """An answer that is impossible is refused, as being ``where``."""

    def log_jacobian(self, coded: Coded) -> Floats:
        """What takes each row's log density from the working scale to the user's."""
        return -np.log(self.unit) * (coded.cell == EXACT)

    @abstractmethod
    def answer(self, noisy: Floats, at: Unknowns) -> Floats:
        """What is reported of ``noisy`` values (D, n)."""

    @abstractmethod
    def noisy_range(self, answers: Floats, at: Unknowns) -> tuple[Floats, Floats]:
        """The least and the greatest noisy value that give each answer, (D, n)."""

    def in_answers(self, mean: Floats) -> Floats:
        """A `mean` in the unit of the answers."""
        return mean

    def beside_means(self, answers: Floats) -> Floats:
        """The inverse of `in_answers`."""
        return answers

    # The law of an answer, where its latent value is N(mean, variance)

    @abstractmethod
    def tilted(
        self, coded: Coded, at: Unknowns, mean: Floats, variance: Floats, noise: Floats, importance: Floats
    ) -> Tilted:
        """``importance`` (n,) weighs the rows in `Tilted.by_own`."""

    def roughly_tilted(
        self, coded: Coded, at: Unknowns, mean: Floats, variance: Floats, noise: Floats
    ) -> Tilted:
        """Exact enough to give sites, where that is cheaper."""
        return self.tilted(coded, at, mean, variance, noise, np.ones(len(coded.cell)))

    @abstractmethod
    def mean(self, at: Unknowns, mean: Floats, variance: Floats | float, noise: Floats) -> Floats:
        """The expected answer, or for two answers the chance of the higher."""

    @abstractmethod
    def below(self, noisy: Floats, at: Unknowns, mean: Floats, variance: Floats, noise: Floats) -> Floats:
        """The chance that the noisy value lies below ``noisy``, averaged over the draws, (n,)."""

    @abstractmethod
    def with_noise(
        self, at: Unknowns, latent: Floats, noise: Floats, rng: np.random.Generator, is_shared: bool = False
    ) -> Floats:
        """Draws of noisy values. If ``is_shared``, the n of a draw may share their random numbers."""

    @abstractmethod
    def noise_variance(self, at: Unknowns, noise: Floats) -> Floats:
        """Of a noisy value around its latent one."""

    def draw(self, at: Unknowns, latent: Floats, noise: Floats, rng: np.random.Generator) -> Floats:
        """Draws of answers."""
        return self.answer(self.with_noise(at, latent, noise, rng), at)


def checked_bounds(bounds: Any) -> Bounds:
    if bounds is None:
        return None, None
    ends = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(
        end is None or (isinstance(end, Real) and not np.isnan(float(end))) for end in ends
    ):
        raise DataError(f"`bounds` must be (low, high), either of which may be None, not {bounds!r}")
    if None not in ends and not ends[0] < ends[1]:
        raise DataError(f"`bounds` must have the lower one first, not {bounds!r}")
    low, high = (None if end is None or np.isinf(end) else float(end) for end in ends)
    return low, high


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
