"""Whether the draws can be trusted, and what to do if not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

REPORTED = (
    "noise_sd",
    "noise_spread",
    "subject_eigenvalue",
    "visit_eigenvalue",
    "subject_effect",
    "visit_effect",
)
# The other parameters number in the hundreds, so some would pass 1.01 by chance alone.
_BACKGROUND = ("mean_shape", "subject_shape", "visit_shape")


@dataclass(frozen=True)
class Check:
    name: str
    value: float
    target: str
    passed: bool
    advice: str  # what a failure means, and what to do about it


def as_table(checks: list[Check]) -> pd.DataFrame:
    return pd.DataFrame([vars(check) | {"advice": "" if check.passed else check.advice} for check in checks])


def _worst(statistics: xr.Dataset, sign: int) -> tuple[float, str]:
    found = {
        str(name): np.nan_to_num(sign * values.values, nan=np.inf).max()
        for name, values in statistics.items()
    }
    name = max(found, key=found.__getitem__)
    return sign * float(found[name]), name


def mixing_checks(posterior: xr.Dataset) -> list[Check]:
    """The checks that more draws can mend."""
    import arviz_stats as azs

    main, rest = (
        posterior[[name for name in names if name in posterior]] for names in (REPORTED, _BACKGROUND)
    )
    longer, checks = f"sample again with draws={2 * posterior.sizes['draw']} or more", []
    for label, variables, most in (("R-hat", main, 1.01), ("R-hat of the curves' shapes", rest, 1.05)):
        if posterior.sizes["chain"] > 1 and variables.data_vars:
            value, name = _worst(azs.rhat(variables), 1)
            advice = (
                f"the chains disagree on {name} (R-hat {value:.3f}); {longer}, and if it persists fit "
                "fewer components"
            )
            checks.append(Check(label, value, f"at most {most}", value <= most, advice))
    if posterior.sizes["chain"] == 1:
        checks.append(
            Check("R-hat", np.nan, "at most 1.01", False, "R-hat needs two chains or more; use chains=4")
        )
    value, name = min(
        _worst(azs.ess(main, method="bulk"), -1), _worst(azs.ess(main, method="tail", prob=(0.05, 0.95)), -1)
    )
    advice = (
        f"{name} has an effective sample size (ESS) of {value:.0f}, too few for stable intervals; {longer}"
    )
    checks.append(Check("Effective sample size", value, "at least 400", value >= 400, advice))
    return checks


def sampler_checks(idata: xr.DataTree) -> list[Check]:
    checks = mixing_checks(idata["posterior"].to_dataset())
    count = int(idata["sample_stats"]["diverging"].sum())
    advice = (
        f"{count} divergences may have left part of the posterior unseen; sample again with "
        "target_accept=0.99, and if they persist fit fewer components"
    )
    return [*checks, Check("Divergences", count, "none", count == 0, advice)]
