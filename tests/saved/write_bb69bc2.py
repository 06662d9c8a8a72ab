"""Release bb69bc2 ran this to write files of format 2, from simulated data. They are never to be rewritten.

Between them, the files hold every family and option. `figures` gives what they must go on giving.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from tests.conftest import short_run
from tests.pinned import diary, fit_of, quietly

TABLE = diary(people=14)
EFFECT_COLUMNS = ["estimate", "sd", "lower", "upper", "prob_positive", "slope_sd"]


def with_long_runs():
    """Days whose shape changes quickly and whose level drifts, so that a fit takes both processes."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(np.ndindex(16, 40, 3), columns=["id", "entry", "prompt"])
    lags = np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    quick, drift = (rng.multivariate_normal(np.zeros(40), r**lags, 16, method="cholesky") for r in (0.3, 0.9))
    hour = rng.uniform(8, 22, len(table))
    visit = (table["id"], table["entry"])
    y = 40 + rng.normal(0, 6, 16)[table["id"]] + 9 * quick[visit] * (hour - 15) / 7 + 6 * drift[visit]
    arm = np.where(table["id"] % 2, "therapy", "control")
    return table.assign(day=1.0 * table["entry"], hour=hour, arm=arm, y=y + rng.normal(0, 2, len(table)))


def cases():
    """Each file's name, its table, the options of its fit, and those of its model if it has one."""
    runs = with_long_runs()
    dated = TABLE.assign(day=pd.Timestamp("2024-03-01") + pd.to_timedelta(TABLE["day"], "D"))
    gaps = TABLE.assign(stress=TABLE["stress"].mask(TABLE.index % 30 == 0))
    priors = {"noise_sd": sb.Prior("HalfNormal", sigma=5), "visit_effect": sb.Prior("Laplace", b=2)}
    yield "slow_fit", runs, {"serial": True}, None
    yield "paper_fit_no_rows", dated, {"method": "ols", "mean": "surface", "n_components": (2, 1)}, None
    yield "slow", runs, {"serial": True, "mean": "curve"}, {"formula": "arm * day"}
    yield (
        "factor_slopes",
        gaps,
        {"serial": False},
        {"formula": "arm + C(coffee) + within(stress)", "slopes": ["C(coffee)"], "missing": "drop"},
    )
    yield (
        "transforms_no_rows",
        TABLE,
        {"time": None, "serial": False},
        {"formula": "arm + poly(age, 2, raw=True) + bs(stress, knots=[4, 3], degree=1)", "slopes": None},
    )
    yield (
        "fixed_shared_dates",
        dated,
        {"serial": False},
        {
            "subject_formula": "arm + poly(age, 2, raw=True)",
            "visit_formula": "weekend",
            "eigenfunctions": "fixed",
            "noise": "shared",
            "priors": priors,
        },
    )
    yield (
        "binary",
        TABLE.assign(y=(TABLE["y"] > 50) * 1),
        {"serial": False},
        {"formula": "arm + weekend + within(stress)", "family": "binary", "noise_formula": "arm"},
    )
    yield (
        "ordinal_at_one_end",
        TABLE.assign(y=np.digitize(TABLE["y"], [50, 55, 60])),
        {"time": None, "serial": False},
        {"formula": "arm + coffee", "family": "ordinal"},
    )
    yield (
        "floor",
        TABLE.assign(y=(TABLE["y"] - 36).clip(lower=0).round()),
        {"serial": False},
        {"formula": "arm + weekend", "bounds": (0, None), "noise_formula": "weekend"},
    )
    yield "student", TABLE, {"time": None, "visit": None}, {"formula": "arm", "family": "student"}


def fit_figures(fit, rows):
    dataset = fit.to_dataset(positions=3, times=2)
    names = ("mu", "phi0", "phi1", "psi", "subject_eigenvalue", "variance_share", "noise_variance")
    found = {f"fit {name}": dataset[name] for name in names if name in dataset}
    for level in ("population", *fit.levels):
        found[f"fit predict {level}"] = fit.predict(rows, level=level)[["estimate", "sd"]].to_dataarray()
    return found


def model_figures(model, rows):
    """Those whose names start with "given" are conditional on a person's rows."""
    latent = {"positions": 3, "scale": "latent"}
    variances = model.variance_components().query("quantity != 'icc'")
    shapes = model.eigenfunction_bands(positions=3, times=2)
    stranger = rows.assign(id=-1)
    found = {
        "average_effects": model.average_effects()[EFFECT_COLUMNS].fillna(0),
        "effects": model.effects()[["estimate", "lower", "upper"]],
        "variance_components": variances[["estimate", "lower", "upper"]],
        "contrast": model.contrast({"arm": ("therapy", "control")}, **latent),
        "mean_curve": model.mean_curve(**latent),
        "population": model.predict(rows, level="population", scale="latent"),
        "given own rows": model.predict(rows, scale="latent", random_seed=1),
        "given new rows": model.predict(stranger, given=stranger, scale="latent", random_seed=1),
        "given bands": model.bands(rows.head(1), **latent, random_seed=1).to_dataarray(),
    }
    found |= {name: shapes[name] for name in ("mu", "phi0", "phi1", "psi") if name in shapes}
    if model.structure.serial:
        found["visit_correlation"] = model.visit_correlation([1, 3, 10]).to_dataarray()
    return found


def figures(saved, table):
    rows = table[table["id"] == 6].dropna().head(3)
    found = fit_figures(getattr(saved, "fit", saved), rows)
    if isinstance(saved, sb.ScoreModel):
        found |= model_figures(saved, rows)
    return {name: np.array(values, dtype=float).tolist() for name, values in found.items()}


def write(folder):
    results = {}
    for name, table, fit_options, model_options in cases():
        path = folder / f"v2_{name}.nc"
        saved = fit_of(table, **fit_options)
        if model_options:
            saved = short_run(sb.ScoreModel(saved, **model_options), draws=4, chains=1, log_likelihood=None)
        saved.save(path, rows=not name.endswith("no_rows"))
        results[name] = figures(sb.load(path), table)
    (folder / "v2_bb69bc2_results.json").write_text(json.dumps(results) + "\n")


if __name__ == "__main__":
    quietly(write, Path(__file__).parent)
