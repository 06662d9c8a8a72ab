"""The outcome's log density and its gradient, against integration by brute force."""

from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from slfpca_bayes.outcomes.regression.families import FAMILIES
from slfpca_bayes.outcomes.regression.predictor import Predictor
from slfpca_bayes.outcomes.regression.quadrature import integrated
from slfpca_bayes.outcomes.regression.results import POINTWISE
from slfpca_bayes.outcomes.regression.table import Records
from slfpca_bayes.tape.density import Density
from tests.outcomes.tables import PEOPLE, VISITS, outcome_model, some_values
from tests.reference import literal_outcome as literal

slow = partial(pytest.param, marks=pytest.mark.slow)


def literal_densities(model, values, data):
    """The diaries' log mass, and each subject's log density given their diary."""
    structure = model.structure
    seating, family, unit = structure.fitted, structure.family_name, structure.family.unit
    values = values | {"edges": getattr(structure.family, "edges", None)}
    coefficients = unit * structure.mixing @ values["coefficient"]
    masses, densities = [], []
    for subject, (_, own) in enumerate(data.groupby("id")):
        mass, mean, covariance, shared = literal.given_diary(seating, values, coefficients, subject)
        masses.append(mass)
        y = own[structure.formula.outcome[0]].to_numpy()
        if family == "gaussian":
            covariance += values.get("subject_sd", 0) ** 2 + values["outcome_sd"] ** 2 * np.eye(len(y))
            densities.append(stats.multivariate_normal.logpdf(y, values["intercept"] + mean, covariance))
            continue
        each = [partial(literal.log_mass, family, values, one, event=own["died"].iloc[0]) for one in y]
        if structure.level == "subject":
            densities.append(literal.integral(each, mean, shared[:, :0], np.sqrt(covariance[0]), (1, 201)))
        else:
            rest = np.sqrt(np.diag(covariance - shared @ shared.T).clip(0))
            shared = np.column_stack([shared, np.full(len(y), values["subject_sd"])])
            densities.append(literal.integral(each, mean, shared, rest, (27, 19)))
    return sum(masses), np.array(densities)


OF_SUBJECT = "age + arm * level() + I(level(8, 12) - level(18, 22)) + variability()"
OF_VISIT = "age + weekend * level() + within(level())"


@pytest.mark.parametrize(
    ("family", "right", "data", "tolerance"),
    [
        ("binary", OF_SUBJECT, PEOPLE, 1e-5),
        *(slow(family, OF_SUBJECT, PEOPLE, 1e-5) for family in FAMILIES if family != "binary"),
        # Visits' errors are taken to share one factor, which is exact only where they weigh the traits alike.
        ("gaussian", OF_VISIT + " + trend()", VISITS, 5e-3),
        *(slow(family, OF_VISIT, VISITS, 5e-3) for family in ("binary", "ordinal", "negative_binomial")),
        slow("binary", "age + weekend + slope(coffee)", VISITS, 1e-4),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_density_and_its_gradient_are_the_literal_ones(family, right, data, tolerance):
    model = outcome_model(right, family, data)
    values = some_values(model)
    priors = {name: model.priors[name] for name in values}
    is_log = {name: prior.family != "Normal" for name, prior in priors.items()}
    starts = {name: np.log(own) if is_log[name] else own for name, own in values.items()}
    density = Density(model.pymc_model, {name: (own, np.ones_like(own)) for name, own in starts.items()})

    rng = np.random.default_rng(1)
    direction = {
        name: rng.normal(size=own.shape) * (name != "reliability_error") for name, own in starts.items()
    }

    def literal_total(step):
        moved = {name: own + step * direction[name] for name, own in starts.items()}
        moved = {name: np.exp(own) if is_log[name] else own for name, own in moved.items()}
        mass, densities = literal_densities(model, moved, data)
        return literal.log_prior(priors, moved) + mass + densities.sum(), densities

    (low, below), (high, above) = literal_total(-1e-5), literal_total(1e-5)
    value, gradient = density(density.start)
    assert_allclose(density.variables(density.start[None])[POINTWISE][0], (below + above) / 2, atol=tolerance)
    assert value == pytest.approx((low + high) / 2, abs=10 * tolerance)
    slope = gradient @ np.concatenate([np.ravel(own) for own in direction.values()])
    assert slope == pytest.approx((high - low) / 2e-5, abs=100 * tolerance)


HARD = {
    # family, its parameters, visits, and the sds of the shared and of the own part of the predictor
    "a strong, unreliable trait": ("binary", {"intercept": -1.0}, 1, 0.0, 2.0),
    "large counts": ("negative_binomial", {"intercept": 7.0, "dispersion": 0.01}, 1, 0.0, 1.0),
    "counts with many zeros": ("negative_binomial", {"intercept": -1.0, "dispersion": 0.05}, 1, 0.0, 1.5),
    "large counts of many visits": (
        "negative_binomial",
        {"intercept": 7.0, "dispersion": 0.02},
        40,
        1.5,
        0.3,
    ),
    "small counts of many visits": ("negative_binomial", {"intercept": 0.0, "dispersion": 0.1}, 60, 1.5, 0.7),
    "rare events of many visits": ("binary", {"intercept": -2.5}, 100, 2.0, 1.0),
    "events of few visits": ("binary", {"intercept": 0.0}, 3, 3.0, 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_the_quadrature_holds_where_it_is_hard(name):
    """Subjects lie from 3.5 sds below the mean to 3.5 above."""
    family, values, visits, shared, own = HARD[name]
    rng, places = np.random.default_rng(0), np.linspace(-3.5, 3.5, 15)[:, None]
    eta = shared * places + own * (rng.normal(size=(15, visits)) if shared else places)
    if family == "binary":
        y = 1.0 * (rng.logistic(size=eta.shape) < values["intercept"] + eta)
    else:
        factors = rng.gamma(1 / values["dispersion"], values["dispersion"], eta.shape)
        y = 1.0 * rng.poisson(np.exp(values["intercept"] + eta) * factors)

    level, at = "visit" if shared else "subject", pt.dvector()
    records = Records(level, [], {"y": y.ravel()}, {})
    outcomes = FAMILIES[family](records, ("y",))
    constants = {key: pt.constant(np.float64(value)) for key, value in values.items()}

    def seated(by_record):
        return pt.as_tensor(by_record).reshape((*y.shape, 1, 1))

    log_mass, start = outcomes.log_mass(constants, seated, pt), outcomes.start(constants, seated)
    found = integrated(
        log_mass, Predictor(*(at[k] * np.ones(y.shape) for k in range(3))), start, False, level
    )
    outputs = [found, pytensor.grad(found.sum(), at)]
    point = np.array([0.0, shared, own])
    densities, gradient = pytensor.function([at], outputs, mode="FAST_COMPILE")(point)

    def brute(point):
        mean, shared, own = np.outer(point, np.ones(visits))
        masses = [[partial(literal.log_mass, family, values, one) for one in row] for row in y]
        counts = (401, 31) if visits > 1 else (1, 2001)
        shared = shared[:, None][:, : int(visits > 1)]
        return np.array([literal.integral(each, mean, shared, own, counts) for each in masses])

    direction = np.array([0.5, 1.0 * (visits > 1), 0.7])
    low, high = brute(point - 1e-5 * direction), brute(point + 1e-5 * direction)
    assert_allclose(densities, (low + high) / 2, atol=0.01)
    # The gradient only steers the sampler. Its own sd is near the root of the number of outcomes.
    assert gradient @ direction == pytest.approx((high - low).sum() / 2e-5, abs=0.05 * np.sqrt(y.size))
