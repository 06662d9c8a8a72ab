"""The diaries of the fitted subjects, or of those who have further rows."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.data.request import complete_rows, locate
from slfpca_bayes.errors import DataError
from slfpca_bayes.formulas.covariates.missing import usable_rows
from slfpca_bayes.formulas.lagging import with_lags
from slfpca_bayes.formulas.requested import RequestColumns
from slfpca_bayes.lfpca.prediction import warn_of_repeats
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.conditioning import request_data, request_noise, settled_at
from slfpca_bayes.prediction.unseen_groups import with_unseen_groups
from slfpca_bayes.tables.frames import Table


@dataclass(frozen=True)
class Diaries:
    draws: Draws  # with the effects of any groups that were not fitted
    observed: Observed  # settled
    noise: Floats  # (D, subjects): σ²
    fitted_subject: Ints  # the place in the fit, or −1
    columns: Floats  # (subjects, ·): the subject covariates, as written
    labels: np.ndarray  # of the subjects
    subject_keys: list[str]
    visit_keys: list[str | None]
    visit_labels: np.ndarray

    @classmethod
    def of(cls, draws: Draws, given: Table | None, rng: np.random.Generator) -> Self:
        return cls._fitted(draws) if given is None else cls._given(draws, given, rng)

    @classmethod
    def _fitted(cls, draws: Draws) -> Self:
        curves = draws.structure.fit.curves
        every = np.arange(len(curves.subjects))
        return cls(
            draws=draws,
            observed=draws.observed,
            noise=draws.noise_of(every),
            fitted_subject=every,
            columns=draws.structure.regressors.fitted.subject,
            labels=as_array(curves.subjects),
            subject_keys=curves.subject_keys,
            visit_keys=list(curves.visit_keys),
            visit_labels=as_array(curves.visit),
        )

    @classmethod
    def _given(cls, draws: Draws, given: Table, rng: np.random.Generator) -> Self:
        """The subjects of ``given``, in the order met. A fitted one keeps their fitted rows too."""
        structure, fit = draws.structure, draws.structure.fit
        frame = with_lags(structure.regressors.variables, fit.schema.frame_of(given))
        frame = complete_rows(frame, fit.schema, "given")
        if structure.regressors.formulas.missing == "drop":
            frame = usable_rows(structure.regressors.variables, frame, "given")
        if not len(frame):
            raise DataError("`given` has no complete rows, so it shows nobody's traits")
        request = locate(fit.matcher, frame, frame, "visit")
        warn_of_repeats(fit, request)
        matrices = RequestColumns(structure.regressors, request).matrices()
        observed = request_data(structure, request, matrices)
        draws = with_unseen_groups(draws, observed, rng)
        noise = request_noise(draws, request, observed, rng)
        first_rows = np.unique(request.subject[request.asked], return_index=True)[1]
        visit_labels = as_array(fit.curves.visit).astype(object)[request.fitted_curve]
        if "visit" in request.labels:
            visit_labels[request.asked] = request.labels["visit"]
        return cls(
            draws=draws,
            observed=settled_at(draws, observed, noise),
            noise=noise,
            fitted_subject=request.fitted_subject,
            columns=matrices.subject,
            labels=request.labels["subject"][first_rows],
            subject_keys=request.subject_keys,
            visit_keys=request.visit_keys,
            visit_labels=as_array(pd.Index(visit_labels.tolist())),
        )

    def by_visit(self) -> Self:
        """Each visit as a subject of its own, so that only its own rows speak of it."""
        subject = self.observed.visits.subject
        alone = self.observed.of_visits(np.arange(len(subject)), np.arange(len(subject) + 1))
        return replace(
            self,
            observed=settled_at(self.draws, alone, self.noise[:, subject]),
            noise=self.noise[:, subject],
            fitted_subject=self.fitted_subject[subject],
            columns=self.columns[subject],
            labels=self.labels[subject],
            subject_keys=[self.subject_keys[i] for i in subject],
        )
