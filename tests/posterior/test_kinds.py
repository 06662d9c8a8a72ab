"""Every result can be had for every kind of fit, down to one with no component at all."""

import numpy as np
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.checks.adequacy import model_checks
from tests.pinned import TABLE, fit_of, person, pinned, some_point, with_draws

RNG, FORMULA = np.random.default_rng(0), "arm * weekend + within(stress)"
NOISE, DATES = (
    RNG.normal(0, 4, len(TABLE)),
    pd.to_timedelta(TABLE["day"], "D") + pd.Timestamp("2024", tz="CET"),
)
# Changes to the table, and the arguments of the fit and of the model.
KINDS = {
    "single-level": ({}, {"visit": None, "time": None}, {"noise_formula": "arm"}),
    "multilevel": ({}, {"time": None}, {"serial": True, "family": "student"}),
    "dates": ({"day": DATES}, {}, {"serial": True, "noise_formula": "day"}),
    "no components": ({"y": NOISE > 0}, {}, {"serial": True, "family": "binary"}),
    "no mean": ({"y": TABLE["y"] - 40}, {"mean": "zero"}, {"eigenfunctions": "fixed"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_results_agree_with_each_other(kind):
    changes, of_fit, of_model = KINDS[kind]
    table = TABLE.assign(**changes)
    model, own = sb.ScoreModel(fit_of(table, **of_fit), FORMULA, **of_model), person(7, table)
    model = with_draws(model, [some_point(model.structure, seed) for seed in range(3)])
    assert (model.fit.n_components == (0, 0)) == (kind == "no components")

    effect = model.average_effects().query("level == 'row'").set_index("term")["estimate"]["within(stress)"]
    assert np.allclose(model.contrast({"stress": (1, 0)}, scale="latent").mean("draw"), effect)
    shares = model.variance_components().query("quantity == 'variance_share'")["estimate"]
    assert shares.sum() == pytest.approx(1) and (shares > 0).all()
    assert np.isfinite([check.value for check in model_checks(model.draws)]).all()
    for level, rank in zip(model.fit.levels, model.fit.n_components, strict=False):
        assert model.scores(level).shape[-1] == rank

    # A person's last row is left out, in turn, by the residuals and by a backtest of their twin.
    rest = pinned(sb.ScoreModel(model.fit, "arm + coffee", **of_model, noise="shared"), 2)
    last = own.sort_values("hour").index[-1] if kind == "single-level" else own.index[-1]
    forecast = rest.backtest(own.assign(id=99), progressbar=False).loc[last]
    residual = rest.residuals().loc[last]
    assert forecast["estimate"] == pytest.approx(residual["estimate"], abs=0.01 * residual["sd"])
