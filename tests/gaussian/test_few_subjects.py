"""Draws in the lanes against subjects in the lanes, which `test_core` holds to the dense normal."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from slfpca_bayes.gaussian.conditional import condition
from slfpca_bayes.gaussian.few_subjects import with_full_lanes
from slfpca_bayes.gaussian.likelihood import Elimination, Parameters
from slfpca_bayes.gaussian.membership import Membership
from tests.gaussian.test_core import SHAPES, make

DRAWS = 11  # they fill the lanes once, and leave a part


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("subjects", [1, 3])
def test_each_draw_keeps_its_own_parameters_groups_and_sums(shape, subjects):
    case, rng = make(shape, subjects=subjects), np.random.default_rng(0)
    n, c = case.visits.cross.shape
    groups = Membership(
        rng.integers(3, size=(n, 2)), np.ones((n, 2)), rng.normal(size=(2, c)), np.ones(2, bool)
    )
    visits = replace(case.visits, groups=groups)
    point = replace(case.at, groups=rng.normal(size=3))
    at = Parameters(*(own * rng.uniform(0.5, 1, (DRAWS, *own.shape)) for own in vars(point).values()))
    sums = visits.packed.sums * rng.uniform(0.5, 1, (DRAWS, 1, 1, 1))
    together = Elimination(visits, at).with_sums(sums)
    assert with_full_lanes(together) is not together

    wanted = np.arange(n)[::-2]
    found = condition(together, wanted)
    for k in range(DRAWS):
        alone = condition(Elimination(visits, at.select(k)).with_sums(sums[k : k + 1]), wanted)
        for law, expected in zip(found, alone, strict=True):
            for name in vars(law).keys() - {"subject"}:
                assert_allclose(getattr(law, name)[k], getattr(expected, name)[0], atol=1e-11)
