"""Coordinates in which hierarchical parameters and shares are close to normal."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from slfpca_bayes.arrays import Floats


def centred_by_evidence(
    name: str, estimate: Any, precision: Floats, spread: Any, dims: tuple[str, ...]
) -> Any:
    """N(0, spread) variables, made from an offset ``name`` whose posterior is near N(0, 1) at any spread.

    Centred coordinates make a funnel where the data say little, and non-centred ones where they say much.
    So the offset is measured from the posterior that a normal likelihood, of this ``estimate`` and
    ``precision``, would give. Its prior makes up the difference exactly.
    """
    strength = spread**2 * precision
    center = strength / (1 + strength) * estimate
    ratio = pt.sqrt(1 + strength)
    return center + spread / ratio * pm.Normal(name, -center * ratio / spread, ratio, dims=dims)


class Probit(Transform):
    """A share as Φ(z). Where the data say little, its logit would have long tails."""

    name = "probit"
    ndim_supp = 0

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.erfc(value * np.float64(-(0.5**0.5))) / 2

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.erfcinv(2 * value) * np.float64(-(2**0.5))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return -(value**2 + np.log(2 * np.pi)) / 2
