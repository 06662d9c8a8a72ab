"""Sandwich sds, which assume nothing within a cluster: a subject, or the outermost group in which they nest.

The effects of groups that lie inside one cluster belong to it, with their prior. Those of the other groups,
such as words that every speaker says, are *shared* by the clusters, as the mean's coefficients θ are.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints, subject_weigher
from slfpca_bayes.gaussian.conditional import weighted_residuals
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.model.terms.groups import Block
from slfpca_bayes.posterior.linear_fit import LinearFit


def outermost(structure: Structure) -> Block | None:
    """The grouping with the fewest groups, of those in which subjects nest."""
    nesting = [block for block in structure.groups.blocks if block.grouping.is_nesting]
    return min(nesting, key=lambda block: block.shape[0], default=None)


@dataclass(frozen=True)
class Sandwich:
    fitted: LinearFit

    @cached_property
    def _cluster(self) -> Ints:
        """Each visit's."""
        structure = self.fitted.draws.structure
        block = outermost(structure)
        return structure.visits.subject if block is None else block.grouping.of_visits

    @cached_property
    def _home(self) -> Ints:
        """Each effect's cluster, or −1 for a shared one."""
        structure = self.fitted.draws.structure
        home = np.full(structure.groups.n_effects, -1)
        for block in structure.groups.blocks:
            own = np.zeros(block.shape[0], dtype=np.int64)
            own[block.grouping.of_visits] = self._cluster
            if (own[block.grouping.of_visits] == self._cluster).all():
                home[block.places] = own[:, None]
        return home

    @cached_property
    def _shared_covariance(self) -> Floats:
        """Of θ and then the shared effects."""
        fitted, shared = self.fitted, np.flatnonzero(self._home < 0)
        if not (fitted.groups and len(shared)):
            return fitted.covariance
        follow = np.vstack(
            [np.eye(len(fitted.covariance)), -fitted.groups.following[shared] @ fitted.linear.directions]
        )
        found = follow @ fitted.covariance @ follow.T
        found[-len(shared) :, -len(shared) :] += fitted.groups.solve(
            1.0 * (np.arange(len(self._home))[:, None] == shared)
        )[shared]
        return found

    def _scores(self, weighted: Floats, effects: Floats) -> tuple[Floats, sparse.csr_array]:
        """Each cluster's gradient by θ and by the effects, from each visit's BᵀV⁻¹r at these ``effects``."""
        visits = self.fitted.data[0]
        count = self._cluster.max() + 1
        by_subject = (subject_weigher(visits.design, visits.starts) @ weighted).reshape(
            visits.n_subjects, -1, visits.size
        )
        by_mean = np.zeros((count, by_subject[0].size))
        np.add.at(by_mean, self._cluster[visits.starts[:-1]], by_subject.mT.reshape(visits.n_subjects, -1))
        by_effects = sparse.csr_array((count, len(effects)))
        if groups := self.fitted.groups:
            members = visits.groups
            rows = np.broadcast_to(self._cluster[:, None], members.place.shape)
            by_part = members.design * (weighted @ members.shapes.T)
            by_effects += sparse.coo_array(
                (by_part.ravel(), (rows.ravel(), members.place.ravel())), by_effects.shape
            )
            inside = np.flatnonzero(self._home >= 0)
            by_effects -= sparse.coo_array(
                ((groups.prior @ effects)[inside], (self._home[inside], inside)), by_effects.shape
            )
        return by_mean @ self.fitted.linear.directions, by_effects

    @cached_property
    def _observed_scores(self) -> tuple[Floats, sparse.csr_array]:
        visits, at = self.fitted.data
        return self._scores(weighted_residuals(visits, at), at.groups)

    @cached_property
    def _without_values(self) -> Visits:
        return replace(self.fitted.data[0], cross=0 * self.fitted.data[0].cross)

    def __call__(self, weights: Floats) -> tuple[float, float]:
        """The sd of a sum over M, and its degrees of freedom.

        Each cluster's squared influence is scaled up by what the fit takes from it under the model, as in
        Bell and McCaffrey's correction. The priors' part of the variance is added as it is.
        """
        fitted, at = self.fitted, self.fitted.data[1]
        is_shared = self._home < 0
        of_theta = fitted.covariance @ (weights @ fitted.linear.directions)
        of_mean = fitted.linear.directions @ of_theta
        of_effects = -fitted.groups.following @ of_mean if fitted.groups else np.zeros(0)
        of_priors = fitted.precision @ of_theta**2
        if fitted.groups:
            of_priors += (of_effects * is_shared) @ fitted.groups.prior @ of_effects

        def influence(scores: tuple[Floats, sparse.csr_array]) -> Floats:
            return scores[0] @ of_theta + scores[1] @ of_effects

        shifted = replace(at, mean=-of_mean.reshape(at.mean.shape), groups=-of_effects)
        pulls = self._scores(weighted_residuals(self._without_values, shifted), shifted.groups)
        own = np.maximum(influence(pulls), 1e-300)
        shared = np.hstack([pulls[0], pulls[1][:, is_shared].toarray()])
        left = np.maximum(own - np.vecdot(shared @ self._shared_covariance, shared), 0.05 * own)
        variance = influence(self._observed_scores) ** 2 @ (own / left) + of_priors
        return float(np.sqrt(variance)), float(own.sum() ** 2 / (own @ own))
