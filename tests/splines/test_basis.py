"""The basis against the literal splines, open and closed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from slfpca_bayes.splines.basis import Basis
from tests.reference.splines import bspline

GRID = (np.arange(4000) + 0.5) / 4000


@pytest.mark.parametrize("basis", [Basis(4), Basis(9), Basis(9, is_periodic=True)])
def test_values_norms_and_unpenalised_shapes(basis):
    values = bspline(GRID, basis.size)
    assert_allclose(basis.at(GRID), values, atol=1e-12)
    assert_allclose(basis.gram, values.T @ values / len(GRID), atol=1e-6)
    free = basis.embedding @ linalg.null_space(basis.differences @ basis.embedding)
    assert_allclose(linalg.subspace_angles(free, basis.unpenalised.T), np.zeros(free.shape[1]), atol=1e-7)
    assert_allclose(basis.unpenalised @ basis.gram @ basis.unpenalised.T, np.eye(free.shape[1]), atol=1e-12)


def test_a_periodic_curve_closes_smoothly_and_its_penalty_has_no_start():
    basis = Basis(9, is_periodic=True)
    free = np.random.default_rng(0).normal(size=6)
    curve, turned = basis.embedding @ free, basis.embedding @ np.roll(free, 2)
    assert_allclose(basis.at(GRID + 2 / 6) @ turned, basis.at(GRID) @ curve, atol=1e-12)
    assert turned @ basis.roughness @ turned == pytest.approx(curve @ basis.roughness @ curve)
