"""Joint draws of latent curves, given the fitted data and any further observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, slices, thread_map
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.conditional import draw_coefficients
from slfpca_bayes.gaussian.few_subjects import places_per_draw
from slfpca_bayes.gaussian.likelihood import noise_by_visit
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.conditioning import settled_at

_RUN_FLOATS = 4_000_000  # working memory for one thread


class Batch(NamedTuple):
    """Some requests, and the draws of their curves."""

    requests: Ints
    curve: Ints  # each request's curve among those here
    coefficients: Floats  # (levels, D, c, curves)
    noise: Floats  # (D, curves): σ²
    time: Floats  # (curves,)
    rng: np.random.Generator


class Drawn(NamedTuple):
    """As `Batch`, for one curve."""

    requests: Ints
    coefficients: Floats  # (levels, D, c)
    noise: Floats  # (D, 1)
    time: float
    rng: np.random.Generator


@dataclass(frozen=True)
class Forecast:
    """A request, with the data and the noise of the subjects that it concerns."""

    draws: Draws
    observed: Observed
    noise: Floats  # (D, subjects)
    asked: Ints  # each request's visit

    def _coefficients(
        self, observed: Observed, at: Unknowns, wanted: Ints, levels: Sequence[str], rng: np.random.Generator
    ) -> list[Floats]:
        parts = [self.draws.structure.design.parts[level] for level in levels]
        if list(levels) == ["population"]:
            return [at.mean[..., parts[0][0]] @ observed.visits.design[wanted, parts[0][0]].T]
        drawn = draw_coefficients(observed.eliminate(at), wanted, rng, any(part[2] for part in parts))
        return [drawn.part(*part) for part in parts]

    def stream(
        self, levels: Sequence[str], consume: Callable[[Batch], None], rng: np.random.Generator
    ) -> None:
        """Hand the requests' draws at ``levels`` to ``consume``, a few subjects at a time."""
        n_draws = len(self.draws)
        parameters = self.draws.parameters
        visits = self.observed.visits
        runs = visits.runs(_RUN_FLOATS // (n_draws * visits.size))
        order = np.argsort(self.asked, kind="stable")
        edges = np.searchsorted(self.asked[order], visits.starts)

        def work(job: tuple[tuple[int, int], np.random.Generator]) -> None:
            (first, end), rng = job
            if not len(requests := order[edges[first] : edges[end]]):
                return
            wanted, index = np.unique(self.asked[requests] - visits.starts[first], return_inverse=True)
            at = replace(parameters, noise=self.noise[:, first:end])
            own = settled_at(self.draws, self.observed.between(first, end), at.noise)
            found = np.empty((len(levels), n_draws, visits.size, len(wanted)))
            floats = (sum(at.ranks) + 2) ** 2 * places_per_draw(own.visits) + own.floats_per_draw()
            for part in slices(n_draws, _RUN_FLOATS // 2 // floats):
                found[:, part] = self._coefficients(own, at.select(part), wanted, levels, rng)
            noise = noise_by_visit(own.visits, at)[:, wanted]
            consume(Batch(requests, index, found, noise, own.visits.time[wanted], rng))

        thread_map(work, zip(runs, rng.spawn(len(runs)), strict=True))

    def at_points(
        self,
        level: str,
        basis: Floats,
        finish: Callable[[Floats, Floats, Floats, Floats, np.random.Generator], Floats],
        rng: np.random.Generator,
        offsets: Floats | None = None,
    ) -> Floats:
        """(D, requests): ``finish(latent, noise, basis, time, rng)`` at one point a request.

        ``offsets`` are the requests' working log exposures.
        """
        out = np.empty((len(self.draws), len(self.asked)))

        def consume(batch: Batch) -> None:
            for part in slices(len(batch.requests), _RUN_FLOATS // batch.coefficients[..., 0].size):
                requests, index = batch.requests[part], batch.curve[part]
                latent = np.einsum("dcn,nc->dn", batch.coefficients[0][..., index], basis[requests])
                latent += 0.0 if offsets is None else offsets[requests]
                out[:, requests] = finish(
                    latent, batch.noise[:, index], basis[requests], batch.time[index], batch.rng
                )

        self.stream([level], consume, rng)
        return out

    def each_curve(
        self, levels: Sequence[str], work: Callable[[Drawn], None], rng: np.random.Generator
    ) -> None:
        def consume(batch: Batch) -> None:
            groups = np.split(batch.requests, np.flatnonzero(np.diff(batch.curve)) + 1)
            for k, group in enumerate(groups):
                coefficients = np.ascontiguousarray(batch.coefficients[..., k])
                work(Drawn(group, coefficients, batch.noise[:, k, None], batch.time[k], batch.rng))

        self.stream(levels, consume, rng)
