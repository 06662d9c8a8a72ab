"""The scores given the data: moments, exact joint draws and leave-one-out densities."""

from dataclasses import dataclass

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.gaussian.few_subjects import with_full_lanes
from slfpca_bayes.gaussian.kernel import Outputs
from slfpca_bayes.gaussian.lanes import LANES
from slfpca_bayes.gaussian.likelihood import Elimination, Parameters, noise_by_visit
from slfpca_bayes.gaussian.membership import Membership
from slfpca_bayes.gaussian.visits import Visits

type Wanted = Ints | slice


def _correlate(covariance: Floats, normals: Floats) -> Floats:
    """chol(covariance) · normals, for (..., k, k) and (..., k). LAPACK is slow on tiny matrices."""
    remainder = np.moveaxis(covariance, (-2, -1), (0, 1)).copy()
    result = np.zeros(np.roll(normals.shape, 1))
    for k in range(len(result)):
        # A pivot can round to zero or below only where the data pin the score down exactly.
        column = remainder[k:, k] / np.sqrt(np.where(remainder[k, k] > 0, remainder[k, k], np.inf))
        result[k:] += column * normals[..., k]
        remainder[k + 1 :, k + 1 :] -= column[1:, None] * column[None, 1:]
    return np.moveaxis(result, 0, -1)


@dataclass(frozen=True)
class SubjectScores:
    """ξ given the data, for D draws of the parameters."""

    mean: Floats  # (D, I, p)
    covariance: Floats  # (D, I, p, p)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.transform(rng.standard_normal(self.mean.shape))

    def transform(self, normals: Floats) -> Floats:
        return self.mean + _correlate(self.covariance, normals)

    def times(self, matrix: Floats) -> "SubjectScores":
        """The law of Lξ, for L (D, k, p)."""
        d, n, p = self.mean.shape
        k = matrix.shape[1]
        squared = (matrix[:, :, None, :, None] * matrix[:, None, :, None]).reshape(d, k * k, p * p)
        return SubjectScores(
            self.mean @ matrix.mT, (self.covariance.reshape(d, n, p * p) @ squared.mT).reshape(d, n, k, k)
        )


@dataclass(frozen=True)
class VisitScores:
    """Each visit's ζ given the data and ξ: N(offset + gain·ξ, covariance)."""

    subject: Ints  # (J,)
    offset: Floats  # (D, J, q)
    gain: Floats  # (D, J, q, p)
    covariance: Floats  # (D, J, q, q); not set in a joint draw

    def given(self, subject_scores: Floats) -> Floats:
        """The mean, or in a joint draw the drawn scores."""
        return self.offset + np.einsum("djqp,djp->djq", self.gain, subject_scores[:, self.subject])


def _subject_law(elimination: Elimination, out: Outputs) -> SubjectScores:
    law = elimination.by_subject(out.subjects)
    return SubjectScores(law[..., -1], law[..., :-1])


def condition_subjects(elimination: Elimination) -> SubjectScores:
    elimination = with_full_lanes(elimination)
    return _subject_law(elimination, elimination.run("subjects"))


def condition(
    elimination: Elimination, wanted: Wanted = slice(None), rng: np.random.Generator | None = None
) -> tuple[SubjectScores, VisitScores]:
    """The solution of the mixed model equations and its covariance, for the visits ``wanted``.

    With ``rng``, the visits' offsets hold one draw, joint over each subject's visits, of what ξ leaves open.
    """
    elimination = with_full_lanes(elimination)
    at = elimination.inputs
    mixing = elimination.processes.mixing
    # The empty visits that fill a lane are drawn too, or they would pin the process down.
    normals = None if rng is None else rng.standard_normal((len(at.noise), at.edges[-1], at.q, LANES))
    out = elimination.run("subjects", "visits", normals=normals)
    law = elimination.by_visit(out.visits, wanted)
    if mixing is not None:
        law = mixing[:, None] @ law
    covariance = (
        law[..., : at.q] if mixing is None or rng is not None else law[..., : at.q] @ mixing.mT[:, None]
    )
    visits = VisitScores(elimination.visits.subject[wanted], law[..., -1], law[..., at.q : -1], covariance)
    return _subject_law(elimination, out), visits


@dataclass(frozen=True)
class DrawnCurves:
    """One joint draw, for each of D draws of the parameters, of the scores behind some visits' curves."""

    at: Parameters
    design: Floats  # (n, d)
    multipliers: Floats  # (n, r)
    subject: Floats  # (D, n, p): ξ of each visit's subject
    visit: Floats  # (D, n, q)
    groups: Membership

    def part(self, columns: slice, blocks: slice, with_visit: bool) -> Floats:
        """Coefficients (D, c, n) from some columns of the mean, some blocks of A, and perhaps C.

        The groups' lasting parts go with the first block, and their other parts with C.
        """
        at = self.at
        c = self.at.mean.shape[1]
        design = self.design[:, columns]
        weights = [at.mean[..., columns]]
        features = [np.broadcast_to(design, (len(at.mean), *design.shape))]
        for block in range(self.multipliers.shape[1])[blocks]:
            weights.append(at.subject[:, block * c : (block + 1) * c])
            features.append(self.subject * self.multipliers[:, block, None])
        if with_visit:
            weights.append(at.visit)
            features.append(self.visit)
        if self.groups.n_parts:
            has_first_block = 0 in range(self.multipliers.shape[1])[blocks]
            is_taken = np.where(self.groups.is_lasting, has_first_block, with_visit)
            weights.append(np.broadcast_to(self.groups.shapes.T * is_taken, (len(at.mean), c, len(is_taken))))
            features.append(self.groups.weights(at.groups))
        return np.concatenate(weights, axis=2) @ np.concatenate(features, axis=2).mT

    @property
    def whole(self) -> Floats:
        return self.part(slice(None), slice(None), True)


def draw_coefficients(
    elimination: Elimination,
    wanted: Ints,
    rng: np.random.Generator,
    with_visit: bool = True,
    known: tuple[Floats, Floats] | None = None,
) -> DrawnCurves:
    """For the visits ``wanted``. ``known`` is L (D, k, p) and the values (D, I, k) that Lξ must have."""
    visits = elimination.visits
    at = elimination.parameters
    subjects, scores = (
        condition(elimination, wanted, rng) if with_visit else (condition_subjects(elimination), None)
    )
    xi = subjects.draw(rng)
    if known is not None and known[1].size:
        link = subjects.covariance @ known[0].mT[:, None]
        miss = known[1] - xi @ known[0].mT
        xi += (link @ np.linalg.solve(known[0][:, None] @ link, miss[..., None]))[..., 0]
    zeta = np.zeros((len(xi), len(wanted), 0)) if scores is None else scores.given(xi)
    xi = xi[:, visits.subject[wanted]]
    groups = visits.groups.take(wanted)
    return DrawnCurves(at, visits.design[wanted], visits.multipliers[wanted], xi, zeta, groups)


def expand(basis: Floats, multipliers: Floats) -> Floats:
    """m ⊗ b at n points, (n, r·c): what the subject loadings multiply."""
    return (multipliers[:, :, None] * basis[:, None]).reshape(len(basis), -1)


def point_moments(
    elimination: Elimination, curve: Ints, basis: Floats, *, with_visit: bool = True
) -> tuple[Floats, Floats]:
    """Mean and variance, each (D, n), of the noise-free curves of visits ``curve`` at n points.

    ``basis`` (n, c) is the basis at the points. Without ``with_visit``, C·ζ is left out.
    """
    visits = elimination.visits
    at = elimination.parameters
    subjects, scores = condition(elimination, curve)
    mean = at.mean.mT.reshape(len(at.mean), -1) @ expand(basis, visits.design[curve]).T
    if visits.groups.n_parts:
        mean += (visits.groups.take(curve).coefficients(at.groups) * basis).sum(2)
    variance = np.zeros_like(mean)
    weights = expand(basis, visits.multipliers[curve]) @ at.subject
    if with_visit:
        own = basis @ at.visit
        mean += np.einsum("dnq,dnq->dn", own, scores.offset)
        variance += _quadratic(own, scores.covariance)
        weights += np.einsum("dnq,dnqp->dnp", own, scores.gain)
    mean += np.einsum("dnp,dnp->dn", weights, subjects.mean[:, scores.subject])
    variance += _quadratic(weights, subjects.covariance[:, scores.subject])
    return mean, np.maximum(variance, 0.0)  # negative only by rounding


def _quadratic(vectors: Floats, matrices: Floats) -> Floats:
    return np.einsum("dna,dna->dn", np.einsum("dnab,dnb->dna", matrices, vectors), vectors)


def weighted_residuals(visits: Visits, parameters: Parameters) -> Floats:
    """BᵀV⁻¹(y − mean) for each visit, (J, c), at one set of parameters."""
    elimination = Elimination(visits, parameters)
    fitted = elimination.by_visit(elimination.run("moments").moments[:, :, -visits.size :])[0]
    return (visits.cross - visits.times_gram(fitted)) / noise_by_visit(visits, parameters)[:, None]


def leave_visit_out(elimination: Elimination) -> tuple[Floats, SubjectScores]:
    """log p(a visit's values | the subject's other visits), (D, J); and ξ's law, found on the way."""
    packed = elimination.packed
    out = elimination.run("left_out", "subjects")
    return out.left_out[:, packed.step, packed.lane], _subject_law(elimination, out)
