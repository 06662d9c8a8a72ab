"""Other subjects at the fitted rows, from the population that the model's mean answer is for."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.conditional import DrawnCurves, draw_coefficients, expand
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.population import bootstrap

# Sets of subjects behind an expectation. Their error adds as much to the replicates' variance around it as
# to its own over the draws, so it cancels in the difference of the two.
_SETS = 6


class FreshSubjects:
    """The fitted rows, of subjects who keep their covariates, groups and noise sd but draw new scores."""

    def __init__(self, structure: Structure) -> None:
        self.observed = structure.observed
        self.empty, self.rows = self.observed.emptied(), self.observed.rows
        self.basis = self.rows.basis(structure.visits.basis)
        row, function = self.basis.nonzero()
        n_visits = len(structure.visits.time)
        self._from_curves = sparse.csr_array(
            (self.basis[row, function], (function * n_visits + self.rows.curve[row], row)),
            shape=(structure.design.size * n_visits, len(self.rows)),
        )

    def _at_rows(self, curves: Floats) -> Floats:
        """(D, n), from each visit's coefficients (D, c, J)."""
        return curves.reshape(len(curves), -1) @ self._from_curves

    def _expected(self, at: Unknowns) -> Floats:
        family, visits = self.observed.family, self.observed.visits
        curves = visits.design @ at.mean.mT + visits.groups.coefficients(at.groups)
        mean = self._at_rows(curves.mT) + self.rows.offset
        if family.is_linear:
            return family.latent(mean)
        of_subject = expand(self.basis, visits.multipliers[self.rows.curve]) @ at.subject
        variance = (of_subject**2).sum(2) + ((self.basis @ at.visit) ** 2).sum(2)
        return family.in_answers(family.mean(at, mean, variance, self.observed.noise_by_row(at)))

    def __call__(self, at: Unknowns, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Answers and their expectations, each (D, n)."""
        every = np.arange(len(self.observed.visits.time))
        latent = (
            self._at_rows(draw_coefficients(self.empty.eliminate(at), every, rng).whole) + self.rows.offset
        )
        return self.observed.family.draw(at, latent, self.observed.noise_by_row(at), rng), self._expected(at)


class ResampledSubjects(FreshSubjects):
    """Each takes the scores and the noise sd of a fitted subject, and a run of that subject's visits.

    Under a log link the normal law's far tail, where nobody is, would make every mean. The subjects are
    weighted afresh for each draw, as in the population's mean.
    """

    def __init__(self, draws: Draws) -> None:
        super().__init__(draws.structure)
        self.fitted = replace(draws.observed, sweeps=0)

    def _sources(self, weights: Floats, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Whose place each subject takes, (D, I), and each visit, (D, J)."""
        visits = self.observed.visits
        subjects = np.array([rng.choice(len(own), len(own), p=own) for own in weights])
        counts = np.diff(visits.starts)[subjects]
        steps = rng.integers(counts)[:, visits.subject] + np.argsort(visits.order)
        places = visits.starts[subjects][:, visits.subject] + steps % counts[:, visits.subject]
        return subjects, visits.order[places]

    def _rows(
        self, fitted: DrawnCurves, at: Unknowns, weights: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Latent values and σ², each (D, n)."""
        subjects, sources = self._sources(weights, rng)
        subject, visit = (
            np.take_along_axis(own, sources[..., None], 1) for own in (fitted.subject, fitted.visit)
        )
        latent = self._at_rows(replace(fitted, subject=subject, visit=visit).whole) + self.rows.offset
        if at.noise.shape[1] > 1:
            at = replace(at, noise=np.take_along_axis(at.noise, subjects, 1))
        return latent, self.observed.noise_by_row(at)

    def __call__(self, at: Unknowns, rng: np.random.Generator) -> tuple[Floats, Floats]:
        family, visits = self.observed.family, self.observed.visits
        fitted = draw_coefficients(self.fitted.eliminate(at), np.arange(len(visits.time)), rng)
        weights = bootstrap(visits.n_subjects, len(at.noise), rng)
        answers = family.draw(at, *self._rows(fitted, at, weights, rng), rng)
        expected = np.zeros(answers.shape)
        for _ in range(_SETS):
            latent, noise = self._rows(fitted, at, weights, rng)
            expected += family.mean(at, latent, 0.0, noise) / _SETS
        return answers, expected


def fresh_subjects(draws: Draws) -> FreshSubjects:
    return ResampledSubjects(draws) if draws.structure.family.link else FreshSubjects(draws.structure)
