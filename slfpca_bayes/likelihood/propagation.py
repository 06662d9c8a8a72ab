"""Expectation propagation: the Gaussian core, run on the rows' sites in place of their answers."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.families.family import Coded, Family, Unknowns
from slfpca_bayes.gaussian.kernel import Outputs
from slfpca_bayes.gaussian.likelihood import GRADIENT, Elimination, noise_by_visit
from slfpca_bayes.gaussian.points import Points, Seats, add_sites, row_moments
from slfpca_bayes.gaussian.visits import Packed, Visits
from slfpca_bayes.likelihood.sites import Matched, cavities, log_mass_of_sites, matched, unrest

_MOST_SWEEPS, _DAMPING, _SETTLED = 60, 0.7, 1e-3
_PRECISE = 4.0  # times the noise's precision; a site beyond it settles relative to its own
# The density takes further sweeps while its `unrest`, which is about its error, is above this.
_RESTLESS, _FURTHER_SWEEPS = 0.25, 3
# The step of a finite difference in the sites, for each precision.
_NUDGES = {np.dtype(np.float64): 1e-5, np.dtype(np.float32): 0.03}


class Settled(NamedTuple):
    """The fixed point at one set of parameters, each (1, 2, n)."""

    sites: Floats
    cavity: Floats


@dataclass(frozen=True)
class Answered:
    """Rows with their answers, and their places in the kernel's arrays."""

    family: Family
    visits: Visits
    points: Points
    _seats: dict[np.dtype, Seats] = field(default_factory=dict, init=False)

    @cached_property
    def coded(self) -> Coded:
        return self.family.coded(self.points.value, "the table")

    @property
    def rate(self) -> Floats:
        """A value of each row's curve that would give its answer."""
        return self.coded.value - self.points.offset

    def seats(self, packed: Packed) -> Seats:
        if packed.sums.dtype not in self._seats:
            self._seats[packed.sums.dtype] = Seats.of(self.visits, packed, self.points)
        return self._seats[packed.sums.dtype]

    def sums(self, sites: Floats, packed: Packed) -> Floats:
        sums = np.zeros((len(sites), *packed.sums.shape[1:]), packed.sums.dtype)
        add_sites(self.seats(packed), np.ascontiguousarray(sites), sums)
        return sums

    def by_visit(self, by_row: np.ndarray) -> Floats:
        """Sums (D, J) of (D, n)."""
        return np.array([np.bincount(self.points.curve, own, len(self.visits.time)) for own in by_row])

    def noise(self, at: Unknowns) -> Floats:
        return noise_by_visit(self.visits, at)[..., self.points.curve]

    def cavity(self, elimination: Elimination, moments: Floats, sites: Floats) -> Floats:
        return cavities(row_moments(self.seats(elimination.packed), moments), sites)

    def match(self, at: Unknowns, cavity: Floats, noise: Floats, importance: Floats | None = None) -> Matched:
        importance = np.ones(len(self.points)) if importance is None else importance
        mean = cavity[:, 0] + self.points.offset
        tilted = self.family.tilted(self.coded, at, mean, cavity[:, 1], noise, importance)
        return matched(cavity, tilted)

    def sites_for(self, at: Unknowns, cavity: Floats, noise: Floats) -> Floats:
        mean = cavity[:, 0] + self.points.offset
        return matched(cavity, self.family.roughly_tilted(self.coded, at, mean, cavity[:, 1], noise)).proper


def without_noise(at: Unknowns) -> Unknowns:
    """The sites carry their own precisions."""
    return replace(at, noise=np.ones_like(at.noise), noise_effect=np.zeros_like(at.noise_effect))


@dataclass(frozen=True)
class Propagation:
    """The kernel on some ``sites``, for D draws of the parameters."""

    rows: Answered
    at: Unknowns
    noise: Floats  # (D, n)
    sites: Floats
    elimination: Elimination

    @classmethod
    def from_settled(
        cls, rows: Answered, settled: Settled, at: Unknowns, weights: Floats | None, singles: bool
    ) -> Self:
        """Matched to the settled cavities, which follows a change of the noise or the thresholds cheaply."""
        noise = rows.noise(at)
        sites = rows.sites_for(at, settled.cavity, noise)
        elimination = Elimination(rows.visits, without_noise(at), weights, singles)
        return cls(rows, at, noise, sites, elimination).with_sites(sites)

    def with_sites(self, sites: Floats) -> Self:
        sums = self.rows.sums(sites, self.elimination.packed)
        return replace(self, sites=sites, elimination=self.elimination.with_sums(sums))

    def match(self, moments: Floats | None = None, importance: Floats | None = None) -> Matched:
        """The sites that the answers ask for now. The kernel's ``moments`` may be known already."""
        moments = self.elimination.run("moments").moments if moments is None else moments
        cavity = self.rows.cavity(self.elimination, moments, self.sites)
        return self.rows.match(self.at, cavity, self.noise, importance)

    def swept(self, count: int) -> "Propagation":
        """After ``count`` parallel sweeps."""
        if not count:
            return self
        cavity = self.rows.cavity(self.elimination, self.elimination.run("moments").moments, self.sites)
        return self.with_sites(self.rows.sites_for(self.at, cavity, self.noise)).swept(count - 1)

    def corrections(self, found: Matched) -> Floats:
        """What each visit's answers have beyond their sites, in the log-likelihood, (D, J)."""
        return self.rows.by_visit(found.tilted.log_mass - log_mass_of_sites(found.cavity, self.sites))

    def log_likelihood(self, out: Outputs, found: Matched) -> Floats:
        """Of each subject, on the working scale, (D, I)."""
        corrections = sum_by_subject(self.corrections(found).T, self.rows.visits.starts).T
        return self.elimination.by_subject(out.log_likelihood) + corrections

    def value_and_gradient(self, weights: Floats | None) -> tuple[Floats, Unknowns]:
        """For one draw.

        At the sites' fixed point the gradient is the kernel's with the sites held, plus the family's own.
        Sites that have not reached it, or whose precision is held up, add the change in the kernel's gradient
        on the way to the matched ones. Without that term the sampler's paths would lose their energy.
        """
        visits, state = self.rows.visits, self
        importance = None if weights is None else weights[visits.subject[self.rows.points.curve]]
        for sweeps_left in range(_FURTHER_SWEEPS, -1, -1):
            out = state.elimination.run(*GRADIENT, "moments")
            found = state.match(out.moments, importance)
            if not (sweeps_left and unrest(found.cavity, state.sites, found.proper) > _RESTLESS):
                break
            state = state.with_sites(found.proper)

        nudge = _NUDGES[out.moments.dtype]
        kernel = state.with_sites(state.sites + nudge * (found.sites - state.sites)).elimination
        held, nudged = vars(kernel.gradient(out)), vars(kernel.gradient(kernel.run(*GRADIENT)))
        by = {name: part + (nudged[name] - part) / nudge for name, part in held.items()}

        by_visit = self.rows.by_visit(found.tilted.by_log_noise)[0]
        by_visit = by_visit if weights is None else by_visit * weights[visits.subject]
        by_subject, noise = sum_by_subject(by_visit, visits.starts), self.at.noise[0]
        by["noise"] = (by_subject if len(noise) > 1 else by_subject.sum()) / noise
        by["noise_effect"] = 2 * by_visit @ visits.noise_design
        by |= {name: part[0] for name, part in found.tilted.by_own.items()}
        return state.log_likelihood(out, found)[0], Unknowns(**by)


def settle(rows: Answered, reference: Unknowns, start: Settled | None) -> Settled:
    """By damped sweeps, from ``start`` or else from each answer's own value at half its precision."""
    at = reference.as_draws()
    noise = rows.noise(at)
    if start is None:
        sites = np.stack([rows.rate[None], np.ones_like(noise)], axis=1) / (2 * noise[:, None])
    else:
        sites = start.sites
    state = Propagation(rows, at, noise, sites, Elimination(rows.visits, without_noise(at))).with_sites(sites)
    for _ in range(_MOST_SWEEPS):
        found = state.match()
        change = found.proper - state.sites
        state = state.with_sites(state.sites + _DAMPING * change)
        # A large count is far more precise than the typical noise.
        scale = noise / np.maximum(noise * state.sites[:, 1] / _PRECISE, 1.0)
        if np.abs(change * scale).max(initial=0.0) < _SETTLED:
            break
    return Settled(state.sites, found.cavity)
