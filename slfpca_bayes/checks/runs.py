"""Whether the residuals of good and bad visits come in runs."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints, Seed, serial_blas
from slfpca_bayes.gaussian.conditional import draw_coefficients
from slfpca_bayes.gaussian.likelihood import noise_by_visit
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.likelihood.predictive import Predictive
from slfpca_bayes.posterior.draws import Draws

_DRAWS = 60


def _levels(draws: Draws, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
    """By draw: each visit's mean residual from its subject's curve, a replicate, its variance, and W's part.

    Under a family, each row's noise is drawn given its answer, and put on the normal scale.
    """
    observed, few, visits = draws.observed, draws.thinned(_DRAWS), draws.structure.visits
    average, every, empty = (
        visits.basis_sums() / visits.count[:, None],
        np.arange(len(visits.time)),
        observed.emptied(),
    )
    basis = None if observed.family.is_exact else observed.rows.basis(visits.basis)
    for k in range(len(few)):
        at = few.parameters.select(slice(k, k + 1))
        drawn, fresh = (draw_coefficients(own.eliminate(at), every, rng) for own in (observed, empty))
        curves, noise, loadings = drawn.whole[0].T, noise_by_visit(visits, at)[0], average @ at.visit[0]
        if basis is None:
            errors = visits.cross[:, : visits.splines].sum(1) / visits.count - (average * curves).sum(1)
        else:
            rows = observed.rows
            latent = (basis * curves[rows.curve]).sum(1)[None] + rows.offset
            z = Predictive(observed.family, at, latent, 0 * latent, noise[None, rows.curve]).normal_scores(
                rows.value, rng
            )
            errors = np.bincount(rows.curve, z) * np.sqrt(noise) / visits.count
        own, of_w = noise / visits.count, (loadings**2).sum(1)
        replicate = rng.normal((loadings * fresh.visit[0]).sum(1), np.sqrt(own))
        yield (loadings * drawn.visit[0]).sum(1) + errors, replicate, of_w + own, of_w


def _pairs(visits: Visits, steps: int) -> tuple[Ints, Ints]:
    """Visits of one subject that stand ``steps`` apart in time order."""
    first, second = visits.order[:-steps], visits.order[steps:]
    same = visits.subject[first] == visits.subject[second]
    return first[same], second[same]


@serial_blas()
def lag_correlations(draws: Draws, seed: Seed = 0) -> pd.DataFrame:
    """The correlation of consecutive visits' mean residuals from the subject's curve, by draw.

    ``observed`` is for the data. ``replicated`` is for visits simulated from the model.
    """
    (first, second), found = _pairs(draws.structure.visits, 1), []
    for *both, variance, _ in _levels(draws, np.random.default_rng(seed)) if len(first) > 2 else ():
        found.append([np.corrcoef(z[first], z[second])[0, 1] for z in np.array(both) / np.sqrt(variance)])
    return pd.DataFrame(found, columns=["observed", "replicated"])


@serial_blas()
def residual_correlations(draws: Draws, most: int = 10, seed: Seed = 0) -> pd.DataFrame:
    """The correlation of W's level that the residuals show, with the noise's share taken out, by ``lag``.

    Pairs are grouped by whole multiples of the typical gap, up to ``most``. Without a clock it counts visits.
    """
    visits, pace = draws.structure.visits, draws.structure.fit.problem.pace
    parts = [
        (*pair, np.full(len(pair[0]), steps))
        for steps in range(1, most + 1)
        for pair in [_pairs(visits, steps)]
    ]
    first, second, apart = map(np.concatenate, zip(*parts, strict=True))
    if pace:
        apart = np.round((visits.clock[second] - visits.clock[first]) / pace.gap).astype(int)
    counts, found = np.bincount(apart, minlength=most + 1), []
    for residual, _, variance, of_w in _levels(draws, np.random.default_rng(seed)):
        z, share = residual / variance * np.sqrt(of_w), of_w / variance
        found.append([np.bincount(apart, x[first] * x[second], most + 1) for x in (z, share)])
    kept = np.flatnonzero(counts[: most + 1] >= 10)
    products, weights = np.mean(found, axis=0)[:, kept]
    weights = np.where(weights > 0, weights, np.nan)
    lags = kept * (pace.gap if pace else 1.0)
    return pd.DataFrame(
        {"lag": lags, "estimate": products / weights, "sd": weights**-0.5, "pairs": counts[kept]}
    )
