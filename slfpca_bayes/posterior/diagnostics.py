"""Whether the draws can be trusted, and what to do if not."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arrays import Floats
from slfpca_bayes.sampler.rhat import rhat

REPORTED = (
    "noise_sd",
    "noise_spread",
    "subject_eigenvalue",
    "visit_eigenvalue",
    "subject_effect",
    "visit_effect",
    "row_effect",
    "noise_effect",
)
ADDED = "added_variables"  # the posterior's attribute that lists, in JSON, the variables that a user added
_SHAPES = ("mean_shape", "subject_shape", "visit_shape")
_EXACT = ("subject_score",)  # drawn afresh given the rest, so they mix at least as well
# The other parameters number in the hundreds, so some would pass 1.01 by chance alone.
_STRICT_RHAT, _LOOSE_RHAT, _LEAST_ESS = 1.01, 1.05, 400
_MOST_STRICT = 30  # entries of an added variable, beyond which it is held to the loose bound


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    target: str
    passed: bool
    advice: str  # what a failure means, and what to do about it


def as_table(checks: list[Check]) -> pd.DataFrame:
    return pd.DataFrame([vars(check) | {"advice": "" if check.passed else check.advice} for check in checks])


def _groups(posterior: xr.Dataset) -> tuple[list[str], list[str], list[str]]:
    """Every variable's name, as what is reported, the curves' shapes, or another parameter."""
    names = [str(name) for name, values in posterior.items() if {"chain", "draw"} <= set(values.dims)]
    added, count = (
        json.loads(posterior.attrs.get(ADDED, "[]")),
        posterior.sizes["chain"] * posterior.sizes["draw"],
    )
    main = [n for n in names if n in REPORTED or (n in added and posterior[n].size <= _MOST_STRICT * count)]
    shapes = [name for name in names if name in _SHAPES]
    return main, shapes, [name for name in names if name not in (*main, *shapes, *_EXACT)]


def _entries(posterior: xr.Dataset, names: Sequence[str]) -> tuple[Floats, list[str]]:
    """The draws as (entries, chains, draws), and each entry's variable. Fixed entries are left out."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    arrays, owners = [np.zeros((0, *shape))], []
    for name in names:
        values = posterior[name].transpose(..., "chain", "draw").values.reshape(-1, *shape)
        arrays.append(values[(values != values[:, :1, :1]).any((1, 2))])
        owners += [name] * len(arrays[-1])
    return np.concatenate(arrays), owners


def _worst_rhat(posterior: xr.Dataset, names: Sequence[str]) -> tuple[float, str]:
    draws, owners = _entries(posterior, names)
    if not owners:
        return 1.0, ""
    values = rhat(draws)
    return float(values.max()), owners[values.argmax()]


def _least_ess(posterior: xr.Dataset, names: Sequence[str]) -> tuple[float, str]:
    from arviz_stats.base import array_stats

    draws, owners = _entries(posterior, names)
    if not owners:  # the chains never moved
        return 0.0, "every parameter"
    bulk, tail = (
        array_stats.ess(draws, method="bulk"),
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
    )
    values = np.nan_to_num(np.minimum(bulk, tail))
    return float(values.min()), owners[values.argmin()]


def shortfall(posterior: xr.Dataset) -> float:
    """About how many times as many draws `mixing_checks` asks for. At most 1 if more would mend nothing."""
    main, shapes, others = _groups(posterior)
    factor = _LEAST_ESS / max(_least_ess(posterior, main)[0], 1)
    if posterior.sizes["chain"] > 1:  # R-hat less 1 falls as the inverse of the draws
        factor = max(factor, (_worst_rhat(posterior, main)[0] - 1) / (_STRICT_RHAT - 1))
        if factor <= 1:  # only now, because these are many
            factor = max(factor, (_worst_rhat(posterior, shapes + others)[0] - 1) / (_LOOSE_RHAT - 1))
    return factor


def mixing_checks(posterior: xr.Dataset) -> list[Check]:
    """The checks that more draws can mend."""
    main, shapes, others = _groups(posterior)
    longer, checks = f"sample again with draws={max(2 * posterior.sizes['draw'], 500)} or more", []
    for label, names, most in (
        ("R-hat", main, _STRICT_RHAT),
        ("R-hat of the curves' shapes", shapes, _LOOSE_RHAT),
        ("R-hat of the other parameters", others, _LOOSE_RHAT),
    ):
        if posterior.sizes["chain"] > 1 and names:
            value, name = _worst_rhat(posterior, names)
            advice = (
                f"the chains disagree on {name} (R-hat {value:.3f}); {longer}, and if it persists fit "
                "fewer components"
            )
            checks.append(Check(label, value, f"at most {most}", value <= most, advice))
    if posterior.sizes["chain"] == 1:
        checks.append(
            Check("R-hat", np.nan, "at most 1.01", False, "R-hat needs two chains or more; use chains=4")
        )
    value, name = _least_ess(posterior, main)
    advice = (
        f"{name} has an effective sample size (ESS) of {value:.0f}, too few for stable intervals; {longer}"
    )
    checks.append(
        Check("Effective sample size", value, f"at least {_LEAST_ESS}", value >= _LEAST_ESS, advice)
    )
    return checks


def sampler_checks(idata: xr.DataTree) -> list[Check]:
    checks = mixing_checks(idata["posterior"].to_dataset())
    count = int(idata["sample_stats"]["diverging"].sum())
    advice = (
        f"{count} divergences may have left part of the posterior unseen; sample again with "
        "target_accept=0.99, and if they persist fit fewer components"
    )
    return [*checks, Check("Divergences", count, "none", count == 0, advice)]
