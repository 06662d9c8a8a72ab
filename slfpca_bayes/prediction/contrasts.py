"""The population's mean curve with some columns set, and differences and ratios of such curves."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas import averages
from slfpca_bayes.formulas.dependencies import near_dependencies
from slfpca_bayes.formulas.language.expressions import category_code
from slfpca_bayes.lfpca.dataset import position_grid
from slfpca_bayes.limits import check_memory
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.ratios import ratio_of
from slfpca_bayes.prediction.response import Response


def _mean_curve(draws: Draws, at: Mapping[str, Any], grid: Floats, response: Response) -> Floats:
    """(D, positions). Visits' covariates weigh as their rows do."""
    structure, design = draws.structure, draws.structure.design
    setting = averages.setting(structure.regressors, at, grid)
    times = structure.fit.schema.working_times(setting.time)
    visits = replace(structure.visits, **design.context(times, setting.subject, setting.visit, setting.noise))
    splines = position_grid(structure.fit, grid)[1]
    row = setting.row - splines @ design.row_centers
    if not response.is_latent:
        unset = variation.row_variance(draws, _within_visits(draws, at))
        return response.population.mean_curve(visits, splines, row, unset)
    shares = visits.count / visits.count.sum()
    basis = np.hstack([splines, np.tensordot(shares, row, 1)])
    return structure.family.latent(draws.parameters.mean @ (shares @ visits.design) @ basis.T)


def _within_visits(draws: Draws, at: Mapping[str, Any]) -> Floats:
    """The row columns' second moments within visits, once ``at`` has fixed some of them."""
    visits, s = draws.structure.visits, draws.structure.design.splines
    free = np.array([not set(at) >= names for names in draws.structure.regressors.row_inputs], dtype=bool)
    sums = visits.basis_sums()[:, s:]
    between = sums.T @ (sums / visits.count[:, None]) / visits.count.sum()
    return (visits.metric()[s:, s:] - between) * np.outer(free, free)


def _warn_of_dependencies(draws: Draws, changed: list[str], held: list[str]) -> None:
    """Where one column is set and a near twin is not, the result is for visits unlike any in the data."""
    regressors = draws.structure.regressors
    chosen = [*changed, *held]
    others = [name for name in regressors.variables.levels if name not in chosen]
    pairs = [(name, other) for name, other, _ in near_dependencies(regressors, chosen)]
    pairs += [(source, name) for name, source, _ in near_dependencies(regressors, others) if source in chosen]
    for name, other in dict.fromkeys(pairs):
        partners = [column for column in changed if column != name]
        if partners and not all(regressors.interact(partner, other) for partner in partners):
            continue  # the difference in a partner takes out all that the two could trade
        warn(
            f"{name!r} is set and {other!r} is not, but one nearly follows from the other, so the data "
            f"hardly show {name!r} changing alone; set {other!r} as well"
        )


def with_own_time(
    structure: Structure, group: Mapping[str, Any], others: Mapping[str, Any]
) -> dict[str, Any]:
    """A group that nearly follows from the time, such as "after", with its own median time."""
    regressors, schema = structure.regressors, structure.fit.schema
    variables = regressors.variables
    for name, source, _ in near_dependencies(regressors, [*group, *others]):
        if source == schema.columns.time and name in group and name in variables.of_visits:
            labels = variables.categories.get(name)
            code = category_code(group[name], labels) if labels else pd.to_numeric(group[name], "coerce")
            if (members := variables.of_visits[name] == code).any():
                middle = np.quantile(structure.fit.curves.time[members], [0.5], method="nearest")
                return {**group, source: schema.user_times(middle)[0]}
    return dict(group)


def _time_cancels(structure: Structure, changed: list[str]) -> bool:
    """Whether a difference in differences is the same, on the latent scale, whatever time each side has."""
    regressors, time = structure.regressors, structure.fit.schema.columns.time
    if not time or len(changed) < 2 or time in changed or regressors.formulas.has_trends:
        return False
    following = {name for name, source, _ in near_dependencies(regressors, changed) if source == time}
    return len(following) == 1 and not any(regressors.interact(name, time) for name in changed)


def _checked_at(at: Any) -> dict[str, Any]:
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"`at` must map columns to values, such as {{'age': 40}}, not {at!r}")
    return dict(at or {})


def _labelled(draws: Draws, values: Floats, grid: Floats, label: str, scale: str) -> xr.DataArray:
    columns = draws.structure.fit.schema.columns
    found = draws.labelled(values, ("position",), {"position": grid}, columns.value)
    return found.assign_attrs(label=label, scale=scale, position=columns.position)


def _grid(draws: Draws, positions: Any) -> Floats:
    grid = draws.structure.fit.schema.grid(positions)
    check_memory((len(draws), len(grid)), "ask for fewer positions")
    return grid


def _in_words(at: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in at.items())


@serial_blas()
def mean_curve(draws: Draws, at: Any, positions: Any, scale: str) -> xr.DataArray:
    at = _checked_at(at)
    grid = _grid(draws, positions)
    values = _mean_curve(draws, at, grid, Response(draws, "population", scale))
    _warn_of_dependencies(draws, [], list(at))
    return _labelled(draws, values, grid, _in_words(at) or "all", scale)


def _require_positive(curves: Floats, grid: Floats, corner: Mapping[str, Any], draws: Draws) -> None:
    if (shares := (curves <= 0).mean(0)).any():
        columns = draws.structure.fit.schema.columns
        raise DataError(
            f"a ratio needs positive means, and with {_in_words(corner)} the mean of {columns.value!r} at "
            f"{columns.position} {grid[shares.argmax()]:g} is zero or less in {shares.max():.1%} of the "
            "draws; take the difference, choose other `positions`, or use a family with a log link, such as "
            "family='lognormal'"
        )


@serial_blas()
def contrast(
    draws: Draws, change: Any, at: Any, positions: Any, scale: str, ratio: bool = False
) -> xr.DataArray:
    at = _checked_at(at)
    grid = _grid(draws, positions)
    response = Response(draws, "population", scale)
    is_pairs = isinstance(change, Mapping) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 for pair in change.values()
    )
    if not (is_pairs and change):
        raise DataError(
            "`change` must map each column to (this, less that), such as "
            f"{{'arm': ('therapy', 'control')}}, not {change!r}"
        )
    if both := set(change) & set(at):
        raise DataError(f"{both.pop()!r} is in both `change` and `at`; leave it out of one")
    if ratio and scale == "latent" and not draws.structure.family.is_linear:
        raise DataError(
            "a ratio compares mean answers, and the latent scale has no natural zero; leave out `scale`, or "
            "under a log link take the difference, which is a log ratio there"
        )
    added: list[Floats] = []
    taken: list[Floats] = []
    # "After" at the times of "before" is hardly known, and on a bent scale its noise shrinks the difference.
    is_bent = ratio or not response.is_latent
    moves_time = is_bent and _time_cancels(draws.structure, list(change))
    for sides in itertools.product((0, 1), repeat=len(change)):
        corner = {name: pair[side] for (name, pair), side in zip(change.items(), sides, strict=True)}
        corner = with_own_time(draws.structure, corner, at) if moves_time else corner
        curves = _mean_curve(draws, at | corner, grid, response)
        if ratio:
            _require_positive(curves, grid, corner, draws)
        (taken if sum(sides) % 2 else added).append(curves)
    if not is_bent or moves_time:
        _warn_of_dependencies(draws, list(change), list(at))
    else:  # nothing cancels on a bent scale
        _warn_of_dependencies(draws, [], [*change, *at])
    word = "over" if ratio else "less"
    label = ", by ".join(f"{name}: {this} {word} {that}" for name, (this, that) in change.items())
    label += f", at {_in_words(at)}" * bool(at)
    if not ratio:
        return _labelled(draws, np.sum(added, 0) - np.sum(taken, 0), grid, label, scale)
    above, below = ([_labelled(draws, own, grid, label, scale) for own in side] for side in (added, taken))
    return ratio_of(above, below).assign_attrs(ratio=1)
