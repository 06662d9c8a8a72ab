"""The family to advise where values that are never negative have a long right tail."""

import numpy as np
from scipy import stats

from slfpca_bayes.arrays import Floats
from slfpca_bayes.families.family import Family

# A lognormal has this skewness where its sd is a quarter of its mean. Below that, the two fits hardly differ.
_SKEWED = 0.75


def log_link_advice(family: Family, values: Floats) -> str | None:
    """A clause that follows "and" or "or"; None if a log link is in use already, or would not help."""
    if family.link or family.is_categorical or values.min() < 0 or stats.skew(values) < _SKEWED:
        return None
    counts = "family='negative_binomial' or 'poisson'"
    is_whole = np.allclose(values, values.round(), rtol=0)
    if values.min() > 0:
        positive = "since the values are positive and skewed, pass family='lognormal' or 'gamma'"
        return positive + f", or for counts {counts}" * is_whole
    if is_whole:
        return f"if the values are counts, pass {counts}"
    return (
        "if the zeros lie below a limit of detection, set them to it and pass family='lognormal' with "
        f"bounds=(limit, None); for counts over a time, give that as `exposure` with {counts}"
    )
