"""The rank search and the correlation between visits, against simulated truth."""

import numpy as np
import pytest

import slfpca_bayes as sb
from tests.conftest import quiet_fit


def fits(count, **design):
    return [quiet_fit(sb.simulate("diary", **design, random_seed=seed)) for seed in range(count)]


def one_day_apart(fit):
    return fit.estimate.serial[0] * np.exp(-fit.estimate.serial[1]) if fit.estimate.serial else 0.0


@pytest.mark.parametrize("correlation", [0.0, 0.6, 0.9])
def test_the_correlation_is_recovered_and_no_component_is_invented(correlation):
    found = fits(3, n_subjects=80, visit_correlation=correlation, skipped=0.15)
    assert [fit.n_components for fit in found] == [(2, 2)] * 3
    assert np.mean([*map(one_day_apart, found)]) == pytest.approx(correlation, abs=0.06)


def test_in_a_short_study_the_process_does_not_lengthen_to_replace_a_subject_component():
    found = fits(6, n_subjects=60, n_visits=14, visit_correlation=0.4, skipped=0.1)
    assert [fit.n_components[0] for fit in found] == [2] * 6
    assert np.mean([*map(one_day_apart, found)]) == pytest.approx(0.4, abs=0.1)
