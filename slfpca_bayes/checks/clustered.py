"""Whether subjects, or their outermost groups, differ in an effect by more than the model allows."""

import numpy as np
from scipy import stats

from slfpca_bayes.arrays import serial_blas
from slfpca_bayes.checks.sampling import Check
from slfpca_bayes.posterior.averages import Average, column_averages
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.linear_fit import LinearFit
from slfpca_bayes.posterior.sandwich import Sandwich, outermost

_HARMLESS, _FALSE_ALARMS = 1.1, 0.01
_CLUSTERED = (
    (
        "Largest clustered sd, over the posterior's",
        "{units} differ more than the model allows in the effect of {failed}, so that interval is too "
        "narrow; report `clustered_sd` from `average_effects`, or, {remedy}",
    ),
    (
        "Largest clustered sd along an effect curve, over the posterior's",
        "{units} differ more than the model allows in the shape of the effect of {failed}, so that curve's "
        "band is too narrow in places by this factor, and so is its test; report the term's average effect",
    ),
)


def _words(draws: Draws) -> dict[str, str]:
    if (block := outermost(draws.structure)) is None:
        remedy = "if the term changes within subjects, give it a personal slope with `slopes`"
        return {"units": "subjects", "remedy": remedy}
    name = block.grouping.name
    remedy = f"for a variable x in it that changes within those groups, write (1 + x | {name}) in the formula"
    return {"units": f"the groups of {name!r}", "remedy": remedy}


def _clustered_check(sandwich: Sandwich, averages: list[Average], title: str, advice: str) -> Check:
    draws = sandwich.fitted.draws
    means = draws.parameters.mean.reshape(len(draws), -1)
    found = []
    for _, name, weights in averages:
        sd, df = sandwich(weights)
        chance = np.sqrt(stats.chi2.isf(_FALSE_ALARMS / len(averages), df) / df)
        found.append((sd / (means @ weights).std(ddof=1), max(chance, _HARMLESS * chance**0.5), name))
    ratio, bar, _ = max(found, key=lambda own: own[0] / own[1])
    worst = {name: own for own, most, name in sorted(found) if own > most}
    failed = ", ".join(f"{name!r} ({own:.2f} times)" for name, own in worst.items())
    advice = advice.format(failed=failed, **_words(draws))
    return Check(title, ratio, f"at most {bar:.2f}", ratio <= bar, advice)


@serial_blas()
def clustered_checks(draws: Draws) -> list[Check]:
    """Of the average effects, and of the curves along the position."""
    sandwich = Sandwich(LinearFit(draws))
    return [
        _clustered_check(sandwich, averages, *words)
        for locally, words in enumerate(_CLUSTERED)
        if sandwich.fitted.is_available and (averages := column_averages(draws.structure, bool(locally)))
    ]
