"""The data under a family, and the likelihood with the scores integrated out.

Gaussian rows go to the kernel as their sums. Any others go by expectation propagation: each is replaced by
a normal factor, its site. The sites are settled once at a reference. At any other parameters they are first
matched to the reference's cavities, which follows a change of the noise or the thresholds at little cost, and
then swept in parallel. Nothing is kept between calls, so the likelihood depends on the parameters alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, singles_allowed, sum_by_subject
from slfpca_bayes.families.family import EXACT, Family, Unknowns
from slfpca_bayes.gaussian.conditional import SubjectScores, leave_visit_out
from slfpca_bayes.gaussian.kernel import Outputs
from slfpca_bayes.gaussian.likelihood import GRADIENT, Elimination, noise_by_visit, repays_singles
from slfpca_bayes.gaussian.points import Points, Seats, add_sites, row_moments
from slfpca_bayes.gaussian.visits import Packed, Visits
from slfpca_bayes.likelihood.predictive import Predictive
from slfpca_bayes.likelihood.sites import Matched, match

_MOST_SWEEPS, _DAMPING, _SETTLED = 60, 0.7, 1e-3
# The density takes further sweeps while its `_unrest`, which is about its error, is above this.
_RESTLESS, _FURTHER_SWEEPS = 0.25, 3
# The step of a finite difference in the sites, for each precision.
_NUDGES = {np.dtype(np.float64): 1e-5, np.dtype(np.float32): 0.03}


class _State(NamedTuple):
    """The kernel on the sites' sums. For Gaussian rows, only the elimination is there."""

    elimination: Elimination
    sites: Floats  # (D or 1, 2, n)
    noise: Floats  # (D, n)


@dataclass(frozen=True)
class Observed:
    family: Family
    visits: Visits
    points: Points | None  # with the answers as their values; Gaussian likelihoods can do without them
    sites: Floats | None = None  # (1, 2, n), once settled
    cavity: Floats | None = None  # (1, 2, n), with them
    sweeps: int = 1

    @property
    def rows(self) -> Points:
        if self.points is None:
            raise ValueError("these data have no rows")
        return self.points

    @cached_property
    def _seats_by_precision(self) -> dict[np.dtype, Seats]:
        return {}

    def _seats(self, packed: Packed) -> Seats:
        known, precision = self._seats_by_precision, packed.sums.dtype
        if precision not in known:
            known[precision] = Seats.of(self.visits, packed, self.rows)
        return known[precision]

    @cached_property
    def _answers(self) -> tuple[Ints, Floats]:
        return self.family.cells(self.rows.value, "the table"), self.family.working(self.rows.value)

    @cached_property
    def _row_starts(self) -> Ints:
        return np.searchsorted(self.rows.curve, np.arange(len(self.visits.time) + 1))

    @cached_property
    def _jacobian(self) -> Floats:
        """What takes each visit's log-likelihood from the working scale to the user's."""
        exact = (
            self.visits.count if self.family.is_exact else self._by_visit(self._answers[0][None] == EXACT)[0]
        )
        return -exact * np.log(self.family.unit)

    def _by_visit(self, by_row: np.ndarray) -> Floats:
        return np.array([np.bincount(self.rows.curve, own, len(self.visits.time)) for own in by_row])

    def between(self, first: int, end: int) -> Self:
        """Subjects ``first`` to ``end``."""
        if (first, end) == (0, self.visits.n_subjects):
            return self
        visits, start = self.visits.between(first, end), self.visits.starts[first]
        if self.points is None:
            return replace(self, visits=visits)
        own = self.rows_of(first, end)
        sites, cavity = (None if part is None else part[..., own] for part in (self.sites, self.cavity))
        points = self.rows.take(own, self.rows.curve[own] - start)
        return replace(self, visits=visits, points=points, sites=sites, cavity=cavity)

    def of_visits(self, index: Ints, starts: Ints) -> Self:
        """The visits ``index``, grouped into subjects by ``starts``. The sites are to be settled anew."""
        points = None if self.points is None else self.rows.take(*self.rows_in(index))
        return replace(self, visits=self.visits.take(index, starts), points=points, sites=None, cavity=None)

    def rows_in(self, visits: Ints) -> tuple[Ints, Ints]:
        """The rows of some ``visits``, and each one's place among those."""
        counts = np.diff(self._row_starts)[visits]
        place = np.repeat(np.arange(len(visits)), counts)
        return (self._row_starts[visits] + counts - counts.cumsum())[place] + np.arange(len(place)), place

    def rows_of(self, first: int, end: int) -> slice:
        return slice(*self._row_starts[self.visits.starts[[first, end]]])

    def emptied(self) -> Self:
        """The same visits, with nothing observed."""
        none = None if self.points is None else self.rows.take(slice(0), self.rows.curve[:0])
        visits = self.visits.with_sums(0 * self.visits.sums())
        return replace(
            self, visits=visits, points=none, sites=np.zeros((1, 2, 0)), cavity=np.zeros((1, 2, 0))
        )

    def floats_per_draw(self) -> int:
        """The working memory that the sites take."""
        return 0 if self.family.is_exact else 2 * self.visits.packed.sums.size + 12 * len(self.rows)

    def _sums(self, sites: Floats, packed: Packed) -> Floats:
        sums = np.zeros((len(sites), *packed.sums.shape[1:]), packed.sums.dtype)
        add_sites(self._seats(packed), np.ascontiguousarray(sites), sums)
        return sums

    @cached_property
    def _settled_sums(self) -> Floats:
        if self.sites is None:
            raise ValueError("the sites are not settled")
        return self._sums(self.sites, self.visits.packed)

    def _match(
        self, state: _State, at: Unknowns, moments: Floats | None = None, importance: Floats | None = None
    ) -> Matched:
        moments = state.elimination.run("moments").moments if moments is None else moments
        marginal = row_moments(self._seats(state.elimination.packed), moments)
        return match(*self._answers, state.noise, at, marginal, state.sites, importance)

    def _moved(self, state: _State, sites: Floats) -> _State:
        state.elimination.use_sums(self._sums(sites, state.elimination.packed))
        return state._replace(sites=sites)

    def _state(self, at: Unknowns, weights: Floats | None = None) -> _State:
        """``at`` has draws."""
        singles = singles_allowed() and repays_singles(self.visits, at)
        if self.family.is_exact:
            return _State(Elimination(self.visits, at, weights, singles), np.zeros(0), np.zeros(0))
        if self.cavity is None:
            raise ValueError("the sites are not settled")
        noise = self.noise_by_row(at)
        sites = match(*self._answers, noise, at, self.cavity, 0 * self.cavity).proper
        state = self._moved(
            _State(Elimination(self.visits, _without_noise(at), weights, singles), sites, noise), sites
        )
        for _ in range(self.sweeps):
            state = self._moved(state, self._match(state, at).proper)
        return state

    def noise_by_row(self, at: Unknowns) -> Floats:
        return noise_by_visit(self.visits, at)[..., self.rows.curve]

    def settled(self, reference: Unknowns) -> Self:
        """With the sites at their fixed point for one set of parameters."""
        if self.family.is_exact:
            return self
        at, sites = reference.as_draws(), self.sites
        if sites is None:
            sites = np.stack([self._answers[1][None], np.ones((1, len(self.rows)))], axis=1)
            sites /= 2 * self.noise_by_row(at)[:, None]
        state = self._moved(
            _State(Elimination(self.visits, _without_noise(at)), sites, self.noise_by_row(at)), sites
        )
        for _ in range(_MOST_SWEEPS):
            matched = self._match(state, at)
            change = matched.proper - state.sites
            state = self._moved(state, state.sites + _DAMPING * change)
            if np.abs(change * state.noise).max(initial=0.0) < _SETTLED:
                break
        return replace(self, sites=state.sites, cavity=matched.cavity)

    def as_gaussian(self, reference: Unknowns) -> tuple[Visits, Unknowns]:
        """Visits and parameters for which the Gaussian core does as the family at its settled sites."""
        if self.family.is_exact:
            return self.visits, reference
        packed = self.visits.packed
        return self.visits.with_sums(self._settled_sums[0, packed.step, :, packed.lane]), _without_noise(
            reference
        )

    def eliminate(self, at: Unknowns) -> Elimination:
        """The kernel, ready to give the scores' law under each draw."""
        return self._state(at).elimination

    def _terms(self, state: _State, at: Unknowns, *wanted: str) -> tuple[Floats, Matched | None, Outputs]:
        """Each subject's log-likelihood, (D, I), with what it came from."""
        out = state.elimination.run(*wanted, *["moments"] * (not self.family.is_exact))
        terms, matched = state.elimination.by_subject(out.log_likelihood) + self._subject_jacobian, None
        if not self.family.is_exact:
            matched = self._match(state, at, out.moments)
            terms += sum_by_subject(self._by_visit(matched.correction).T, self.visits.starts).T
        return terms, matched, out

    @cached_property
    def _subject_jacobian(self) -> Floats:
        return sum_by_subject(self._jacobian, self.visits.starts)

    def log_likelihood(self, at: Unknowns) -> Floats:
        """Of each subject under each draw, (D, I), in the user's unit."""
        return self._terms(self._state(at), at)[0]

    def value_and_gradient(self, point: Unknowns, weights: Floats | None = None) -> tuple[Floats, Unknowns]:
        """Each subject's log-likelihood at one set of parameters, and the gradient of their (weighted) sum.

        At the sites' fixed point that is the kernel's gradient with the sites held, plus the family's own.
        Sites that have not reached it, or whose precision is held up, add the change in the kernel's gradient
        on the way to the matched ones. Without that term the sampler's paths would lose their energy.
        """
        at = point.as_draws()
        state = self._state(at, weights)
        terms, matched, out = self._terms(state, at, *GRADIENT)
        if matched is None:
            by = vars(state.elimination.gradient(out))
            return terms[0], Unknowns(**by, edges=0 * point.edges, weights=np.zeros(1), spreads=np.zeros(1))
        for _ in range(_FURTHER_SWEEPS):
            if not _unrest(matched.cavity, state.sites, matched.proper) > _RESTLESS:
                break
            state = self._moved(state, matched.proper)
            terms, matched, out = self._terms(state, at, *GRADIENT)
            assert matched is not None
        nudge = _NUDGES[out.moments.dtype]
        kernel = self._moved(state, state.sites + nudge * (matched.sites - state.sites)).elimination
        held, nudged = vars(kernel.gradient(out)), vars(kernel.gradient(kernel.run(*GRADIENT)))
        by = {name: part + (nudged[name] - part) / nudge for name, part in held.items()}
        by_visit = self._by_visit(matched.d_noise)[0]
        if weights is not None:
            by_visit = by_visit * weights[self.visits.subject]
            matched = self._match(state, at, out.moments, weights[self.visits.subject[self.rows.curve]])
        by_subject = sum_by_subject(by_visit, self.visits.starts)
        by["noise"] = (by_subject if len(point.noise) > 1 else by_subject.sum()) / point.noise
        by["noise_effect"] = 2 * by_visit @ self.visits.noise_design
        own = {"edges": matched.d_edges[0], "weights": matched.d_weights[0], "spreads": matched.d_spreads[0]}
        return terms[0], Unknowns(**by, **own)

    def leave_visit_out(self, at: Unknowns) -> tuple[Floats, SubjectScores]:
        """log p(a visit's answers | the subject's other visits), (D, J), in the user's unit; and ξ's law."""
        state = self._state(at)
        terms, law = leave_visit_out(state.elimination)
        if not self.family.is_exact:
            terms += self._by_visit(self._match(state, at).correction)
        return terms + self._jacobian, law

    def leave_row_out(self, at: Unknowns) -> Predictive:
        """The law of each row's answer, given the subject's other rows."""
        state = self._state(at)
        if self.family.is_exact:
            noise = self.noise_by_row(at)
            state = _State(state.elimination, np.stack([self._answers[1] / noise, 1 / noise], axis=1), noise)
        cavity = self._match(state, at).cavity
        return Predictive(self.family, at, cavity[:, 0], cavity[:, 1], state.noise)


def _without_noise(at: Unknowns) -> Unknowns:
    """The sites carry their own precisions."""
    return replace(at, noise=np.ones_like(at.noise), noise_effect=np.zeros_like(at.noise_effect))


def _unrest(cavity: Floats, sites: Floats, moved: Floats) -> float:
    """Twice the divergence of the rows' latent laws under ``moved`` sites from those under ``sites``."""
    variance = cavity[:, 1] / (1 + sites[:, 1] * cavity[:, 1])
    mean = variance * sites[:, 0] + cavity[:, 0] / (1 + sites[:, 1] * cavity[:, 1])
    shift, precision = (moved - sites).swapaxes(0, 1)
    return float((variance * ((shift - precision * mean) ** 2 + 0.5 * variance * precision**2)).sum())
