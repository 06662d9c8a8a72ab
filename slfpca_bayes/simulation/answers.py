"""How a simulated latent value becomes an answer, and the answer to be expected."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from slfpca_bayes.arguments import check_choice, interval
from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.choice import FAMILIES

type Bounds = tuple[float | None, float | None]

_FAMILIES_OF = {
    "thresholds": ("ordinal", "binary"),
    "bounds": ("gaussian", "student", "lognormal"),
    "degrees_of_freedom": ("student",),
    "dispersion_power": ("negative_binomial",),
    "exposure": ("poisson", "negative_binomial", "gamma", "lognormal"),
}
_LOWEST = {"ordinal": 1, "binary": 0}
_LARGEST_COUNT = 1e15


def _excess(distance: Floats, sd: Floats) -> Floats:
    """E max(X, 0) for X ~ N(distance, sd²)."""
    return distance * special.ndtr(distance / sd) + sd * stats.norm.pdf(distance / sd)


def _lognormal_excess(mean: Floats, sd: Floats, limit: float) -> Floats:
    """E max(exp X − limit, 0) for X ~ N(mean, sd²)."""
    z = (mean - np.log(limit)) / sd
    return np.exp(mean + sd**2 / 2) * special.ndtr(z + sd) - limit * special.ndtr(z)


@dataclass(frozen=True)
class Answers:
    """A family with its settings. Categories count the thresholds passed, from 1 (from 0 if binary)."""

    family: str = "gaussian"
    thresholds: tuple[float, ...] = ()
    bounds: Bounds = (None, None)
    degrees_of_freedom: float = 4.0
    dispersion_power: float = 1.0
    exposure: tuple[float, float] | None = None  # the range from which each row's is drawn

    @property
    def has_log_link(self) -> bool:
        return FAMILIES[self.family].link is not None

    @property
    def are_latent(self) -> bool:
        """Whether an answer is the latent value plus noise, uncut."""
        return not (self.thresholds or self.has_log_link) and self.bounds == (None, None)

    @property
    def noise_variance(self) -> float:
        """The variance of noise with a scale of 1."""
        return self.degrees_of_freedom / (self.degrees_of_freedom - 2) if self.family == "student" else 1.0

    def noise(self, scale: Floats, rng: np.random.Generator) -> Floats:
        """What is added to the latent values. A count's own noise comes when it is recorded."""
        if self.family in ("poisson", "negative_binomial"):
            return np.zeros(len(scale))
        if self.family == "gamma":
            variance = np.maximum(scale**2, 1e-30)
            return np.log(np.maximum(rng.gamma(1 / variance, variance), np.finfo(float).tiny))
        if self.family == "student":
            return scale * rng.standard_t(self.degrees_of_freedom, len(scale))
        return rng.normal(0, scale)

    def record(self, latent: Floats, scale: Floats, rng: np.random.Generator) -> np.ndarray:
        """The answers for latent values that include their `noise`, which has this ``scale``."""
        if self.thresholds:
            return _LOWEST[self.family] + np.searchsorted(self.thresholds, latent)
        if not self.has_log_link:
            return np.clip(latent, *self.bounds)
        means = np.exp(latent)
        if self.family == "negative_binomial":
            variance = np.maximum(scale**2 * (means / means.mean()) ** (self.dispersion_power - 1), 1e-30)
            means = means * rng.gamma(1 / variance, variance)
        if self.family in ("poisson", "negative_binomial"):
            return rng.poisson(np.minimum(means, _LARGEST_COUNT))
        return np.clip(means, *self.bounds)

    def expected(self, mean: Floats, variance: Floats, scale: Floats) -> Floats:
        """The mean answer where the latent value is N(mean, variance) and the noise has this ``scale``."""
        if self.has_log_link and self.family != "lognormal":
            return np.exp(mean + variance / 2)
        sds = ((np.sqrt(variance + scale**2 * factor), weight) for factor, weight in self._mixture())
        return np.asarray(sum(weight * self._expected(mean, np.maximum(sd, 1e-100)) for sd, weight in sds))

    def _mixture(self) -> list[tuple[float, float]]:
        """The noise as a mixture of normals: each one's variance and weight."""
        if self.family != "student":
            return [(1.0, 1.0)]
        nodes, weights = np.polynomial.legendre.leggauss(32)
        df = self.degrees_of_freedom
        root = (nodes + 1) / 2  # cubing crowds the nodes where variances soar
        return list(zip(df / stats.chi2.ppf(root**3, df), 1.5 * root**2 * weights, strict=True))

    def _expected(self, mean: Floats, sd: Floats) -> Floats:
        if self.thresholds:
            return _LOWEST[self.family] + np.sum([special.ndtr((mean - t) / sd) for t in self.thresholds], 0)
        low, high = self.bounds
        if self.family == "lognormal":
            whole = np.exp(mean + sd**2 / 2)
            above_low = whole if low is None else low + _lognormal_excess(mean, sd, low)
            return above_low if high is None else above_low - _lognormal_excess(mean, sd, high)
        raised = 0 if low is None else _excess(low - mean, sd)
        lowered = 0 if high is None else _excess(mean - high, sd)
        return mean + raised - lowered


def _checked_thresholds(family: str, thresholds: Sequence[float]) -> tuple[float, ...]:
    try:
        values = np.array(thresholds, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if not (len(values) and np.isfinite(values).all() and (np.diff(values) > 0).all()):
        raise DataError(f"`thresholds` must be increasing numbers, such as (1.5, 2.5), not {thresholds!r}")
    if family == "binary" and len(values) > 1:
        raise DataError(f"binary answers have one threshold, not {len(values)}; use family='ordinal'")
    return tuple(values.tolist())


def _checked_bounds(bounds: Bounds) -> Bounds:
    try:
        low, high = bounds
        interval("bounds", (-1e300 if low is None else low, 1e300 if high is None else high))
    except (TypeError, ValueError):
        raise DataError(
            f"`bounds` must be (low, high) with low < high, or None for an open end, not {bounds!r}"
        ) from None
    return None if low is None else float(low), None if high is None else float(high)


def choose_answers(
    usual: Answers,
    middle: float,
    family: str | None,
    thresholds: Sequence[float] | None,
    bounds: Bounds | None,
    degrees_of_freedom: float | None,
    dispersion_power: float | None,
    exposure: Sequence[float] | None,
) -> Answers:
    """A design's ``usual`` answers with the caller's changes. Default thresholds surround ``middle``."""
    if family is not None:
        check_choice("family", family, tuple(FAMILIES))
    if family is not None and family != usual.family:
        offsets = {"ordinal": (-2.5, -1.5, -0.5, 0.5, 1.5, 2.5), "binary": (0.0,)}.get(family, ())
        usual = Answers(family, tuple(middle + offset for offset in offsets))
    given = {"thresholds": thresholds, "bounds": bounds, "degrees_of_freedom": degrees_of_freedom}
    given |= {"dispersion_power": dispersion_power, "exposure": exposure}
    for name, families in _FAMILIES_OF.items():
        if given[name] is not None and usual.family not in families:
            raise DataError(
                f"`{name}` does not apply to {usual.family} answers; leave it out, or pass "
                f"family={' or '.join(map(repr, families))}"
            )
    if degrees_of_freedom is not None and not 2 < degrees_of_freedom < np.inf:
        raise DataError(f"`degrees_of_freedom` must be finite and above 2, not {degrees_of_freedom!r}")
    if dispersion_power is not None and not 0 <= dispersion_power <= 1:
        raise DataError(f"`dispersion_power` must be from 0 to 1, not {dispersion_power!r}")
    ends = usual.bounds if bounds is None else _checked_bounds(bounds)
    exposures = usual.exposure if exposure is None else interval("exposure", exposure)
    for name, own in (("bounds", ends), ("exposure", exposures or ())):
        if usual.has_log_link and any(end is not None and end <= 0 for end in own):
            raise DataError(f"`{name}` must be above 0 for {usual.family} answers, not {own!r}")
    return Answers(
        usual.family,
        usual.thresholds if thresholds is None else _checked_thresholds(usual.family, thresholds),
        ends,
        degrees_of_freedom or usual.degrees_of_freedom,
        usual.dispersion_power if dispersion_power is None else dispersion_power,
        exposures,
    )
