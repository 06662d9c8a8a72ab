"""Draws of a ratio of curves, which carry the curves themselves so that a window's totals can be divided."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Floats

_ABOVE, _BELOW = "numerator_", "denominator_"


def ratio_of(numerators: Sequence[xr.DataArray], denominators: Sequence[xr.DataArray]) -> xr.DataArray:
    """One product over the other, labelled as the first factor, with every factor as a coordinate."""
    factors = {
        f"{side}{k + 1}": (own.dims, own.values)
        for side, owns in ((_ABOVE, numerators), (_BELOW, denominators))
        for k, own in enumerate(owns)
    }
    ratio = np.prod(numerators, axis=0) / np.prod(denominators, axis=0)
    return numerators[0].copy(data=ratio).assign_coords(factors)


def quotient(factors: Sequence[tuple[Floats, int]]) -> Floats:
    return np.prod([values**power for values, power in factors], axis=0)


def factors_of(draws: xr.DataArray) -> list[tuple[Floats, int]]:
    """The factors, laid out as ``draws``, each with its power; none unless ``draws`` is still their ratio.

    Coordinates outlive arithmetic, and the logarithm of a ratio is a curve like any other.
    """
    factors = [
        (own.variable.set_dims(draws.sizes).values, 1 if str(name).startswith(_ABOVE) else -1)
        for name, own in draws.coords.items()
        if str(name).startswith((_ABOVE, _BELOW))
    ]
    return factors if factors and np.allclose(quotient(factors), draws.values, rtol=1e-6, atol=0) else []
