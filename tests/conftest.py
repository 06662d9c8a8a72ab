import os
import warnings

os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest

import slfpca_bayes as sb
from tests.pinned import EVERY_TERM, diary_fit
from tests.reference.dense import Rows

KINDS = {"longitudinal": "sim1", "multilevel": "sim2", "single-level": "single"}


def small_study(kind, **sizes):
    defaults = {"n_subjects": 120} if kind == "single-level" else {"n_subjects": 40, "n_visits": 6}
    return sb.simulate(KINDS[kind], **(defaults | sizes), random_seed=1)


def quiet_fit(study, table=None, **options):
    return sb.fit(study.table if table is None else table, **(study.columns | options), progressbar=False)


def working_rows(fit):
    """A fit's rows on the working scale, for the literal versions."""
    curve = fit.rows.curve
    rows = Rows(
        fit.curves.subject[curve],
        curve,
        fit.visits.time[curve],
        fit.rows.position,
        fit.rows.value,
        fit.visits.design[curve],
    )
    return rows[np.argsort(curve, kind="stable")]


@pytest.fixture(scope="session", params=list(KINDS))
def fitted(request):
    """A small simulated study of each kind of model, with its default fit."""
    study = small_study(request.param)
    return study, quiet_fit(study, domain=(0, 1))


def short_run(model, **settings):
    """Too few draws to pass the sampler's checks, but enough to test what is done with them."""
    settings = {"draws": 200, "tune": 50, "chains": 2, "cores": 1, "random_seed": 1} | settings
    with warnings.catch_warnings(action="ignore", category=sb.SamplingWarning):
        model.sample(progressbar=False, **settings)
    return model


@pytest.fixture(scope="session")
def sampled(fitted):
    """The default score model of each kind. Tests must not change it."""
    return fitted[0], short_run(sb.ScoreModel(fitted[1]))


@pytest.fixture(scope="session")
def typing():
    """A simulated typing study whose last five people are left out of a model with covariates."""
    study = sb.simulate("typing", n_subjects=55, n_visits=14, random_seed=1)
    fit = quiet_fit(study, study.table[study.table["id"] <= 50], domain=(0, 17))
    return study, short_run(
        sb.ScoreModel(fit, subject_formula="age + sex", visit_formula="within(sleep) + weekend")
    )


@pytest.fixture(scope="session")
def diary_model():
    """The diary of `tests.pinned`, sampled with every kind of term. Tests must not change it."""
    return short_run(sb.ScoreModel(diary_fit(), **EVERY_TERM, serial=True))


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the slow comparisons")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
