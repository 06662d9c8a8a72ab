"""The plain statistics of the data, beside what the model expects of fresh subjects at the same rows.

Residuals cannot show an error in a headline number, because the scores absorb it. Nor can the spread of
replicates, which counts the sampling error twice. The gap between a plain statistic and an efficient estimate
has the difference of their variances (Hausman's lemma), and that is near zero in a balanced table.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats, serial_blas, slices, thread_map
from slfpca_bayes.checks.fresh import fresh_subjects
from slfpca_bayes.checks.plain import EFFECT, EXTREME, ICC, Label, PlainStatistics
from slfpca_bayes.checks.sampling import Check
from slfpca_bayes.checks.skew import log_link_advice
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.icc import icc

_DRAWS, _BATCH_FLOATS = 600, 1_000_000
_FALSE_ALARMS = 0.02  # of the check, over all its statistics
_HARMLESS_SHARE = 0.02  # an error in the share of an extreme answer; single wild values have their own check


class _Comparison(NamedTuple):
    labels: list[Label]
    observed: Floats
    expected: Floats
    chance: Floats  # the sd of their gap, if the model holds
    harmless: Floats  # a gap too small to matter: a posterior sd, or little more

    def margins(self, prob: float) -> Floats:
        """Adding the two parts also covers the Monte Carlo error in `chance`, which is a small difference."""
        return np.hypot(stats.norm.ppf((1 + prob) / 2) * self.chance, self.harmless)


def _regressed(replicated: Floats, parameter: Floats) -> Floats:
    """A statistic's expectation under each draw, as a line in the ``parameter`` that it estimates."""
    design = np.column_stack([np.ones(len(parameter)), parameter - parameter.mean()])
    return design @ np.linalg.lstsq(design, replicated)[0]


@serial_blas()
def _compare(every: Draws) -> _Comparison:
    draws, plain = every.thinned(_DRAWS), PlainStatistics(every.structure)
    fresh, at = fresh_subjects(draws), draws.parameters
    parts = slices(len(draws), _BATCH_FLOATS // len(plain.answers) // 2)

    def work(job: tuple[slice, np.random.Generator]) -> tuple[Floats, Floats]:
        answers, expected = fresh(at.select(job[0]), job[1])
        return plain(answers), plain.linear(expected)

    found = thread_map(work, zip(parts, np.random.default_rng(0).spawn(len(parts)), strict=True))
    replicated, linear = map(np.concatenate, zip(*found, strict=True))
    of_icc = [_regressed(replicated[:, -3], icc(draws))] if plain.has_icc else []
    of_extremes = np.tile(replicated[:, -2:].mean(0), (len(draws), 1))
    expected = np.column_stack([linear, *of_icc, of_extremes])

    sampling, posterior = ((replicated - expected) ** 2).mean(0), expected.var(0)
    # The normal law fails where one answer makes much of a statistic, as in a bin with two yeses.
    least = np.concatenate([plain.grains(), [0.0] * plain.has_icc, [_HARMLESS_SHARE] * 2])
    return _Comparison(
        plain.labels,
        plain(plain.answers[None])[0],
        expected.mean(0),
        np.sqrt(np.maximum(sampling - posterior, 0)),
        np.sqrt(posterior) + least,
    )


def agreement(draws: Draws, prob: float) -> pd.DataFrame:
    check_prob(prob)
    found = _compare(draws)
    table = pd.DataFrame(found.labels)[["statistic", "where"]]
    table = table.assign(observed=found.observed, expected=found.expected)
    table["lower"], table["upper"] = found.expected + np.outer([-1, 1], found.margins(prob))
    is_share = table["statistic"] == EXTREME
    table.loc[is_share, ["lower", "upper"]] = table.loc[is_share, ["lower", "upper"]].clip(0, 1)
    return table


def _in_words(label: Label, observed: float, expected: float) -> str:
    if label.statistic == EXTREME:
        return f"{observed:.0%} of the answers are {label.where}, and the model expects {expected:.0%}"
    name = {EFFECT: f"least-squares effect of {label.where}", ICC: "plain ICC"}
    subject = name.get(label.statistic, f"mean answer ({label.where})")
    return f"the {subject} is {observed:.3g}, and the model expects {expected:.3g}"


def _remedy(label: Label, structure: Structure) -> str:
    family = structure.family
    skewed = log_link_advice(family, structure.observed.rows.value)
    if skewed and (label.statistic == EXTREME or label.along == "position"):
        return skewed
    if family.link and label.along == "position":
        return (
            "the curves may be too stiff (try a larger n_basis), or the `family` may not suit these answers"
        )
    if label.statistic == EXTREME or (label.along == "position" and not family.is_linear):
        return "the `family` may not suit these answers, so distrust forecasts for new people"
    if label.along == "position":
        return "the curves may be too stiff (try a larger n_basis), or when people answer depends on it"
    if label.along == "time" and not structure.fit.problem.mean.has_time:
        return "the mean has no trend, so refit with mean='auto' or put the time in `formula`"
    return (
        "the model weighs people and rows otherwise than a plain average does. If people drop out or skip "
        "prompts according to their answers, the plain figure is the biased one. If noisier people differ "
        "from the others, the model's is; noise='shared' shows that"
    )


def agreement_check(draws: Draws) -> Check:
    found = _compare(draws)
    margins = found.margins(1 - _FALSE_ALARMS / len(found.labels))
    gaps = np.abs(found.observed - found.expected) / np.where(margins > 0, margins, np.inf)
    worst, label = gaps.argmax(), found.labels[gaps.argmax()]
    advice = (
        f"{(gaps > 1).sum()} of {len(gaps)} plain statistics depart from the model (see `agreement()`). At "
        f"worst, {_in_words(label, found.observed[worst], found.expected[worst])}; "
        f"{_remedy(label, draws.structure)}"
    )
    name = "Largest gap from a plain statistic, over what is allowed"
    return Check(name, float(gaps[worst]), "at most 1", bool(gaps[worst] <= 1), advice)
