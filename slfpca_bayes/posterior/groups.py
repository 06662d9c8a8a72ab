"""What the draws say of groups: their curves, and the variance that they add."""

from typing import Any

import numpy as np
import xarray as xr

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.errors import DataError
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.posterior.draws import Draws


def part_covariance(draws: Draws) -> Floats:
    """Of the parts of a new group's effects, on the working scale, (D, n, n)."""
    structure = draws.structure
    if not structure.groups:
        return np.zeros((len(draws), 0, 0))
    roots = structure.groups.roots(draws.values, structure.family.unit)
    return roots @ roots.mT


def group_variances(draws: Draws) -> dict[str, Floats]:
    """Each grouping's part of a row's latent variance, averaged over the fitted rows."""
    groups, visits = draws.structure.groups, draws.structure.visits
    if not groups:
        return {}
    n, c = groups.shapes.shape
    metric = visits.metric(visits.groups.design).reshape(n, c, n, c)
    products = part_covariance(draws) * np.einsum("ka,kalb,lb->kl", groups.shapes, metric, groups.shapes)
    return {block.level: products[:, block.parts].sum((1, 2)) for block in groups.blocks}


def passing_covariance(draws: Draws) -> Floats | float:
    """What groups add to the covariance of a visit's spline coefficients around its subject's, (D, s, s)."""
    groups, visits = draws.structure.groups, draws.structure.visits
    if groups.is_lasting.all():
        return 0.0
    design = visits.groups.design * ~groups.is_lasting
    shapes = groups.shapes[:, : visits.splines]
    return shapes.T @ (part_covariance(draws) * (design.T @ design / len(design))) @ shapes


def lasting_curves(draws: Draws, duals: Floats, subjects: tuple[Visits, Floats] | None = None) -> Floats:
    """What each subject's groups add to their curve, in the coordinates ``duals`` (s or 2s, k).

    ``subjects`` are their visits and their subject columns; by default the fitted ones.
    """
    structure, design, groups = draws.structure, draws.structure.design, draws.structure.groups
    fitted = structure.regressors.fitted
    visits, factors = subjects or (structure.visits, fitted.subject)
    first = visits.starts[:-1]

    def multipliers(time: float) -> Floats:
        times = np.full(len(first), time)
        columns = design.context(times, factors, fitted.visit[0 * first], fitted.noise[0 * first])["design"]
        return groups.design(times, columns) * groups.is_lasting

    lines = np.array([multipliers(0.0), multipliers(1.0) - multipliers(0.0)][: design.powers])
    along = groups.shapes[:, : design.splines] @ duals.reshape(design.powers, design.splines, -1)
    effects = draws.parameters.groups[:, visits.groups.place[first]]
    return np.einsum("din,ink->dik", effects, np.einsum("pin,pnk->ink", lines, along), optimize=True)


def group_curves(draws: Draws, name: str, positions: Any) -> xr.DataArray:
    structure, groups = draws.structure, draws.structure.groups
    blocks = {block.grouping.name: block for block in groups.blocks}
    if not blocks:
        raise DataError(f"this model has no groups; add (1 | {name}) to its formula")
    if name not in blocks:
        raise DataError(f"this model has no grouping called {name!r}; {nearest_hint(name, blocks)}")
    block = blocks[name]
    if not block.grouping.has_curve:
        raise DataError(f"the groups of {name!r} have no curves of their own; write (1 + ... | {name})")
    grid, splines = position_grid(structure.fit, positions, (len(draws), block.shape[0]))
    shapes = groups.shapes[:, : structure.design.splines] * groups.is_in_curve[:, None]
    curves = structure.family.unit * shapes[block.parts] @ splines.T
    coords = {"group": as_array(block.grouping.labels), "position": grid}
    values = draws.parameters.groups[:, block.places] @ curves
    found = draws.labelled(values, tuple(coords), coords, structure.fit.schema.columns.value)
    return found.assign_attrs(grouping=name, scale="latent", position=structure.fit.schema.columns.position)
