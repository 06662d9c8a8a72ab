"""The data under a family, and the likelihood with the scores integrated out.

Gaussian rows go to the kernel as their sums. Any others go by expectation propagation, whose sites are
settled once at a reference and swept from there. Nothing is kept between calls, so the likelihood depends on
the parameters alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, singles_allowed, sum_by_subject
from slfpca_bayes.families.family import Family, Unknowns
from slfpca_bayes.gaussian.conditional import SubjectScores, leave_visit_out
from slfpca_bayes.gaussian.likelihood import GRADIENT, Elimination, repays_singles
from slfpca_bayes.gaussian.points import Points
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.likelihood.predictive import Predictive
from slfpca_bayes.likelihood.propagation import Answered, Propagation, Settled, settle, without_noise


@dataclass(frozen=True)
class Observed:
    family: Family
    visits: Visits
    points: Points | None  # with the answers as their values; Gaussian likelihoods can do without them
    reference: Settled | None = None
    sweeps: int = 1

    @property
    def rows(self) -> Points:
        if self.points is None:
            raise ValueError("these data have no rows")
        return self.points

    @cached_property
    def _answered(self) -> Answered:
        return Answered(self.family, self.visits, self.rows)

    @property
    def _settled(self) -> Settled:
        if self.reference is None:
            raise ValueError("the sites are not settled")
        return self.reference

    # Parts of the data

    @cached_property
    def _row_starts(self) -> Ints:
        return np.searchsorted(self.rows.curve, np.arange(len(self.visits.time) + 1))

    def rows_in(self, visits: Ints) -> tuple[Ints, Ints]:
        """The rows of some ``visits``, and each one's place among those."""
        counts = np.diff(self._row_starts)[visits]
        place = np.repeat(np.arange(len(visits)), counts)
        return (self._row_starts[visits] + counts - counts.cumsum())[place] + np.arange(len(place)), place

    def rows_of(self, first: int, end: int) -> slice:
        return slice(*self._row_starts[self.visits.starts[[first, end]]])

    def between(self, first: int, end: int) -> Self:
        """Subjects ``first`` to ``end``."""
        if (first, end) == (0, self.visits.n_subjects):
            return self
        visits = self.visits.between(first, end)
        if self.points is None:
            return replace(self, visits=visits)
        own = self.rows_of(first, end)
        points = self.rows.take(own, self.rows.curve[own] - self.visits.starts[first])
        reference = self.reference and Settled(*(part[..., own].copy() for part in self.reference))
        return replace(self, visits=visits, points=points, reference=reference)

    def of_visits(self, index: Ints, starts: Ints) -> Self:
        """The visits ``index``, grouped into subjects by ``starts``. The sites are to be settled anew."""
        points = None if self.points is None else self.rows.take(*self.rows_in(index))
        return replace(self, visits=self.visits.take(index, starts), points=points, reference=None)

    def emptied(self) -> Self:
        """The same visits, with nothing observed."""
        none = None if self.points is None else self.rows.take(slice(0), self.rows.curve[:0])
        visits = self.visits.with_sums(0 * self.visits.sums())
        return replace(self, visits=visits, points=none, reference=Settled(*np.zeros((2, 1, 2, 0))))

    def floats_per_draw(self) -> int:
        """The working memory that the sites take."""
        return 0 if self.family.is_exact else 2 * self.visits.packed.sums.size + 12 * len(self.rows)

    def noise_by_row(self, at: Unknowns) -> Floats:
        return self._answered.noise(at)

    # The kernel on them

    def settled(self, reference: Unknowns) -> Self:
        """With the sites at their fixed point for one set of parameters."""
        if self.family.is_exact:
            return self
        return replace(self, reference=settle(self._answered, reference, self.reference))

    @cached_property
    def site_visits(self) -> Visits:
        """With the settled sites' sums in place of the rows'."""
        packed = self.visits.packed
        sums = self._answered.sums(self._settled.sites, packed)
        return self.visits.with_sums(sums[0, packed.step, :, packed.lane])

    def as_gaussian(self, reference: Unknowns) -> tuple[Visits, Unknowns]:
        """Visits and parameters for which the Gaussian core does as the family at its settled sites."""
        if self.family.is_exact:
            return self.visits, reference
        return self.site_visits, without_noise(reference)

    def _in_singles(self, at: Unknowns) -> bool:
        return singles_allowed() and repays_singles(self.visits, at)

    def _propagation(self, at: Unknowns, weights: Floats | None = None) -> Propagation:
        start = Propagation.from_settled(self._answered, self._settled, at, weights, self._in_singles(at))
        return start.swept(self.sweeps)

    def eliminate(self, at: Unknowns, weights: Floats | None = None) -> Elimination:
        """The kernel, ready to give the scores' law under each draw."""
        if self.family.is_exact:
            return Elimination(self.visits, at, weights, self._in_singles(at))
        return self._propagation(at, weights).elimination

    # Likelihoods, in the user's unit

    @cached_property
    def _log_jacobian(self) -> Floats:
        """What takes each visit's log-likelihood from the working scale to the user's."""
        family, visits = self.family, self.visits
        if not family.is_exact or (family.link and self.points is not None):
            return self._answered.by_visit(family.log_jacobian(self._answered.coded)[None])[0]
        # Sums do not hold the exposures, so this density is of the values for one unit of those.
        logs = family.center * visits.count + family.unit * visits.cross[:, : visits.splines].sum(1)
        return -visits.count * np.log(family.unit) - (logs if family.link else 0.0)

    @cached_property
    def _subject_log_jacobian(self) -> Floats:
        return sum_by_subject(self._log_jacobian, self.visits.starts)

    def log_likelihood(self, at: Unknowns) -> Floats:
        """Of each subject under each draw, (D, I)."""
        if self.family.is_exact:
            elimination = self.eliminate(at)
            terms = elimination.by_subject(elimination.run().log_likelihood)
        else:
            state = self._propagation(at)
            out = state.elimination.run("moments")
            terms = state.log_likelihood(out, state.match(out.moments))
        return terms + self._subject_log_jacobian

    def value_and_gradient(self, point: Unknowns, weights: Floats | None = None) -> tuple[Floats, Unknowns]:
        """Each subject's log-likelihood at one set of parameters, and the gradient of their weighted sum."""
        if self.family.is_exact:
            elimination = self.eliminate(point.as_draws(), weights)
            out = elimination.run(*GRADIENT)
            terms = elimination.by_subject(out.log_likelihood)[0]
            by = Unknowns(**vars(elimination.gradient(out)), weights=np.zeros(1), spreads=np.zeros(1))
        else:
            terms, by = self._propagation(point.as_draws(), weights).value_and_gradient(weights)
        return terms + self._subject_log_jacobian, by

    def leave_visit_out(self, at: Unknowns) -> tuple[Floats, SubjectScores]:
        """log p(a visit's answers | the subject's other visits), (D, J); and ξ's law."""
        if self.family.is_exact:
            terms, law = leave_visit_out(self.eliminate(at))
        else:
            state = self._propagation(at)
            terms, law = leave_visit_out(state.elimination)
            terms += state.corrections(state.match())
        return terms + self._log_jacobian, law

    def leave_row_out(self, at: Unknowns) -> Predictive:
        """The law of each row's answer, given the subject's other rows."""
        noise = self.noise_by_row(at)
        if self.family.is_exact:
            elimination = self.eliminate(at)
            sites = np.stack([self._answered.rate / noise, 1 / noise], axis=1)
        else:
            state = self._propagation(at)
            elimination, sites = state.elimination, state.sites
        cavity = self._answered.cavity(elimination, elimination.run("moments").moments, sites)
        return Predictive(self.family, at, cavity[:, 0] + self.rows.offset, cavity[:, 1], noise)
