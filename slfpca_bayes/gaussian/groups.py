"""What the data say of the groups' effects, given every other parameter. The likelihood is normal in them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints, subject_weigher
from slfpca_bayes.gaussian.conditional import weighted_residuals
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits


class GroupInformation(NamedTuple):
    """For Z the design of the N effects and X that of the mean."""

    effects: sparse.csr_array  # ZᵀV⁻¹Z, (N, N)
    with_mean: Floats  # ZᵀV⁻¹X, (N, c·d)


def _own_copies(visits: Visits) -> tuple[Ints, Ints, Ints]:
    """The pairs of a subject and an effect that they take up, by subject; and each entry's pair, (J, n)."""
    place = visits.groups.place
    size = place.max() + 1
    pairs, index = np.unique(visits.subject[:, None] * size + place, return_inverse=True)
    return pairs // size, pairs % size, index.reshape(place.shape)


def group_information(visits: Visits, at: Parameters) -> GroupInformation:
    """At one set of parameters.

    V⁻¹ joins no two subjects, so one pass of the kernel gives a column of Z for every subject at once.
    """
    groups = visits.groups
    size = len(at.groups)
    subject, effect, pair = _own_copies(visits)
    first = np.searchsorted(subject, np.arange(visits.n_subjects))
    turn = np.arange(len(subject)) - first[subject]
    probed = replace(visits, cross=0 * visits.cross, groups=replace(groups, place=pair))
    by_design = subject_weigher(visits.design, visits.starts)

    effects = sparse.csr_array((size, size))
    with_mean = np.zeros((size, visits.size, visits.design.shape[1]))
    for k in range(turn.max() + 1):
        is_moved = turn == k
        weighted = weighted_residuals(probed, replace(at, mean=0 * at.mean, groups=-1.0 * is_moved))
        by_pair = np.bincount(pair.ravel(), (groups.design * (weighted @ groups.shapes.T)).ravel())
        moved = np.full(visits.n_subjects, -1)
        moved[subject[is_moved]] = effect[is_moved]
        reached = moved[subject] >= 0
        entries = by_pair[reached], (effect[reached], moved[subject[reached]])
        effects += sparse.coo_array(entries, (size, size))
        by_subject = (by_design @ weighted).reshape(visits.n_subjects, -1, visits.size).mT
        np.add.at(with_mean, effect[is_moved], by_subject[subject[is_moved]])
    return GroupInformation(effects, with_mean.reshape(size, -1))
