"""The diary of `tests.pinned`, answered on each kind of scale."""

from functools import cache

import numpy as np

import slfpca_bayes as sb
from tests.pinned import TABLE, fit_of, quietly, with_both_processes
from tests.reference.quadrature import Answers

Y = TABLE["y"]
# The answers, and the arguments that suit them.
CASES = {
    "ordinal": ((Y / 9 - 2).round().clip(1, 5), {"family": "ordinal"}),
    "binary": (2.0 + 3 * (Y > 48), {"family": "binary"}),
    "floor": (Y.round().clip(42, None), {"bounds": (42, None)}),
    "student": (Y, {"family": "student"}),
    "bounded student": (Y.round().clip(30, 55), {"family": "student", "bounds": (30, 55)}),
}


def table_of(case):
    return TABLE.assign(y=CASES[case][0])


@cache
def fit_for(case):
    return quietly(fit_of, table_of(case), serial=False, n_components=(2, 1))


@cache
def model_of(case, noise="shared"):
    options = {"formula": "arm + weekend + within(stress)", "noise_formula": "weekend", "noise": noise}
    return with_both_processes(quietly(sb.ScoreModel, fit_for(case), **options, **CASES[case][1]))


def answers_at(case, point):
    """The family as the manual describes it, at one draw."""
    if case == "binary":
        return Answers(codes=[2, 5], edges=[0.0])
    if case == "ordinal":
        gaps = point["threshold_gaps"].values
        return Answers(codes=[1, 2, 3, 4, 5], edges=1.5 + 3 * np.append(0, gaps.cumsum()) / gaps.sum())
    low, high = CASES[case][1].get("bounds", (-np.inf, np.inf))
    df = point["degrees_of_freedom"].item() if "student" in case else None
    return Answers(df, bounds=(low, high or np.inf), step=1.0)
