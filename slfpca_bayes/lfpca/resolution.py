"""Whether the basis is too coarse for the data, and which size to try.

A finer basis is fitted by least squares to the residuals of each visit, of each subject and of all rows.
What it takes up beyond the fit's own basis, less what noise alone would give it, is missed detail.
"""

from collections.abc import Sequence

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.observations import RowSource
from slfpca_bayes.data.screening.repeats import repeated_rows, tally
from slfpca_bayes.gaussian.conditional import condition
from slfpca_bayes.gaussian.likelihood import Elimination
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.splines.basis import PIECES, Basis
from slfpca_bayes.splines.statistics import visit_sums

_SIZES = (10, 15, 20, 30, 40)
_ROWS, _FEWEST_SUBJECTS, _GROUPS = 20_000, 8, 48  # a sample of about this size keeps the check quick

# Missed detail counts if it is this many standard errors, and these shares of the residuals' variance and
# of the values'. The last spares data with next to no noise, whose residuals are all detail.
_ERRORS, _OF_RESIDUALS, _OF_VALUES = 5.0, 0.1, 0.005
_GROUP_ERRORS = 3.5  # standard errors from the spread between groups, which assumes nothing of the noise


def _evenly(items: Ints, count: int) -> Ints:
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).astype(np.int64)]


def _sample(fit: Fitted) -> tuple[Ints, Ints]:
    """The visits of evenly spread subjects, and where each subject's start among them."""
    visits = fit.visits
    count = max(_FEWEST_SUBJECTS, int(visits.n_subjects * _ROWS / fit.intake.n_used))
    subjects = _evenly(np.arange(visits.n_subjects), count)
    sizes = np.diff(visits.starts)[subjects]
    starts = np.append(0, sizes.cumsum())
    return np.repeat(visits.starts[subjects] - starts[:-1], sizes) + np.arange(starts[-1]), starts


def _predicted_curves(fit: Fitted, chosen: Ints, starts: Ints) -> Floats:
    """The spline coefficients of the chosen visits' predicted curves, (visits, c)."""
    visits = fit.visits.take(chosen, starts)
    parameters = fit.parameters
    subjects, own = condition(Elimination(visits, parameters))
    parts = (subjects.mean[0] @ parameters.subject.T).reshape(visits.n_subjects, -1, visits.size)
    curves = np.einsum("jr,jrc->jc", visits.multipliers, parts[visits.subject])
    curves += own.given(subjects.mean)[0] @ parameters.visit.T
    return curves + visits.design @ parameters.mean.T


def _groups(owner: Ints, count: Floats, size: int) -> Ints:
    """Each visit's group, for a sample of the owners with more rows than the basis can fit; else _GROUPS."""
    rows = np.bincount(owner, count)
    group = np.full(len(rows), _GROUPS)
    full = np.flatnonzero(rows > 1.5 * size + 4)
    if rows[full].sum() > 0.2 * rows.sum():  # a diary's few busy days do not speak for the rest
        kept = _evenly(full, _GROUPS)
        group[kept] = np.arange(len(kept))
    return group[owner]


def _evaluate(visit: Ints, position: Floats, curves: Floats) -> Floats:
    """Each row's curve at its position, from the four splines that are alive there."""
    intervals = curves.shape[1] - 3
    first = np.minimum(position * intervals, intervals - 1).astype(np.int64)
    alive = np.polynomial.polynomial.polyval(position * intervals - first - 0.5, PIECES.T)
    return np.einsum("kn,kn->n", alive, curves[visit, first + np.arange(4)[:, None]])


def _residual_sums(
    curve: Ints,
    position: Floats,
    value: Floats,
    n: int,
    whole: Ints,
    slot: Ints,
    curves: Floats,
    groupings: Sequence[Ints],
    sizes: Sequence[int],
) -> Floats:
    """`visit_sums` of the sampled rows' residuals, by grouping and group, with the sizes side by side."""
    rows = np.flatnonzero((slot >= 0)[curve])
    visit, position = slot[curve[rows]], position[rows]
    residual = value[rows] - _evaluate(visit, position, curves)
    sums = [
        [visit_sums(group[visit], position, residual, _GROUPS + 1, Basis(size)) for size in sizes]
        for group in groupings
    ]
    return np.array([np.hstack(by_size)[:_GROUPS] for by_size in sums])[None]


def _regress(sums: Floats, size: int) -> tuple[Floats, Floats]:
    """For each group, the sum of squares that the basis takes up, and the degrees of freedom that it uses."""
    (row, column) = Basis(size).pairs().T
    cross = sums[:, -2 - size : -2]
    gram = np.zeros((len(sums), size, size))
    gram[:, row, column] = gram[:, column, row] = sums[:, : len(row)]
    ridge = 1e-8 * sums[:, -1]  # some splines may meet no row
    inverse = np.linalg.inv(gram + ridge[:, None, None] * np.eye(size))
    return np.einsum("ga,gab,gb->g", cross, inverse, cross), size - ridge * np.einsum("gaa->g", inverse)


def _is_widespread(missed: Floats, squares: Floats) -> bool:
    """Whether the groups agree. A finer basis also takes up a few wild values, which are no detail."""
    shares = missed / np.maximum(squares, np.finfo(float).tiny)
    return len(shares) < 5 or bool(shares.mean() > _GROUP_ERRORS * shares.std(ddof=1) / np.sqrt(len(shares)))


def _missed_shares(sums: Floats, sizes: Sequence[int]) -> Floats:
    """For each finer size, the share of the residuals' variance that it would take up; 0 if in doubt."""
    sums = sums[sums[:, -1] > 0]
    shares = np.zeros(len(sizes) - 1)
    by_size = np.split(sums, np.cumsum([5 * size - 4 for size in sizes])[:-1], axis=1)
    (coarse, coarse_df), *finer = map(_regress, by_size, sizes)
    for k, (fine, fine_df) in enumerate(finer):
        usable = sums[:, -1] - fine_df >= 4
        if np.sum((sums[:, -1] - fine_df)[usable]) < 50:  # too few rows are left to measure the noise
            continue
        squares, count = sums[usable, -2:].T
        gained, spent, left = (fine - coarse)[usable], (fine_df - coarse_df)[usable], count - fine_df[usable]
        noise = (squares - fine[usable]) / left
        by_group = gained - spent * noise
        missed = by_group.sum()
        error = np.sqrt(2 * np.sum(noise**2 * np.abs(spent) * (1 + spent / left)))
        if missed > max(_ERRORS * error, _OF_VALUES * count.sum()) and _is_widespread(by_group, squares):
            shares[k] = missed / squares.sum()
    return shares


def coarse_basis(fit: Fitted, rows: RowSource) -> list[str]:
    """The warning that the basis is too coarse, if it is. The largest sizes have none to offer."""
    size = fit.visits.size
    sizes = [size, *(finer for finer in _SIZES if finer >= 1.25 * size)]
    if len(sizes) == 1:
        return []
    chosen, starts = _sample(fit)
    slot = np.full(len(fit.curves), -1)
    slot[chosen] = np.arange(len(chosen))
    owners = (0 * chosen, np.repeat(np.arange(len(starts) - 1), np.diff(starts)), np.arange(len(chosen)))
    groupings = [_groups(owner, fit.visits.count[chosen], size) for owner in owners]
    shared = (_predicted_curves(fit, chosen, starts), groupings, sizes)
    sums = rows.total(_residual_sums, np.zeros_like(slot), (slot,), shared)[0]
    shares = np.max([_missed_shares(by_group, sizes) for by_group in sums], axis=0)
    if shares.max() < _OF_RESIDUALS:
        return []
    if repeated_rows(rows.total_by_visit(tally), fit.intake.n_used, fit.schema.coarseness or 0.0):
        return []  # a row and its copy share their noise, which passes for detail
    enough = int(np.argmax(shares >= 0.8 * shares.max()))
    return [
        f"{size} basis functions are too coarse for these curves: about {shares[enough]:.0%} of the "
        f"residuals' variance is detail that {sizes[1 + enough]} can draw, and now counts as noise; try "
        f"n_basis={sizes[1 + enough]} (--n-basis on the command line)"
    ]
