import numpy as np
import pytest
from numpy.testing import assert_allclose

from slfpca_bayes.gaussian import conditional
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import Parameters, log_likelihood, value_and_gradient
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.splines.statistics import visit_sums
from tests.reference import dense
from tests.reference.splines import bspline

SIZE = 6
SHAPES = [(2, 2, 3, 2), (2, 3, 1, 0), (1, 2, 2, 1), (1, 2, 0, 1), (2, 0, 2, 2), (2, 0, 0, 1)]


def reduce(rows):
    _, first = np.unique(rows.curve, return_index=True)
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows.subject[first]))])
    sums = visit_sums(rows.curve, rows.position, rows.value, len(first), SIZE)
    return Visits.from_sums(sums, rows.time[first], rows.design[first], starts)


def make(shape, **sizes):
    blocks, p, q, d = shape
    rng = np.random.default_rng(1)
    rows = dense.random_rows(rng, columns=d, **sizes)
    arrays = [rng.normal(size=s) for s in [(SIZE, d), (blocks * SIZE, p), (SIZE, q)]]
    return rows, reduce(rows), [*arrays, rng.uniform(0.3, 1.5, rows.subject.max() + 1)]


@pytest.fixture(params=SHAPES, ids=str)
def case(request):
    return make(request.param)


def test_log_likelihood_is_the_dense_normal_density(case):
    rows, visits, arrays = case
    expected = [dense.log_density(rows[rows.subject == i], *arrays) for i in range(visits.n_subjects)]
    assert_allclose(log_likelihood(visits, Parameters(*arrays)), expected, rtol=1e-10)


def test_many_blocks_and_threads_agree_with_the_dense_density():
    rows, visits, arrays = make(SHAPES[0], subjects=24, most_visits=320, most_points=2)
    assert len(visits.packed.blocks) > 8 and np.diff(visits.starts).max() > 256
    terms, threaded = value_and_gradient(visits.packed, Parameters(*arrays), parallel=True)
    expected = [dense.log_density(rows[rows.subject == i], *arrays) for i in range(24)]
    assert_allclose(terms, expected, rtol=1e-10)
    for got, serial in zip(threaded, value_and_gradient(visits.packed, Parameters(*arrays))[1], strict=True):
        assert_allclose(got, serial, rtol=1e-10)


def test_weighted_gradient_matches_finite_differences(case):
    rows, visits, arrays = case
    weights = np.linspace(0.5, 2, visits.n_subjects)
    gradient = value_and_gradient(visits.packed, Parameters(*arrays), weights)[1]

    def total(k, index, step):
        moved = [array.copy() for array in arrays]
        moved[k][index] = moved[k][index] * np.exp(step) if k == 3 else moved[k][index] + step
        return sum(w * dense.log_density(rows[rows.subject == i], *moved) for i, w in enumerate(weights))

    for k, array in enumerate(arrays):
        for index in np.ndindex(array.shape):
            slope = (total(k, index, 1e-5) - total(k, index, -1e-5)) / 2e-5
            assert gradient[k][index] == pytest.approx(slope, rel=1e-6, abs=1e-6)


def test_scores_are_the_dense_blup(case):
    rows, visits, arrays = case
    subjects, scores = conditional.condition(visits, Parameters(*arrays))
    found = np.concatenate([subjects.mean[0].T.ravel(), scores.mean(subjects.mean)[0].T.ravel()])
    assert_allclose(found, dense.blup(rows, *arrays)[0], atol=1e-10)


def test_draws_have_the_dense_joint_covariance():
    rows, visits, arrays = make(SHAPES[0], subjects=3)
    n, rng = 40_000, np.random.default_rng(2)
    subjects, scores = conditional.condition(visits, Parameters(*(np.repeat(a[None], n, 0) for a in arrays)))
    xi = subjects.draw(rng)
    draws = np.hstack([part.swapaxes(1, 2).reshape(n, -1) for part in (xi, scores.draw(xi, rng))])
    mean, covariance = dense.blup(rows, *arrays)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(1)).max() < 5 / np.sqrt(n)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 5 * np.sqrt(2 / n)


def test_leave_one_out_densities_are_ratios_of_dense_densities(case):
    rows, visits, arrays = case
    parameters, whole = Parameters(*arrays), dense.log_density(rows, *arrays)
    expected = [whole - dense.log_density(rows[rows.curve != j], *arrays) for j in np.unique(rows.curve)]
    assert_allclose(conditional.leave_visit_out(visits, parameters)[0], expected, atol=1e-9)

    index = np.arange(len(rows.value))
    expected = [whole - dense.log_density(rows[index != k], *arrays) for k in index]
    basis = bspline(rows.position, SIZE)
    mean, variance = conditional.leave_row_out(visits, parameters, rows.curve, basis, rows.value)
    found = -0.5 * (np.log(2 * np.pi * variance) + (rows.value - mean) ** 2 / variance)
    assert_allclose(found[0], expected, atol=1e-9)


def test_a_change_of_basis_keeps_the_likelihood():
    _, visits, (mean, subject, visit, noise) = make(SHAPES[0])
    reduced = visits.less(visits.design @ mean.T).in_basis(subject, visit)
    unit = Parameters(np.zeros((5, 0)), np.eye(5)[:, :2], np.eye(5)[:, 2:], noise)
    expected = log_likelihood(visits, Parameters(mean, subject, visit, noise))
    assert_allclose(log_likelihood(reduced, unit), expected, rtol=1e-10)


def test_information_is_the_dense_fisher_information():
    rows, visits, arrays = make(SHAPES[0])
    arrays[3][:] = 0.7
    found = information(visits, Parameters(*arrays))
    inverse = np.linalg.inv(dense.moments(rows, *arrays)[1])

    def derivatives(k, moment):
        for index in np.ndindex(arrays[k].shape):
            step = np.zeros_like(arrays[k])
            step[index] = 0.5  # the moments are at most quadratic, so this difference is exact
            up, down = ([*arrays[:k], arrays[k] + s, *arrays[k + 1 :]] for s in (step, -step))
            yield dense.moments(rows, *up)[moment] - dense.moments(rows, *down)[moment]

    def fisher(k):
        parts = np.array([inverse @ derivative for derivative in derivatives(k, 1)])
        return 0.5 * np.einsum("aij,bji->ab", parts, parts)

    design = np.array(list(derivatives(0, 0)))
    assert_allclose(found.mean, design @ inverse @ design.T, atol=1e-9)
    assert_allclose(found.subject.loadings, fisher(1), atol=1e-9)
    assert np.linalg.norm(found.visit.loadings - fisher(2)) < 0.25 * np.linalg.norm(fisher(2))
