"""The mode finder, on modes that are known."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import slfpca_bayes as sb
from slfpca_bayes.inference.run import plain_target
from slfpca_bayes.mcmc.mode import climb
from slfpca_bayes.tape.density import Density


def find_mode(density):
    start = density.start
    return start + climb(lambda z: density(start + z), len(start), most=1000, tolerance=1e-3)[0]


def test_the_mode_is_on_the_samplers_scale():
    with pm.Model() as model:
        pm.Normal("x", [3.0, -20.0], [0.05, 4.0])
        pm.Gamma("y", 6, 2)
    density = Density(model, {"x": (np.zeros(2), np.ones(2)), "y": (np.zeros(()), np.ones(()))})
    assert_allclose(find_mode(density), [3, -20, np.log(6 / 2)], atol=0.02)


def test_the_search_steps_back_from_where_there_is_no_density():
    with pm.Model() as model:
        pm.Gamma("y", 3, 100, default_transform=None)
    density = Density(model, {"y": (np.array(0.3), np.ones(()))})
    assert_allclose(find_mode(density), [0.02], rtol=1e-3)
    with pytest.raises(sb.DataError, match="not finite"):
        plain_target(Density(model, {"y": (np.array(-1.0), np.ones(()))}))
