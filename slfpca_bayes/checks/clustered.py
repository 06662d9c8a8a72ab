"""Whether subjects differ in an effect by more than the model allows."""

import numpy as np
from scipy import stats

from slfpca_bayes.arrays import serial_blas
from slfpca_bayes.checks.sampling import Check
from slfpca_bayes.posterior.averages import Average, column_averages
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.linear_fit import LinearFit

_HARMLESS, _FALSE_ALARMS = 1.1, 0.01
_CLUSTERED = (
    (
        "Largest clustered sd, over the posterior's",
        "subjects differ more than the model allows in the effect of {}, so that interval is too narrow; "
        "report `clustered_sd` from `average_effects`, or, if the term changes within subjects, give it a "
        "personal slope with `slopes`",
    ),
    (
        "Largest clustered sd along an effect curve, over the posterior's",
        "subjects differ more than the model allows in the shape of the effect of {}, so that curve's band "
        "is too narrow in places by this factor, and so is its test; report the term's average effect",
    ),
)


def _clustered_check(fitted: LinearFit, averages: list[Average], title: str, advice: str) -> Check:
    means, found = fitted.draws.parameters.mean.reshape(len(fitted.draws), -1), []
    for _, name, weights in averages:
        sd, df = fitted.clustered(weights)
        chance = np.sqrt(stats.chi2.isf(_FALSE_ALARMS / len(averages), df) / df)
        found.append((sd / (means @ weights).std(ddof=1), max(chance, _HARMLESS * chance**0.5), name))
    ratio, bar, _ = max(found, key=lambda own: own[0] / own[1])
    worst = {name: own for own, most, name in sorted(found) if own > most}
    failed = ", ".join(f"{name!r} ({own:.2f} times)" for name, own in worst.items())
    return Check(title, ratio, f"at most {bar:.2f}", ratio <= bar, advice.format(failed))


@serial_blas()
def clustered_checks(draws: Draws) -> list[Check]:
    """Of the average effects, and of the curves along the position."""
    fitted = LinearFit(draws)
    return [
        _clustered_check(fitted, averages, *words)
        for locally, words in enumerate(_CLUSTERED)
        if fitted.is_available and (averages := column_averages(draws.structure, bool(locally)))
    ]
