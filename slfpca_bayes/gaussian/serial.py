"""Correlation between a subject's visits, as the parameters give it and as the kernel takes it.

``serial`` is empty for independent visits, or (share, rate): that share of every visit score's variance is
an Ornstein–Uhlenbeck process, so visits Δ apart have the correlation share·exp(−rate·Δ). Two more entries,
(share, rate) again, give a share of the visit's *level* to a slower process. Neither changes K_W.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.visits import Visits

_SLOW_SHARE = 0.999  # the slow process too keeps an independent share, so that tied visits stay distinct
# Of the coordinates of `Pace`. The second allows an independence of zero, which is plain autoregression.
BETA_PRIORS = ((1.5, 1.5), (1.0, 1.5), (1.5, 1.5), (1.5, 1.5))
# Twice this, and the subjects' variance in two weeks of strong runs is covered 77% of the time, not 87%.
PERSON_WEIGHT = 4.0


@dataclass(frozen=True)
class Pace:
    """How a study's visits are spaced, which gives ``serial`` coordinates between 0 and 1.

    They are the *persistence*, which is the correlation one typical gap apart as a share of the most that
    is allowed; the *independence*, which is how much of the correlation's fall over that gap comes at once;
    the slow process's share; and its *pace*, from the slowest allowed to the other process's. No process
    outlasts the span, since it could then not be told from the subject's own curve.
    """

    gap: float  # between a subject's consecutive times
    span: float  # from a subject's first time to the last

    @classmethod
    def of(cls, visits: Visits) -> Self | None:
        """The medians; or None if no subject has visits at two times."""
        spans = np.add.reduceat(visits.gaps, visits.starts[:-1])
        if not spans.any():
            return None
        gaps = visits.gaps[visits.gaps > 1e-9 * spans.max()]
        return cls(float(np.median(gaps)), float(np.median(spans[spans > 0])))

    def serial(self, coordinates: Any, log: Any = np.log) -> list[Any]:
        """The entries of ``serial``, from those of the coordinates.

        They may be symbolic, given their ``log``.
        """
        if not len(coordinates):
            return []
        persistence, independence, *slow = coordinates
        rate = 1 / self.span - (1 - independence) * log(persistence) / self.gap
        slow = [slow[0], (rate * self.span) ** slow[1] / self.span] if slow else []
        return [persistence**independence, rate, *slow]

    def lasting(self, serial: Any, exp: Any = np.exp) -> Any:
        """The correlation of two visits' levels half a span apart."""
        fast = serial[0] * exp(-serial[1] * self.span / 2)
        if len(serial) == 2:
            return fast
        return (1 - serial[2]) * fast + serial[2] * exp(-serial[3] * self.span / 2)

    def coordinates(self, serial: Floats) -> Floats:
        if not len(serial):
            return serial
        at_once = -np.log(serial[0])
        gradual = (serial[1] - 1 / self.span) * self.gap
        slow = (
            [serial[2], np.log(serial[3] * self.span) / np.log(serial[1] * self.span)]
            if len(serial) > 2
            else []
        )
        with np.errstate(all="ignore"):
            found = np.array([np.exp(-at_once - gradual), at_once / (at_once + gradual), *slow])
        return np.clip(np.nan_to_num(found, nan=0.5), 1e-6, 1 - 1e-6)


def person_prior(subject_variance: Any, lasting_variance: Any, log: Any = np.log) -> Any:
    """The log prior that settles in the person's favour what a short study cannot tell from a long run.

    Of the variance that lasts half a span, the subjects' share has the density of a Beta(5, 1).
    """
    return -PERSON_WEIGHT * log(1 + lasting_variance / subject_variance)


@dataclass(frozen=True)
class Processes:
    """The kernel's visit scores z, which are independent of each other: ζ = mixing·z. Arrays have draws."""

    loadings: Floats  # (D, c, q or q + 1)
    dynamics: Floats  # (D, 2, scores or 0): each score's share and rate
    mixing: Floats | None  # (D, q, q + 1), where there is a slow process

    @classmethod
    def of(cls, loadings: Floats, serial: Floats, level: Floats) -> Self:
        q = loadings.shape[2]
        dynamics = serial[:, :2, None] * np.ones(q) if serial.shape[1] else np.zeros((len(loadings), 2, 0))
        if serial.shape[1] < 4 or not q:
            return cls(loadings, dynamics, None)
        direction = _direction(loadings, level)[0][:, :, None]
        slow = serial[:, 2, None, None]
        fast = np.eye(q) - (1 - np.sqrt(1 - slow)) * direction * direction.mT
        mixing = np.concatenate([fast, np.sqrt(slow) * direction], axis=2)
        dynamics = np.concatenate([dynamics, serial[:, 2:, None]], axis=2)
        dynamics[:, 0, q] = _SLOW_SHARE
        return cls(loadings @ mixing, dynamics, mixing)

    def pull_back(
        self, loadings: Floats, serial: Floats, level: Floats, by_loadings: Floats, by_dynamics: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient by one draw's ``loadings`` and ``serial``, from that by these processes' fields."""
        q = loadings.shape[1]
        if self.mixing is None:
            return by_loadings, np.append(by_dynamics.sum(1), (0.0, 0.0))[: len(serial)]
        direction, length = _direction(loadings, level)
        slow = serial[2] ** 0.5
        fast = (1 - serial[2]) ** 0.5
        by_mixing = loadings.T @ by_loadings
        by_fast = (by_mixing[:, :q] + by_mixing[:, :q].T) @ direction
        by_slow = by_mixing[:, q]
        by_direction = slow * by_slow - (1 - fast) * by_fast
        by_direction -= direction * (direction @ by_direction)
        by_share = direction @ (by_slow / slow - by_fast / fast / 2) / 2
        return (
            by_loadings @ self.mixing[0].T + np.outer(level, by_direction / length),
            np.array([*by_dynamics[:, :q].sum(1), by_share, by_dynamics[1, q]]),
        )


def _direction(loadings: Floats, level: Floats) -> tuple[Floats, Floats]:
    """The one combination of the scores that moves a visit's level, and the level's sd."""
    weights = level @ loadings + 1e-100  # any direction serves where there is no level
    length = np.sqrt((weights**2).sum(-1, keepdims=True))
    return weights / length, length


def visit_correlation(visits: Visits, loadings: Floats, serial: Floats, lags: Floats) -> Floats:
    """The correlation of W between distinct visits ``lags`` apart, (D, lags), pooled over the rows'
    positions.
    """
    processes = Processes.of(loadings, serial, visits.level)
    metric = visits.metric()
    if not processes.dynamics.size:
        return np.zeros((len(loadings), len(lags)))
    variances = (processes.loadings * (metric @ processes.loadings)).sum(1)
    share, rate = processes.dynamics.swapaxes(0, 1)
    weights = share * variances / variances.sum(1, keepdims=True)
    return np.einsum("dk,dkn->dn", weights, np.exp(-rate[..., None] * lags))
