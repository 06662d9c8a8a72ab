"""The kernel against the dense normal, with every term, and with gaps, ties, empty and lone visits."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from slfpca_bayes.gaussian import conditional
from slfpca_bayes.gaussian.few_subjects import places_per_draw
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import (
    GRADIENT,
    Elimination,
    Parameters,
    log_likelihood,
    value_and_gradient,
)
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.splines.basis import Basis
from slfpca_bayes.splines.statistics import bordered_sums, visit_sums
from tests.reference import dense

SERIAL = (0.7, 0.8, 0.3, 0.1)
# Multipliers, p, q, d, covariates of each further kind, serial parameters and splines.
SHAPES = [
    (2, 2, 3, 2, 0, 0, 6),
    (2, 3, 1, 0, 0, 2, 6),
    (1, 2, 2, 1, 0, 4, 4),
    (1, 2, 0, 1, 0, 4, 6),
    (2, 0, 2, 2, 0, 2, 6),
    (2, 0, 0, 1, 0, 0, 6),
    (4, 3, 2, 1, 2, 0, 6),
    (3, 2, 3, 2, 1, 4, 14),
]


def arrays_of(at):
    """Groups are held to the dense normal in tests/groups."""
    return at.mean, at.subject, at.visit, at.noise, at.serial, at.noise_effect


@dataclass
class Case:
    every: dense.Rows
    seen: np.ndarray  # the rest are left out, which empties some visits
    visits: Visits
    at: Parameters

    @property
    def rows(self):
        return self.every[self.seen]

    def density(self, keep=slice(None), at=None):
        return dense.log_density(self.rows[keep], *arrays_of(at or self.at), level=self.visits.level)

    def blup(self):
        return dense.blup(self.every, *arrays_of(self.at), level=self.visits.level, seen=self.seen)


def make(shape, **sizes):
    r, p, q, d, extras, serial, splines = shape
    rng, c = np.random.default_rng(1), splines + extras
    every = dense.random_rows(rng, columns=d, extras=extras, **{"subjects": 10} | sizes)
    seen, first = every.curve % 7 != 3, np.unique(every.curve, return_index=True)[1]
    rows, own = every[seen], every[first]
    starts, data = np.append(0, np.bincount(own.subject).cumsum()), (rows.curve, rows.position, rows.value)
    visits = Visits.from_sums(
        Basis(splines),
        visit_sums(*data, len(first), Basis(splines)),
        own.time,
        own.design,
        starts,
        r > 1,
        own.time,
    )
    visits = visits.with_sums(bordered_sums(*data, rows.covariates, len(first), Basis(splines)), c)
    visits = replace(visits, multipliers=np.hstack([visits.multipliers, own.sloped]), noise_design=own.noisy)
    arrays = [rng.normal(size=s) for s in [(c, d), (r * c, p), (c, q)]]
    noise = rng.uniform(0.3, 1.5, visits.n_subjects)
    return Case(
        every, seen, visits, Parameters(*arrays, noise, np.array(SERIAL[:serial]), np.full(extras, 0.2))
    )


@pytest.fixture(params=SHAPES, ids=str)
def case(request):
    return make(request.param)


def test_log_likelihood_is_the_dense_normal_density(case):
    expected = [case.density(case.rows.subject == i) for i in range(case.visits.n_subjects)]
    assert_allclose(log_likelihood(case.visits, case.at), expected, rtol=1e-10)


def test_long_diaries_and_threads_agree_with_the_dense_density():
    case = make(SHAPES[2], subjects=44, most_visits=220, most_points=2)
    assert case.visits.packed.edges[-1] > 600
    terms, threaded = value_and_gradient(case.visits, case.at, parallel=True)
    assert_allclose(terms, [case.density(case.rows.subject == i) for i in range(44)], rtol=1e-10)
    for name, serial in vars(value_and_gradient(case.visits, case.at)[1]).items():
        assert_allclose(getattr(threaded, name), serial, rtol=1e-9)


def test_weighted_gradient_matches_finite_differences(case):
    weights, rng = np.linspace(0.5, 2, case.visits.n_subjects), np.random.default_rng(0)
    gradient = value_and_gradient(case.visits, case.at, weights)[1]

    def total(name, move):
        at = replace(case.at, **{name: getattr(case.at, name) + move})
        return sum(w * case.density(case.rows.subject == i, at) for i, w in enumerate(weights))

    for name, array in vars(case.at).items():
        for direction in rng.normal(size=(4, *array.shape)):
            slope = (total(name, 1e-6 * direction) - total(name, -1e-6 * direction)) / 2e-6
            assert np.vdot(getattr(gradient, name), direction) == pytest.approx(slope, rel=1e-6, abs=1e-6), (
                name
            )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_single_precision_keeps_four_digits_of_the_dense_density_and_the_gradient(shape):
    case = make(shape, subjects=37)
    elimination = Elimination(case.visits, case.at, singles=True)
    out = elimination.run(*GRADIENT)
    assert out.log_likelihood.dtype == np.float32
    expected = [case.density(case.rows.subject == i) for i in range(37)]
    assert_allclose(elimination.by_subject(out.log_likelihood)[0], expected, rtol=1e-4)
    exact = value_and_gradient(case.visits, case.at)[1].flat()
    assert_allclose(elimination.gradient(out).flat(), exact, atol=1e-4 * np.abs(exact).max())


def test_scores_and_curves_have_the_dense_conditional_moments(case):
    elimination, (mean, covariance) = Elimination(case.visits, case.at), case.blup()
    subjects, scores = conditional.condition(elimination)
    assert_allclose(np.append(subjects.mean, scores.given(subjects.mean)), mean, atol=1e-10)

    rows, (p, q) = case.every, case.at.ranks
    centre, z, w = dense.factors(rows, case.at.mean, case.at.subject, case.at.visit)
    weights = np.zeros((len(centre), len(mean)))
    for k, (i, j) in enumerate(zip(rows.subject, rows.curve, strict=True)):
        weights[k, i * p + np.arange(p)], weights[k, 10 * p + j * q + np.arange(q)] = z[k], w[k]
    found = conditional.point_moments(elimination, rows.curve, rows.basis(case.visits.size))
    assert_allclose(found[0][0], centre + weights @ mean, atol=1e-9)
    assert_allclose(found[1][0], np.diag(weights @ covariance @ weights.T), atol=1e-9)


@pytest.mark.parametrize("shape", [SHAPES[0], SHAPES[1], SHAPES[2]], ids=str)
@pytest.mark.parametrize("count", [3, 8], ids=["draws in lanes", "subjects in lanes"])
def test_draws_have_the_dense_joint_covariance(shape, count):
    case, n, rng = make(shape, subjects=count, most_visits=7), 40_000, np.random.default_rng(2)
    assert (places_per_draw(case.visits) < case.visits.packed.context[:, 0].size) == (count == 3)
    subjects, scores = conditional.condition(Elimination(case.visits, case.at.repeated(n)), rng=rng)
    xi, (mean, covariance) = subjects.draw(rng), case.blup()
    draws = np.hstack([part.reshape(n, -1) for part in (xi, scores.given(xi))])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(1)).max() < 5 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 5 * np.sqrt(2 / n)


def test_leave_one_visit_out_densities_are_ratios_of_dense_densities(case):
    whole = case.density()
    expected = [whole - case.density(case.rows.curve != j) for j in range(len(case.visits.time))]
    terms, _ = conditional.leave_visit_out(Elimination(case.visits, case.at))
    assert_allclose(terms[0], expected, atol=1e-9)


@pytest.mark.parametrize("shape", [SHAPES[0], (3, 2, 2, 2, 1, 4, 5)], ids=str)
def test_information_is_the_dense_fisher_information(shape):
    case = make(shape)
    found = information(case.visits, case.at)

    def moments(at):
        return dense.moments(case.rows, *arrays_of(at), level=case.visits.level)

    inverse = np.linalg.inv(moments(case.at)[1])

    def derivatives(name, moment):
        array = getattr(case.at, name)
        for step in 1e-4 * np.eye(array.size).reshape(-1, *array.shape):
            up, down = (moments(replace(case.at, **{name: array + s}))[moment] for s in (step, -step))
            yield (up - down) / 2e-4

    def fisher(name):
        parts = np.array([inverse @ derivative for derivative in derivatives(name, 1)])
        return 0.5 * np.einsum("aij,bji->ab", parts, parts)

    design = np.array(list(derivatives("mean", 0)))
    assert_allclose(found.mean, design @ inverse @ design.T, atol=1e-9)
    assert_allclose(found.subject.loadings, fisher("subject"), atol=1e-9)
    # The visit block leaves out what links two visits, and for correlated ones is rescaled as a whole. It
    # sets step sizes, smoothing and effective degrees of freedom, which need it only to a small factor.
    values, vectors = np.linalg.eigh(fisher("visit"))
    whitener = vectors[:, values > 1e-6 * values[-1]] / np.sqrt(values[values > 1e-6 * values[-1]])
    ratios, factor = np.linalg.eigvalsh(whitener.T @ found.visit.loadings @ whitener), 3 if shape[5] else 1.25
    assert 1 / factor < ratios[0] and ratios[-1] < factor
    weighted = case.rows.basis(case.visits.size).T * (inverse @ (case.rows.value - moments(case.at)[0]))
    expected = [weighted[:, case.rows.curve == j].sum(1) for j in range(len(case.visits.time))]
    assert_allclose(conditional.weighted_residuals(case.visits, case.at), expected, atol=1e-9)
