"""Curves that are known on a grid, cut to a window. On a circle it may cross the join."""

from collections.abc import Sequence

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.circle import window_ends
from slfpca_bayes.errors import DataError


def goes_round(grid: Floats, period: float | None) -> bool:
    """Whether the ordered ``grid`` covers one cycle, with its ends no further apart than other neighbours."""
    if period is None:
        return False
    slack = 1e-9 * period
    return bool(-slack <= period - (grid[-1] - grid[0]) <= np.diff(grid).max() + slack)


def _unrolled(grid: Floats, low: float, period: float) -> Floats:
    """``grid`` in the cycle that holds ``low``, and in the next if it goes round."""
    turns = np.floor((low - grid[0]) / period + 1e-9) + np.arange(1 + goes_round(grid, period))
    return np.maximum.accumulate((grid + period * turns[:, None]).ravel())  # in order despite rounding


def in_window(
    values: Floats, grid: Floats, window: Sequence[float] | None, period: float | None
) -> tuple[Floats, Floats]:
    """``values`` and their positions in order, with the window's ends put in along straight lines.

    Across the join the positions go on rising, so 22 to 6 becomes 22 to 30. If the grid has both ends of the
    cycle, the join comes twice, since a visit's curve has two values there.
    """
    grid, index = np.unique(grid, return_index=True)
    low, high = (grid[0], grid[-1]) if window is None else window_ends(window, period)
    slack = 1e-9 * (grid[-1] - grid[0])

    def holds(places: Floats) -> bool:
        return len(grid) > 1 and places[0] - slack <= low and high <= places[-1] + slack

    places = _unrolled(grid, low, period) if period and len(grid) > 1 and not holds(grid) else grid
    if not holds(places):
        asked = ", ".join(f"{float(end):g}" for end in ((low, high) if window is None else window))
        raise DataError(
            f"the window ({asked}) must lie within the positions of `draws`, of which there must "
            f"be two or more; they run from {grid[0]:g} to {grid[-1]:g}"
        )
    index = np.resize(index, len(places))

    def at(end: float, inward: float) -> Floats:
        after = np.clip(np.searchsorted(places, end + inward), 1, len(places) - 1)
        share = np.clip((end - places[after - 1]) / (places[after] - places[after - 1]), 0, 1)
        return (1 - share) * values[..., index[after - 1], None] + share * values[..., index[after], None]

    inside = (places > low + slack) & (places < high - slack)
    parts = [at(low, slack), values[..., index[inside]], at(high, -slack)]
    return np.concatenate(parts, axis=-1), np.array([low, *places[inside], high])
