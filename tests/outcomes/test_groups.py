"""An outcome's (1 | site), beside one dense normal for all the traits and outcomes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special, stats

import slfpca_bayes as sb
from slfpca_bayes.outcomes.regression.graph import _starts
from slfpca_bayes.outcomes.regression.parameters import coordinates
from slfpca_bayes.outcomes.regression.results import POINTWISE
from slfpca_bayes.tape.density import Density
from tests.outcomes.tables import PEOPLE, VISITS, outcome_model
from tests.reference import literal_outcome as literal

SITES = dict(zip(PEOPLE.id, np.arange(len(PEOPLE)) % 5 * 10, strict=True))
PEOPLE = PEOPLE.assign(site=PEOPLE.id.map(SITES))
VISITS = VISITS.assign(site=VISITS.id.map(SITES), word=[f"w{k % 7}" for k in range(len(VISITS))])


def at_some_point(model, seed=0):
    """Sets the model's one draw, and returns its values and its log density."""
    density = Density(model.pymc_model, _starts(model.structure))
    point = density.start + density.scale * np.random.default_rng(seed).normal(size=density.start.size)
    point[density.places["reliability_error"]] = 0
    values = {name: own[0] for name, own in density.variables(point[None]).items()}
    dims = model.pymc_model.named_vars_to_dims
    draw = {name: (dims.get(name, ()), own) for name, own in values.items() if name != POINTWISE}
    posterior = xr.Dataset(draw, coordinates(model.structure)).expand_dims(chain=[0], draw=[0])
    model.idata = xr.DataTree.from_dict({"posterior": posterior})
    return values, density(point)[0]


def effect_of(model, name, label):
    return model.idata["posterior"][f"{name}_effect"].sel({name: label}).values[0, 0]


def literal_subject(model, values, data, subject, site):
    """Each group's mean of the traits as one more covariate, whose coefficients are its effects."""
    seating = model.structure.fitted
    own = data[data.id == PEOPLE.id.iloc[subject]]
    values = dict(values)
    covariates = np.pad(seating.subject.covariates, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    seating = seating._replace(subject=seating.subject._replace(covariates=covariates))
    values["trait_coefficient"] = np.column_stack([values["trait_coefficient"], site["trait_group"]])
    intercepts = np.full(len(own), site["group"])
    if "word" in own:
        labels = [f"word[{word}]" for word in own.word]
        seats = np.eye(seating.is_taken.shape[1], len(own))[None].repeat(len(PEOPLE), 0)
        covariates = np.concatenate([seating.visit.covariates, seats], axis=-1)
        seating = seating._replace(visit=seating.visit._replace(covariates=covariates))
        effects = effect_of(model, "visit_trait_group", labels).T
        values["visit_trait_coefficient"] = np.hstack([values["visit_trait_coefficient"], effects])
        intercepts += effect_of(model, "group", labels)
    mass, mean, covariance, _ = literal.given_diary(seating, values, values["effect"], subject)
    return mass, values["intercept"] + intercepts + mean, covariance, own


def of_site(model, subject):
    return {
        name: effect_of(model, name, f"site[{PEOPLE.site.iloc[subject]}]")
        for name in ("group", "trait_group")
    }


def log_prior(model, values):
    """Of the groups' effects themselves, with the Jacobian of the offsets that the sampler sees."""
    priors = {name: own for name, own in model.priors.items() if name != "effect"}
    total = literal.log_prior(
        {name: own for name, own in priors.items() if own.family != "HalfNormal"}, values
    )
    for name in [name.removesuffix("_sd") for name, own in priors.items() if own.family == "HalfNormal"]:
        sd, effect = values[f"{name}_sd"], values[f"{name}_effect"]
        total += (
            stats.halfnorm.logpdf(sd, scale=priors[f"{name}_sd"].parameters["sigma"]) + np.log(sd)
        ).sum()
        coords = model.pymc_model.coords
        owner = [coords[f"{name}ing"].index(label.partition("[")[0]) for label in coords[name]]
        total += (stats.norm.logpdf(effect, 0, sd[owner]) + np.log(effect / values[f"{name}_offset"])).sum()
    return total


@pytest.mark.parametrize(
    ("right", "data", "tolerance"),
    [
        ("age + level() + variability() + (1 | site/id)", PEOPLE, 1e-6),
        pytest.param("weekend + level() + (1 | site) + (1 | word)", VISITS, 5e-2, marks=pytest.mark.slow),
    ],
    ids=["nested", "nested and crossed"],
)
def test_the_density_is_the_literal_one(right, data, tolerance):
    model = outcome_model(right, data=data)
    values, found = at_some_point(model)
    expected = log_prior(model, values)
    for subject in range(len(PEOPLE)):
        mass, mean, covariance, own = literal_subject(model, values, data, subject, of_site(model, subject))
        covariance += values.get("subject_sd", 0) ** 2 + values["outcome_sd"] ** 2 * np.eye(len(own))
        expected += mass + stats.multivariate_normal.logpdf(own.gaussian, mean, covariance)
    assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_predictions_in_a_fitted_and_in_a_new_group(tmp_path):
    model = outcome_model("age + level() + (1 | site)", "binary", PEOPLE)
    values = at_some_point(model)[0]
    nodes, weights = literal.grid(41)

    def law(site):
        mass, mean, covariance, _ = literal_subject(model, values, PEOPLE, 0, site)
        return mass, np.exp(weights) @ special.expit(
            mean[0] + np.sqrt(covariance[0, 0] + site["spread"]) * nodes
        )

    own, moved = (law(of_site(model, k) | {"spread": 0})[1] for k in (0, 1))
    # The subject's diary also says which of the sites that might be is theirs.
    sites = [
        {
            "group": 0.0,
            "trait_group": values["trait_group_sd"][0] * node,
            "spread": values["group_sd"][0] ** 2,
        }
        for node in nodes
    ]
    masses, risks = np.transpose([*map(law, sites)])
    new = special.softmax(masses + weights) @ risks

    model.save(tmp_path / "outcome.nc")
    asked = PEOPLE.iloc[[0]]
    for outcome in (model, sb.load(tmp_path / "outcome.nc")):
        tables = asked.drop(columns="site"), asked.assign(site="10"), asked.assign(site=99)
        assert_allclose([outcome.predict(table).item() for table in tables], [own, moved, new], atol=1e-6)


@pytest.mark.parametrize(
    ("right", "data", "message"),
    [
        ("level() + (1 | arm)", PEOPLE, "only 2 group"),
        ("level() + (level() | site)", PEOPLE, r"write \(1 \| site\)"),
        ("level() + offset(log(age))", PEOPLE, "no offset"),
        ("level() + lag(age)", PEOPLE, "for a diary's formula"),
        (
            "level() + (1 | site)",
            PEOPLE.assign(site=PEOPLE.site.where(PEOPLE.index > 0)),
            "label 'site' is miss",
        ),
        (
            "level() + (1 | site)",
            PEOPLE.iloc[[0, *PEOPLE.index]].assign(site=np.arange(len(PEOPLE) + 1)),
            "changes",
        ),
    ],
)
def test_refusals(right, data, message):
    with pytest.raises(sb.DataError, match=message):
        outcome_model(right, data=data)


def test_the_subject_under_another_name_adds_nothing():
    with pytest.warns(sb.DataWarning, match="under another name"):
        model = outcome_model("age + (1 | person) + (1 | id)", data=PEOPLE.assign(person=PEOPLE.index))
    assert "group_sd" not in model.priors
