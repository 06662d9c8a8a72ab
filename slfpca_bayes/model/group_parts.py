"""The parts of each grouping's effects, from its formula and the fit.

The fit knows no groups, so its subject components hold the variance of groups in which subjects nest, and its
visit components that of groups which visits cross. A group's curve therefore takes their shapes.
"""

from typing import NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import average_metric
from slfpca_bayes.formulas.records import Grouping, GroupTerm
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.model.terms.design import Curve
from slfpca_bayes.model.terms.groups import Groups

_LEAST_NEW = 0.2  # of a shape's norm, outside the span of the shapes before it
# In sds of the values. A part's prior has at least this scale, and more where the fit found more variance
# along it, since the groups may hold all of that.
_LEAST_PRIOR_SD = 0.3


class _Part(NamedTuple):
    name: str
    shape: Floats
    multiplier: Floats  # as in `Groups`
    prior_sd: float
    is_lasting: bool = True


def _term(structure: Structure, term: GroupTerm, is_centred: bool) -> _Part:
    """For a unit of the column. Without the group's own level to hold the difference, zero is as written."""
    design, visits, schema = structure.design, structure.visits, structure.fit.schema
    is_spline = np.arange(design.size) < design.splines
    shape = is_spline.astype(float)
    multiplier = np.zeros(2 + visits.design.shape[1])
    if term.level == "row":
        multiplier[0] = 1.0
        shape = np.eye(design.size)[design.splines + term.place]
        shape[is_spline] = 0.0 if is_centred else design.row_centers[:, term.place]
    elif term.level == "position":
        multiplier[0] = 1.0
        low, high = schema.domain
        shape[is_spline] = low + (high - low) * (np.arange(design.splines) - 1) / visits.basis.intervals
        shape[is_spline] -= is_centred * shape @ visits.level
    elif term.level == "time":
        multiplier[0] = -schema.time_unit * visits.time.mean() if is_centred else schema.time_center
        multiplier[1] = schema.time_unit
    else:
        curve = design.curves.index(Curve(term.level, term.place))
        multiplier[:2] = 0.0 if is_centred else design.centers[:, curve]
        multiplier[2 + design.first_curve + curve] = 1.0
    by_visit = np.column_stack([np.ones(len(visits.time)), visits.time, visits.design]) @ multiplier
    spread = np.sqrt(shape @ visits.metric(by_visit[:, None]) @ shape)
    return _Part(term.name, shape, multiplier, _LEAST_PRIOR_SD / spread, term.level != "visit")


def _curve(structure: Structure, level: str, terms: list[_Part]) -> list[_Part]:
    """The level, and then what is new in each of the ``level``'s components and its remainder.

    Each shape has a mean square of one over the rows, at the mean time.
    """
    design, visits = structure.design, structure.visits
    components, remainder = structure.anchor.components[level], structure.remainder(level)
    powers = len(components.vectors) // design.splines
    at_mean_time = np.kron(visits.time.mean() ** np.arange(powers), np.eye(design.size, design.splines))
    whole_metric = average_metric(len(components.vectors), structure.fit.visits)
    metric = visits.metric()
    constant = np.eye(2 + visits.design.shape[1])[0]

    candidates = {"level": 1.0 * (np.arange(len(components.vectors)) < design.splines)}
    candidates |= {f"component {k + 1}": own for k, own in enumerate(components.vectors.T)}
    candidates |= {
        f"{name} remainder": own for name, own in zip(remainder.names, remainder.shapes.T, strict=True)
    }
    span = [
        part.shape
        for part in terms
        if not part.multiplier[1:].any() and not part.shape[design.splines :].any()
    ]
    found = []
    for name, candidate in candidates.items():
        new = at_mean_time @ candidate
        for shape in span:  # the position's term is centred, so these are orthogonal
            new = new - shape * (shape @ metric @ new) / (shape @ metric @ shape)
        if new @ metric @ new > _LEAST_NEW**2 * (candidate @ whole_metric @ candidate):
            span.append(new / np.sqrt(new @ metric @ new))
            fitted = np.linalg.norm(span[-1] @ metric @ at_mean_time @ components.loadings)
            least = _LEAST_PRIOR_SD * (1.0 if name == "level" else structure.detail)
            found.append(_Part(name, span[-1], constant, max(fitted, least)))
    return found


def _parts(structure: Structure, grouping: Grouping) -> list[_Part]:
    terms = [_term(structure, term, grouping.has_curve) for term in grouping.terms]
    curve = (
        _curve(structure, "subject" if grouping.is_nesting else "visit", terms) if grouping.has_curve else []
    )
    # The first parts' correlations have the widest prior, and those matter most for the effects' intervals.
    parts = [*curve[:1], *terms, *curve[1:]]
    return [part._replace(is_lasting=part.is_lasting and grouping.is_nesting) for part in parts]


def make_groups(structure: Structure) -> Groups:
    groupings = structure.regressors.groupings
    if not groupings:
        return Groups()
    by_grouping = [_parts(structure, grouping) for grouping in groupings]
    parts = [part for own in by_grouping for part in own]
    return Groups(
        groupings,
        [[part.name for part in own] for own in by_grouping],
        shapes=np.array([part.shape for part in parts]),
        multipliers=np.array([part.multiplier for part in parts]),
        is_lasting=np.array([part.is_lasting for part in parts]),
        prior_sd=np.array([part.prior_sd for part in parts]),
    )
