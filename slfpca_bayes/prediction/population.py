"""The population's mean answer, where the answer is not linear in the latent value.

It is the average of the family's expected answer over the fitted people and their visits, each with their own
scores and noise. The normal law of the scores would not do: those who stay far beyond a bound widen it, and
its other tail, where nobody is, then makes the mean. Each draw weighs the people afresh (Rubin's Bayesian
bootstrap), so that the interval is for the population and not for these people alone.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from slfpca_bayes.arrays import Floats, Ints, slices, thread_map
from slfpca_bayes.errors import warn
from slfpca_bayes.gaussian.conditional import draw_coefficients
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws

# Each draw averages over twice as many members as there are people, within these limits. Their mean latent
# value is made exact, so sampling them adds error only through the bend of the answers' scale.
_FEWEST_MEMBERS, _MOST_MEMBERS = 256, 2048
_BATCH_FLOATS = 1_000_000


def _stratified(chances: Floats, size: int, rng: np.random.Generator) -> Ints:
    """``size`` indices drawn with these ``chances``, as evenly as chance allows and in no order."""
    places = (rng.permutation(size) + rng.uniform(size=size)) / size
    return np.searchsorted(chances.cumsum()[:-1], places)


def bootstrap(n: int, count: int, rng: np.random.Generator) -> Floats:
    """Weights (count, n) for n people, who count alike however long they stayed: dropout must not weigh."""
    # This gives a weighted mean the variance of Student's interval, s²/n · (n − 1)/(n − 3).
    return rng.dirichlet(np.full(n, max(n - 4, 1) / n), count)


def _with_mean(values: Floats, mean: Floats) -> Floats:
    """``values`` (D, K, n), shifted so that they average to ``mean`` (D, 1, n)."""
    return values + (mean - values.mean(1, keepdims=True))


def positions_of(splines: Floats) -> Floats:
    """The working positions at which the basis has these values. B-splines draw a straight line exactly."""
    size = splines.shape[1]
    return np.clip(splines @ (np.arange(size) - 1) / (size - 3), 0, 1)


@dataclass(frozen=True)
class Population:
    """For each of D draws, K members: one person on one visit, with the covariates of another visit.

    The model takes scores as independent of the covariates and the time, and so does this pairing. A member
    keeps their groups' effects, less the members' mean of those: the draws of μ hold the sampling of groups.
    """

    draws: Draws
    subject_scores: Floats  # (D, K, p)
    visit_scores: Floats  # (D, K, q)
    noise: Floats  # (D, K): the person's σ², before any noise covariates
    covariates_of: Ints  # (D, K): visits, which weigh as their rows do
    groups_of: Ints  # (D, K): visits

    @classmethod
    def of(cls, draws: Draws) -> Self:
        """The same members for every question about ``draws``, so that their answers can be subtracted."""
        has_rows = draws.structure.fit.rows is not None or draws.structure.family.is_exact
        if not has_rows:
            warn(
                "this model was saved without its rows, so the mean answer is averaged over the normal law "
                "of the scores and not over the fitted people; it can be far off where most answers lie at "
                "one end of the scale, so save the model with rows=True, or use scale='latent'"
            )
        if cls not in draws.cache:
            draws.cache[cls] = cls._fitted(draws) if has_rows else cls._normal(draws)
        return draws.cache[cls]

    @classmethod
    def _normal(cls, draws: Draws) -> Self:
        visits = draws.structure.visits
        rng = np.random.default_rng(0)
        size = int(np.clip(2 * visits.n_subjects, _FEWEST_MEMBERS, _MOST_MEMBERS))
        scores = [rng.standard_normal((len(draws), size, rank)) for rank in draws.parameters.ranks]
        subject, visit = (own - own.mean(1, keepdims=True) for own in scores)
        noise = draws.noise_of(np.arange(size) * visits.n_subjects // size)
        shares = visits.count / visits.count.sum()
        chosen = np.array([_stratified(shares, size, rng) for _ in noise])
        return cls(draws, subject, visit, noise, chosen, chosen.copy())

    @classmethod
    def _fitted(cls, draws: Draws) -> Self:
        """`_normal`, with the fitted people's scores and noise in place of its own."""
        members = cls._normal(draws)
        visits = draws.structure.visits
        observed = replace(draws.observed, sweeps=0)  # matching the sites to each draw once is enough here
        noise = draws.noise_of(np.arange(visits.n_subjects))
        every_visit = np.arange(len(visits.time))
        size = members.noise.shape[1]

        def fill(part: slice) -> None:
            rng = np.random.default_rng([1, part.start])
            drawn = draw_coefficients(observed.eliminate(draws.parameters.select(part)), every_visit, rng)
            of_people = bootstrap(visits.n_subjects, len(drawn.subject), rng)
            weights = (of_people / np.diff(visits.starts))[:, visits.subject]
            chosen = np.array([_stratified(own, size, rng) for own in weights])
            for out, scores in ((members.subject_scores, drawn.subject), (members.visit_scores, drawn.visit)):
                out[part] = _with_mean(
                    np.take_along_axis(scores, chosen[..., None], 1), weights[:, None] @ scores
                )
            members.noise[part] = np.take_along_axis(noise[part], visits.subject[chosen], 1)
            members.groups_of[part] = chosen

        floats = len(every_visit) * (sum(draws.parameters.ranks) + 2) ** 2 + observed.floats_per_draw()
        thread_map(fill, slices(len(draws), 4 * _BATCH_FLOATS // floats))
        return members

    def _coefficients(self, part: slice, design: Floats, multipliers: Floats) -> Floats:
        """The members' curves (D, K, c), from their columns of the mean and their multipliers, (D, K, ·)."""
        at = self.draws.parameters
        blocks = variation.subject_blocks(self.draws)[part]
        total = design @ at.mean[part].mT + self.visit_scores[part] @ at.visit[part].mT
        for k in range(blocks.shape[1]):
            total += multipliers[..., k, None] * (self.subject_scores[part] @ blocks[:, k].mT)
        return total

    def _of_groups(self, part: slice, multipliers: Floats) -> Floats | float:
        """What their groups add to the members' curves, (D, K, c), for the parts' ``multipliers``."""
        members = self.draws.structure.visits.groups
        if not members.n_parts:
            return 0.0
        every = self.draws.parameters.groups[part]
        effects = every[np.arange(len(every))[:, None, None], members.place[self.groups_of[part]]]
        return ((effects - effects.mean(1, keepdims=True)) * multipliers) @ members.shapes

    def _across_the_seam(self, part: slice, latent: Floats, splines: Floats) -> Floats:
        """The members' ``latent`` values (D, K, n), where a period leaves a gap after the last row.

        A visit's deviation is open, so in that gap it is an extrapolation, whose variance would inflate the
        mean. But a day ends where the next begins: there the members pass, one by one, from their deviation
        at the last row to that at the first. So the mean closes.
        """
        fit = self.draws.structure.fit
        if not fit.schema.is_periodic or fit.rows is None:
            return latent
        first, last = fit.rows.position.min(), fit.rows.position.max()
        s = splines.shape[1]
        positions = positions_of(splines)
        inside = np.flatnonzero((positions < first - 1e-9) | (positions > last + 1e-9))
        passed = (positions[inside] - last) % 1 / max(1 - last + first, 1e-9)
        at = np.vstack([fit.visits.basis.at(np.array([first, last])), splines[inside]])
        own = self.visit_scores[part] @ (at @ self.draws.parameters.visit[part, :s]).mT
        has_passed = (np.arange(latent.shape[1])[:, None] + 0.5) / latent.shape[1] < passed
        latent[..., inside] += np.where(has_passed, own[..., :1], own[..., 1:2]) - own[..., 2:]
        return latent

    def _mean_answer(self, part: slice, latent: Floats, variance: Floats, noise_design: Floats) -> Floats:
        """(D, n), from the members' ``latent`` values (D, K, n) and the ``variance`` (D,) around them."""
        at = self.draws.parameters.select(part)
        effects = noise_design[self.covariates_of[part]] @ at.noise_effect[..., None]
        noise = np.repeat(self.noise[part] * np.exp(2 * effects[..., 0]), latent.shape[2], axis=1)
        flat = latent.reshape(len(latent), -1)
        answers = self.draws.structure.family.mean(at, flat, variance[part, None], noise)
        return answers.reshape(latent.shape).mean(1)

    def mean_curve(self, visits: Visits, splines: Floats, row: Floats, variance: Floats) -> Floats:
        """(D, positions), where the fitted visits have the covariates of ``visits``.

        ``row`` (J, positions, m) is each visit's centred row columns, which add ``variance`` (D,) within it.
        """
        shares = visits.count / visits.count.sum()
        s = splines.shape[1]
        mean_design, mean_multipliers = shares @ visits.design, shares @ visits.multipliers
        mean_basis = np.hstack([splines, np.tensordot(shares, row, 1)])
        parts = self.draws.structure.groups.design(visits.time, visits.design)

        def work(part: slice) -> Floats:
            own = self.covariates_of[part]
            curves = self._coefficients(part, visits.design[own], visits.multipliers[own])
            curves += self._of_groups(part, parts[own])
            latent = curves[..., :s] @ splines.T
            if row.size:
                latent += np.einsum("dkm,dkgm->dkg", curves[..., s:], row[own])
            mean = self._coefficients(part, mean_design[None, None], mean_multipliers).mean(1, keepdims=True)
            latent = self._across_the_seam(part, _with_mean(latent, mean @ mean_basis.T), splines)
            return self._mean_answer(part, latent, variance, visits.noise_design)

        floats = self.noise.shape[1] * (len(splines) * (1 + row.shape[2]) + visits.design.shape[1])
        return np.concatenate(thread_map(work, slices(len(self.draws), _BATCH_FLOATS // floats)))

    def around(self, mean: Floats, splines: Floats, time: Floats) -> Floats:
        """(D, n), around the latent ``mean`` at n points, with the covariates spread as in the data."""
        visits, design = self.draws.structure.visits, self.draws.structure.design
        variance = variation.row_variance(self.draws)
        s = design.splines
        covariates = visits.design * (np.arange(visits.design.shape[1]) >= design.n_own)
        timeless = visits.multipliers.copy()
        timeless[:, 1 : design.powers] = 0
        trends = variation.subject_blocks(self.draws)[:, 1 : design.powers].sum(1)
        at_centre = np.eye(timeless.shape[1])[0]
        basis = np.hstack([splines, time[:, None] * splines]).T
        parts, later = (design.groups.design(np.full(len(covariates), t), covariates) for t in (0.0, 1.0))

        def work(part: slice) -> Floats:
            own = self.covariates_of[part]
            centre = self._coefficients(part, 0 * covariates[None, :1], at_centre).mean(1, keepdims=True)
            level = self._coefficients(part, covariates[own], timeless[own]) + self._of_groups(
                part, parts[own]
            )
            trend = self.subject_scores[part] @ trends[part].mT + self._of_groups(part, (later - parts)[own])
            curves = np.concatenate([_with_mean(level, centre)[..., :s], trend[..., :s]], axis=2)
            latent = self._across_the_seam(part, mean[part, None] + curves @ basis, splines)
            return self._mean_answer(part, latent, variance, visits.noise_design)

        floats = self.noise.shape[1] * (len(splines) + visits.design.shape[1])
        return np.concatenate(thread_map(work, slices(len(self.draws), _BATCH_FLOATS // floats)))

    def visits_gain(self, splines: Floats) -> Floats:
        """Under a log link, what the members' visits add to their subjects' curves on average, (D, n).

        It is the working logarithm of the mean of their visits' curves over that of their own.
        """
        structure, at = self.draws.structure, self.draws.parameters
        visits, design, unit = structure.visits, structure.design, structure.family.unit
        columns, multipliers = visits.design[self.covariates_of], visits.multipliers[self.covariates_of]
        parts = structure.groups.design(visits.time, visits.design)[self.covariates_of]
        every = slice(None)
        whole = self._coefficients(every, columns, multipliers) + self._of_groups(every, parts)
        columns[..., design.first_visit_curve :] = multipliers[..., design.powers :] = 0
        own = self._coefficients(every, columns, multipliers) - self.visit_scores @ at.visit.mT
        own += self._of_groups(every, parts * visits.groups.is_lasting)
        of_visits = self._across_the_seam(every, whole[..., : design.splines] @ splines.T, splines)
        of_subjects = own[..., : design.splines] @ splines.T
        return (special.logsumexp(unit * of_visits, 1) - special.logsumexp(unit * of_subjects, 1)) / unit
