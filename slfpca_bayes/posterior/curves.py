"""Joint draws of curves, given the fitted data and any further observations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, slices, thread_map
from slfpca_bayes.data.scene import Scene
from slfpca_bayes.estimators.estimate import NOISE_FLOOR
from slfpca_bayes.gaussian.conditional import condition
from slfpca_bayes.gaussian.likelihood import Parameters
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.prediction import scene_visits
from slfpca_bayes.model.noise import update_noise
from slfpca_bayes.model.regressors import with_covariates
from slfpca_bayes.posterior.draws import Draws

_RUN_FLOATS = 4_000_000  # working memory for one thread

# Takes some requests, their curves' index, the curves' spline coefficients (D, c, curves), the curves'
# noise sd (D, curves) and a random generator.
type Consumer = Callable[[Ints, Ints, Floats, Floats, np.random.Generator], None]


def subject_noise(draws: Draws, visits: Visits, rng: np.random.Generator) -> Floats:
    """σ² for the one subject in ``visits``, drawn from the population and updated by its rows."""
    center, spread = draws.noise_population()
    if visits.count.any():
        log_sd = update_noise(visits, draws.reference, center, spread, rng)
    else:
        log_sd = rng.normal(center, spread)
    return np.exp(2 * log_sd) + NOISE_FLOOR


@dataclass(frozen=True)
class Forecast:
    """A request, with the statistics and the noise of the subjects that it concerns."""

    draws: Draws
    visits: Visits
    noise: Floats  # (D, subjects)
    asked: Ints  # each request's visit

    @classmethod
    def of(cls, draws: Draws, scene: Scene, level: str, rng: np.random.Generator) -> Self:
        structure, visits = draws.structure, scene_visits(draws.structure.fit, scene)
        designs = structure.regressors.for_scene(scene, visits.count > 0, level)
        visits, noise = (
            with_covariates(visits, *designs, structure.slope),
            draws.noise_of(scene.fitted_subject),
        )
        if structure.noise == "subject":
            changed = scene.fitted_subject < 0
            changed[scene.subject[scene.given.curve]] = True
            for i in np.flatnonzero(changed).tolist():
                noise[:, i] = subject_noise(draws, visits.between(i, i + 1), rng)
        return cls(draws, visits, noise, scene.asked)

    def _coefficients(
        self, visits: Visits, at: Parameters, wanted: Ints, level: str, rng: np.random.Generator
    ) -> Floats:
        """Spline coefficients (D, c, wanted). The level "deviation" is the visit's less the subject's."""
        structure, c = self.draws.structure, visits.size
        own, end = structure.fit.visits.design.shape[1], visits.design.shape[1]
        shared = end - structure.designs[1].shape[1]
        columns = slice(
            *{"population": (0, own), "subject": (0, shared), "visit": (0, end)}.get(level, (shared, end))
        )
        design = visits.design[wanted, columns].T
        weights, features = [at.mean[..., columns]], [np.broadcast_to(design, (len(at.mean), *design.shape))]
        if level != "population":
            subjects, scores = condition(visits, at, wanted)
            xi = subjects.draw(rng)
            for power in range(at.subject.shape[1] // c if level != "deviation" else 0):
                weights.append(at.subject[:, power * c : (power + 1) * c])
                features.append(xi[..., scores.subject] * visits.time[wanted] ** power)
            if level != "subject":
                weights.append(at.visit)
                features.append(scores.draw(xi, rng))
        return np.concatenate(weights, axis=2) @ np.concatenate(features, axis=1)

    def stream(self, level: str, consume: Consumer, rng: np.random.Generator) -> None:
        """Hand the requests' draws to ``consume``, a few subjects at a time, in bounded memory."""
        n_draws, parameters = len(self.draws), self.draws.parameters
        per_visit = (sum(parameters.ranks) + 2) ** 2
        runs = self.visits.runs(_RUN_FLOATS // (n_draws * self.visits.size))
        order = np.argsort(self.asked, kind="stable")
        edges = np.searchsorted(self.asked[order], self.visits.starts)

        def work(job: tuple[tuple[int, int], np.random.Generator]) -> None:
            (first, end), rng = job
            requests, visits = order[edges[first] : edges[end]], self.visits.between(first, end)
            if not len(requests):
                return
            wanted, index = np.unique(self.asked[requests] - self.visits.starts[first], return_inverse=True)
            at, found = (
                replace(parameters, noise=self.noise[:, first:end]),
                np.empty((n_draws, visits.size, len(wanted))),
            )
            for part in slices(n_draws, _RUN_FLOATS // 4 // (per_visit * len(visits.time))):
                found[part] = self._coefficients(visits, at.select(part), wanted, level, rng)
            consume(requests, index, found, np.sqrt(at.noise[:, visits.subject[wanted]]), rng)

        thread_map(work, zip(runs, rng.spawn(len(runs)), strict=True))

    def at_points(self, level: str, at: Floats, noise: bool, rng: np.random.Generator) -> Floats:
        """Draws (D, requests) at one point a request, where the basis is ``at``."""
        out = np.empty((len(self.draws), len(self.asked)))

        def consume(requests: Ints, index: Ints, found: Floats, sd: Floats, rng: np.random.Generator) -> None:
            for part in slices(len(requests), _RUN_FLOATS // found[..., 0].size):
                values = np.einsum("dcn,nc->dn", found[..., index[part]], at[requests[part]])
                out[:, requests[part]] = rng.normal(values, sd[:, index[part]]) if noise else values

        self.stream(level, consume, rng)
        return out

    def each_curve(
        self,
        level: str,
        work: Callable[[Ints, Floats, Floats, np.random.Generator], None],
        rng: np.random.Generator,
    ) -> None:
        """Call ``work(requests, coefficients (c, D), noise sd (D,), rng)`` for each distinct curve."""

        def consume(requests: Ints, index: Ints, found: Floats, sd: Floats, rng: np.random.Generator) -> None:
            groups = np.split(requests, np.flatnonzero(np.diff(index)) + 1)
            for k, group in enumerate(groups):
                work(group, np.ascontiguousarray(found[..., k].T), sd[:, k], rng)

        self.stream(level, consume, rng)
