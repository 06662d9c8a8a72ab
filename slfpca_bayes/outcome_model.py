"""`OutcomeModel`: the front of the regression of an outcome on traits."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import cloudpickle
import pandas as pd
import xarray as xr

from slfpca_bayes.arrays import Seed
from slfpca_bayes.checks import sampling
from slfpca_bayes.errors import DataError
from slfpca_bayes.lfpca.summary import Text
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.outcomes.regression import results
from slfpca_bayes.outcomes.regression.building import build_structure
from slfpca_bayes.outcomes.regression.parameters import parameters
from slfpca_bayes.outcomes.regression.results import OutcomeDraws
from slfpca_bayes.outcomes.regression.structure import OutcomeStructure
from slfpca_bayes.saving.outcome import save_outcome
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.tables.frames import Table

if TYPE_CHECKING:
    import pymc as pm

_SIMPLER = "leave out the least reliable trait"


class OutcomeModel:
    """A regression of an outcome on what people's diaries say of them, allowing for how well they say it.

    Parameters
    ----------
    model
        A sampled `ScoreModel` of the diaries. It is left as it is.
    formula
        Such as ``"relapse ~ age + level() + variability()"``, or ``"Surv(years, died) ~ trend()"``. The
        traits are those of `ScoreModel.traits`, and ``curve()``, the whole curve under a smooth weight
        function. ``(1 | site)`` gives each group an intercept, and its own mean of each trait.
    data
        The outcome and the covariates, with one row a subject; by default the fitted table's own columns.
        With one row a visit the outcome is a visit's, and so are ``level`` and ``curve``; ``within(level())``
        is then the visit's level less the subject's, and each subject has an intercept.
    family
        ``"gaussian"``, ``"binary"`` (logit), ``"ordinal"`` (cumulative logit), ``"negative_binomial"`` or
        ``"survival"`` (proportional hazards, timed from the diary's end).
    missing
        ``"drop"`` leaves out those who lack a covariate. They are counted, as are those who lack a diary or
        an outcome.
    priors
        Replacements for the priors that the repr shows, by name.

    Attributes
    ----------
    diary : ScoreModel
        The diary's model, as it was when this one was built.
    """

    _idata: xr.DataTree | None = None
    _draws: OutcomeDraws | None = None

    def __init__(
        self,
        model: ScoreModel,
        formula: str,
        *,
        data: Table | None = None,
        family: str = "gaussian",
        missing: str = "raise",
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(model, ScoreModel):
            raise DataError(f"OutcomeModel takes a sampled ScoreModel, not a {type(model).__name__}")
        self.structure = build_structure(model.draws, formula, data, family, missing, priors)
        # Another front on the same draws, so that sampling the model again changes nothing here.
        self.diary = ScoreModel._from_structure(model.structure)
        self.diary.idata = cast(xr.DataTree, model.idata).copy()

    @classmethod
    def _from_structure(cls, diary: ScoreModel, structure: OutcomeStructure) -> Self:
        outcome = cls.__new__(cls)
        outcome.diary = diary
        outcome.structure = structure
        return outcome

    @property
    def priors(self) -> dict[str, Prior]:
        """Each parameter's prior by name, as the repr shows them."""
        return {
            name: own.prior for name, own in parameters(self.structure).items()
        } | self.structure.own_priors

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """The PyMC model. `sample` runs it as it then stands, with anything added to it."""
        from slfpca_bayes.outcomes.regression.graph import build_model

        return build_model(self.structure)

    @property
    def idata(self) -> xr.DataTree | None:
        """The draws, if any. Assign thinned draws, or those of ``pm.sample``, to use them.

        The effects are the posterior's ``effect``, on ``term``.
        """
        return self._idata

    @idata.setter
    def idata(self, idata: xr.DataTree | None) -> None:
        draws = None
        if idata is not None and "posterior" in idata.children:
            draws = OutcomeDraws.from_dataset(self.structure, idata["posterior"].to_dataset())
            if draws.values.pop(results.POINTWISE, None) is not None:
                from slfpca_bayes.outcomes.regression.graph import with_groups

                idata = with_groups(self.structure, idata)
        self._draws = draws
        self._idata = idata

    @property
    def draws(self) -> OutcomeDraws:
        if self._draws is None:
            raise DataError("this model has no posterior yet; call its sample() first")
        return self._draws

    def sample(
        self,
        draws: int | None = None,
        tune: int = 100,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **kwargs: Any,
    ) -> xr.DataTree:
        """As `ScoreModel.sample`. ``az.loo`` leaves out a subject's outcomes, and keeps their diary."""
        from slfpca_bayes.outcomes.regression.graph import sample

        settings = {"tune": tune, "chains": chains, "cores": cores} | kwargs
        self.idata = sample(self.structure, self.pymc_model, draws, random_seed, progressbar, **settings)
        idata = cast(xr.DataTree, self.idata)
        sampling.warn_of_failures(sampling.sampler_checks(idata, _SIMPLER))
        return idata

    def checks(self) -> pd.DataFrame:
        """Verdicts on the sampler, on each trait's reliability and on the number of events."""
        of_model = results.model_checks(self.draws)
        return sampling.as_table(sampling.sampler_checks(cast(xr.DataTree, self._idata), _SIMPLER) + of_model)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """One row a ``term``: the effect of one unit on the link's scale, with its interval.

        ``standardised`` is the effect of one sd of the term as it truly is. ``reliability`` is the share of a
        trait's variance that the diaries and the covariates show. The row of ``curve()`` is for raising the
        whole curve by one unit.
        """
        return results.effects(self.draws, prob)

    def weight_curve(self, positions: Any = 101) -> xr.DataArray:
        """Draws of the weight w. ``curve()`` is w times the curve, averaged over the rows' positions."""
        return results.weight_curve(self.draws, positions)

    def predict(
        self, data: Table, *, given: Table | None = None, horizon: float | None = None
    ) -> xr.DataArray:
        """Draws on (chain, draw, row) of the expected outcome, or of the risk of the event by ``horizon``.

        ``given`` holds the diaries of new people, or further rows of fitted ones. Nobody's own outcome is
        used, except in their group's intercept. A visit's prediction rests on its subject's visits in the fit
        and in ``data``. An ordinal outcome's words count from 1. A fitted subject keeps their group unless
        ``data`` names another, and a group that was not fitted is averaged over.
        """
        return results.predict(self.draws, data, given, horizon)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this model and the diary's to one netCDF file, atomically. It holds participants' data."""
        save_outcome(self.structure, self.idata, self.diary.idata, path)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __repr__(self) -> str:
        structure, priors = self.structure, self.priors
        subjects, width = len(structure.fitted.record), max(map(len, priors))
        visits = f", on {len(structure.records):,} visits" * (structure.level == "visit")
        size = self._draws and [len(own) for own in self._draws.coords.values()]
        lines = [
            f"Outcome model: {structure.formula.text.strip()}",
            f"  family={structure.family_name!r}, for {subjects:,} subjects{visits}",
            *(f"  {len(own.labels):,} groups of {own.name}" for own in structure.groupings),
            f"  effects are differences in {structure.family.link}",
            *(f"Note: {note}" for note in structure.notes),
            "Priors",
            *(f"  {name:<{width}} {prior}" for name, prior in priors.items()),
            "Sampled: {} chains of {} draws".format(*size) if size else "Not sampled yet",
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()
