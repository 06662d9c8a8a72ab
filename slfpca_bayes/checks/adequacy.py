"""Plain verdicts on the model's assumptions. Each bar allows for chance and for a harmless misfit."""

import numpy as np
import pandas as pd
from scipy import stats

from slfpca_bayes.arrays import Floats
from slfpca_bayes.checks.agreement import agreement_check
from slfpca_bayes.checks.clustered import clustered_checks
from slfpca_bayes.checks.heaps import heap_check
from slfpca_bayes.checks.residuals import chances_of_zero, residuals, share_table
from slfpca_bayes.checks.runs import lag_correlations
from slfpca_bayes.checks.sampling import Check
from slfpca_bayes.checks.skew import log_link_advice
from slfpca_bayes.families.family import Family
from slfpca_bayes.inference.initial_fit import initial_fit
from slfpca_bayes.posterior.draws import Draws

_FEW_VALUES, _PILE = 11, 0.02
_HARMLESS_ZEROS = 0.01  # of the rows; so many false zeros lower a mean by no more than 1%
# No mean can move by more of its sd than the error's sd, and most move by far less.
_SWEPT_DRAWS, _SWEEP_ERROR = 8, 0.5


def _residual_checks(draws: Draws, table: pd.DataFrame) -> list[Check]:
    z, n = table["z"].to_numpy(), len(table)
    covered, extreme = np.mean(np.abs(z) < stats.norm.ppf(0.975)), np.mean(np.abs(z) > 4)
    slack, most = 0.02 + 2 * np.sqrt(0.05 * 0.95 / n), 0.001 + 3 / n
    groups = table.groupby(pd.cut(table["position"], 20), observed=True)["z"]
    drift = float((groups.mean().abs() - 3 * groups.size() ** -0.5).max().clip(min=0))
    remedy = "look in `residuals()` for values that are errors"
    other = "consider another `family` or transforming the value"
    family = draws.structure.family
    if sturdier := family.for_heavy_tails:
        is_rating = not family.link and table["value"].nunique() <= _FEW_VALUES
        remedy = f"pass family={'ordinal' if is_rating else sturdier!r}"
        other = remedy if family.link else other
    if skewed := log_link_advice(family, table["value"].to_numpy()):
        other = skewed
        remedy = f"{skewed}; or else {remedy}"
    return [
        Check(
            "Rows inside their 95% leave-one-out interval",
            covered,
            f"within {slack:.2f} of 0.95",
            abs(covered - 0.95) <= slack,
            f"predictive intervals are off; look at the residuals, and {other}",
        ),
        Check(
            "Share of residuals beyond 4 sd",
            extreme,
            f"at most {most:.2g}",
            extreme <= most,
            "the noise has heavier tails than the model's, so extreme values are likelier than it says; "
            f"{remedy}",
        ),
        Check(
            "Largest mean residual along the position, in sds, beyond chance",
            drift,
            "at most 0.1",
            drift <= 0.1,
            "the curves miss some of the shape; refit with a larger n_basis",
        ),
    ]


def _scale_checks(family: Family, values: Floats, column: str) -> list[Check]:
    """Whether the answers are of a kind that normal or Student noise cannot give."""
    distinct, counts = np.unique(values, return_counts=True)
    whole = "" if np.allclose(distinct, distinct.round()) else ", with the value as an ordered Categorical"
    other = "family='binary'" if len(distinct) == 2 else f"family='ordinal'{whole}"
    skewed = log_link_advice(family, values)
    if skewed and len(distinct) > 2:
        other += f"; or {skewed}"
    few = Check(
        "Distinct values",
        len(distinct),
        f"more than {_FEW_VALUES}",
        len(distinct) > _FEW_VALUES,
        f"{column!r} has only {len(distinct)} values, so bands and forecasts can leave its scale; pass "
        f"{other}",
    )
    if len(distinct) < 3:
        return [few]
    # A normal's end value is rarer than the one next to it. What an end has beyond that is a pile.
    ends, inner = counts[[0, -1]], counts[[1, -2]]
    piles = np.where(
        [bound is None for bound in family.censored_at], ends - inner - 3 * np.sqrt(ends + inner), 0
    ).clip(0) / len(values)
    found = zip(family.censored_at, distinct[[0, -1]], piles, strict=True)
    bounds = ", ".join(
        f"{end:g}" if pile > 0 else "None" if bound is None else f"{bound:g}" for bound, end, pile in found
    )
    remedy = f"pass bounds=({bounds})"
    if family.link:
        remedy = f"if that is a limit of detection, pass family='lognormal' and bounds=({bounds})"
    elif skewed:
        remedy = f"{skewed}; or if that is the end of a rating scale, {remedy}"
    advice = (
        f"{ends[piles.argmax()] / len(values):.0%} of {column!r} is piled up at "
        f"{distinct[-piles.argmax()]:g}, which "
        "shrinks effects and puts forecasts off the scale; " + (remedy if few.passed else f"pass {other}")
    )
    return [
        few,
        Check(
            "Share of values piled up at an end",
            piles.max(),
            f"at most {_PILE}",
            piles.max() <= _PILE,
            advice,
        ),
    ]


def _share_check(draws: Draws) -> Check:
    table, n = share_table(draws), draws.structure.fit.intake.n_used
    gaps = (table["observed"] - table["predicted"]).abs()
    worst, most = table.loc[gaps.idxmax()], 0.02 + 1.5 / np.sqrt(n)
    advice = (
        f"the answer {worst['answer']} makes up {worst['observed']:.0%} of the rows, and the model expects "
        f"{worst['predicted']:.0%}; distrust probabilities of single answers, or try another `family`"
    )
    return Check(
        "Largest error in an answer's share", gaps.max(), f"at most {most:.2f}", gaps.max() <= most, advice
    )


def _zero_check(draws: Draws, values: Floats, column: str) -> Check:
    chances, observed = chances_of_zero(draws), float(np.mean(values == 0))
    excess = observed - chances.mean()
    most = _HARMLESS_ZEROS + 2 * np.sqrt(chances @ (1 - chances)) / len(chances)
    remedy = "distrust the chance of a zero, and the means where zeros are common"
    if sturdier := draws.structure.family.for_heavy_tails:
        remedy = f"pass family={sturdier!r}"
    advice = (
        f"{observed:.0%} of {column!r} is 0, and the model expects {chances.mean():.0%}. If a device was off "
        f"or not worn, leave those rows out, and give the time worn as `exposure`; otherwise {remedy}"
    )
    return Check(
        "Share of zeros beyond what is expected", excess, f"at most {most:.3f}", excess <= most, advice
    )


def _sweep_check(draws: Draws) -> Check:
    """The likelihood as it is sampled, against expectation propagation that has run to its end.

    The chains' sites are those of the initial fit. That draws nothing at random, so a loaded model finds them
    again.
    """
    observed, few, errors = initial_fit(draws.structure).observed, draws.thinned(_SWEPT_DRAWS), []
    for at in map(few.parameters.select, range(len(few))):
        ended = observed.settled(at).log_likelihood(at.as_draws())
        errors.append(observed.value_and_gradient(at)[0].sum() - ended.sum())
    error = round(float(np.std(errors)), 3)
    advice = (
        "the family's approximation does not settle on these data, so the posterior may be off; that happens "
        "where some subjects' answers show almost no noise, so try noise='shared' or family='gaussian'"
    )
    name = "Error in the family's log-likelihood, as an sd over draws"
    return Check(name, error, f"at most {_SWEEP_ERROR}", error <= _SWEEP_ERROR, advice)


def _lag_check(draws: Draws) -> list[Check]:
    structure = draws.structure
    if "visit" not in structure.fit.levels or not len(lags := lag_correlations(draws)):
        return []
    value, bar = float(lags["observed"].mean()), 0.05 + 2 * float(lags["replicated"].std())
    expected = float(lags["replicated"].mean()) if structure.serial else 0.0
    if structure.serial or value < 0:
        cause, remedy = (
            "are correlated otherwise than the model says",
            "look for a covariate that explains it",
        )
    else:
        cause = "are correlated, which the model ignores"
        remedy = "pass serial=True" + ", after naming a `time` column in sb.fit" * (
            not structure.fit.problem.pace
        )
    advice = (
        f"consecutive visits {cause}; intervals for subject curves and for slowly changing visit covariates "
        f"may be too narrow; {remedy}"
    )
    target = f"within {bar:.2f} of {round(expected, 2):g}"
    return [Check("Correlation of consecutive visits", value, target, abs(value - expected) <= bar, advice)]


def model_checks(draws: Draws) -> list[Check]:
    """Without the rows, only what their sums can show."""
    fit, family, checks = draws.structure.fit, draws.structure.family, []
    if fit.rows is None:
        return clustered_checks(draws) if family.is_exact else []
    table = residuals(draws)
    checks = _residual_checks(draws, table) + _lag_check(draws)
    if family.is_continuous:
        checks += _scale_checks(family, table["value"].to_numpy(), fit.schema.columns.value)
    checks += [] if family.is_linear else [_share_check(draws)]
    checks += [] if family.is_exact else [_sweep_check(draws)]
    checks += [*clustered_checks(draws), agreement_check(draws)]
    if family.is_continuous and table["value"].nunique() > _FEW_VALUES:
        checks.append(heap_check(table["value"].to_numpy(), fit.schema.columns.value))
    if family.link and family.link.is_count:
        checks.append(_zero_check(draws, table["value"].to_numpy(), fit.schema.columns.value))
    return checks
