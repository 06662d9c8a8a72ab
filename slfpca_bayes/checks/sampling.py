"""Whether the draws can be trusted, and what to do if not."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import SamplingWarning, warn
from slfpca_bayes.mcmc.rhat import rhat
from slfpca_bayes.mcmc.segment import SET_ASIDE_DIVERGENCES, SET_ASIDE_DRAWS

MAIN = (
    "noise_sd",
    "noise_spread",
    "subject_eigenvalue",
    "visit_eigenvalue",
    "subject_effect",
    "visit_effect",
    "row_effect",
    "noise_effect",
    "serial_persistence",
    "degrees_of_freedom",
    "dispersion_power",
    "group_sd",
)
REPORTED = (
    *MAIN,
    "variance_share",
    "thresholds",
    "latent_mean",
    "subject_effect_curve",
    "visit_effect_curve",
    "slope_sd",
    "visit_correlation",
    "icc",
)
ADDED = "added_variables"  # the posterior's attribute that lists, in JSON, the variables that a user added
_SHAPES = ("mean_shape", "subject_shape", "visit_shape")
_EXACT = ("subject_score",)  # drawn afresh given the rest, so they mix at least as well
# The other parameters number in the hundreds, so some would pass 1.01 by chance alone.
_STRICT_RHAT, _LOOSE_RHAT, _LEAST_ESS = 1.01, 1.05, 400
_MOST_STRICT = 30  # entries of an added variable, beyond which it is held to the loose bound
_FALSE_ALARMS = 0.05
_ROUNDING = 1e-12  # of an entry's size; one that moves by less is fixed
# Shorter steps mend a rare divergence. Frequent ones mark a region that a short run may just have missed.
_RARE_DIVERGENCES = 0.01
_SIMPLER = "try eigenfunctions='fixed', whose bands for the shapes are too narrow"


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    target: str
    passed: bool
    advice: str  # what a failure means, and what to do about it


def as_table(checks: list[Check]) -> pd.DataFrame:
    return pd.DataFrame([vars(check) | {"advice": "" if check.passed else check.advice} for check in checks])


def warn_of_failures(checks: list[Check]) -> None:
    for check in checks:
        if not check.passed:
            warn(check.advice, SamplingWarning)


def _groups(posterior: xr.Dataset) -> tuple[list[str], list[str], list[str]]:
    """Every variable's name, as what is reported, the curves' shapes, or another parameter."""
    names = [str(name) for name, values in posterior.items() if {"chain", "draw"} <= set(values.dims)]
    added, count = (
        json.loads(posterior.attrs.get(ADDED, "[]")),
        posterior.sizes["chain"] * posterior.sizes["draw"],
    )
    main = [n for n in names if n in REPORTED or (n in added and posterior[n].size <= _MOST_STRICT * count)]
    shapes = [name for name in names if name in _SHAPES]
    others = [name for name in names if name not in (*main, *shapes, *_EXACT)]
    if not _entries(posterior, main)[1]:  # nothing that is reported moves, so the rest stands in for it
        return shapes + others, [], []
    return main, shapes, others


def moves(draws: Floats) -> np.ndarray:
    """Whether each entry of ``draws``, (..., chains, draws), is not fixed. An undefined one is not."""
    return ~np.isclose(draws, draws[..., :1, :1], rtol=_ROUNDING, atol=0).all((-2, -1))


def _entries(posterior: xr.Dataset, names: Sequence[str]) -> tuple[Floats, list[str]]:
    """The draws as (entries, chains, draws), and each entry's variable. Fixed entries are left out."""
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    arrays, owners = [np.zeros((0, *shape))], []
    for name in names:
        values = posterior[name].transpose(..., "chain", "draw").values.reshape(-1, *shape)
        arrays.append(values[moves(values)])
        owners += [name] * len(arrays[-1])
    return np.concatenate(arrays), owners


def _worst_rhat(posterior: xr.Dataset, names: Sequence[str]) -> tuple[float, str]:
    draws, owners = _entries(posterior, names)
    if not owners:
        return 1.0, ""
    values = rhat(draws)
    return float(values.max()), owners[values.argmax()]


def _strict_bound(posterior: xr.Dataset, names: Sequence[str]) -> float:
    """1.01 for up to 30 entries, and for more the next 0.001 that their worst exceeds as seldom by chance.

    In chains that mix, R-hat less 1 is about a multiple of a χ² between the half chains.
    """
    counts = np.array([max(len(_entries(posterior, names)[1]), _MOST_STRICT), _MOST_STRICT])
    worst, usual = stats.chi2.isf(_FALSE_ALARMS / counts, 2 * posterior.sizes["chain"] - 1)
    return (1000 + math.ceil(round(1000 * (_STRICT_RHAT - 1) * worst / usual, 6))) / 1000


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
        factor = max(factor, (_worst_rhat(posterior, main)[0] - 1) / (_strict_bound(posterior, main) - 1))
        if factor <= 1:  # only now, because these are many
            factor = max(factor, (_worst_rhat(posterior, shapes + others)[0] - 1) / (_LOOSE_RHAT - 1))
    return factor


def mixing_checks(posterior: xr.Dataset, simpler: str = _SIMPLER) -> list[Check]:
    """The checks that more draws can mend."""
    main, shapes, others = _groups(posterior)
    longer, checks = f"sample again with draws={max(2 * posterior.sizes['draw'], 500)} or more", []
    for label, names, most in (
        ("R-hat", main, _strict_bound(posterior, main)),
        ("R-hat of the curves' shapes", shapes, _LOOSE_RHAT),
        ("R-hat of the other parameters", others, _LOOSE_RHAT),
    ):
        if posterior.sizes["chain"] > 1 and names:
            value, name = _worst_rhat(posterior, names)
            advice = (
                f"the chains disagree on {name} (R-hat {value:.3f}); {longer}, and if it persists {simpler}"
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


def _restart_checks(posterior: xr.Dataset, simpler: str) -> list[Check]:
    """The divergences among the draws that a restart set aside, if there was one."""
    if SET_ASIDE_DRAWS not in posterior.attrs:
        return []
    count, draws = int(posterior.attrs[SET_ASIDE_DIVERGENCES]), int(posterior.attrs[SET_ASIDE_DRAWS])
    most = int(_RARE_DIVERGENCES * draws)
    advice = (
        f"{count} of {draws:,} draws diverged before the chains went on with shorter steps, so the kept "
        "draws may miss part of the posterior; sample again with target_accept=0.99 and draws=1000, and "
        f"if they diverge too {simpler}"
    )
    return [Check("Divergences before the restart", count, f"at most {most}", count <= most, advice)]


def sampler_checks(idata: xr.DataTree, simpler: str = _SIMPLER) -> list[Check]:
    """``simpler`` is the advice where more draws or shorter steps do not help."""
    posterior = idata["posterior"].to_dataset()
    count = int(idata["sample_stats"]["diverging"].sum())
    advice = (
        f"{count} divergences may have left part of the posterior unseen; sample again with "
        f"target_accept=0.99, and if they persist {simpler}"
    )
    divergences = Check("Divergences", count, "none", count == 0, advice)
    return [*mixing_checks(posterior, simpler), divergences, *_restart_checks(posterior, simpler)]
