"""The laws of an outcome, given its linear predictor η, which is in the family's ``unit``."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.model.parameters import Parameter
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.outcomes.regression.table import Records

type Values = Mapping[str, Any]
type Seated = Callable[[Any], Any]  # lays a vector with one entry a record out as η is

_WIDE = 2.5  # the prior sd of an intercept
_MOST_CATEGORIES = 30
_EVENTS_A_PIECE = 10  # of the baseline hazard; these fix its log to about 0.3
_MOST_PIECES = 10
_HAZARD_STEP = 0.5  # the prior sd of the change in its log from one piece to the next


def _normal(center: Any, sd: float, dims: tuple[str, ...] = ()) -> Parameter:
    return Parameter(Prior("Normal", mu=center, sigma=sd), dims, center)


class OutcomeFamily(ABC):
    name: ClassVar[str]
    link: ClassVar[str]  # what an effect is a difference in
    model: ClassVar[str]  # in words
    is_normal: ClassVar[bool] = False
    information: ClassVar[float]  # of a typical record about its η; a guess will do
    unit = 1.0
    events: int | None = None  # where they, and not the records, limit the terms

    def __init__(self, records: Records, columns: tuple[str, ...]) -> None:
        self.column = columns[0]
        self.y = records.values[self.column]
        self.labels = records.categories.get(self.column)
        if np.ptp(self.y) == 0 and len(columns) == 1:
            raise DataError(
                f"the outcome {self.column!r} is the same for everyone, so nothing can predict it"
            )

    def _refuse_text(self) -> None:
        if self.labels:
            raise DataError(
                f"family={self.name!r} needs numbers, and {self.column!r} has {self.labels[0]!r}; recode it, "
                "or use family='binary' or 'ordinal'"
            )

    def notes(self) -> list[str]:
        """What the user should know of how their outcome was read."""
        return []

    def coords(self) -> dict[str, Any]:
        return {}

    def derived(self, values: Values, xp: Any) -> dict[str, tuple[Any, str]]:
        """Vectors that follow from the parameters, each with its dimension."""
        return {}

    def start(self, values: Values, seated: Seated) -> Any:
        """The η that each outcome alone suggests, as a GLM starts. It may be far from the mean."""
        return None

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]: ...

    @abstractmethod
    def log_mass(self, values: Values, seated: Seated, pt: Any) -> Callable[[Any], Any]:
        """The records' log density as a function of η, in PyTensor."""

    @abstractmethod
    def expected(self, values: Values, eta: Floats, horizon: float | None) -> Floats:
        """For draws of the parameters and ``eta`` (D, n)."""


class Gaussian(OutcomeFamily):
    name = "gaussian"
    link = "the outcome"
    model = "a linear regression"
    is_normal = True
    information = 2.0

    def __init__(self, records: Records, columns: tuple[str, ...]) -> None:
        super().__init__(records, columns)
        self._refuse_text()
        self.unit = float(self.y.std())

    def notes(self) -> list[str]:
        if len(np.unique(self.y)) > 2:
            return []
        return [f"{self.column!r} has only two values, so expected ones can pass them; use family='binary'"]

    def parameters(self) -> dict[str, Parameter]:
        return {
            "intercept": _normal(self.y.mean(), _WIDE * self.unit),
            "outcome_sd": Parameter(Prior("Gamma", alpha=2, beta=2 / self.unit), (), 0.7 * self.unit),
        }

    def log_mass(self, values: Values, seated: Seated, pt: Any) -> Callable[[Any], Any]:
        sd, gap = values["outcome_sd"], seated(self.y) - values["intercept"]
        constant = pt.log(sd) + np.log(2 * np.pi) / 2
        return lambda eta: -0.5 * ((gap - np.float64(self.unit) * eta) / sd) ** 2 - constant

    def expected(self, values: Values, eta: Floats, horizon: float | None) -> Floats:
        return values["intercept"][:, None] + self.unit * eta


class Binary(OutcomeFamily):
    name = "binary"
    link = "the log odds"
    model = "a logistic regression"
    information = 0.2

    def __init__(self, records: Records, columns: tuple[str, ...]) -> None:
        super().__init__(records, columns)
        if (count := len(np.unique(self.y))) != 2:
            raise DataError(
                f"family='binary' needs two values, and {self.column!r} has {count:,}; recode it, or use "
                "family='ordinal' or 'gaussian'"
            )
        self.event = self.labels[1] if self.labels else f"{self.y.max():g}"
        self.y = 1.0 * (self.y == self.y.max())
        self.events = int(min(self.y.sum(), len(self.y) - self.y.sum()))

    def notes(self) -> list[str]:
        if not self.labels or self.event.lower() in ("yes", "true", "1"):
            return []
        return [
            f"the event is that {self.column!r} is {self.event!r}; to choose it, code the outcome as 0 and 1"
        ]

    def parameters(self) -> dict[str, Parameter]:
        return {"intercept": _normal(special.logit(self.y.mean()), _WIDE)}

    def start(self, values: Values, seated: Seated) -> Any:
        return seated(special.logit((self.y + 0.5) / 2)) - values["intercept"]

    def log_mass(self, values: Values, seated: Seated, pt: Any) -> Callable[[Any], Any]:
        side = seated(1 - 2 * self.y)
        return lambda eta: -pt.softplus(side * (values["intercept"] + eta))

    def expected(self, values: Values, eta: Floats, horizon: float | None) -> Floats:
        return special.expit(values["intercept"][:, None] + eta)


class Ordinal(OutcomeFamily):
    """Its categories are those that occur: numbers, or an ordered Categorical's, whose words count from 1."""

    name = "ordinal"
    link = "the log odds of a higher category"
    model = "a cumulative logit regression"
    information = 0.3

    def __init__(self, records: Records, columns: tuple[str, ...]) -> None:
        super().__init__(records, columns)
        self.codes, self.cell, counts = np.unique(self.y, return_inverse=True, return_counts=True)
        if self.labels:
            numbers = pd.to_numeric(np.array(self.labels, dtype=object), errors="coerce")
            self.codes = numbers if np.isfinite(numbers).all() else self.codes + 1
        if not 2 < len(self.codes) <= _MOST_CATEGORIES:
            raise DataError(
                f"family='ordinal' takes 3 to {_MOST_CATEGORIES} categories, and {self.column!r} has "
                f"{len(self.codes):,}; use family={'binary' if len(self.codes) == 2 else 'gaussian'!r}"
            )
        self.cuts = special.logit(counts.cumsum()[:-1] / counts.sum())
        self.events = int(counts.sum() - counts.max())

    def coords(self) -> dict[str, Any]:
        names = self.labels or [f"{code:g}" for code in self.codes]
        return {"category": names[1:-1], "threshold": [*map("{}|{}".format, names, names[1:])]}

    def parameters(self) -> dict[str, Parameter]:
        gaps = np.diff(self.cuts)
        return {
            "first_threshold": _normal(self.cuts[0], _WIDE),
            "threshold_gaps": Parameter(Prior("LogNormal", mu=np.log(gaps), sigma=1), ("category",), gaps),
        }

    def derived(self, values: Values, xp: Any) -> dict[str, tuple[Any, str]]:
        running = np.tri(len(self.cuts), len(self.cuts) - 1, -1).T
        return {"thresholds": (values["first_threshold"] + values["threshold_gaps"] @ running, "threshold")}

    def start(self, values: Values, seated: Seated) -> Any:
        edges = np.array([self.cuts[0] - 2, *self.cuts, self.cuts[-1] + 2])
        return seated((edges[self.cell] + edges[self.cell + 1]) / 2)

    def log_mass(self, values: Values, seated: Seated, pt: Any) -> Callable[[Any], Any]:
        """expit(high − η) − expit(low − η) = expit(high − η)·expit(η − low)·(1 − exp(low − high))."""
        cuts, last = values["thresholds"], len(self.cuts)
        low, high = (seated(cuts[np.clip(self.cell + side, 0, last - 1)]) for side in (-1, 0))
        has_low, has_high = seated(1.0 * (self.cell > 0)), seated(1.0 * (self.cell < last))
        widths = pt.log(-pt.expm1(-values["threshold_gaps"]))[np.clip(self.cell - 1, 0, last - 2)]
        constant = has_low * has_high * seated(widths)
        return lambda eta: constant - has_high * pt.softplus(eta - high) - has_low * pt.softplus(low - eta)

    def expected(self, values: Values, eta: Floats, horizon: float | None) -> Floats:
        above = special.expit(eta[..., None] - values["thresholds"][:, None])
        return self.codes[0] + above @ np.diff(self.codes)


class NegativeBinomial(OutcomeFamily):
    """The variance is μ + dispersion·μ²."""

    name = "negative_binomial"
    link = "the log of the mean count"
    model = "a negative binomial regression"
    information = 1.5

    def __init__(self, records: Records, columns: tuple[str, ...]) -> None:
        super().__init__(records, columns)
        self._refuse_text()
        if (odd := (self.y < 0) | (self.y % 1 != 0)).any():
            raise DataError(
                f"family='negative_binomial' needs counts, and {self.column!r} is {self.y[odd][0]:g} for "
                f"{records.count(odd)}; correct it, or use family='gaussian'"
            )

    def parameters(self) -> dict[str, Parameter]:
        return {
            "intercept": _normal(np.log(self.y.mean()), _WIDE),
            "dispersion": Parameter(Prior("LogNormal", mu=np.log(0.3), sigma=1.5), (), 0.3),
        }

    def start(self, values: Values, seated: Seated) -> Any:
        return seated(np.log(self.y + 0.5)) - values["intercept"]

    def log_mass(self, values: Values, seated: Seated, pt: Any) -> Callable[[Any], Any]:
        shape, y = 1 / values["dispersion"], seated(self.y)
        counts, place = np.unique(self.y, return_inverse=True)
        by_count = pt.gammaln(counts + shape) - pt.gammaln(shape) - special.gammaln(counts + 1)
        constant = seated(by_count[place])
        offset = values["intercept"] - pt.log(shape)
        return lambda eta: constant + y * (offset + eta) - (y + shape) * pt.softplus(offset + eta)

    def expected(self, values: Values, eta: Floats, horizon: float | None) -> Floats:
        return np.exp(values["intercept"][:, None] + eta)


class Survival(OutcomeFamily):
    """The baseline hazard is constant between quantiles of the events' times, and its log a random walk."""

    name = "survival"
    link = "the log hazard"
    model = "a proportional hazards regression"
    information = 0.5

    def __init__(self, records: Records, columns: tuple[str, ...]) -> None:
        super().__init__(records, columns)
        self._refuse_text()
        self.event = records.values[columns[1]]
        if records.level != "subject":
            raise DataError("family='survival' needs one row a subject")
        if columns[1] in records.categories or not np.isin(self.event, (0, 1)).all() or not self.event.any():
            raise DataError(
                f"{columns[1]!r} must be 1 for an event and 0 where follow-up ended first, with some 1"
            )
        if (early := self.y <= 0).any():
            raise DataError(
                f"{self.column!r} is not above 0 for {records.count(early)}. It is the time from the diary's "
                "end, so leave out those who did not outlast their diary"
            )
        self.events = int(self.event.sum())
        times = self.y[self.event == 1]
        pieces = int(np.clip(self.events // _EVENTS_A_PIECE, 2, _MOST_PIECES))
        self.edges = np.unique([0.0, *np.quantile(times, np.arange(1, pieces) / pieces)])

    def _exposure(self, times: Floats) -> Floats:
        """The time spent in each piece, (n, pieces)."""
        return np.clip(times[:, None] - self.edges, 0, np.diff(self.edges, append=np.inf))

    def coords(self) -> dict[str, Any]:
        return {"hazard_from": self.edges, "hazard_step": self.edges[1:]}

    def parameters(self) -> dict[str, Parameter]:
        return {
            "intercept": _normal(np.log(self.event.sum() / self.y.sum()), _WIDE),
            "baseline_steps": _normal(np.zeros(len(self.edges) - 1), _HAZARD_STEP, ("hazard_step",)),
        }

    def derived(self, values: Values, xp: Any) -> dict[str, tuple[Any, str]]:
        running = np.tri(len(self.edges), len(self.edges) - 1, -1).T
        logs = values["intercept"] + values["baseline_steps"] @ (running - running.mean(1, keepdims=True))
        return {"baseline_hazard": (xp.exp(logs), "hazard_from")}

    def log_mass(self, values: Values, seated: Seated, pt: Any) -> Callable[[Any], Any]:
        hazard, event = values["baseline_hazard"], seated(self.event)
        at_event = seated(pt.log(hazard)[np.searchsorted(self.edges, self.y) - 1])
        cumulative = seated(hazard @ self._exposure(self.y).T)
        return lambda eta: event * (at_event + eta) - cumulative * pt.exp(eta)

    def expected(self, values: Values, eta: Floats, horizon: float | None) -> Floats:
        cumulative = values["baseline_hazard"] @ self._exposure(np.array([horizon], dtype=float)).T
        return -np.expm1(-cumulative * np.exp(eta))


FAMILIES: dict[str, type[OutcomeFamily]] = {
    family.name: family for family in (Gaussian, Binary, Ordinal, NegativeBinomial, Survival)
}
