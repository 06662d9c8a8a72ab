"""`ScoreModel`: the front of the Bayesian stage."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import cloudpickle
import numpy as np
import xarray as xr

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Seed
from slfpca_bayes.checks import sampling
from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError, SamplingWarning, warn
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.lfpca.summary import Text
from slfpca_bayes.model.building import Choices, build_structure
from slfpca_bayes.model.description import describe
from slfpca_bayes.model.parameters import parameters
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior import derived
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.reported import with_reported
from slfpca_bayes.prediction import replicates
from slfpca_bayes.results import Results
from slfpca_bayes.saving.file import write
from slfpca_bayes.saving.migrations import unconfined
from slfpca_bayes.saving.model import model_groups
from slfpca_bayes.tables.frames import Table

if TYPE_CHECKING:
    import pymc as pm

_UNITS = ("subject", "visit", "row")


class ScoreModel(Results):
    """A hierarchical model for a decomposition's scores and noise.

    Parameters
    ----------
    fit
        The result of `fit`. Its eigenfunctions anchor the model.
    formula
        One right-hand side for all covariates, such as ``"arm * post + within(sleep)"``. Whether a term
        belongs to subjects, visits or rows is read from the data. Groups are written as in lme4:
        ``(1 + post | site)`` gives each site a random curve and a random effect of ``post``.
    subject_formula, visit_formula
        In its place, one right-hand side for each level. With a time, each subject term also has a trend.
    covariates
        A table or a list of tables, keyed by subject or by subject and visit, for covariates that are not
        columns of the fitted table.
    slopes
        The terms whose effect differs between subjects: a list, None, or ``"auto"`` for all that can.
    missing
        ``"drop"`` leaves out the rows, visits or subjects that lack a covariate, and counts them.
    serial
        Whether visits are correlated in time: True, False, ``"auto"``, or by default as in the fit.
    family
        ``"gaussian"``, ``"student"``, ``"ordinal"`` or ``"binary"``; or with a log link ``"poisson"``,
        ``"negative_binomial"``, ``"gamma"`` or ``"lognormal"``. By default it is the fit's. If one of the
        last four is named only here, the table is fitted again on its log scale, and `fit` is that fit.
    exposure
        Under a log link, a column by which a row's mean is multiplied; by default the fit's. Curves are for
        one unit of it.
    bounds
        (low, high), either of which may be None, for ``"gaussian"``, ``"student"`` and ``"lognormal"``. A
        value at a bound means "this or beyond".
    noise_formula
        Subject and visit covariates of the log noise sd.
    eigenfunctions
        ``"uncertain"`` carries the error in the eigenfunctions and the mean. ``"fixed"`` takes the former as
        known, and the mean too if the model has no covariates, family or bounds.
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

    def __init__(
        self,
        fit: Decomposition,
        formula: str | None = None,
        *,
        subject_formula: str | None = None,
        visit_formula: str | None = None,
        covariates: Table | Sequence[Table] | None = None,
        slopes: str | Sequence[str] | None = "auto",
        missing: str = "raise",
        serial: bool | str | None = None,
        family: str | None = None,
        exposure: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        noise_formula: str | None = None,
        eigenfunctions: str = "uncertain",
        noise: str = "subject",
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(fit, Decomposition):
            raise DataError(f"ScoreModel takes the result of sb.fit, not a {type(fit).__name__}")
        formulas = Formulas(formula, subject_formula, visit_formula, noise_formula, slopes, missing)
        family = fit.settings.family if family is None else family
        choices = Choices(eigenfunctions, noise, priors, serial, family, bounds, exposure)
        self.structure = build_structure(fit, formulas, covariates, choices)

    @classmethod
    def _from_structure(cls, structure: Structure) -> Self:
        model = cls.__new__(cls)
        model.structure = structure
        return model

    @property
    def fit(self) -> Decomposition:
        """The decomposition. Its `Decomposition.describe` is of the rows that this model kept."""
        return cast(Decomposition, self.structure.fit)

    @property
    def priors(self) -> dict[str, Prior]:
        """Each parameter's prior by name, as the repr shows them."""
        defaults = {name: own.prior for name, own in parameters(self.structure).items()}
        return defaults | self.structure.own_priors

    @property
    def var_names(self) -> list[str]:
        """The main variables, for ArviZ's ``var_names``. With all of them its plots are far too large."""
        posterior = self._sampled()["posterior"]
        return [name for name in sampling.MAIN if name in posterior]

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """The PyMC model. `sample` runs it as it then stands, with anything added to it."""
        from slfpca_bayes.inference.initial_fit import initial_fit
        from slfpca_bayes.model.graph.building import build_model

        return build_model(self.structure, initial_fit(self.structure))

    @property
    def idata(self) -> xr.DataTree | None:
        """The draws, if any. Assign thinned draws, or those of ``pm.sample``, to use them.

        Beside the parameters that `priors` names, the posterior holds the variables below. Names that end in
        ``_offset`` are the sampler's coordinates, and a level without components has no variables. The group
        ``log_prior`` is always there.

        ``subject_eigenvalue``, ``visit_eigenvalue``, ``variance_share``, ``icc``
            As in `variance_components`.
        ``subject_score``, ``subject_noise_sd``
            Each subject's scores and noise.
        ``effect_spline``, ``thresholds``
            The effect curves' coefficients, and the cuts between ordinal answers.
        ``latent_mean``, ``subject_effect_curve``, ``visit_effect_curve``
            On ``curve_part``: a curve's ``average`` over the rows, and over those around the 10th
            (``early``), 50th (``middle``) and 90th (``late``) percentiles of the position.
        ``slope_sd``
            On ``slope_term``: the sd of an effect between subjects.
        ``visit_correlation``
            On ``visit_lag``: the correlation of visits 1, 3 and 7 typical gaps apart.

        The posterior's attribute ``inference_library`` says which sampler ran, and ``tuning_steps`` counts
        all the draws of tuning. A run that restarted after a divergence also has ``draws_before_restart`` and
        ``divergences_before_restart``.
        """
        return self._idata

    @idata.setter
    def idata(self, idata: xr.DataTree | None) -> None:
        draws = None
        if idata is not None and "posterior" in idata.children:
            draws = Draws.from_dataset(self.structure, posterior := idata["posterior"].to_dataset())
            if "variance_share" not in posterior or "log_prior" not in idata.children:
                idata = idata.copy()
                idata["log_prior"] = derived.log_prior(draws)
            if "variance_share" not in posterior:
                completed = derived.completed(draws, posterior, np.random.default_rng(0))
                idata["posterior"] = with_reported(completed["posterior"], draws)
        self._idata = idata
        self._posterior = draws

    def _add_groups(self, groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
        self._idata = xr.DataTree() if self._idata is None else self._idata
        for name, group in groups.items():
            self._idata[name] = xr.DataTree(replicates.typed(name, group, self.structure.family))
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

        Parameters
        ----------
        draws
            By default each chain takes 250, and goes on, up to 2,000, while R-hat or ESS asks for more. A
            number gives exactly that many, after exactly ``tune`` of tuning, and nothing is tuned later.
        tune
            With ``draws`` and ``tune`` both at their defaults, tuning lasts as long as it helps, from 40
            draws. Any other number replaces that, and the tuning between segments.
        chains, cores
            The number of chains, and the most threads at work in any stage.
        random_seed
            It fixes the draws for a given fit, whatever ``cores`` is. Fits on other machines differ by
            rounding, and their draws by Monte Carlo error.
        progressbar
            A bar with the time left. Without a terminal, a line every 30 seconds.
        target_accept
            By default 0.9, or 0.85 on a nearly normal posterior, or 0.95 after a divergence. One that is
            given selects nutpie's NUTS, and is never raised.
        log_likelihood
            The unit that ``az.loo`` leaves out (see `compute_log_likelihood`), or None for no such group.
            ``"auto"`` is a visit, or a row in the single-level model, or a subject where those pass 1 GB.
        **kwargs
            For nutpie, whose NUTS then makes the draws. Apart from ``maxdepth``, ``mindepth`` and
            ``max_energy_error``, they leave the tuning to it too: ``tune`` draws before each segment.

        Notes
        -----
        ``az.bfmi`` and ``az.plot_energy`` read low here, by up to two fifths, because part of the momentum
        lasts from one draw to the next. That is no sign of trouble. With ``target_accept``, NUTS makes the
        draws and they read as usual.
        """
        from slfpca_bayes.inference_data import sample

        if log_likelihood is not None:
            check_choice("log_likelihood", log_likelihood, ("auto", *_UNITS))
        settings = {"tune": tune, "chains": chains, "cores": cores, "target_accept": target_accept, **kwargs}
        earlier = {} if self._idata is None else self._idata.children
        model = self
        # A PyMC model that has been built may hold a user's additions.
        if self.structure.confined and "pymc_model" not in vars(self):
            earlier = {}
            model = self._from_structure(unconfined(self.structure))
        found = sample(
            model.structure, model.pymc_model, draws, log_likelihood, random_seed, progressbar, **settings
        )
        self.structure = model.structure
        self.pymc_model = model.pymc_model
        self.idata = found
        kept = [name for name in ("prior", "prior_predictive", "observed_data") if name in earlier]
        idata = self._add_groups({name: earlier[name].to_dataset() for name in kept})
        sampling.warn_of_failures(sampling.sampler_checks(idata))
        return idata

    def sample_prior_predictive(self, draws: int = 200, *, random_seed: Seed = None) -> xr.DataTree:
        """Add the groups ``prior`` and, where the fit has its rows, ``prior_predictive`` to `idata`."""
        from slfpca_bayes.inference_data import sample_prior

        return self._add_groups(sample_prior(self.structure, self.pymc_model, draws, random_seed))

    def sample_posterior_predictive(
        self, draws: int | None = None, *, new_scores: bool = False, random_seed: Seed = None
    ) -> xr.DataTree:
        """Add the group ``posterior_predictive`` to `idata`: values replicated at the fitted rows.

        They scatter around the fitted curves or, with ``new_scores``, around those of fresh subjects.
        While the group ``log_likelihood`` leaves out rows, each replicate leaves out its row too, which is
        what ArviZ's leave-one-out tools need. By default all the draws are used, or as many as fit in 250 MB.
        """
        thinned = self.draws.thinned(draws or int(2.5e8 / 8 / self.fit.intake.n_used))
        terms = self._sampled().children.get("log_likelihood")
        by_row = terms is not None and "row" in terms.dims
        if by_row and not new_scores:
            replicated = replicates.replicate_left_out(thinned, random_seed)
        else:
            replicated = replicates.replicate(thinned, new_scores, random_seed)
        if by_row and new_scores:
            self.compute_log_likelihood("subject")
            warn(
                "replicates for fresh subjects do not go with a log-likelihood that leaves out rows, so that "
                "group now leaves out subjects; compute_log_likelihood('row') brings both back to rows",
                SamplingWarning,
            )
        return self._add_groups(
            {"posterior_predictive": replicated, "observed_data": replicates.observed_data(self.fit)}
        )

    def compute_log_likelihood(self, unit: str = "visit") -> xr.DataTree:
        """Replace the group ``log_likelihood`` by one that leaves out a "subject", a "visit" or a "row".

        Scores are integrated out in closed form, given the subject's remaining rows. The anchor (ranks,
        smoothing and any fixed eigenfunctions) saw all the data, so ``az.loo`` is a little optimistic.
        """
        check_choice("unit", unit, _UNITS)
        derived.check_unit(self.fit, unit, len(self.draws))
        idata = self._add_groups({"log_likelihood": derived.pointwise_log_likelihood(self.draws, unit)})
        if unit == "row" and "posterior_predictive" in idata.children:
            replicated = idata["posterior_predictive"]
            return self.sample_posterior_predictive(
                replicated.sizes["chain"] * replicated.sizes["draw"], random_seed=0
            )
        return idata

    def save(self, path: str | os.PathLike[str], *, rows: bool = True) -> None:
        """Write the fit, model and draws to one netCDF file, atomically. It holds participants' data."""
        write(model_groups(self.structure, self.idata, rows), "score model", path)

    def __getstate__(self) -> bytes:
        """A PyMC model holds classes that were made on the fly, which plain pickle refuses."""
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __repr__(self) -> str:
        size = None if self._posterior is None else (len(self.draws.chain), len(self.draws.draw))
        return describe(self.structure, size)

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()
