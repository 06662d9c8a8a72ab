"""The traits' law given the diaries and the outcome's covariates, and so that of the linear predictor.

A subject's traits b have a free normal regression on the covariates. A visit's traits are the last entries of
b plus a deviation w, which has its own. The diaries enter as factors exp(shift·t − t·precision·t/2), from
which the diary's prior has been divided out. The same code serves PyTensor, on one point, and NumPy, on
draws.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.outcomes.regression.groups import Members

_TINY = 1e-12  # keeps a root's gradient finite where a predictor has no variance


class Layer(NamedTuple):
    """K standardised traits of the subjects, with leading axes (I, 1), or of their visits, with (I, J)."""

    covariates: Floats  # (..., P)
    root: Floats  # (..., K, K): of the covariance that the diary's model gives them
    precision: Floats  # (..., K, K)
    shift: Floats  # (..., K)
    columns: Floats  # (I, J, K, C): what a unit of each adds to each of the outcome's columns


class Seating(NamedTuple):
    """Records by subject, of whom the one with most has J. An empty seat repeats a record, with no weight."""

    record: np.ndarray  # (I, J)
    is_taken: Floats  # (I, J)
    plain: Floats  # (I, J, C): the columns, centred, with every trait at its centre
    subject: Layer
    visit: Layer
    error: Floats  # (K,): the sd of the log reliability of each of the subjects' traits
    groups: dict[str, Members]  # by whose they are: the outcome's "group", "trait_group", "visit_trait_group"


class Predictor(NamedTuple):
    """η = mean + shared·z + own·e, each (I, J), for standard normal z by subject and e by record."""

    mean: Any
    shared: Any
    own: Any


class _Updated(NamedTuple):
    mean: Any  # before the factor
    covariance: Any  # after it
    residual: Any  # the mean moves by covariance·residual
    log_mass: Any


def _product(a: Any, b: Any) -> Any:
    return (a[..., :, :, None] * b[..., None, :, :]).sum(axis=-2)


def _applied(matrix: Any, vector: Any) -> Any:
    return (matrix * vector[..., None, :]).sum(axis=-1)


def _dot(a: Any, b: Any) -> Any:
    return (a * b).sum(axis=-1)


def _inverse(matrix: Any, size: int, xp: Any) -> tuple[Any, Any]:
    """With the log determinant, by the sweep operator. It is plain arithmetic, so the tape can run it."""
    log_determinant = 0.0
    for k, unit in enumerate(np.eye(size)):
        pivot, column = matrix[..., k, k], matrix[..., k] - unit
        matrix = (
            matrix - column[..., None] * (column / pivot[..., None])[..., None, :] - 2 * np.outer(unit, unit)
        )
        log_determinant = log_determinant + xp.log(pivot)
    return -matrix, log_determinant


@dataclass(frozen=True)
class GivenDiaries:
    """``values`` have the leading shape ``lead``, and ``xp`` is NumPy or PyTensor's like."""

    seating: Seating
    values: Mapping[str, Any]
    lead: tuple[int, ...] = ()
    xp: Any = np

    def _each(self, value: Any, *shape: int) -> Any:
        """A parameter, ready for the axes (I, J)."""
        return value.reshape((*self.lead, 1, 1, *shape))

    def _updated(self, name: str, layer: Layer, precision: Any, shift: Any) -> _Updated:
        size, count = layer.shift.shape[-1], layer.covariates.shape[-1]
        mean = 0 * layer.shift
        if count:
            mean = _applied(self._each(self.values[f"{name}_coefficient"], size, count), layer.covariates)
        cells = np.eye(size * size).reshape(size, size, -1)
        change = self.values[f"{name}_scale"] @ cells[np.diag_indices(size)]
        if size > 1:
            change = change + self.values[f"{name}_coupling"] @ cells[np.tril_indices(size, -1)]
        root = _product(layer.root, self._each(change, size, size))
        rank = size
        if members := self.seating.groups.get(f"{name}_group"):
            mean = mean + members.total(self.values[f"{name}_group_effect"])
            if not members.is_fitted.all():  # in a prediction, so with NumPy
                sds = np.sqrt(members.unseen(self.values[f"{name}_group_sd"]))
                root = np.concatenate(np.broadcast_arrays(root, sds[..., None] * np.eye(size)), axis=-1)
                rank = 2 * size
        inner = _product(root.mT, _product(precision, root)) + np.eye(rank)
        inverse, log_determinant = _inverse(inner, rank, self.xp)
        covariance = _product(root, _product(inverse, root.mT))
        residual = shift - _applied(precision, mean)
        log_mass = (
            _dot(mean, shift + residual) + _dot(residual, _applied(covariance, residual)) - log_determinant
        )
        return _Updated(mean, covariance, residual, log_mass / 2)

    @cached_property
    def _shared_entries(self) -> Floats:
        """(K of the subject, K of the visit): where a visit's traits stand among the subject's."""
        size, count = (layer.shift.shape[-1] for layer in (self.seating.subject, self.seating.visit))
        return np.eye(size, count, count - size)

    @cached_property
    def _visit(self) -> _Updated | None:
        """Of w, where b is zero."""
        layer = self.seating.visit
        return self._updated("visit_trait", layer, layer.precision, layer.shift) if layer.shift.size else None

    @cached_property
    def _subject(self) -> _Updated | None:
        layer, place = self.seating.subject, self._shared_entries
        precision, shift = layer.precision, layer.shift
        if visit := self._visit:
            seen = self.seating.visit.precision
            gain = _product(seen, visit.covariance)
            left = (seen - _product(gain, seen)).sum(axis=-3, keepdims=True)
            precision = _product(place, _product(left, place.T)) + precision
            pull = (visit.residual - _applied(gain, visit.residual)).sum(axis=-2, keepdims=True)
            shift = _applied(place, pull) + shift
        return self._updated("trait", layer, precision, shift) if layer.shift.size else None

    def log_mass(self) -> Any:
        """Of all the diaries, up to a constant, for one point."""
        return sum(own.log_mass.sum() for own in (self._subject, self._visit) if own)

    def group_intercepts(self) -> Any:
        """(..., I, J): the sum of those of each record's fitted groups, in the outcome's unit."""
        if (members := self.seating.groups.get("group")) is None:
            return 0 * self.seating.is_taken
        return members.total(self.values["group_effect"][..., None])[..., 0]

    def predictor(self, coefficients: Any, subject_sd: Any = None) -> Predictor:
        """For the columns' ``coefficients`` (..., C). With ``subject_sd``, records are a subject's visits.

        Their errors are then taken as one shared factor, along their mean, and independent remainders.
        """
        seating, coefficients = self.seating, self._each(coefficients, self.seating.plain.shape[-1])
        mean = _dot(coefficients, seating.plain)
        variance = shared = 0 * mean
        of_subject = 0.0 if subject_sd is None else self._each(subject_sd) ** 2
        shared_variance = of_subject
        if subject := self._subject:
            weights = _applied(seating.subject.columns, coefficients)
            if visit := self._visit:
                of_visit = _applied(seating.visit.columns, coefficients)
                spread = _applied(visit.covariance, of_visit)
                mean = mean + _dot(of_visit, visit.mean) + _dot(spread, visit.residual)
                variance = _dot(spread, of_visit)
                weights = weights - _applied(self._shared_entries, _applied(seating.visit.precision, spread))
            errors = self._each(self.values["reliability_error"], len(seating.error))
            moved = _applied(subject.covariance, subject.residual) * self.xp.exp(errors * seating.error)
            mean = mean + _dot(weights, subject.mean + moved)
            spread = _applied(subject.covariance, weights)
            variance = variance + _dot(spread, weights)
            shares = seating.is_taken / seating.is_taken.sum(1, keepdims=True)
            shared = _dot(spread, (weights * shares[..., None]).sum(axis=-2, keepdims=True))
            shared_variance = (shared * shares).sum(axis=-1, keepdims=True) + of_subject
        if subject_sd is None:
            return Predictor(mean, 0 * seating.is_taken, self.xp.sqrt(variance + _TINY))
        shared = (shared + of_subject) / self.xp.sqrt(shared_variance + _TINY)
        return Predictor(
            mean, shared, self.xp.sqrt(self.xp.maximum(variance + of_subject - shared**2, _TINY))
        )
