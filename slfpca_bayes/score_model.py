"""`ScoreModel`: the front of the Bayesian stage."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Seed, serial_blas
from slfpca_bayes.data.scene import Level
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError, SamplingWarning, warn
from slfpca_bayes.lfpca.summary import Text
from slfpca_bayes.model.anchor import make_anchor
from slfpca_bayes.model.priors import Prior, checked_priors, default_priors
from slfpca_bayes.model.regressors import Regressors
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior import backtest, derived, diagnostics, effects, predictions, predictive
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.predictions import Request
from slfpca_bayes.saving.model import save_model
from slfpca_bayes.tables.frames import Table

if TYPE_CHECKING:
    import pymc as pm

_UNITS = ("subject", "visit", "row")
_NOT_SAMPLED = "this model has no posterior yet; call model.sample() first"


class ScoreModel:
    """A hierarchical model for a decomposition's scores and noise.

    Parameters
    ----------
    fit
        The result of `fit`. Its eigenfunctions anchor the model.
    subject_formula, visit_formula
        Right-hand sides of the regressions of each level's scores, such as ``"within(sleep) + weekend"``.
    covariates
        A table or a list of tables, keyed by subject or by subject and visit, for covariates that are not
        columns of the fitted table.
    eigenfunctions
        ``"uncertain"`` carries the error in the eigenfunctions and the mean; ``"fixed"`` takes them as known.
    noise
        ``"subject"`` gives each subject a partially pooled noise sd; ``"shared"`` gives all one.
    priors
        Replacements for the priors that the repr shows, by name, each a `Prior` or a PyMC ``.dist()``.

    Examples
    --------
    >>> import slfpca_bayes as sb
    >>> study = sb.simulate("covariates", n_subjects=60, n_visits=6, random_seed=1)
    >>> model = sb.ScoreModel(sb.fit(study.table, **study.columns), visit_formula="z")
    >>> idata = model.sample(random_seed=1)
    >>> model.effects()[["term", "component"]].values.tolist()
    [['z', 1], ['z', 2]]
    """

    _idata: xr.DataTree | None = None
    _posterior: Draws | None = None

    def __init__(
        self,
        fit: Decomposition,
        *,
        subject_formula: str | None = None,
        visit_formula: str | None = None,
        covariates: Table | Sequence[Table] | None = None,
        eigenfunctions: str = "uncertain",
        noise: str = "subject",
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(fit, Decomposition):
            raise DataError(f"ScoreModel takes the result of sb.fit, not a {type(fit).__name__}")
        check_choice("eigenfunctions", eigenfunctions, ("uncertain", "fixed"))
        check_choice("noise", noise, ("subject", "shared"))
        regressors = Regressors.gather(fit, {"subject": subject_formula, "visit": visit_formula}, covariates)
        if eigenfunctions == "fixed":
            regressors.warn_of_absorbed(fit)
        with serial_blas():
            anchor = make_anchor(fit, eigenfunctions == "uncertain")
        own = checked_priors(default_priors(fit, anchor, regressors, noise), priors)
        self.structure = Structure(fit, anchor, regressors, eigenfunctions, noise, own)

    @classmethod
    def _from_structure(cls, structure: Structure) -> Self:
        model = cls.__new__(cls)
        model.structure = structure
        return model

    @property
    def fit(self) -> Decomposition:
        return cast(Decomposition, self.structure.fit)

    @property
    def priors(self) -> dict[str, Prior]:
        return self.structure.priors

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """The PyMC model. `sample` runs it as it then stands, with anything added to it."""
        from slfpca_bayes.model.graph import build_model

        return build_model(self.structure)

    @property
    def idata(self) -> xr.DataTree | None:
        """The draws, if any. Assign thinned draws, or those of ``pm.sample``, to use them."""
        return self._idata

    @idata.setter
    def idata(self, idata: xr.DataTree | None) -> None:
        draws = None
        if idata is not None and "posterior" in idata.children:
            draws = Draws.from_dataset(self.structure, posterior := idata["posterior"].to_dataset())
            if "variance_share" not in posterior:
                idata = idata.copy()
                idata["posterior"] = derived.completed(draws, posterior, np.random.default_rng(0))
        self._idata, self._posterior = idata, draws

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

    def _add_groups(self, groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
        self._idata = xr.DataTree() if self._idata is None else self._idata
        for name, group in groups.items():
            self._idata[name] = xr.DataTree(group)
        return self._idata

    def sample(
        self,
        draws: int | None = None,
        tune: int = 100,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        *,
        target_accept: float | None = None,
        log_likelihood: str | None = "auto",
        **kwargs: Any,
    ) -> xr.DataTree:
        """Draw from the posterior, keep the DataTree as `idata`, and warn if it fails a check.

        By default each chain takes 250 draws, and goes on, up to 2,000, while R-hat or ESS asks for more.
        With ``draws`` and ``tune`` both at their defaults, tuning lasts as long as it helps, from 40 draws.
        ``target_accept`` is 0.85, or 0.95 after a divergence.
        ``log_likelihood`` is the unit that ``az.loo`` leaves out (see `compute_log_likelihood`), or None for
        no such group. ``"auto"`` is a visit, or a row in the single-level model. ``kwargs`` go to nutpie.
        """
        from slfpca_bayes.posterior import workflow

        if log_likelihood is not None:
            check_choice("log_likelihood", log_likelihood, ("auto", *_UNITS))
        settings: dict[str, Any] = {
            "tune": tune,
            "chains": chains,
            "cores": cores,
        }
        settings |= {} if target_accept is None else {"target_accept": target_accept}
        earlier = {} if self._idata is None else self._idata.children
        self.idata = workflow.sample(
            self.structure,
            self.pymc_model,
            draws,
            log_likelihood,
            random_seed,
            progressbar,
            **settings,
            **kwargs,
        )
        idata = self._add_groups(
            {
                n: earlier[n].to_dataset()
                for n in ("prior", "prior_predictive", "observed_data")
                if n in earlier
            }
        )
        for check in diagnostics.sampler_checks(idata):
            if not check.passed:
                warn(check.advice, SamplingWarning)
        return idata

    def sample_prior_predictive(self, draws: int = 200, *, random_seed: Seed = None) -> xr.DataTree:
        """Add the groups ``prior`` and, where the fit has its rows, ``prior_predictive`` to `idata`."""
        from slfpca_bayes.posterior import workflow

        return self._add_groups(workflow.sample_prior(self.structure, self.pymc_model, draws, random_seed))

    def sample_posterior_predictive(
        self, draws: int | None = None, *, new_scores: bool = False, random_seed: Seed = None
    ) -> xr.DataTree:
        """Add the group ``posterior_predictive`` to `idata`: values replicated at the fitted rows.

        They scatter around the fitted curves or, with ``new_scores``, around those of fresh subjects.
        By default all the draws are used, or as many as fit in 250 MB.
        """
        thinned = self.draws.thinned(draws or int(2.5e8 / 8 / self.fit.intake.n_used))
        replicated = predictive.replicate(thinned, new_scores, random_seed)
        return self._add_groups(
            {"posterior_predictive": replicated, "observed_data": predictive.observed_data(self.fit)}
        )

    def compute_log_likelihood(self, unit: str = "visit") -> xr.DataTree:
        """Replace the group ``log_likelihood`` by one that leaves out a "subject", a "visit" or a "row".

        Scores are integrated out in closed form, given the subject's remaining rows. The anchor (ranks,
        smoothing and any fixed eigenfunctions) saw all the data, so ``az.loo`` is a little optimistic.
        """
        check_choice("unit", unit, _UNITS)
        derived.check_unit(self.fit, unit, len(self.draws))
        return self._add_groups({"log_likelihood": derived.pointwise_log_likelihood(self.draws, unit)})

    def checks(self) -> pd.DataFrame:
        """Checks of the sampler and, where the fit has its rows, of the model, each with a verdict."""
        found = diagnostics.sampler_checks(self._sampled())
        return diagnostics.as_table(
            found + ([] if self.fit.rows is None else predictive.model_checks(self.draws))
        )

    def residuals(self) -> pd.DataFrame:
        """Each fitted row's leave-one-out ``estimate``, ``sd`` and standardised residual ``z``.

        The index is the fitted table's, if that held integers, and otherwise the row's number in it.
        """
        return predictive.residuals(self.draws)

    def scores(self, level: str = "subject", *, random_seed: Seed = 0) -> xr.DataArray:
        """Draws of the ``"subject"`` or ``"visit"`` scores, covariate effects included. The two are joint."""
        check_choice("level", level, self.fit.levels)
        rng, posterior = np.random.default_rng(random_seed), self._sampled()["posterior"].to_dataset()
        subject = (
            posterior["subject_score"]
            if self.fit.n_components[0]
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
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Joint draws at ``rows``, on (chain, draw, row): of the curve, or with ``noise`` of a new value.

        ``given`` holds further observations to condition on, with no refit. Subjects and visits may be new.
        """
        return predictions.predict(Request(self.draws, rows, given, level, random_seed), noise)

    def trajectories(
        self,
        curves: Table | None,
        *,
        positions: Any = 101,
        given: Table | None = None,
        level: Level = "visit",
        noise: bool = False,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """Joint draws on (chain, draw, curve, position). ``curves`` has one row a curve, kept in order."""
        return predictions.trajectories(
            Request(self.draws, curves, given, level, random_seed), positions, noise
        )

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
        random_seed: Seed = None,
    ) -> xr.Dataset:
        """``estimate``, ``lower`` and ``upper`` on (curve, position); by default for every fitted curve.

        A ``simultaneous`` band holds one whole curve with probability ``prob``.
        """
        request = Request(self.draws, curves, given, level, random_seed)
        return predictions.bands(request, positions, prob, simultaneous, noise)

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
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """The chance that each noise-free curve passes a threshold somewhere in ``window``.

        With both thresholds, passing either counts. With ``relative``, they apply to the visit's curve less
        the subject's own, so ``below=-0.5`` means half a unit under this person's usual.
        """
        request = Request(self.draws, curves, given, "visit", random_seed)
        return predictions.probability(request, below, above, window, positions, relative)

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
        """
        return backtest.backtest(self.draws.thinned(draws), table, prob, random_seed, progressbar)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Each design column's effect on each score, per unit of the covariate as given."""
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
        """Effects as curves in the value's unit. A subject effect is at ``time``, by default the mean one."""
        return effects.effect_curves(self.draws, level, positions, time, prob, simultaneous)

    def term_tests(self) -> pd.DataFrame:
        """Each formula term, with all its columns and components judged together.

        ``statistic`` is the squared Mahalanobis distance of "no effect" from the posterior mean, and
        ``tail_probability`` the posterior mass further out than that, by a normal approximation.
        """
        return effects.term_tests(self.draws)

    def eigenfunction_bands(
        self, *, positions: Any = 101, prob: float = 0.95, simultaneous: bool = False, times: Any = 21
    ) -> xr.Dataset:
        """Bands for ``mu``, ``phi0``, ``phi1`` and ``psi``, along the dimension ``bound``."""
        return effects.eigenfunction_bands(self.draws, positions, times, prob, simultaneous)

    def variance_components(self, prob: float = 0.95) -> pd.DataFrame:
        """Intervals for each level's share of the variance, the eigenvalues and the noise."""
        return effects.variance_components(self._sampled()["posterior"].to_dataset(), prob)

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fit, model and draws to one netCDF file, atomically. It holds participants' data."""
        save_model(self.structure, self.idata, path, rows)

    def __repr__(self) -> str:
        size = None if self._posterior is None else (len(self.draws.chain), len(self.draws.draw))
        return self.structure.describe(size)

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()
