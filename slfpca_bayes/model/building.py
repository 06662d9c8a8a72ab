"""From a fit and the user's choices to a model's structure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.estimators.ranks import supported_serial
from slfpca_bayes.families.choice import FAMILIES
from slfpca_bayes.families.family import EXACT, Family, checked_bounds
from slfpca_bayes.formulas.building import build_regressors
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.lfpca.clock import require_clock
from slfpca_bayes.lfpca.fitting import under_family
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.lfpca.restriction import restricted
from slfpca_bayes.lfpca.settings import checked_serial
from slfpca_bayes.model.anchor import make_anchor
from slfpca_bayes.model.events import event_warnings
from slfpca_bayes.model.group_parts import make_groups
from slfpca_bayes.model.latent_anchor import believed_noise, detail, latent_anchor
from slfpca_bayes.model.noise import never_varying
from slfpca_bayes.model.parameters import parameters
from slfpca_bayes.model.priors import checked_priors
from slfpca_bayes.model.structure import Structure, fitted_points
from slfpca_bayes.model.terms.design import Design, early_bends, row_centers, untrended_columns
from slfpca_bayes.model.terms.remainders import remainder
from slfpca_bayes.model.terms.slopes import BY_COLUMN
from slfpca_bayes.tables.frames import Table

# Floors for a subject's noise sd, as shares of the fit's.
_HIGHEST_FLOOR, _FLOOR_IF_CONSTANT, _FLOOR_OF_CELLS = 0.7, 0.4, 0.25


@dataclass(frozen=True)
class Choices:
    """`ScoreModel`'s arguments, apart from the formulas."""

    eigenfunctions: str = "uncertain"
    noise: str = "subject"
    priors: Mapping[str, Any] | None = None
    serial: bool | str | None = None
    family: str = "gaussian"
    bounds: Any = None
    exposure: str | None = None

    def __post_init__(self) -> None:
        check_choice("eigenfunctions", self.eigenfunctions, ("uncertain", "fixed"))
        check_choice("noise", self.noise, ("subject", "shared"))
        check_choice("family", self.family, tuple(FAMILIES))


def _answers(fit: Fitted) -> Floats:
    return np.zeros(0) if fit.rows is None else fit.schema.answers(fit.rows.value)


def _family(fit: Fitted, choices: Choices) -> Family:
    kind, bounds = FAMILIES[choices.family], checked_bounds(choices.bounds)
    if fit.sites is not None and type(fit.sites.family) is kind and bounds == (None, None):
        return fit.sites.family
    if bounds != (None, None) or not kind.fits_sums:
        fit.require_rows("`bounds`" if kind.fits_sums else f"family={kind.name!r}")
    answers = _answers(fit)
    noise = believed_noise(fit, answers) if kind.is_categorical else fit.estimate.noise
    return kind.for_answers(answers, fit.schema, noise, bounds)


def _serial(fit: Fitted, choice: bool | str | None) -> tuple[float, ...]:
    """The coordinates of the processes between visits."""
    serial = np.array(fit.estimate.serial)
    pace = fit.problem.pace
    if choice is not None and not (choice := checked_serial(choice)):
        return ()
    if choice is True:
        require_clock(fit.problem, fit.schema)
    if choice and not len(serial):
        problem, estimate = fit.gaussian_problem
        serial = supported_serial(replace(problem, serial=choice), estimate, fit.n_components)
    if pace is None or not (len(serial) or choice is True):
        return ()
    return tuple(pace.coordinates(serial).tolist()) if len(serial) else (0.3, 0.5)


def _noise_floor(fit: Fitted, family: Family) -> tuple[Floats, list[str]]:
    """Each subject's least noise sd and then a stranger's, with what the user should know of them."""
    typical, visits, n = np.sqrt(fit.estimate.noise), fit.visits, fit.visits.n_subjects
    if not family.is_continuous:
        return np.full(n + 1, _FLOOR_OF_CELLS * typical), []
    floor = np.full(n + 1, min(family.grain(_answers(fit)) / np.sqrt(12), _HIGHEST_FLOOR * typical))
    first = visits.starts[:-1]
    working = visits.cross[first].sum(1) / visits.count[first]
    if fit.rows is not None:  # sums are for one unit of any exposure, and bounds are not
        working[fit.curves.subject[fit.rows.curve]] = fit.rows.value
    answers = fit.schema.answers(working)
    alike = np.flatnonzero(never_varying(visits) & (family.coded(answers, "the table").cell == EXACT))
    if not len(alike):
        return floor, []
    floor[alike] = max(floor[-1], _FLOOR_IF_CONSTANT * typical)
    named = ", ".join(
        f"{fit.curves.subject_keys[i]!r} (always {answers[i].round(9) + 0:g})" for i in alike[:10]
    )
    return floor, [
        f"{len(alike):,} subject(s) never vary in {fit.schema.columns.value!r}: "
        f"{named}{', ...' * (len(alike) > 10)}. "
        f"Their noise sd is held above {family.unit * floor[alike[0]]:.3g}; if they did not really answer, "
        "leave them out, and if this is a short scale, use family='ordinal' or `bounds`"
    ]


@serial_blas()
def build_structure(
    fit: Fitted, formulas: Formulas, covariates: Table | Sequence[Table] | None, choices: Choices
) -> Structure:
    exposure = formulas.exposure_with(choices.exposure, FAMILIES[choices.family].link is not None)
    fit = under_family(fit, choices.family, exposure or fit.schema.columns.exposure)
    regressors, kept = build_regressors(fit.fitted_data, formulas, covariates)
    notes = [*([kept.message] if kept else []), *regressors.notes]
    whole = fit
    if kept is not None:
        fit = restricted(fit, kept)
    family = _family(fit, choices)
    uncertain = choices.eigenfunctions == "uncertain"
    # Otherwise the mean and the components are taken as the whole truth, which is the paper's model.
    is_open = (
        uncertain or any(regressors.columns.values()) or bool(regressors.groupings) or not family.is_exact
    )
    bends = early_bends(fit) if is_open else np.zeros(0)
    untrended = untrended_columns(fit, regressors)
    design = Design(fit, regressors, bends, row_centers(fit, regressors), untrended)
    notes += [
        f"the data cannot tell a trend in the effect of {regressors.columns['subject'][k].name!r} from the "
        "other terms, as when one group was seen at a single time; that effect is taken as constant in time"
        for k in untrended
    ]
    points = fitted_points(design) if design.n_row else None
    sums = fit.visits.sums() if points is None else design.sums(points, len(fit.curves))
    if regressors.columns["noise"] and family.link and family.fixed_noise is not None:
        raise DataError(
            f"under {family.describe()} the mean sets the variance, so `noise_formula` has nothing to "
            "explain; use family='negative_binomial'"
        )
    noise = choices.noise if family.fixed_noise is None else "shared"
    if family.is_categorical:
        anchor, share = latent_anchor(whole, family, _answers(fit), uncertain), detail(_answers(fit))
    else:
        anchor = make_anchor(whole, uncertain, is_open)
        share = 1.0
    structure = Structure(
        design,
        sums,
        anchor,
        family,
        choices.eigenfunctions,
        noise,
        serial=_serial(fit, choices.serial),
        detail=share,
    )
    if is_open:
        structure = replace(
            structure, remainders={level: remainder(structure.effects, level) for level in fit.levels}
        )
    structure = replace(structure, design=replace(design, groups=make_groups(structure)))
    if noise == "subject":
        floor, of_floor = _noise_floor(fit, family)
        structure = replace(structure, noise_floor=floor)
        notes += of_floor
    if structure.serial and not structure.rank("visit") + len(structure.remainder("visit").names):
        raise DataError(
            "the fit has no visit components to correlate; use eigenfunctions='uncertain' or serial=False"
        )

    # A prior for each column's slope asks for a model in which each has its own.
    structure = replace(structure, shares_slope_scales=set(BY_COLUMN).isdisjoint(choices.priors or ()))
    defaults = {name: parameter.prior for name, parameter in parameters(structure).items()}
    own = checked_priors(defaults, choices.priors)
    for level in (level for level in fit.levels if f"{level}_effect" in own):
        structure.effects.smallest_move(level)  # refuses now what cannot be sampled later
    if family.is_categorical:
        notes += event_warnings(structure)
    for note in notes:
        warn(note)
    return replace(structure, own_priors=own, notes=tuple(notes))
