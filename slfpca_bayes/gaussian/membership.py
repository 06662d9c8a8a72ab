"""How visits take up the effects of groups. Given those effects, subjects are independent."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints


@dataclass(frozen=True)
class Membership:
    """Visit j's mean gains Σₖ design[j, k] · u[place[j, k]] · shapes[k], for the groups' effects u.

    Each of the n *parts* belongs to one grouping: it is a shape of its groups' curves, or a term's effect.
    """

    place: Ints  # (J, n)
    design: Floats  # (J, n)
    shapes: Floats  # (n, c)
    is_lasting: np.ndarray  # (n,): whether it belongs to the subject's curve, and not to the visit's alone

    @classmethod
    def none(cls, n_visits: int) -> Self:
        empty = np.zeros((n_visits, 0))
        return cls(empty.astype(np.int64), empty, np.zeros((0, 0)), np.zeros(0, dtype=bool))

    @property
    def n_parts(self) -> int:
        return len(self.shapes)

    def take(self, visits: slice | Ints) -> Self:
        return replace(self, place=self.place[visits], design=self.design[visits])

    def weights(self, effects: Floats) -> Floats:
        """What multiplies the shapes, (..., J, n), for ``effects`` (..., N)."""
        return effects[..., self.place] * self.design

    def coefficients(self, effects: Floats) -> Floats | float:
        """What each visit's curve gains, (..., J, c)."""
        return self.weights(effects) @ self.shapes if self.n_parts else 0.0
