"""The kernel with draws in its lanes, for subjects who are too few to fill them, as in one person's alert."""

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.gaussian.likelihood import Elimination
from slfpca_bayes.gaussian.visits import Visits


def places_per_draw(visits: Visits) -> int:
    """The most lane-steps that one of many draws takes. Changing the layout pays where it halves them."""
    return min(visits.packed.context[:, 0].size, 2 * len(visits.time))


def with_full_lanes(elimination: Elimination) -> Elimination:
    """For the laws of the scores, which are read through `by_subject` and `by_visit`."""
    packed = elimination.packed
    has_draws = len(elimination.parameters.noise) >= packed.sums.shape[-1]
    is_sparse = places_per_draw(elimination.visits) < packed.context[:, 0].size
    return _DrawsInLanes(elimination) if has_draws and is_sparse else elimination


class _DrawsInLanes(Elimination):
    """Each subject is a group of their own, and each of the kernel's draws stands for several."""

    def __init__(self, source: Elimination) -> None:
        self.visits = visits = source.visits
        self.parameters = source.parameters
        self.processes = source.processes
        self.packed = packed = source.packed
        at = source.inputs
        lanes = at.sums.shape[-1]
        subjects = np.argsort(packed.seat)
        order = np.lexsort((packed.step, packed.seat[visits.subject]))
        self._step = np.argsort(order)

        def in_lanes(draws: Floats) -> Floats:
            """The last draw fills any lanes that are left."""
            index = np.arange(0, len(draws), lanes)[:, None] + np.arange(lanes)
            return np.ascontiguousarray(np.moveaxis(draws.take(index, 0, mode="clip"), 1, -1))

        self.inputs = at._replace(
            sums=in_lanes(source.by_visit(at.sums, order)),
            context=in_lanes(source.by_visit(at.context[None], order))[0],
            edges=np.append(0, np.diff(visits.starts)[subjects].cumsum()),
            loadings=in_lanes(at.loadings[..., 0]),
            effects=in_lanes(source.by_visit(at.effects, order)),
            serial=in_lanes(at.serial[..., 0]),
            noise=in_lanes(source.by_subject(at.noise)[:, subjects]),
            noise_effect=in_lanes(at.noise_effect[..., 0]),
            weights=np.ones((len(subjects), lanes), at.sums.dtype),
        )

    def _by_draw(self, array: Floats) -> Floats:
        return np.concatenate(np.moveaxis(array, -1, 1))[: len(self.parameters.noise)]

    def by_subject(self, array: Floats) -> Floats:
        return self._by_draw(array[:, self.packed.seat])

    def by_visit(self, array: Floats, wanted: np.ndarray | slice = slice(None)) -> Floats:
        return self._by_draw(array[:, self._step[wanted]])
