"""From the model's named parameters to the Gaussian core's matrices.

The same code serves the PyTensor graph, on one point, and NumPy, on a stack of draws.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from slfpca_bayes.estimators.estimate import NOISE_FLOOR
from slfpca_bayes.model.anchor import Anchor


@dataclass(frozen=True)
class Parts:
    """Everything is on the working scale. A level without components has no entries."""

    mean: Any  # (c, d), for the mean's own design
    vectors: dict[str, Any]  # Φ and Ψ: (c or 2c, k)
    roots: dict[str, Any]  # Cholesky factors of the scores' covariance, given the covariates: (k, k)
    effects: dict[str, Any]  # Γ and Δ: (terms, k)
    noise: Any  # σ²: (1,) or (I,)

    @classmethod
    def assemble(
        cls,
        values: Mapping[str, Any],
        anchor: Anchor,
        unit: float,
        constant: Callable[[Any], Any] = np.asarray,
    ) -> Self:
        """``values`` are in the user's units. ``constant`` wraps each array that comes from the fit."""
        scale, mean = constant(1 / unit), constant(anchor.mean)
        if "mean" in anchor.freedom:
            mean = mean + _unflatten(
                values["mean_shape"] @ constant(anchor.freedom["mean"].directions.T), mean
            )
        vectors, roots, effects = {}, {}, {}
        for level, components in anchor.components.items():
            if not (k := len(components)):
                continue
            vectors[level] = constant(components.vectors)
            if freedom := anchor.freedom.get(level):
                move, n_free = (
                    constant(freedom.directions) @ values[f"{level}_shape"],
                    freedom.prior_sd.shape[1],
                )
                vectors[level] = vectors[level] + (
                    move if n_free == k else move @ constant(np.eye(n_free, k))
                )
            cells = np.eye(k * k).reshape(k, k, k * k) / unit
            root = values[f"{level}_sd"] @ constant(cells[np.diag_indices(k)])
            if k > 1:
                root = root + values[f"{level}_coupling"] @ constant(cells[np.tril_indices(k, -1)])
            roots[level] = _unflatten(root, constant(np.eye(k)))
            if f"{level}_effect" in values:
                effects[level] = values[f"{level}_effect"] * scale
        sd = values["subject_noise_sd"] if "subject_noise_sd" in values else values["noise_sd"][..., None]
        return cls(mean, vectors, roots, effects, (sd * scale) ** 2 + NOISE_FLOOR)

    def effect_columns(self, level: str, slope: bool) -> list[Any]:
        """The columns that a level's covariates add to M, in the order of `with_covariates`."""
        if level not in self.effects:
            return []
        columns = self.vectors[level] @ self.effects[level].mT
        half = columns.shape[-2] // 2
        return [columns[..., :half, :], columns[..., half:, :]] if slope and level == "subject" else [columns]


def _unflatten(flat: Any, like: Any) -> Any:
    return flat.reshape((*[flat.shape[k] for k in range(flat.ndim - 1)], like.shape[0], like.shape[1]))
