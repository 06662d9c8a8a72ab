"""Everything that defines a score model, apart from PyMC and the draws."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.families.family import Family
from slfpca_bayes.formulas.regressors import Regressors
from slfpca_bayes.gaussian.points import Points
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.model.anchor import Anchor
from slfpca_bayes.model.priors import Prior
from slfpca_bayes.model.terms.design import Design
from slfpca_bayes.model.terms.effects import Effects
from slfpca_bayes.model.terms.groups import Groups
from slfpca_bayes.model.terms.remainders import Remainder
from slfpca_bayes.model.terms.slopes import Slopes


def fitted_points(design: Design) -> Points | None:
    if (rows := design.fit.rows) is None:
        return None
    row = design.regressors.fitted.row if design.n_row else np.zeros((len(rows.curve), 0))
    return design.points(rows.curve, rows.position, rows.value, rows.offsets, row)


@dataclass(frozen=True, eq=False)
class Structure:
    design: Design
    sums: Floats  # each fitted visit's, in the basis (b(s), w)
    anchor: Anchor
    family: Family
    eigenfunctions: str
    noise: str
    remainders: dict[str, Remainder] = field(default_factory=dict)
    serial: tuple[float, ...] = ()  # where the coordinates of `Pace` start
    noise_floor: Floats = field(
        default_factory=lambda: np.zeros(1)
    )  # working sds: each subject's; a stranger's
    own_priors: dict[str, Prior] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # the warnings that setting it up raised
    confined: bool = False  # as saved in format 1, with effects in the span of the eigenfunctions
    shares_slope_scales: bool = False  # among the levels of a factor
    detail: float = 1.0  # see `latent_anchor.detail`

    @property
    def fit(self) -> Fitted:
        return self.design.fit

    @property
    def regressors(self) -> Regressors:
        return self.design.regressors

    @property
    def groups(self) -> Groups:
        return self.design.groups

    @property
    def has_terms(self) -> bool:
        return any(self.regressors.columns.values())

    @property
    def curve_levels(self) -> list[str]:
        """The levels that have effect curves."""
        return [level for level in ("subject", "visit") if self.regressors.columns[level]]

    @cached_property
    def visits(self) -> Visits:
        """The fitted visits, with the covariates."""
        return self.design.visits(self.fit.visits, self.regressors.fitted, self.sums)

    @cached_property
    def observed(self) -> Observed:
        return Observed(self.family, self.visits, fitted_points(self.design))

    @cached_property
    def effects(self) -> Effects:
        return Effects(self.design, self.visits, self.anchor.components)

    @cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.effects, self.shares_slope_scales)

    def rank(self, level: str) -> int:
        return len(self.anchor.components[level])

    def remainder(self, level: str) -> Remainder:
        return self.remainders.get(level) or Remainder.none(len(self.anchor.components[level].vectors))

    def require_answers(self, purpose: str) -> None:
        """Refuse what needs the fitted subjects' likelihood, if that needs rows which were not kept."""
        if not self.family.is_exact:
            self.fit.require_rows(f"under {self.family.describe().partition(', with')[0]}, {purpose}")
