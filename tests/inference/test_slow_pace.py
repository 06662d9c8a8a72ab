"""The slow process's coordinate changes no posterior, and holds its rate still."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import slfpca_bayes as sb
from slfpca_bayes.gaussian.serial import Pace
from slfpca_bayes.inference.run import density_of
from slfpca_bayes.inference.slow_pace import SlowPace, slow_pace
from slfpca_bayes.mcmc.change import changed, restored
from tests.inference.test_factors import differences
from tests.mcmc.test_run import standard
from tests.pinned import diary_fit, with_both_processes

CHANGE = SlowPace(np.array([0, 1, 3]), 50.0, 4.0)


@pytest.mark.parametrize("y", 1.5 * np.random.default_rng(0).normal(size=(8, 4)))
def test_the_density_has_the_changes_jacobian_and_its_own_gradient(y):
    (value, gradient), (x, extra) = changed(standard, CHANGE)(y), restored(y, CHANGE)
    assert value == pytest.approx(standard(x)[0] + extra)
    jacobian = differences(lambda y: CHANGE.place(y).x, y)
    assert extra == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-7)
    assert_allclose(gradient, differences(lambda y: changed(standard, CHANGE)(y)[0], y), atol=1e-6)


def test_the_slow_rate_stays_while_the_other_falls_tenfold_and_more():
    y = np.column_stack([np.full(9, -1.0), np.linspace(-2, 2.2, 9), np.zeros(9), np.full(9, -1.3)])
    serial = Pace(1.0, 50.0).serial
    x = np.array([CHANGE.place(own).x for own in y])
    (_, fast, _, slow), before = (serial(special.ndtr(z.T)) for z in (x, y))
    assert fast[0] > 10 * fast[-1] and before[3][0] > 1.3 * before[3][-1]
    assert_allclose(slow, slow[0], rtol=0.01)


def test_only_a_model_with_a_slow_process_has_the_change_and_its_start_stays():
    model = sb.ScoreModel(diary_fit(), serial=True)
    assert not slow_pace(model.structure, {})
    model = with_both_processes(model)
    density = density_of(model.structure, model.pymc_model)
    (change,) = slow_pace(model.structure, density.places)
    assert_allclose(change.place(density.start).x, density.start, atol=1e-12)
    moved = density.start + np.eye(len(density.start))[density.places["serial_independence"]]
    assert np.flatnonzero(change.place(moved).x != moved) == density.places["slow_pace"]
