"""The part of the model that is linear given the variances: the mean and the effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from slfpca_bayes.arrays import Floats
from slfpca_bayes.model.assembly import Assembly
from slfpca_bayes.model.parameters import Parameter
from slfpca_bayes.model.structure import Structure

WIGGLES = "effect_wiggle"
_BLOCKS = ("mean_shape", "mean_bend", "effect_line", "row_coefficient")


@dataclass(frozen=True)
class Linear:
    """θ is those of `_BLOCKS` that the model has, and then the wiggles' weights, laid end to end."""

    structure: Structure
    shapes: dict[str, tuple[int, ...]]
    prior_mean: Floats
    prior_sd: Floats  # with the wiggles' sds at one

    @classmethod
    def of(cls, structure: Structure, table: Mapping[str, Parameter]) -> Self:
        """With the default priors."""
        starts = {name: table[name].starts for name in _BLOCKS if name in table}
        mean, sd = (
            [start + table[name].prior.parameters[key] for name, start in starts.items()]
            for key in ("mu", "sigma")
        )
        if "effect_line" in table:
            starts[WIGGLES] = np.zeros((len(structure.design.curves), structure.design.splines - 2))
            mean, sd = [*mean, starts[WIGGLES]], [*sd, starts[WIGGLES] + 1]
        shapes = {name: start.shape for name, start in starts.items()}
        return cls(structure, shapes, *(np.concatenate([[], *part], axis=None) for part in (mean, sd)))

    def split(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """θ, with any leading axes, by name."""
        parts = np.split(
            theta, np.cumsum([np.prod(shape) for shape in self.shapes.values()]).astype(int), axis=-1
        )
        return {
            name: part.reshape(*theta.shape[:-1], *shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=False)
        }

    def values(self, theta: Floats) -> dict[str, Floats]:
        """`split`, with the effects that follow from it."""
        values, effects, unit = self.split(theta), self.structure.effects, self.structure.family.unit
        shapes = None
        if WIGGLES in values:
            shapes = (values["effect_line"][..., None] * effects.broad).sum(-2)
            shapes += (values[WIGGLES][..., None] * effects.curve_wiggles).sum(-2)
        written = zip(
            ("effect_spline", "row_effect"),
            effects.written(shapes, values.get("row_coefficient")),
            strict=True,
        )
        return values | {name: unit * value for name, value in written if value is not None}

    @cached_property
    def directions(self) -> Floats:
        """The change in M, flattened, for a unit of each entry of θ: (c·d, n)."""
        n = len(self.prior_sd)
        means = Assembly(self.structure, self.values(np.eye(n + 1, n)), (n + 1,)).mean()
        return (means[:-1] - means[-1]).reshape(n, -1).T

    def precision(self, wiggle_sd: Floats | None) -> Floats:
        sd = self.prior_sd.copy()
        if wiggle_sd is not None:
            sd[self.split(np.arange(len(sd)))[WIGGLES]] = wiggle_sd[:, None]
        return sd**-2.0

    def covariance(self, information: Floats, precision: Floats) -> Floats:
        """Of θ, given the ``information`` about M and the prior's ``precision``."""
        total = self.directions.T @ information @ self.directions + np.diag(precision)
        scale = np.abs(np.diag(total)) ** -0.5
        values, vectors = linalg.eigh(total * np.outer(scale, scale))
        half = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))  # positive but for rounding
        return half @ half.T
