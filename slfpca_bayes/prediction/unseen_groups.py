"""Groups that the fit did not see. Their effects are drawn afresh, and updated by any given rows.

Fitted groups keep their posterior, as the population's parameters do.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slfpca_bayes.arrays import Floats, Ints, slices
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.groups import group_information
from slfpca_bayes.gaussian.likelihood import GRADIENT, Elimination, Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.limits import check_memory
from slfpca_bayes.model.terms.groups import UNSEEN
from slfpca_bayes.posterior.draws import Draws

_BATCH_FLOATS = 2_000_000


def _with_unseen(draws: Draws, effects: Floats) -> Draws:
    return replace(draws, values=draws.values | {UNSEEN: effects})


def _pulls(visits: Visits, reference: Parameters, at: Unknowns) -> Floats:
    """The gradient by the effects, (D, N), at each draw's mean and groups and the ``reference`` variances."""
    every = replace(reference.repeated(len(at.mean)), mean=at.mean, groups=at.groups)
    found = []
    for part in slices(len(at.mean), _BATCH_FLOATS // visits.packed.effect_design.size):
        elimination = Elimination(visits, every.select(part))
        found.append(elimination.group_gradient(elimination.run(*GRADIENT)))
    return np.concatenate(found)


def _linked(information: sparse.csr_array, owner: Ints) -> list[Ints]:
    """The sets of effects that are dependent given the data. Those of one ``owner``, a group, always are."""
    informed = np.flatnonzero(np.isin(owner, owner[information.diagonal() > 0]))
    rows, columns = information.nonzero()
    links = sparse.coo_array((np.ones(len(rows)), (owner[rows], owner[columns])), (owner.max() + 1,) * 2)
    label = connected_components(links, directed=False)[1][owner[informed]]
    return [informed[label == own] for own in np.unique(label)]


def _updated(
    roots: Floats, places: Ints, information: Floats, pulls: Floats, rng: np.random.Generator
) -> Floats:
    """Draws (D, T) of the linked effects at ``places``, under each draw's ``roots``."""
    row, part = np.divmod(places, roots.shape[1])
    found = np.empty(pulls.shape)
    for own in slices(len(roots), _BATCH_FLOATS // len(places) ** 2):
        root = roots[own][:, part[:, None], part] * (row[:, None] == row)
        precision = np.eye(len(places)) + root.mT @ information @ root
        noise = np.matvec(np.linalg.cholesky(precision), rng.standard_normal(pulls[own].shape))
        scores = np.linalg.solve(precision, (np.vecmat(pulls[own], root) + noise)[..., None])
        found[own] = (root @ scores)[..., 0]
    return found


def with_unseen_groups(draws: Draws, observed: Observed, rng: np.random.Generator) -> Draws:
    """``draws`` with the effects of every group of ``observed``. Its subjects count as typically noisy."""
    structure, groups = draws.structure, draws.structure.groups
    place = observed.visits.groups.place
    if not (is_unseen := place >= groups.n_effects).any():
        return draws
    count = (int(place.max()) - groups.n_effects) // groups.n_parts + 1
    check_memory((len(draws), count, groups.n_parts), "ask for fewer new groups at a time")
    roots = groups.roots(draws.values, structure.family.unit)
    effects = (rng.standard_normal((len(draws), count, groups.n_parts)) @ roots.mT).reshape(len(draws), -1)
    if not observed.visits.count[is_unseen.any(1)].any():
        return _with_unseen(draws, effects)

    at_zero = _with_unseen(draws, 0 * effects)
    typical = np.exp(np.log(draws.reference.noise).mean())
    reference = replace(at_zero.reference, noise=np.full(observed.visits.n_subjects, typical))
    visits, reference = observed.settled(reference).as_gaussian(reference)
    unseen = slice(groups.n_effects, None)
    information = group_information(visits, reference).effects[unseen, unseen]
    pulls = _pulls(visits, reference, at_zero.parameters)[:, unseen]
    first_part = np.concatenate([[block.parts.start] * len(block.names) for block in groups.blocks])
    owner = (np.arange(count)[:, None] * groups.n_parts + first_part).ravel()
    for places in _linked(information, owner):
        effects[:, places] = _updated(
            roots, places, information[places][:, places].toarray(), pulls[:, places], rng
        )
    return _with_unseen(draws, effects)
