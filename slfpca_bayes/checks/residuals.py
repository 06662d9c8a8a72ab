"""Each fitted row against its law given the subject's other rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.families.family import Family, recording_unit
from slfpca_bayes.likelihood.predictive import Predictive
from slfpca_bayes.posterior.derived import in_table_order
from slfpca_bayes.posterior.draws import Draws

CHECK_DRAWS, _VISITS_AT_ONCE = 40, 400


def left_out_laws(draws: Draws) -> Iterator[tuple[Predictive, Floats]]:
    """Each row's law given its subject's other rows, with the answers, for a few subjects at a time."""
    draws.structure.fit.require_rows("a check of residuals")
    few = draws.thinned(CHECK_DRAWS)
    for first, end in draws.structure.visits.runs(_VISITS_AT_ONCE):
        own, at = (
            draws.observed.between(first, end),
            replace(few.parameters, noise=few.noise_of(np.arange(first, end))),
        )
        yield own.leave_row_out(at), own.rows.value


@serial_blas()
def residuals(draws: Draws) -> pd.DataFrame:
    """Each fitted row against its prediction from the subject's other rows."""
    fit, rng, parts = draws.structure.fit, np.random.default_rng(0), []
    for law, answers in left_out_laws(draws):
        estimate, sd = law.estimate(), law.sd(rng)
        parts.append(
            [
                estimate,
                sd,
                (answers - estimate) / sd
                if law.family.is_exact and law.family.is_linear
                else law.normal_scores(answers, rng),
            ]
        )
    rows, (estimate, sd, z) = (
        fit.require_rows("a check of residuals"),
        np.hstack(parts)[:, in_table_order(fit)],
    )
    return pd.DataFrame(
        {
            "subject": fit.curves.subjects[fit.curves.subject[rows.curve]],
            "curve": rows.curve,
            "position": fit.schema.user_positions(rows.position),
            "value": fit.schema.answers(rows.value),
            "estimate": estimate,
            "sd": sd,
            "z": z,
        },
        rows.index,
    )


@serial_blas()
def chances_of_zero(draws: Draws) -> Floats:
    """Each row's, given its subject's other rows."""
    return np.concatenate([law.at_most(np.zeros(1))[0] for law, _ in left_out_laws(draws)])


@serial_blas()
def share_table(draws: Draws, most: int = 30) -> pd.DataFrame:
    """The ``observed`` share of each answer, and the share ``predicted`` from each subject's other rows.

    Answers with more than ``most`` distinct values are pooled in ranges, of which a bound has its own.
    """
    family, fit = draws.structure.family, draws.structure.fit
    values = fit.schema.answers(fit.require_rows("a check of the answers' shares").value)
    if codes := family.categories:
        labels, cuts = [f"{code:g}" for code in codes], np.convolve(codes, [0.5, 0.5], "valid")
    else:
        labels, cuts = _ranges(values, family, most)
    highest = np.array(codes[:-1]) if codes else cuts
    below = sum(law.at_most(highest).sum(1) for law, _ in left_out_laws(draws))
    observed = np.bincount(np.searchsorted(cuts, values), minlength=len(labels))
    predicted = np.diff(below, prepend=0, append=len(values))
    return pd.DataFrame(
        {"answer": labels, "observed": observed / len(values), "predicted": predicted / len(values)}
    )


def _ranges(values: Floats, family: Family, most: int) -> tuple[list[str], Floats]:
    """Labels, and the cuts between them. The outer ranges take in whatever lies beyond."""
    low, high = values.min(), values.max()
    step = 1.0 if family.is_whole else recording_unit(values)
    if step and (high - low) / step < most:
        answers = np.arange(low, high + step / 2, step)
        return [f"{answer:g}" for answer in answers], answers[1:] - step / 2
    cuts = np.linspace(low, high, 11)[1:-1]
    if link := family.link:
        cuts = np.geomspace(low + link.shift, high + link.shift, 11)[1:-1] - link.shift
    cuts = low + step * (np.round((cuts - low) / step) + 0.5) if step else cuts
    inside = np.maximum(step / 2, [1e-8 * low, 1e-8 * high] if link else [1e-9 * (high - low)] * 2)
    at_bound = np.equal(family.limits, [low, high])
    cuts = np.unique([*cuts, *np.compress(at_bound, [low + inside[0], high - inside[1]])])
    ends = [
        (f"{a:.4g}", f"{b:.4g}")
        for a, b in zip([low, *(cuts + step / 2)], [*(cuts - step / 2), high], strict=True)
    ]
    return [a if a == b else f"{a} to {b}" for a, b in ends], cuts
