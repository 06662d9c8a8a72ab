"""The coordinates of a matrix that the data see only through its product with a Cholesky factor."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.inference.factors import Factor, Product
from slfpca_bayes.inference.run import density_of, target_of
from slfpca_bayes.inference.scales import Scales
from slfpca_bayes.mcmc.change import changed, restored
from slfpca_bayes.tape.density import Density
from tests.mcmc.test_run import assert_mean, sampler_for
from tests.pinned import EVERY_TERM, diary_fit, full_model


def toy(k, rank, weight=1.0, is_separable=True):
    """A model whose likelihood is the product's, times ``weight``. E has k columns, and L has ``rank``."""
    rng, m = np.random.default_rng(k), 5
    root, (mean, pull, cross) = rng.normal(size=(m, m - 1)), rng.normal(size=(3, m, k))
    sd = np.outer(*(rng.uniform(0.5, 2, n) for n in (m, k))) if is_separable else rng.uniform(0.5, 2, (m, k))
    with pm.Model() as model:
        diagonal, lower = pm.Gamma("sd", 8, 8, shape=rank), pm.Normal("lower", 0, 0.3, shape=rank**2 // 2 + 1)
        rows, columns = np.tril_indices(rank, -1)
        factor = pt.diag(diagonal)[rows, columns].set(lower[: len(rows)])[:k, :k]
        seen = pm.Normal("E", mean, sd) @ factor
        fit = (pull * seen).sum() + (cross * (seen @ factor.T)).sum() - ((root.T @ seen) ** 2).sum() / 2
        pm.Potential("data", weight * fit)
    starts = {rv.name: np.multiply.outer([0.0, 1.0], np.ones(rv.type.shape)) for rv in model.free_RVs}
    likelihood, scales = (pull, cross, root @ root.T), (rng.uniform(0.5, 2, rank), 0.4)
    return Density(model, starts), Product(("E", "sd", "lower"), mean, sd, *likelihood, *scales)


def changes_for(product, density):
    scales = Scales(density.places["sd"], product.noise, np.full(len(product.noise), product.spread))
    return Factor.of(product, density.places), scales


def differences(function, y):
    return np.array([(function(y + step) - function(y - step)) / 2e-6 for step in 1e-6 * np.eye(len(y))])


@pytest.mark.parametrize(("k", "rank"), [(1, 1), (2, 3), (4, 4)])
def test_the_offsets_are_standard_normal_at_any_factor_if_the_likelihood_is_the_products(k, rank):
    density, product = toy(k, rank)
    of_offsets, where = changed(density, *changes_for(product, density)), density.places["E"]
    for y in np.random.default_rng(0).normal(size=(3, len(density.start))):
        assert_allclose(of_offsets(y)[1][where], -y[where], atol=1e-8)


@pytest.mark.parametrize(("k", "rank"), [(1, 1), (2, 3), (4, 4)])
def test_the_density_has_the_changes_jacobian_and_its_own_gradient_whatever_the_likelihood(k, rank):
    density, product = toy(k, rank, weight=0.3, is_separable=False)
    changes = changes_for(product, density)
    beyond = []
    for y in np.random.default_rng(0).normal(size=(3, len(density.start))) / 2:
        (value, gradient), (x, extra) = changed(density, *changes)(y), restored(y, *changes)
        assert value == pytest.approx(density(x)[0] + extra)
        assert_allclose(gradient, differences(lambda y: changed(density, *changes)(y)[0], y), atol=1e-6)
        beyond.append(extra - np.linalg.slogdet(differences(lambda y: restored(y, *changes)[0], y))[1])
    assert np.ptp(beyond) < 1e-7


@pytest.mark.parametrize("options", [{}, pytest.param({"eigenfunctions": "fixed"}, marks=pytest.mark.slow)])
def test_the_start_keeps_all_but_the_shapes(options):
    model = sb.ScoreModel(diary_fit(), **EVERY_TERM, **options)
    density = density_of(model.structure, model.pymc_model)
    target = target_of(model.structure, density)
    back = restored(target.start, *target.changes)[0]
    for name, where in density.places.items():
        if name not in ("subject_shape", "visit_shape"):
            assert_allclose(back[where], density.start[where], atol=1e-12)
    assert (target.start != density.start)[density.places["slope_scale"]].all()


def test_the_scales_coordinates_invert_their_placing():
    scales = Scales(np.array([0, 2, 3]), np.array([0.5, 2.0, 1e-4]), np.array([0.4, 0.01, 1.0]))
    for x in np.random.default_rng(0).normal(0, 3, (5, 4)):
        y = x.copy()
        y[scales.where] = scales.coordinates(x[scales.where])
        assert_allclose(scales.place(y).x, x)


def test_evidence_that_is_not_there_changes_neither_the_posterior_nor_the_reported_density():
    density, product = toy(2, 2, weight=0.0)
    weak = product._replace(pull=product.pull / 3, cross=product.cross / 3, curvature=product.curvature / 10)
    sampler = sampler_for(density, changes=changes_for(weak, density))
    sampler.draw(600)
    posterior = sampler.posterior()
    standard = (posterior["E"].values - product.prior_mean) / product.prior_sd
    assert_mean(standard, 0)
    assert_mean(standard**2, 1)
    assert_mean(posterior["sd"].values, 1)
    first = posterior.isel(chain=0, draw=slice(9))
    points = np.hstack([np.log(first["sd"]), first["lower"], first["E"].values.reshape(9, -1)])
    assert_allclose(sampler.statistics()["lp"][0, :9], [density(x)[0] for x in points], rtol=1e-9)


@pytest.mark.parametrize("priors", [None, {"subject_shape": sb.Prior("Normal", sigma=1e-3)}])
def test_the_models_shapes_are_near_standard_normal_as_offsets(priors):
    model = sb.ScoreModel(diary_fit(), priors=priors) if priors else full_model()
    density = density_of(model.structure, model.pymc_model)
    target = target_of(model.structure, density)
    of_offsets = changed(density, *target.changes)
    for name in ("subject_shape", "visit_shape"):
        where = density.places[name].ravel()
        curvature = -differences(lambda y: of_offsets(y)[1], target.start)[np.ix_(where, where)]
        values = np.linalg.eigvalsh(curvature)
        assert values.min() > 1 / 4 and values.max() < 4
