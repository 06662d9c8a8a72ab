"""One subject's rows, each forecast from what came strictly before it.

Each row's past is laid out as a subject of its own, so that the kernel works on many at once.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from slfpca_bayes.arrays import Floats, Ints, slices, subject_runs
from slfpca_bayes.data.request import Request
from slfpca_bayes.formulas.requested import RequestColumns
from slfpca_bayes.gaussian.conditional import point_moments
from slfpca_bayes.gaussian.likelihood import noise_by_visit
from slfpca_bayes.lfpca.prediction import request_visits
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.likelihood.predictive import Predictive
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.conditioning import learnt_noise, noise_floors, settled_at
from slfpca_bayes.prediction.fitted_means import FittedMeans
from slfpca_bayes.prediction.unseen_groups import with_unseen_groups

_VISITS_AT_ONCE, _BATCH_FLOATS = 4000, 3_000_000


class Replay:
    """``request`` has one subject, whose given rows are also its asked rows.

    ``order`` ranks the visits' labels.
    """

    def __init__(self, draws: Draws, request: Request, order: dict[Any, int]) -> None:
        self.draws = draws
        self.request = request
        self.structure = draws.structure
        fit = draws.structure.fit
        self.plain = request_visits(fit, request, bool(self.structure.serial))
        self.columns = RequestColumns(self.structure.regressors, request)
        self.place = np.argsort(
            np.lexsort((np.array([order[key] for key in request.visit_keys]), request.time))
        )
        # The subject's new rows come first, and then its fitted ones.
        parts = [(request.given.curve, request.given.position, request.given.value, request.given.offsets)]
        self.fitted_row = np.zeros((0, self.structure.design.n_row))
        if (i := request.fitted_subject[0]) >= 0:
            rows = fit.require_rows("a backtest of fitted subjects")
            index = rows.of_curves(*fit.curves.starts[i : i + 2])
            # A request lists a subject's fitted visits first, in their own order.
            curve = rows.curve[index] - fit.curves.starts[i]
            parts.append((curve, rows.position[index], rows.value[index], rows.offsets[index]))
            self.fitted_row = (
                self.structure.regressors.fitted.row[index]
                if self.structure.design.n_row
                else np.zeros((len(index), 0))
            )
        self.curve, self.position, self.value, self.offset = map(np.concatenate, zip(*parts, strict=True))

    def _seen(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows before row k in its own visit, and in all."""
        today = (self.curve == self.curve[k]) & (self.position < self.position[k])
        return today, (self.place[self.curve] < self.place[self.curve[k]]) | today

    def _groups(self, visits: Ints, past: Ints) -> Ints:
        """Of these ``visits``. Each ``past`` has its own copy of an unseen group, to learn from no other."""
        codes = self.columns.groups[visits]
        for code, grouping in zip(codes.T, self.structure.groups.groupings, strict=True):
            is_unseen = code >= len(grouping.labels)
            copies = np.unique(past[is_unseen] * (code.max() + 1) + code[is_unseen], return_inverse=True)[1]
            code[is_unseen] = len(grouping.labels) + copies
        return codes

    def _pasts(self, targets: Ints) -> tuple[Observed, Floats]:
        """Each target's past as a subject, whose last visit is the target's; and the basis at the targets."""
        design = self.structure.design
        in_order = np.argsort(self.place)
        starts = np.append(0, (self.place[self.curve[targets]] + 1).cumsum())
        by_visit, by_row, at = [], [], []
        for k, first in zip(targets, starts, strict=False):
            seen = self._seen(k)[1]
            kept = in_order[: self.place[self.curve[k]] + 1]
            matrices = self.columns.matrices(seen[: len(self.request.asked)])
            row = np.vstack([matrices.row, self.fitted_row])
            by_visit.append((kept, matrices.subject[0 * kept], matrices.visit[kept], matrices.noise[kept]))
            curve = first + self.place[self.curve[seen]]
            by_row.append((curve, self.position[seen], self.value[seen], self.offset[seen], row[seen]))
            at.append(row[k])
        kept, *covariates = map(np.concatenate, zip(*by_visit, strict=True))
        points = design.points(*map(np.concatenate, zip(*by_row, strict=True)))
        visits = self.plain.take(kept, starts)
        visits = replace(
            visits.with_sums(design.sums(points, len(kept)), design.size),
            **design.context(visits.time, *covariates),
        )
        visits = design.groups.joined(visits, self._groups(kept, visits.subject))
        return Observed(self.structure.family, visits, points, sweeps=2), design.basis(
            self.position[targets], np.array(at)
        )

    def _law(self, targets: Ints, rng: np.random.Generator) -> Predictive:
        (observed, basis) = self._pasts(targets)
        draws = with_unseen_groups(self.draws, observed, rng)
        floor = noise_floors(self.structure, np.repeat(self.request.fitted_subject, len(targets)))
        at = replace(draws.parameters, noise=learnt_noise(draws, observed, floor, rng))
        last = observed.visits.starts[1:] - 1
        observed = settled_at(draws, observed, at.noise)
        floats = (sum(at.ranks) + 2) ** 2 * observed.visits.packed.context[
            :, 0
        ].size // 2 + observed.floats_per_draw()
        moments = [
            point_moments(observed.eliminate(at.select(part)), last, basis)
            for part in slices(len(draws), _BATCH_FLOATS // floats)
        ]
        mean, variance = np.concatenate(moments, axis=1)
        return Predictive(
            self.structure.family,
            at,
            mean + self.offset[targets],
            variance,
            noise_by_visit(observed.visits.take(last, np.arange(len(last) + 1)), at),
        )

    def _forecasts(self, targets: Ints, prob: float, rng: np.random.Generator) -> pd.DataFrame:
        fit = self.structure.fit
        law = self._law(targets, rng)
        answers = fit.schema.answers(self.value[targets])
        (today, seen) = map(np.array, zip(*map(self._seen, targets), strict=True))
        curves = self.plain.design[self.curve[targets]] @ fit.estimate.mean.T
        population = (fit.visits.basis.at(self.position[targets]) * curves).sum(1)
        population = fit.schema.user_values(population)
        exposures = np.exp(fit.schema.value_unit * self.offset)
        if fit.schema.link:
            population = exposures[targets] * FittedMeans.of(self.draws).rate(self.position[targets])
        with np.errstate(invalid="ignore"):
            running = exposures[targets] * (seen @ fit.schema.answers(self.value)) / (seen @ exposures)
        found = {
            "n_seen": today.sum(1),
            "n_history": seen.sum(1),
            "observed": answers,
            "population_mean": population,
            "running_mean": np.where(seen.any(1), running, population),
            "estimate": law.estimate(),
            "lower": law.quantile((1 - prob) / 2),
            "upper": law.quantile((1 + prob) / 2),
            "sd": law.sd(rng),
            "log_score": special.logsumexp(law.log_mass(answers), axis=0) - np.log(len(self.draws)),
        }
        return pd.DataFrame(found, targets)

    def forecasts(self, prob: float, rng: np.random.Generator) -> pd.DataFrame:
        """In time order, and indexed by the request."""
        count = len(self.request.asked)
        targets = np.lexsort((self.position[:count], self.place[self.curve[:count]]))
        runs = subject_runs(np.append(0, (self.place[self.curve[targets]] + 1).cumsum()), _VISITS_AT_ONCE)
        return pd.concat([self._forecasts(targets[a:b], prob, rng) for a, b in pairwise(runs)])
