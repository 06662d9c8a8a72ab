"""ArviZ's rank-normalised, folded, split R-hat, for hundreds of parameters at once.

ArviZ takes them one at a time, which would cost as much as a tenth of the sampling at every look.
"""

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, slices

_BATCH_FLOATS = 200_000


def _normal_scores(draws: Floats) -> Floats:
    """Each entry's draws replaced by the normal quantiles of their ranks. Ties share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    count = flat.shape[1]
    order = flat.argsort(1)
    rises = np.diff(np.take_along_axis(flat, order, 1)) > 0
    first, last = np.zeros_like(order), np.full_like(order, count - 1)  # of each draw's run of ties
    first[:, 1:] = np.maximum.accumulate(np.where(rises, np.arange(1, count), 0), 1)
    ends = np.where(rises, np.arange(count - 1), count - 1)
    last[:, :-1] = np.minimum.accumulate(ends[:, ::-1], 1)[:, ::-1]
    quantiles = special.ndtri((np.arange(2 * count - 1) / 2 + 1 - 3 / 8) / (count + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, quantiles[first + last], 1)
    return scores.reshape(draws.shape)


def _plain(draws: Floats) -> Floats:
    length = draws.shape[2]
    within = draws.var(2, ddof=1).mean(1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(draws.mean(2).var(1, ddof=1) / within + (length - 1) / length)


def rhat(draws: Floats) -> Floats:
    """One for each entry of ``draws``, (entries, chains, draws). It is infinite where a draw is NaN."""
    half = draws.shape[2] // 2
    found = np.empty(len(draws))
    for part in slices(len(draws), _BATCH_FLOATS // (draws.shape[1] * draws.shape[2])):
        split = np.concatenate([draws[part, :, :half], draws[part, :, -half:]], axis=1, dtype=float)
        folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
        found[part] = np.fmax(_plain(_normal_scores(split)), _plain(_normal_scores(folded)))
    return np.where(np.isnan(draws).any((1, 2)) | np.isnan(found), np.inf, found)
