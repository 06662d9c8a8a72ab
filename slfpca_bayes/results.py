"""`Results`: what a sampled `ScoreModel` can be asked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Seed
from slfpca_bayes.checks import adequacy, agreement, residuals, sampling
from slfpca_bayes.data.request import Level
from slfpca_bayes.errors import DataError
from slfpca_bayes.outcomes.traits.draws import given_scores, trait_draws
from slfpca_bayes.posterior import averages, derived, effects, groups, runs, term_tests, trend
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction import backtest, contrasts, predictions
from slfpca_bayes.prediction.response import Response
from slfpca_bayes.tables.frames import Table

_NOT_SAMPLED = "this model has no posterior yet; call model.sample() first"


class Results:
    """The methods of `ScoreModel` that follow from its draws."""

    _idata: xr.DataTree | None = None
    _posterior: Draws | None = None

    @property
    def draws(self) -> Draws:
        """The posterior on the working scale."""
        if self._posterior is None:
            raise DataError(_NOT_SAMPLED)
        return self._posterior

    def _sampled(self) -> xr.DataTree:
        if self._posterior is None or self._idata is None:
            raise DataError(_NOT_SAMPLED)
        return self._idata

    def checks(self) -> pd.DataFrame:
        """Checks of the sampler and of the model. Most of the latter need the rows.

        One row a check: its ``name``, ``value`` and ``target``, whether it ``passed``, and else ``advice``.
        """
        return sampling.as_table(sampling.sampler_checks(self._sampled()) + adequacy.model_checks(self.draws))

    def agreement(self, prob: float = 0.95) -> pd.DataFrame:
        """Plain statistics of the fitted rows, beside what the model expects of the same rows.

        One row a ``statistic`` and ``where``: the mean answer along the position, along the time and in each
        group; each design column's least-squares effect; the ICC; and the share of answers at or beyond each
        extreme observed value. If the model holds, ``observed`` lies between ``lower`` and ``upper`` with at
        least the probability ``prob``. Those are a posterior sd or more from ``expected``. It needs the rows.
        """
        return agreement.agreement(self.draws, prob)

    def residuals(self) -> pd.DataFrame:
        """Each fitted row's leave-one-out ``estimate``, ``sd`` and standardised residual ``z``.

        Under a family or bounds, ``z`` is the normal score of the answer's place in its predicted law, taken
        at random within a category. The index is the fitted table's, if that held integers, and otherwise the
        row's number in it.
        """
        return residuals.residuals(self.draws)

    def traits(
        self, names: str | Sequence[str], *, given: Table | None = None, random_seed: Seed = 0
    ) -> xr.DataArray:
        """Joint draws on (chain, draw, subject, trait), on the latent scale and with covariates' effects.

        The traits are ``"level()"``, ``"level(8, 12)"`` for a window of positions, ``"trend()"``,
        ``"variability()"``, ``"slope(term)"`` and ``"score(k)"``. With ``given``, they are those of its
        subjects, who may be new. Regressing an outcome on these draws shrinks its slope; `OutcomeModel` does
        not.
        """
        return trait_draws(self.draws, names, given, random_seed)

    def scores(
        self, level: str = "subject", *, given: Table | None = None, random_seed: Seed = 0
    ) -> xr.DataArray:
        """Draws of the ``"subject"`` or ``"visit"`` scores, covariate effects included. The two are joint.

        With ``given``, they are those of its subjects, who may be new.
        """
        check_choice("level", level, self.draws.structure.fit.levels)
        if given is not None:
            return given_scores(self.draws, level, given, random_seed)
        rng = np.random.default_rng(random_seed)
        posterior = self._sampled()["posterior"].to_dataset()
        subject = (
            posterior["subject_score"]
            if self.draws.structure.rank("subject")
            else derived.subject_scores(self.draws, rng)
        )
        return subject.copy() if level == "subject" else derived.visit_scores(self.draws, subject, rng)

    def predict(
        self,
        rows: Table,
        *,
        given: Table | None = None,
        level: Level = "visit",
        noise: bool = False,
        scale: str = "response",
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Joint draws on (chain, draw, row), at each row's own position and covariates.

        Where the model has an exposure, a row is predicted at its own if ``rows`` has that column, and
        otherwise for one unit. The other arguments are those of `trajectories`.
        """
        if rows is None:
            raise DataError("`predict` needs a table of the rows to predict")
        response = Response(self.draws, level, scale, noise)
        request = predictions.request_for(self.draws.structure, rows, given, level)
        return predictions.predict(request, response, random_seed)

    def trajectories(
        self,
        curves: Table | None,
        *,
        positions: Any = 101,
        given: Table | None = None,
        level: Level = "visit",
        noise: bool = False,
        scale: str = "response",
        at: Mapping[str, Any] | None = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Joint draws of curves, on (chain, draw, curve, position).

        Parameters
        ----------
        curves
            One row a curve, kept in order, with its subject, visit, time and covariates. A fitted visit
            needs only its labels, and None stands for every fitted curve. Subjects and visits may be new.
        positions
            A count of evenly spaced positions, or an array of them.
        given
            Further observations to condition on, with no refit. Rows that repeat fitted ones count twice.
        level
            ``"population"`` is the mean, with covariates at their fitted means. ``"subject"`` adds the
            subject's curve and covariates, and ``"visit"`` the visit's too, with the personal slopes.
        noise
            Whether to draw a new answer, and not the noise-free curve.
        scale
            ``"response"`` is the expected answer, averaged at the subject and population levels over the
            variation below them. ``"latent"`` is the scale of the effects.
        at
            Values for covariates that change from row to row, which otherwise stand at the subject's mean.
        """
        response = Response(self.draws, level, scale, noise)
        request = predictions.request_for(self.draws.structure, curves, given, level)
        return predictions.trajectories(request, response, at, random_seed, positions)

    def bands(
        self,
        curves: Table | None = None,
        *,
        positions: Any = 101,
        prob: float = 0.95,
        simultaneous: bool = False,
        given: Table | None = None,
        level: Level = "visit",
        noise: bool = False,
        scale: str = "response",
        at: Mapping[str, Any] | None = None,
        random_seed: Seed = None,
    ) -> xr.Dataset:
        """``estimate``, ``lower`` and ``upper`` on (curve, position); by default for every fitted curve.

        A band holds each point with probability ``prob`` or, if ``simultaneous``, one whole curve. No draws
        are kept, so it serves where `trajectories`, whose other arguments it takes, would be too large.
        """
        response = Response(self.draws, level, scale, noise)
        request = predictions.request_for(self.draws.structure, curves, given, level)
        return predictions.bands(request, response, at, random_seed, positions, prob, simultaneous)

    def probability(
        self,
        curves: Table | None,
        *,
        below: float | None = None,
        above: float | None = None,
        window: Sequence[float] | None = None,
        positions: Any = 101,
        relative: bool = False,
        given: Table | None = None,
        noise: bool = False,
        scale: str = "response",
        at: Mapping[str, Any] | None = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """The chance that each noise-free curve passes a threshold somewhere in ``window``.

        With both thresholds, passing either counts. With ``relative``, they apply to the visit's curve less
        the subject's own, so ``below=-0.5`` means half a unit under this person's usual. With ``noise``, it
        is the chance that one answer, at a position taken evenly from the window, passes the threshold.

        The result is on ``curve``. The other arguments are those of `trajectories`.
        """
        response = Response(self.draws, "visit", scale, noise)
        request = predictions.request_for(self.draws.structure, curves, given, "visit")
        return predictions.probability(
            request, response, at, random_seed, below, above, window, positions, relative
        )

    def backtest(
        self,
        table: Table,
        *,
        prob: float = 0.95,
        draws: int = 200,
        random_seed: Seed = 0,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Forecast each row of unseen data from its subject's strictly earlier rows, fitted ones included.

        The result is in time order and keeps the table's index. `summarize_backtest` condenses it.

        ``n_seen``, ``n_history``
            The rows seen before it in the visit, and in all.
        ``estimate``, ``sd``, ``lower``, ``upper``
            The forecast of the value, noise included. On a short scale an interval holds whole categories,
            so it covers more than ``prob``.
        ``observed``, ``error``, ``covered``, ``log_score``
            How it did. The log score is a log probability for a discrete answer or a bound, and otherwise a
            log density. Higher is better.
        ``population_mean``, ``running_mean``
            The baselines: μ, and the mean of the subject's earlier values.
        """
        return backtest.backtest(self.draws.thinned(draws), table, prob, random_seed, progressbar)

    def average_effects(self, prob: float = 0.95) -> pd.DataFrame:
        """The table that lme4 would print, with each curve averaged over the fitted rows' positions.

        Effects are on the latent scale, and those of the noise on its log sd.

        ``level``, ``term``
            One row a design column, as written.
        ``estimate``, ``sd``, ``lower``, ``upper``, ``prob_positive``
            The effect of one unit.
        ``slope_sd``, ``slope_sd_lower``, ``slope_sd_upper``
            The sd of the effect between subjects. An sd cannot be negative, so its interval is no test.
        ``clustered_sd``
            The sandwich sd by subject, or by the outermost group in which subjects nest, with Bell and
            McCaffrey's small-sample correction. It assumes nothing within those, so it should be near ``sd``.
            Terms of the noise have none.
        ``note``
            Present if the mean nearly holds a column, whose estimate then rests on the mean's smoothness.
        """
        return averages.average_effects(self.draws, prob)

    def mean_curve(
        self, at: Mapping[str, Any] | None = None, *, positions: Any = 101, scale: str = "response"
    ) -> xr.DataArray:
        """Draws on (chain, draw, position) of the population's mean.

        The columns in ``at``, covariates or the time, are set, and the rest are averaged as they are in the
        data.
        """
        return contrasts.mean_curve(self.draws, at, positions, scale)

    def contrast(
        self,
        change: Mapping[str, Sequence[Any]],
        *,
        at: Mapping[str, Any] | None = None,
        positions: Any = 101,
        scale: str = "response",
        ratio: bool = False,
    ) -> xr.DataArray:
        """Draws of a difference of mean curves, for `band` and `features`.

        ``change`` maps a column to (this, less that). Two columns give the difference in differences.
        If one of the two nearly follows from the time, each of its values stands at its own median time.

        With ``ratio`` it is this over that, or for two columns a ratio of ratios; the means must be positive.
        Its ``average`` in `features` is then the ratio of the window's totals.
        """
        return contrasts.contrast(self.draws, change, at, positions, scale, ratio)

    def group_curves(self, grouping: str, *, positions: Any = 101) -> xr.DataArray:
        """Draws on (chain, draw, group, position) of each fitted group's departure from the mean.

        ``grouping`` is the name after the bar, as in ``(1 | site)``. The curves are on the latent scale, with
        any terms that have random effects at their means.
        """
        return groups.group_curves(self.draws, grouping, positions)

    def visit_correlation(self, lags: Any, prob: float = 0.95) -> xr.Dataset:
        """``estimate``, ``lower`` and ``upper`` of the correlation of W between two visits ``lags`` apart.

        Lags are in the time's unit, which for dates is days. It is zero where visits are independent.
        """
        return runs.visit_correlation(self.draws, lags, prob)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Each design column's effect on each score: its curve's coordinates along the eigenfunctions.

        One row a ``level``, ``term`` and ``component``, with ``estimate``, ``sd``, ``lower``, ``upper`` and
        ``prob_positive``.
        """
        return effects.effects(self.draws, prob)

    def effect_curves(
        self,
        level: str,
        *,
        positions: Any = 101,
        time: Any = None,
        prob: float = 0.95,
        simultaneous: bool = False,
    ) -> xr.Dataset:
        """Effects as curves on the latent scale, per unit of each column of a ``level``.

        The result has ``estimate``, ``lower`` and ``upper`` on (term, position), and on ``time`` if that is a
        list. ``level`` is ``"subject"`` or ``"visit"``. At a time, a subject column takes in its product with
        the time. Without one, the columns of ``formula`` are as written, and those of ``subject_formula`` are
        at the mean time.
        """
        return effects.effect_curves(self.draws, level, positions, time, prob, simultaneous)

    def term_tests(self) -> pd.DataFrame:
        """Each formula term, with all its columns and positions judged together, weighted as the rows are.

        ``statistic`` is the squared Mahalanobis distance of "no effect" from the posterior mean, ``df`` its
        effective degrees of freedom, and ``tail_probability`` the chance of one as large with no effect, by a
        χ² approximation.
        """
        return term_tests.term_tests(self.draws)

    def eigenfunction_bands(
        self, *, positions: Any = 101, prob: float = 0.95, simultaneous: bool = False, times: Any = 21
    ) -> xr.Dataset:
        """Bands for ``mu``, ``phi0``, ``phi1`` and ``psi``, along the dimension ``bound``."""
        return effects.eigenfunction_bands(self.draws, positions, times, prob, simultaneous)

    def variance_components(self, prob: float = 0.95) -> pd.DataFrame:
        """Intervals for each level's share of the variance, the eigenvalues and the noise.

        One row a ``quantity``, ``level`` and ``component``, with ``estimate``, ``lower`` and ``upper``. Where
        there are visits, one row is the ``icc``: the correlation of one subject's latent answers on different
        visits, as a mixed model with intercepts for subjects and visits reports it.

        Each grouping is a further ``level``, and the subject's and the visit's are then within groups. The
        last rows are the sds between groups of their level, ``sd(level)``, and of a term's effect, as
        ``sd(post)``.
        """
        return effects.variance_components(self.draws, self._sampled()["posterior"].to_dataset(), prob)

    def trend(self, prob: float = 0.95) -> pd.DataFrame:
        """The change for a unit of the time, on the latent scale. For dates the unit is a day.

        ``slope`` is the population's straight line over the rows' times. A subject's own trend is the
        least-squares slope over their visits, with their covariates' effects and their runs of high or low
        visits. ``slope_sd`` is the sd of those trends, and ``share_rising`` the share above zero. In both,
        people weigh by the sum of squares of their centred times, so that brief stays count for little.

        One row a ``quantity``, with ``estimate``, ``sd``, ``lower`` and ``upper``. It is refused without a
        time, and under ``mean="curve"`` unless the formula has the time.
        """
        return trend.trend(self.draws, prob)
