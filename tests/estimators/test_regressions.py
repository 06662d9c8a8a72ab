"""The fast regressions against the paper's, written out."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.estimators import igcv
from slfpca_bayes.estimators.mean import mean_regression
from slfpca_bayes.estimators.products import between_regression, within_regression
from slfpca_bayes.estimators.weights import Weights
from slfpca_bayes.progress import silent
from tests.conftest import KINDS, quiet_fit, small_study, working_rows
from tests.reference import dense, products
from tests.reference.splines import bspline, second_differences

SIZE, BETA = 6, 0.05
SMOOTHING = {"K0": 0.7, "K01": 2.0, "K1": 0.3, "KW": 1.5}
SURFACES = {"longitudinal": ("K0", "K01", "K1"), "multilevel": ("K0",), "single-level": ()}


def tiny_fit(kind, method, **options):
    sizes = {"n_subjects": 12, "n_visits": 3, "n_points": 3}
    if kind == "single-level":
        sizes = {"n_subjects": 30, "n_points": 5}
    names = (*SURFACES[kind], "K0" if kind == "single-level" else "KW")
    options.setdefault("smoothing", {name: SMOOTHING[name] for name in names})
    return quiet_fit(small_study(kind, **sizes), method=method, n_basis=SIZE, **options)


def residual_rows(fit):
    rows = working_rows(fit)
    mean = np.einsum("nc,cd,nd->n", bspline(rows.position, SIZE), fit.estimate.mean, rows.design)
    return replace(rows, value=rows.value - mean)


def literal(pilot, step, theta, weighted):
    """Design, response, weights and subjects of one step, with the weights from the fit ``pilot``."""
    rows, at = residual_rows(pilot), pilot.parameters
    slope = pilot.kind == "longitudinal"
    if step == "between":
        design, response, a, b = products.between(rows, SIZE, slope)
    else:
        design, response, a, b = products.within(rows, SIZE, theta)
    noise = np.full(rows.subject.max() + 1, at.noise[0])
    covariance = dense.moments(rows, at.mean, at.subject, at.visit, noise)[1]
    weight = products.weights(covariance, a, b, rows.subject[a], BETA) if weighted else np.eye(len(a))
    return design, response, weight, rows.subject[a]


def fast(fit, step, weighted):
    fitted = fit.visits.design @ fit.estimate.mean.T
    residuals, theta = fit.visits.less(fitted), fit.estimate.subject.covariance
    weights = Weights(fit.rows, fit.visits, fit.parameters, BETA, silent)
    if step == "between":
        regression = between_regression(residuals, fit.kind == "longitudinal")
        return replace(regression, weighted=weights.between() if weighted else None)
    regression = within_regression(residuals, fit.rows, fitted, theta, "KW")
    return replace(regression, weighted=weights.within(theta) if weighted else None)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("step", ["between", "within"])
@pytest.mark.parametrize("kind", ["longitudinal", "multilevel"])
def test_normal_equations_and_igcv_match_the_explicit_design_and_smoother(kind, step, weighted):
    fit = tiny_fit(kind, "ols")
    theta, regression = fit.estimate.subject.covariance, fast(fit, step, weighted)
    design, response, weight, subject = literal(fit, step, theta, weighted)
    assert_allclose(regression.fitted.gram, design.T @ weight @ design, atol=1e-9)
    assert_allclose(regression.fitted.moments.sum(0), design.T @ weight @ response, atol=1e-9)

    def expected(smoothing):
        shape = (len(theta), smoothing) if step == "between" else (SIZE, smoothing, 1)
        return products.igcv(design, response, products.penalty(SIZE, *shape), weight, subject)

    smoothing = {name: SMOOTHING[name] for name in regression.penalties}
    criterion = igcv.Criterion(regression, smoothing)
    gradient = criterion.gradient()
    assert criterion.value + regression.total == pytest.approx(expected(smoothing), rel=1e-10)
    for name, at in smoothing.items():
        up, down = (expected(smoothing | {name: at * np.exp(step)}) for step in (1e-4, -1e-4))
        assert gradient[name] == pytest.approx((up - down) / 2e-4, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("method", ["ols", "wls"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_whole_fit_is_the_literal_algorithm(kind, method):
    pilot, fit = tiny_fit(kind, "ols"), tiny_fit(kind, method)
    order = SIZE * (2 if kind == "longitudinal" else 1)
    theta = np.zeros((order, order))
    if kind != "single-level":
        design, response, weight, _ = literal(pilot, "between", None, method == "wls")
        penalty = products.penalty(SIZE, order, {name: SMOOTHING[name] for name in SURFACES[kind]})
        alpha = products.solve(design, response, penalty, weight)
        theta = products.trimmed(np.tensordot(alpha, products.symmetric_units(order), 1), SIZE)
        assert_allclose(fit.estimate.subject.covariance, theta, atol=1e-8)
    design, response, weight, _ = literal(pilot, "within", theta, method == "wls")
    name, level = ("K0", "subject") if kind == "single-level" else ("KW", "visit")
    alpha = products.solve(design, response, products.penalty(SIZE, SIZE, {name: SMOOTHING[name]}, 1), weight)
    theta = products.trimmed(np.tensordot(alpha[:-1], products.symmetric_units(SIZE), 1), SIZE)
    assert_allclose(getattr(fit.estimate, level).covariance, theta, atol=1e-8)
    assert fit.estimate.noise == pytest.approx(alpha[-1], abs=1e-8)


def test_the_chosen_smoothing_beats_every_point_of_a_grid():
    fit = quiet_fit(small_study("longitudinal", n_subjects=100), method="ols", n_basis=SIZE)
    regression = fast(fit, "between", False)
    grid = itertools.product(10.0 ** np.arange(-2, 7), repeat=3)
    smoothings = [dict(zip(regression.penalties, at, strict=True)) for at in grid]
    least = min(igcv.Criterion(regression, smoothing).value for smoothing in smoothings)
    assert igcv.Criterion(regression, fit.estimate.smoothing).value <= least


@pytest.mark.parametrize("form", ["surface", "linear", "curve"])
def test_the_mean_and_its_criterion_are_those_of_the_explicit_p_spline(form):
    with warnings.catch_warnings(action="ignore", category=sb.FitWarning):
        fit = tiny_fit("longitudinal", "ols", mean=form)
    rows, smoothing = working_rows(fit), fit.estimate.smoothing
    design, rough = bspline(rows.position, SIZE), second_differences(SIZE).T @ second_differences(SIZE)
    penalty = smoothing["mean"] * rough
    if form == "linear":
        design, penalty = np.column_stack([design, rows.time]), np.pad(penalty, (0, 1))
    if form == "surface":
        across = bspline((rows.time - rows.time.min()) / np.ptp(rows.time), 7)
        design = np.array([np.kron(s, t) for s, t in zip(design, across, strict=True)])
        d = second_differences(7)
        penalty = np.kron(penalty, np.eye(7)) + smoothing["mean_time"] * np.kron(np.eye(SIZE), d.T @ d)
    weight = np.eye(len(design))
    expected = rows.value - design @ products.solve(design, rows.value, penalty, weight)
    assert_allclose(residual_rows(fit).value, expected, atol=1e-8)
    regression = mean_regression(fit.visits, fit.problem.mean)
    value = igcv.Criterion(regression, smoothing).value + regression.total
    assert value == pytest.approx(products.igcv(design, rows.value, penalty, weight, rows.subject), rel=1e-8)


def test_a_weighted_fit_of_dense_curves_is_refused_with_the_alternative():
    with pytest.raises(sb.DataError, match=r"limit is .*method='likelihood'"):
        quiet_fit(sb.simulate("sim3", random_seed=1), method="wls")
