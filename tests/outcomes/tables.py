"""Outcomes for the diary of `tests.pinned`, and outcome models whose draws are set, not sampled."""

from functools import cache

import numpy as np
import xarray as xr

import slfpca_bayes as sb
from slfpca_bayes.outcomes.regression.parameters import coordinates, free_parameters
from tests.outcomes.studies import left_side, outcomes
from tests.pinned import TABLE, full_model, pinned


def _with_outcomes(keys, covariates):
    table = TABLE.groupby(keys, as_index=False).agg(dict.fromkeys(covariates, "first") | {"y": "mean"})
    return table.drop(columns="y").join(outcomes((table["y"].to_numpy() - 42) / 10, np.random.default_rng(2)))


PEOPLE = _with_outcomes(["id"], ["arm", "age"])
VISITS = _with_outcomes(["id", "entry"], ["day", "arm", "age", "weekend"])


@cache
def diary():
    """Tests must not change it."""
    return pinned(full_model(), 2)


def outcome_model(right, family="gaussian", data=PEOPLE, **options):
    return sb.OutcomeModel(diary(), f"{left_side(family)} ~ {right}", data=data, family=family, **options)


def some_values(model, seed=0):
    """Of every free parameter, none at its centre but the doubt in the reliabilities."""
    rng, values = np.random.default_rng(seed), {}
    for name, own in free_parameters(model.structure).items():
        step = 0.3 * rng.normal(size=own.starts.shape) * (name != "reliability_error")
        values[name] = own.starts + step if own.prior.family == "Normal" else own.starts * np.exp(step)
    return values


def with_one_draw(model):
    structure, values = model.structure, some_values(model)
    point = {name: (own.dims, values[name]) for name, own in free_parameters(structure).items()}
    point |= {name: (dim, own) for name, (own, dim) in structure.family.derived(values, np).items()}
    if structure.terms:
        point["effect"] = "term", structure.family.unit * structure.mixing @ values["coefficient"]
    posterior = xr.Dataset(point, coordinates(structure)).expand_dims(chain=[0], draw=[0])
    model.idata = xr.DataTree.from_dict({"posterior": posterior})
    return model
