"""Scores beside the fit's components: the remainder at each level.

The rank search drops a weak personal trend or a weak level of the visit, and intervals that depend on it
would shrink with it. So each level keeps a few fixed smooth shapes, whose scales may be zero.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.estimators.components import average_metric
from slfpca_bayes.model.terms.effects import Effects

_LEAST_NEW = 0.3  # of a shape's norm, outside the span of the components and the shapes before it


@dataclass(frozen=True)
class Remainder:
    names: list[str]
    shapes: Floats  # (s or 2s, count), orthogonal to the fit's eigenfunctions

    @classmethod
    def none(cls, order: int) -> Self:
        return cls([], np.zeros((order, 0)))


def _candidates(effects: Effects, level: str) -> dict[str, Floats]:
    basis = effects.visits.basis.of_level(level)
    shapes = basis.broad_shapes
    if level == "visit":
        return shapes
    if basis.is_periodic:  # a peak that comes early or late takes two harmonics to draw
        shapes |= dict(zip(("second cosine", "second sine"), basis.harmonic(2), strict=True))
    else:
        grid = np.linspace(0, 1, 101)
        shapes["bend"] = np.linalg.lstsq(basis.at(grid), (grid - 0.5) ** 2 - 1 / 12)[0]
    first = np.eye(effects.design.powers)[0]
    lasting = {name: np.kron(first, shape) for name, shape in shapes.items()}
    trend = {"trend": np.kron([-effects.visits.time.mean(), 1.0], shapes["level"])} if len(first) > 1 else {}
    found: dict[str, Any] = {"level": lasting["level"]} | trend | lasting
    return found


def remainder(effects: Effects, level: str) -> Remainder:
    """Each shape is scaled so that its new part has a mean square of one over the rows."""
    vectors = effects.vectors[level]
    metric = average_metric(len(vectors), effects.design.fit.visits)
    names: list[str] = []
    shapes = vectors[:, :0]

    def outside(shape: Floats, span: Floats) -> Floats:
        return (
            shape - span @ np.linalg.lstsq(span.T @ metric @ span, span.T @ metric @ shape)[0]
            if span.size
            else shape
        )

    for name, candidate in _candidates(effects, level).items():
        new = outside(candidate, np.hstack([vectors, shapes]))
        if new @ metric @ new > _LEAST_NEW**2 * (candidate @ metric @ candidate) + 1e-12:
            shape = new - vectors @ (new @ effects.duals(level))
            names = [*names, name]
            shapes = np.column_stack([shapes, shape / np.sqrt(new @ metric @ new)])
    return Remainder(names, shapes)
