"""The options of a fit, checked before any work."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from slfpca_bayes.arguments import check_choice, interval, nearest_hint
from slfpca_bayes.data.circle import checked_cycle
from slfpca_bayes.data.schema import Columns, Kind
from slfpca_bayes.data.screening.design import one_answer_a_visit
from slfpca_bayes.errors import DataError, FitWarning, warn
from slfpca_bayes.families.choice import FAMILIES

SURFACES: dict[Kind, tuple[str, ...]] = {
    "longitudinal": ("K0", "K01", "K1", "KW"),
    "multilevel": ("K0", "KW"),
    "single-level": ("K0",),
}


def checked_columns(**roles: str | None) -> Columns:
    if roles["position"] in (None, roles["time"], roles["visit"]):
        raise DataError(
            "`position` must name a column of its own, with the place within a visit, such as the hour; "
            + one_answer_a_visit(roles["time"] or roles["visit"])
        )
    for role, name in roles.items():
        if not (isinstance(name, str) and name) and (
            name is not None or role not in ("visit", "time", "exposure")
        ):
            raise DataError(f"`{role}` must be the name of a column, as text, not a {type(name).__name__}")
        twins = [other for other, used in roles.items() if used == name]
        if name and len(twins) > 1 and twins != ["visit", "time"]:
            raise DataError(
                f"column {name!r} cannot be both {' and '.join(twins)}; only visit and time may share"
            )
    return Columns(**roles)  # type: ignore[arg-type]


def _ranks(n_components: Any, kind: Kind) -> tuple[int, int]:
    ranks = [n_components] * 2 if np.ndim(n_components) == 0 else list(n_components)
    if kind == "single-level" and len(ranks) in (1, 2):
        ranks = [ranks[0], 0]
    if len(ranks) != 2 or not all(isinstance(rank, Integral) and int(rank) >= 0 for rank in ranks):
        raise DataError(
            f"`n_components` must be (subject, visit) counts, such as (2, 3), not {n_components!r}"
        )
    return int(ranks[0]), int(ranks[1])


def _smoothing(smoothing: Any, kind: Kind, method: str) -> dict[str, float]:
    if smoothing is None:
        return {}
    fixed = dict(smoothing) if isinstance(smoothing, Mapping) else dict.fromkeys(SURFACES[kind], smoothing)
    known = (*SURFACES[kind], "mean", "mean_time")
    for name, value in fixed.items():
        if name not in known:
            raise DataError(f"the {kind} model has no smoothing called {name!r}; {nearest_hint(name, known)}")
        if value is not None and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
            raise DataError(f"`smoothing` for {name} must be a finite number, 0 or more, not {value!r}")
    if method == "likelihood" and isinstance(smoothing, Mapping) and fixed.get("K01") is not None:
        warn(
            "method='likelihood' smooths K01 through K0 and K1; its own value sets only the start", FitWarning
        )
    return {name: float(value) for name, value in fixed.items() if value is not None}


def needs_sites(family: str) -> bool:
    """Whether the decomposition under this family goes by expectation propagation."""
    return bool(FAMILIES[family].link) and not FAMILIES[family].fits_sums


def checked_serial(serial: Any) -> bool | str:
    if isinstance(serial, bool | np.bool_):
        return bool(serial)
    if not (isinstance(serial, str) and serial == "auto"):
        raise DataError(f"`serial` must be True, False or 'auto', not {serial!r}")
    return serial


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, as checked."""

    method: str
    mean: str
    domain: tuple[float, float] | None
    n_basis: int
    pve: float | None
    n_components: tuple[int, int] | None
    smoothing: dict[str, float]
    time_scale: str
    beta: float
    serial: bool | str = False
    period: float | None = None  # with one, `domain` is the cycle
    family: str = "gaussian"

    @classmethod
    def checked(cls, kind: Kind, **given: Any) -> Self:
        check_choice("method", given["method"], ("likelihood", "ols", "wls"))
        check_choice("mean", given["mean"], ("auto", "surface", "linear", "curve", "zero"))
        check_choice("time_scale", given["time_scale"], ("standardize", "none"))
        if given["mean"] in ("surface", "linear") and kind != "longitudinal":
            raise DataError(
                f"mean={given['mean']!r} varies with time; name a `time` column or use mean='curve'"
            )
        if checked_serial(given["serial"]) is True and given["method"] != "likelihood":
            raise DataError(
                f"method={given['method']!r} is the paper's estimator, whose visits are independent; "
                "serial=True needs method='likelihood'"
            )
        family = given.get("family", "gaussian")
        check_choice("family", family, tuple(FAMILIES))
        if needs_sites(family) and given["method"] != "likelihood":
            raise DataError(
                f"method={given['method']!r} takes all rows as equally precise, and under "
                f"family={family!r} they are not; use method='likelihood', or for positive values "
                "family='lognormal'"
            )
        size, pve, beta = given["n_basis"], given["pve"], given["beta"]
        if not isinstance(size, Integral) or not 4 <= int(size) <= 40:
            raise DataError(
                f"`n_basis` must be a whole number from 4 to 40, not {size!r}. The covariance regression has "
                "about 2·n_basis² unknowns; for finer detail, fit parts of the domain separately with "
                "`domain`"
            )
        if pve is not None and not (isinstance(pve, Real) and 0 < float(pve) <= 1):
            raise DataError(f"`pve` must be a share above 0 and at most 1, such as 0.95, not {pve!r}")
        if not (isinstance(beta, Real) and 0 < float(beta) <= 1):
            raise DataError(f"`beta` must be above 0 and at most 1, not {beta!r}")
        if pve is not None and given["n_components"] is not None:
            raise DataError("`pve` and `n_components` both set the number of components; give only one")
        domain, period = given["domain"], given.get("period")
        if period is not None:
            domain = checked_cycle(period, domain, int(size))
        return cls(
            given["method"],
            given["mean"],
            None if domain is None else interval("domain", domain),
            int(size),
            None if pve is None else float(pve),
            None if given["n_components"] is None else _ranks(given["n_components"], kind),
            _smoothing(given["smoothing"], kind, given["method"]),
            given["time_scale"],
            float(beta),
            checked_serial(given["serial"]),
            period=None if period is None else float(period),
            family=family,
        )
