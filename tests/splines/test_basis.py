"""The basis against the literal splines, open and closed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from slfpca_bayes.splines.basis import Basis
from tests.reference.splines import bspline

GRID = (np.arange(4000) + 0.5) / 4000


@pytest.mark.parametrize("basis", [Basis(4), Basis(9), Basis(9, is_periodic=True)])
def test_values_norms_and_broad_shapes(basis):
    values = bspline(GRID, basis.size)
    assert_allclose(basis.at(GRID), values, atol=1e-12)
    assert_allclose(basis.gram, values.T @ values / len(GRID), atol=1e-6)
    assert_allclose(basis.lines @ basis.gram @ basis.lines.T, np.eye(len(basis.lines)), atol=1e-12)
    assert_allclose(basis.lines @ basis.gram @ basis.wiggles.T, 0, atol=1e-12)
    spanned = linalg.orth(np.vstack([basis.lines, basis.wiggles]).T, 1e-9)
    assert_allclose(
        linalg.subspace_angles(spanned, basis.embedding(basis.size)), np.zeros(basis.free), atol=1e-7
    )


def test_the_broad_shapes_are_a_line_or_a_cosinor():
    assert_allclose(Basis(9).at(GRID) @ Basis(9).lines[1], np.sqrt(12) * (GRID - 0.5), atol=1e-12)
    basis = Basis(10, is_periodic=True)
    waves = np.sqrt(2) * np.array([np.cos(2 * np.pi * GRID), np.sin(2 * np.pi * GRID)])
    assert_allclose(basis.lines[1:] @ basis.at(GRID).T, waves, atol=0.002)


def test_a_periodic_curve_closes_smoothly_and_its_penalty_has_no_start():
    basis = Basis(9, is_periodic=True)
    free = np.random.default_rng(0).normal(size=6)
    turned = np.roll(free, 2)
    curve, later = (basis.embedding(9) @ own for own in (free, turned))
    assert_allclose(basis.at((GRID + 2 / 6) % 1) @ later, basis.at(GRID) @ curve, atol=1e-12)
    bends = np.roll(free, 1) - 2 * free + np.roll(free, -1)
    assert turned @ basis.penalty @ turned == pytest.approx(bends @ bends)
