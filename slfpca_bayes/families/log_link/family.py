"""A family whose latent value is the logarithm of the expected answer.

σ is the coefficient of variation that an answer has beyond a count's own, so it is in the latent unit.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.link import LogLink
from slfpca_bayes.data.schema import Schema
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import EXACT, Bounds, Coded, Family, Tilted, Unknowns, Words
from slfpca_bayes.families.log_link.distribution import averaged, pooled
from slfpca_bayes.families.log_link.tilted import FINE, ROUGH, tilted_table

_LARGEST_LOG = 36.0  # of a mean that is drawn from; a prior can ask for more than NumPy's counts can hold


def log_words(value: str, likelihood: str, noise: str = "sd") -> Words:
    scale = f"Effects are log ratios of {value}, and variances are on the log scale."
    return Words(value, f"log {value}", likelihood, scale, noise=noise)


@dataclass(frozen=True)
class LogLinkFamily(Family):
    link: ClassVar[LogLink]
    kernel: ClassVar[Callable[[Floats, int], None]]  # its compiled `integrate`

    typical: float  # the mean answer

    @classmethod
    def for_answers(cls, answers: Floats, schema: Schema, noise: float, bounds: Bounds) -> Self:
        if bounds != (None, None):
            raise DataError(
                f"family={cls.name!r} takes no `bounds`, and is never negative without them; for a limit of "
                "detection use family='lognormal'"
            )
        return cls(schema.value_center, schema.value_unit, float(answers.mean()))

    # What each family says, for a log mean f and a size

    def log_size(self, noise: Floats, at: Unknowns) -> tuple[Floats, Floats | float]:
        """At f = 0, and its slope in f."""
        return -np.log(noise * self.unit**2), 0.0

    @abstractmethod
    def at_most(self, top: Floats, f: Floats, size: Floats) -> Floats:
        """The chance of an answer up to ``top``."""

    @abstractmethod
    def random(self, mean: Floats, size: Floats, rng: np.random.Generator) -> Floats: ...

    def by_own(self, by_log_size: Floats, by_size_slope: Floats, importance: Floats) -> dict[str, Floats]:
        """As `Tilted.by_own`, for the fields that the family uses."""
        return {}

    # What follows from that

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def describe(self) -> str:
        return f"family={self.name!r}"

    def _working(self, logs: Floats) -> Floats:
        return (logs - self.center) / self.unit

    def coded(self, answers: Floats, where: str) -> Coded:
        self.link.check(answers, where)
        return Coded(np.full(len(answers), EXACT), self._working(self.link.logs(answers)))

    def _answers(self, coded: Coded) -> Floats:
        return np.exp(self.latent(coded.value)) - self.link.shift

    def answer(self, noisy: Floats, at: Unknowns) -> Floats:
        return np.exp(self.latent(noisy))

    def noisy_range(self, answers: Floats, at: Unknowns) -> tuple[Floats, Floats]:
        noisy = self._working(self.link.logs(answers))[None]
        return noisy, noisy

    def tilted(
        self, coded: Coded, at: Unknowns, mean: Floats, variance: Floats, noise: Floats, importance: Floats
    ) -> Tilted:
        return self._tilted(FINE, coded, at, mean, variance, noise, importance)

    def roughly_tilted(
        self, coded: Coded, at: Unknowns, mean: Floats, variance: Floats, noise: Floats
    ) -> Tilted:
        return self._tilted(ROUGH, coded, at, mean, variance, noise, np.ones(1))

    def _tilted(
        self,
        effort: int,
        coded: Coded,
        at: Unknowns,
        mean: Floats,
        variance: Floats,
        noise: Floats,
        importance: Floats,
    ) -> Tilted:
        law = self.latent(mean), self.unit**2 * variance
        log_mass, slope, curvature, by_log_size, by_size_slope = tilted_table(
            type(self).kernel, effort, *law, self._answers(coded), *self.log_size(noise, at)
        )
        by_own = {name: np.zeros(part.shape) for name, part in vars(at).items() if name in Unknowns.OWN}
        by_own |= self.by_own(by_log_size, by_size_slope, importance)
        least = np.zeros(slope.shape)
        return Tilted(log_mass, self.unit * slope, self.unit**2 * curvature, least, -by_log_size, by_own)

    def mean(self, at: Unknowns, mean: Floats, variance: Floats | float, noise: Floats) -> Floats:
        return np.exp(self.latent(mean) + self.unit**2 * variance / 2)

    def _top(self, noisy: Floats) -> Floats:
        """The greatest answer whose noisy value lies below ``noisy``."""
        return np.exp(self.latent(noisy))

    def below(self, noisy: Floats, at: Unknowns, mean: Floats, variance: Floats, noise: Floats) -> Floats:
        top = self._top(np.broadcast_to(noisy, mean.shape)[0])
        possible = top.clip(0.0 if self.link.is_count else 1e-300, 1e300)
        central = at.averaged().as_draws()

        def chance(mean: Floats, variance: Floats, noise: Floats) -> Floats:
            log_size, slope = self.log_size(noise[None], central)

            def given(f: Floats) -> Floats:
                return self.at_most(possible, f, np.exp(log_size + slope * f)).reshape(f.shape)

            return averaged(given, self.link.logs(possible), self.latent(mean), self.unit**2 * variance)

        total = np.sum([share * chance(*law) for share, *law in pooled(mean, variance, noise)], axis=0)
        return np.where(top < 0, 0.0, total)

    def with_noise(
        self, at: Unknowns, latent: Floats, noise: Floats, rng: np.random.Generator, is_shared: bool = False
    ) -> Floats:
        f = self.latent(latent).clip(-_LARGEST_LOG * 10, _LARGEST_LOG)
        log_size, slope = self.log_size(noise, at)
        return self._working(self.link.logs(self.random(np.exp(f), np.exp(log_size + slope * f), rng)))

    def noise_variance(self, at: Unknowns, noise: Floats) -> Floats:
        """The trigamma variance at the mean answer (Nakagawa, Johnson and Schielzeth 2017)."""
        return special.polygamma(1, 1 / self.squared_variation(noise)) / self.unit**2

    def squared_variation(self, noise: Floats) -> Floats:
        """An answer's variance over its squared mean, where that is the `typical` one."""
        return noise * self.unit**2


@dataclass(frozen=True)
class CountFamily(LogLinkFamily):
    """The noisy value of a count y is log(y + ½), and anything from log y up to log(y + 1) gives y."""

    @property
    def is_whole(self) -> bool:
        return True

    def log_jacobian(self, coded: Coded) -> Floats:
        return -special.gammaln(self._answers(coded) + 1)

    def answer(self, noisy: Floats, at: Unknowns) -> Floats:
        return np.floor(super().answer(noisy, at))

    def noisy_range(self, answers: Floats, at: Unknowns) -> tuple[Floats, Floats]:
        whole = np.floor(answers)[None]
        with np.errstate(divide="ignore"):
            return self._working(np.log(whole)), self._working(np.log(whole + 1))

    def _top(self, noisy: Floats) -> Floats:
        return np.floor(super()._top(noisy) - 0.5)

    def poisson(self, rates: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.minimum(rates, np.exp(_LARGEST_LOG))).astype(float)
