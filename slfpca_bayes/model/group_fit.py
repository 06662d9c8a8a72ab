"""The groups' effects as best linear predictions, and the mean with those effects integrated out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.gaussian.groups import GroupInformation
from slfpca_bayes.model.graph.initial import GroupEvidence
from slfpca_bayes.model.terms.groups import Block


def _diagonal_blocks(matrix: sparse.csr_array | Floats, places: Ints) -> Floats:
    """(G, K, K), for ``places`` (G, K)."""
    rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None])
    return np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape)


@dataclass(frozen=True)
class GroupFit:
    """Henderson's equations for the N effects, at one point, on the working scale."""

    information: GroupInformation
    prior: sparse.csc_array  # their precision

    @cached_property
    def _precision(self) -> sparse.csc_array:
        return sparse.csc_array(self.information.effects + self.prior)

    @cached_property
    def _factored(self) -> SuperLU:
        return splu(self._precision, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def solve(self, pull: Floats) -> Floats:
        """The effects' covariance given the mean, times ``pull``."""
        return self._factored.solve(pull)

    @cached_property
    def following(self) -> Floats:
        """How far the effects fall for a unit rise in each entry of M, (N, c·d)."""
        return self.solve(self.information.with_mean)

    @property
    def taken(self) -> Floats:
        """What not knowing the effects takes from the information about M."""
        return self.information.with_mean.T @ self.following

    def evidence(self, block: Block, effects: Floats, gradient: Floats, free: Ints) -> GroupEvidence:
        """On each group of ``block``, from the likelihood's ``gradient`` at ``effects``.

        The effects ``free`` are integrated out, and all others held.
        """
        information = _diagonal_blocks(self.information.effects, block.places)
        slope = gradient[block.places]
        if len(free):
            shared = self.information.effects[free][:, block.effects].toarray()
            following = splu(self._precision[free][:, free]).solve(shared)
            information = information - _diagonal_blocks(
                shared.T @ following, block.places - block.effects.start
            )
            slope = slope - ((gradient - self.prior @ effects)[free] @ following).reshape(block.shape)
        return GroupEvidence(information, slope + np.matvec(information, effects[block.places]))
