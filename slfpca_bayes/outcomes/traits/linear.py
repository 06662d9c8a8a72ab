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
from slfpca_bayes.posterior.groups import lasting_curves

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


def _of_groups(draws: Draws, visits: Visits, multipliers: Floats) -> Floats:
    """(D, I): the effects of the groups of each subject's first visit, times ``multipliers`` (I, n)."""
    if not multipliers.size:
        return np.zeros((len(draws), visits.n_subjects))
    return (draws.parameters.groups[:, visits.groups.place[visits.starts[:-1]]] * multipliers).sum(2)


def _group_multipliers(structure: Structure, functional: Functional, average: Floats) -> Floats:
    """(I, n): what a unit of each part of the groups' effects adds to a functional of ``average``."""
    visits = functional.visits
    if not structure.groups:
        return np.zeros((visits.n_subjects, 0))
    shapes = visits.groups.shapes
    rows = functionals.LevelDesign(structure, visits).multipliers[:, visits.multipliers.shape[1] :]
    by_visit = visits.groups.design * (
        shapes @ average + average.sum() * rows @ shapes[:, visits.splines :].T
    )
    return sum_by_subject(functional.weights[:, None] * by_visit, visits.starts)


def _of_functional(
    structure: Structure, functional: Functional, average: Floats, groups: Floats
) -> LinearTrait:
    def lasting(draws: Draws) -> tuple[Floats, Floats]:
        mean = functionals.column_effects(draws, average) @ (functional.population + functional.personal).T
        loadings = functional.multipliers @ functionals.score_loadings(draws, average)
        return mean + _of_groups(draws, functional.visits, groups), loadings

    return LinearTrait(lasting, average, functional.weights, structure.family.unit)


def average_of(structure: Structure, window: tuple[float, float] | None) -> Floats:
    """Takes a curve's coefficients to its average: over the fitted rows, or evenly over a ``window``."""
    if window is None:
        return structure.visits.level
    positions = window[0] + np.ptp(window) * (np.arange(_WINDOW_POINTS) + 0.5) / _WINDOW_POINTS
    splines = structure.visits.basis.at(structure.fit.schema.working_positions(positions))
    return np.pad(splines.mean(0), (0, structure.design.n_row))


def weighted_curve(diaries: Diaries, average: Floats, of_visit: bool = False) -> LinearTrait:
    """The curve weighted by ``average``. For a visit's, ``diaries`` must be `Diaries.by_visit`.

    A subject's has the groups in which they nest, and a visit's those that it crosses too.
    """
    structure = diaries.draws.structure
    functional = (functionals.visit_level if of_visit else functionals.personal_level)(
        structure, diaries.observed.visits
    )
    groups = _group_multipliers(structure, functional, average) * (of_visit | structure.groups.is_nesting)
    trait = _of_functional(structure, functional, average, groups)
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
    level = structure.visits.level
    in_groups = _group_multipliers(structure, own, level)
    if groups := structure.groups:
        in_time = (
            groups.multipliers[:, 1]
            + columns[:, : structure.visits.design.shape[1]] @ groups.multipliers[:, 2:].T
        )
        in_groups = np.where(has_no_span, in_time * (groups.shapes @ level), in_groups) * groups.is_nesting
    trait = _of_functional(structure, own, level, in_groups)
    return replace(trait, unit=trait.unit / structure.fit.schema.time_unit)


def _without_runs(diaries: Diaries, lasting: Callable[[Draws], tuple[Floats, Floats]]) -> LinearTrait:
    visits, unit = diaries.observed.visits, diaries.draws.structure.family.unit
    return LinearTrait(lasting, np.zeros(visits.size), np.zeros(len(visits.time)), unit)


def score_laws(diaries: Diaries, draws: Draws) -> tuple[Floats, Floats]:
    """What covariates and groups add to each subject's working scores, (D, I, k); and their loadings on ξ."""
    structure = draws.structure
    effects, roots = subject_regression(draws)
    mean = (diaries.columns - structure.regressors.fitted.subject.mean(0)) @ effects
    if structure.groups and mean.size:
        mean += lasting_curves(
            draws, structure.effects.duals("subject"), (diaries.observed.visits, diaries.columns)
        )
    return mean, roots


def _score(diaries: Diaries, place: int) -> LinearTrait:
    def lasting(draws: Draws) -> tuple[Floats, Floats]:
        mean, roots = score_laws(diaries, draws)
        return mean[..., place], np.repeat(roots[:, None, place], len(diaries.columns), axis=1)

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


def _group_slopes(structure: Structure) -> Floats:
    """What a unit of each part of the nesting groups' effects adds to each visit and row column's."""
    groups, design = structure.groups, structure.design
    if not groups:
        return np.zeros((0, len(structure.regressors.columns["visit"]) + design.n_row))
    of_visit = (
        groups.multipliers[:, 2 + design.first_visit_curve :]
        * (groups.shapes @ structure.visits.level)[:, None]
    )
    of_row = groups.multipliers[:, :1] * groups.shapes[:, design.splines :]
    return np.hstack([of_visit, of_row]) * groups.is_nesting[:, None]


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
    # Even then, as for one who left before `post`, the multiple of `arm:post` is their own arm.
    subject = zip(
        structure.regressors.recipes["subject"], structure.regressors.columns["subject"], strict=True
    )
    for k, (factor, column) in enumerate(subject):
        product = {*factor.parts, *recipes[place].parts}
        if not column.with_time:
            multiples[:, [set(recipe.parts) == product for recipe in recipes]] = diaries.columns[:, [k]]

    def lasting(draws: Draws) -> tuple[Floats, Floats]:
        mean = functionals.column_effects(draws)[:, design.first_visit_curve :] @ multiples.T
        mean += _of_groups(draws, diaries.observed.visits, multiples @ _group_slopes(structure).T)
        return mean, multiples[:, sloped] @ variation.slope_loadings(draws)

    return _without_runs(diaries, lasting)


def linear_trait(diaries: Diaries, trait: Trait) -> LinearTrait:
    if trait.kind == "level":
        return weighted_curve(diaries, average_of(diaries.draws.structure, trait.argument))
    if trait.kind == "trend":
        return _trend(diaries)
    return (_slope if trait.kind == "slope" else _score)(diaries, trait.argument)
