"""The traits that are linear in the scores, which are all but the variability."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slfpca_bayes.arrays import Floats, sum_by_subject
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.outcomes.traits.diaries import Diaries
from slfpca_bayes.outcomes.traits.names import Trait
from slfpca_bayes.posterior import functionals, variation
from slfpca_bayes.posterior.derived import subject_regression
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.functionals import Functional

_WINDOW_POINTS = 400


@dataclass(frozen=True)
class LinearTrait:
    """offset + unit·(mean + loadings·ξ + Σ over visits of weights·(average·runs)), in the user's unit."""

    lasting: Callable[[Draws], tuple[Floats, Floats]]  # the mean (D, I) and the loadings (D, I, p)
    average: Floats  # (c,), over a curve's coefficients
    weights: Floats  # (J,)
    unit: float
    offset: float = 0.0
    is_of_visit: bool = False  # then all of the visit's W counts, and not only its runs


def _of_functional(structure: Structure, functional: Functional, average: Floats) -> LinearTrait:
    def lasting(draws: Draws) -> tuple[Floats, Floats]:
        mean = functionals.column_effects(draws, average) @ (functional.population + functional.personal).T
        return mean, functional.multipliers @ functionals.score_loadings(draws, average)

    return LinearTrait(lasting, average, functional.weights, structure.family.unit)


def average_of(structure: Structure, window: tuple[float, float] | None) -> Floats:
    """Takes a curve's coefficients to its average: over the fitted rows, or evenly over a ``window``."""
    if window is None:
        return structure.visits.level
    positions = window[0] + np.ptp(window) * (np.arange(_WINDOW_POINTS) + 0.5) / _WINDOW_POINTS
    splines = structure.visits.basis.at(structure.fit.schema.working_positions(positions))
    return np.pad(splines.mean(0), (0, structure.design.n_row))


def weighted_curve(diaries: Diaries, average: Floats, of_visit: bool = False) -> LinearTrait:
    """The curve weighted by ``average``. For a visit's, ``diaries`` must be `Diaries.by_visit`."""
    structure = diaries.draws.structure
    functional = (functionals.visit_level if of_visit else functionals.personal_level)(
        structure, diaries.observed.visits
    )
    trait = _of_functional(structure, functional, average)
    return replace(trait, offset=structure.family.center * average.sum(), is_of_visit=of_visit)


def _own_lines(diaries: Diaries) -> tuple[Floats, Floats]:
    """The slopes in working time of the subjects' columns, (I, d + m), and of the multipliers, (r + m,)."""
    design, visits = diaries.draws.structure.design, diaries.observed.visits
    factors = diaries.columns - diaries.draws.structure.regressors.fitted.subject.mean(0)
    columns = np.zeros((len(factors), visits.design.shape[1] + design.n_row))
    for k, curve in enumerate(design.curves, design.first_curve):
        if curve.level == "subject":
            columns[:, k] = factors[:, curve.place] * design.line(curve)[1]
    multipliers = np.zeros(visits.multipliers.shape[1] + design.n_row)
    multipliers[1 : design.powers] = 1.0
    return columns, multipliers


def _trend(diaries: Diaries) -> LinearTrait:
    """A subject who was seen at one time has no span, and gets the slope of their own line."""
    structure = diaries.draws.structure
    own = functionals.personal_trend(structure, diaries.observed.visits)
    has_no_span = np.isnan(own.multipliers[:, :1])
    columns, multipliers = _own_lines(diaries)
    own = replace(
        own,
        weights=np.nan_to_num(own.weights),
        personal=np.where(has_no_span, columns, own.personal),
        multipliers=np.where(has_no_span, multipliers, own.multipliers),
    )
    trait = _of_functional(structure, own, structure.visits.level)
    return replace(trait, unit=trait.unit / structure.fit.schema.time_unit)


def _without_runs(diaries: Diaries, lasting: Callable[[Draws], tuple[Floats, Floats]]) -> LinearTrait:
    visits, unit = diaries.observed.visits, diaries.draws.structure.family.unit
    return LinearTrait(lasting, np.zeros(visits.size), np.zeros(len(visits.time)), unit)


def _score(diaries: Diaries, place: int) -> LinearTrait:
    columns = diaries.columns - diaries.draws.structure.regressors.fitted.subject.mean(0)

    def lasting(draws: Draws) -> tuple[Floats, Floats]:
        effects, roots = subject_regression(draws)
        return effects[..., place] @ columns.T, np.repeat(roots[:, None, place], len(columns), axis=1)

    return _without_runs(diaries, lasting)


def _products(structure: Structure, visits: Visits, place: int) -> Floats:
    """Each subject's sums over their rows of one column times each visit and row column, as written."""
    design, first = structure.design, structure.design.first_visit_curve
    centres = (structure.regressors.fitted.visit - structure.visits.design[:, first:]).mean(0)
    of_visit = visits.design[:, first:] + centres
    n_visit = of_visit.shape[1]
    # Each column as a curve of its visit, (J, c, columns). B-splines sum to one.
    curves = np.zeros((len(of_visit), visits.size, n_visit + design.n_row))
    curves[:, : visits.splines] = np.pad(of_visit, ((0, 0), (0, design.n_row)))[:, None]
    curves[:, : visits.splines, n_visit:] = structure.fit.visits.level @ design.row_centers
    curves[:, visits.splines :, n_visit:] = np.eye(design.n_row)
    products = np.vecmat(visits.times_gram(np.ascontiguousarray(curves[..., place])), curves)
    return sum_by_subject(products, visits.starts)


def _slope(diaries: Diaries, name: str) -> LinearTrait:
    """With the column's products, each at the subject's own value of its other factors."""
    structure, design = diaries.draws.structure, diaries.draws.structure.design
    of_visit, of_row = structure.regressors.recipes["visit"], structure.regressors.recipes["row"]
    recipes = [*of_visit, *of_row]
    sloped = np.append(design.sloped["visit"], len(of_visit) + design.sloped["row"])
    place = sloped[design.slope_names.index(name)]
    holds_it = np.array([set(recipes[place].parts) <= set(recipe.parts) for recipe in recipes])
    own = _products(structure, diaries.observed.visits, place)
    own += 1e-9 * _products(structure, structure.visits, place).mean(0)  # where their column is always zero
    multiples = holds_it * own / own[:, [place]]

    def lasting(draws: Draws) -> tuple[Floats, Floats]:
        mean = functionals.column_effects(draws)[:, design.first_visit_curve :] @ multiples.T
        return mean, multiples[:, sloped] @ variation.slope_loadings(draws)

    return _without_runs(diaries, lasting)


def linear_trait(diaries: Diaries, trait: Trait) -> LinearTrait:
    if trait.kind == "level":
        return weighted_curve(diaries, average_of(diaries.draws.structure, trait.argument))
    if trait.kind == "trend":
        return _trend(diaries)
    return (_slope if trait.kind == "slope" else _score)(diaries, trait.argument)
