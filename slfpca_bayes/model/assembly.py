"""From the model's named parameters to the matrices of the likelihood.

The same code serves the PyTensor graph, on one point, and NumPy, on a stack of draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from slfpca_bayes.estimators.estimate import NOISE_FLOOR
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.model.parameters import SERIAL
from slfpca_bayes.model.structure import Structure


def above_floor(sd: Any, floor: Any) -> Any:
    """A smooth maximum, which is within 1% of ``sd`` from 2.3 times the floor up."""
    return (sd**4 + floor**4) ** 0.25


@dataclass(frozen=True)
class Assembly:
    """``values`` are in the user's units, with the leading shape ``lead``.

    ``xp`` is NumPy or PyTensor's like.
    """

    structure: Structure
    values: Mapping[str, Any]
    lead: tuple[int, ...] = ()
    xp: Any = np

    def _each(self, array: Any, ndim: int) -> Any:
        """A constant as one for each draw."""
        if not isinstance(array, np.ndarray) or array.ndim > ndim:
            return array
        return (
            np.broadcast_to(array, self.lead + array.shape)
            if self.xp is np
            else self.xp.constant(array.copy())
        )

    def _shaped(self, flat: Any, *shape: int) -> Any:
        return flat.reshape(self.lead + shape)

    def _side_by_side(self, parts: list[Any], rows: int) -> Any:
        """Matrices with their columns together."""
        parts = [self._each(part, 2) for part in parts or [np.zeros((rows, 0))]]
        return self.xp.concatenate(parts, axis=-1) if len(parts) > 1 else parts[0]

    def _working(self, name: str) -> Any:
        return self.values[name] / np.float64(self.structure.family.unit)

    def vectors(self, level: str) -> Any:
        """Φ or Ψ, (s or 2s, k)."""
        anchor = self.structure.anchor
        vectors = self._each(anchor.components[level].vectors, 2)
        if not (freedom := anchor.freedom.get(level)):
            return vectors
        move = (self.values[f"{level}_shape"].mT @ freedom.directions.T).mT
        k = self.structure.rank(level)
        return vectors + (
            move if freedom.prior_sd.shape[1] == k else move @ np.eye(freedom.prior_sd.shape[1], k)
        )

    def _root(self, level: str) -> Any:
        """The Cholesky factor of the scores' covariance, given the covariates."""
        k = self.structure.rank(level)
        cells = np.eye(k * k).reshape(k, k, k * k)
        root = self._working(f"{level}_sd") @ cells[np.diag_indices(k)]
        if k > 1:
            root = root + self._working(f"{level}_coupling") @ cells[np.tril_indices(k, -1)]
        return self._shaped(root, k, k)

    def _curve_loadings(self, level: str) -> Any:
        """The components' loadings and the remainder's, in the splines alone."""
        parts = []
        remainder = self.structure.remainder(level)
        if self.structure.rank(level):
            parts.append(self.vectors(level) @ self._root(level))
        if remainder.names:
            parts.append(self._working(f"{level}_remainder_sd")[..., None, :] * remainder.shapes)
        return self._side_by_side(parts, len(remainder.shapes))

    def _bordered(self, matrix: Any, blocks: int, n_blocks: int) -> Any:
        design = self.structure.design
        if blocks == n_blocks and not design.n_row:
            return matrix
        return (matrix.mT @ design.bordering(blocks, n_blocks)).mT

    def _subject(self) -> Any:
        structure, design = self.structure, self.structure.design
        own = self._bordered(
            self._curve_loadings("subject"), design.powers, structure.visits.multipliers.shape[1]
        )
        slopes = structure.slopes
        if not (count := len(slopes.names)):
            return own
        k = structure.rank("subject")
        n_remainder = len(structure.remainder("subject").names)
        weights = [slopes.coupling(self.values)] if k else []
        weights += [np.zeros((count, n_remainder))] * bool(n_remainder)
        weights += slopes.own(self.values, self.lead, self.xp)
        shapes = slopes.shapes / structure.family.unit
        padding = np.zeros((len(shapes), slopes.n_scores))
        own = self._side_by_side([own] * bool(k + n_remainder) + [padding], len(shapes))
        return own + (self._side_by_side(weights, count).mT @ shapes.T).mT

    def _curves(self) -> list[Any]:
        """The effect curves' coefficients, as matrices of columns."""
        structure, size = self.structure, self.structure.design.splines
        if not structure.confined:
            return [self._working("effect_spline").mT] if structure.design.curves else []
        levels = [level for level in structure.anchor.components if structure.regressors.columns[level]]
        spans = {level: self.vectors(level) @ self._working(f"{level}_effect").mT for level in levels}
        orders = {level: len(structure.anchor.components[level].vectors) for level in levels}
        return [
            spans[level][..., top : top + size, :]
            for level in levels
            for top in range(0, orders[level], size)
        ]

    def mean(self) -> Any:
        anchor, design = self.structure.anchor, self.structure.design
        own = self._each(anchor.mean, 2)
        size = design.splines
        if "mean" in anchor.freedom:
            own = own + self._shaped(
                self.values["mean_shape"] @ anchor.freedom["mean"].directions.T, *anchor.mean.shape
            )
        parts = [own] * bool(anchor.mean.size)
        if len(design.bends):
            parts.append(self.values["mean_bend"][..., None, :] * np.ones((size, 1)))
        mean = self._side_by_side(parts + [np.zeros((size, 1))] * (design.n_row > 0) + self._curves(), size)
        if not design.n_row:
            return mean
        border = self._working("row_effect") @ np.eye(design.n_row, design.size, size)
        carrier = np.eye(design.first_curve + len(design.curves))[design.n_own]
        return self._bordered(mean, 1, 1) + border[..., None] * carrier

    def _noise(self) -> Any:
        if (fixed := self.structure.family.fixed_noise) is not None:
            return np.array([fixed**2])
        personal = self.structure.noise == "subject"
        sd = self._working("subject_noise_sd") if personal else self._working("noise_sd")[..., None]
        return sd**2 + np.float64(NOISE_FLOOR)

    def _serial(self) -> Any:
        names, pace = SERIAL[: len(self.structure.serial)], self.structure.fit.problem.pace
        if not (names and pace):
            return np.zeros(0)
        return self.xp.stack(pace.serial([self.values[name] for name in names], self.xp.log), axis=-1)

    def unknowns(self) -> Unknowns:
        """Everything on the working scale."""
        family, visit = self.structure.family, self._bordered(self._curve_loadings("visit"), 1, 1)
        vectors = {
            "noise": self._noise(),
            "serial": self._serial(),
            "noise_effect": self.values.get("noise_effect", np.zeros(0)),
            "groups": self.structure.groups.effects(self.values, family.unit, self.lead, self.xp),
            **family.unknowns(self.values, self.xp),
        }
        vectors = {name: self._each(vector, 1) for name, vector in vectors.items()}
        return Unknowns(self.mean(), self._subject(), visit, **vectors)


def assemble(structure: Structure, values: Mapping[str, np.ndarray], count: int | None = None) -> Unknowns:
    """``count`` draws of the named ``values``, or with None one point."""
    return Assembly(structure, values, () if count is None else (count,)).unknowns()
