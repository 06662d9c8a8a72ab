"""Do the intervals cover the truth of the paper's own model, with everything estimated?"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from slfpca_bayes.decomposition import Decomposition, fit
from slfpca_bayes.experiments.coverage import Metrics, covered, eigenvalue_metrics, sample_briefly
from slfpca_bayes.experiments.runner import Task
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.simulation.simulate import Simulation, simulate
from slfpca_bayes.simulation.truth import EIGENFUNCTIONS

SCENARIOS: dict[str, dict[str, Any]] = {
    "I=100, J=8": {"n_subjects": 100, "n_visits": 8},
    "I=350, J=3": {"n_subjects": 350, "n_visits": 3},
    "I=150, J=8, unequal noise": {"n_subjects": 150, "n_visits": 8, "noise_spread": 0.35},
    "I=150, J=12, m=3": {"n_subjects": 150, "n_visits": 12, "n_points": 3},
}
TERMS = {"subject": ("x", "x_null"), "visit": ("z", "z_null")}
GRID = np.linspace(0, 1, 41)


def _effect_metrics(study: Simulation, level: str, term: str, band: xr.Dataset) -> dict[str, float]:
    truth = study.truth.effect_curves(level, GRID, study.truth.time.mean())[term]
    if not truth.any():
        return {f"cover_{level}_null_effect": covered(band, truth).mean()}
    # The estimate's size along the true curve, less one: −0.2 is an effect shrunk by a fifth.
    bias = band["estimate"].values @ truth / (truth @ truth) - 1
    return {f"cover_{level}_effect": covered(band, truth).mean(), f"bias_{level}_effect": bias}


def _two_stage(study: Simulation, decomposition: Decomposition) -> dict[str, float]:
    """The paper's regressions of predicted scores, carried to curves by the fitted eigenfunctions."""
    found = decomposition.to_dataset(GRID)
    metrics = dict[str, float]()
    shapes = {
        "subject": found["phi0"] + decomposition.visits.time.mean() * found["phi1"],
        "visit": found["psi"],
    }
    for level, terms in TERMS.items():
        x = study.truth.curves.drop_duplicates("subject") if level == "subject" else study.truth.curves
        curves = found[f"{level}_score"].values @ shapes[level].values
        for term in terms:
            line = stats.linregress(x[term].to_numpy()[:, None], curves, axis=0)
            margin = line.stderr * stats.t.ppf(0.975, len(x) - 2)
            ends = {"lower": line.slope - margin, "upper": line.slope + margin}
            band = xr.Dataset({"estimate": line.slope} | ends)
            metrics |= _effect_metrics(study, level, term, band)
    return metrics


def _population_metrics(study: Simulation, model: ScoreModel) -> dict[str, float]:
    true = study.truth.to_dataset(GRID)
    bands = model.eigenfunction_bands(positions=GRID)
    hits = []
    for level, names in EIGENFUNCTIONS.items():
        for k in range(true.sizes[f"{level}_component"]):
            if k >= bands.sizes[f"{level}_component"]:  # a lost component is a miss
                hits.extend([0.0] * len(names))
                continue
            estimate, lower, upper = np.stack([bands[name].values[:, k] for name in names], axis=1)
            wanted = np.array([true[name].values[k] for name in names])
            wanted *= np.sign(np.vdot(wanted, estimate))
            hits.extend(((lower <= wanted) & (wanted <= upper)).mean(1))
    # Covariates are centred in the sample, so the model's μ is the mean at the sample's average covariates.
    curves = study.truth.curves
    averages = {"subject": curves.drop_duplicates("subject").mean(), "visit": curves.mean()}
    surface = [
        sum(
            averages[level][term] * effect
            for level in TERMS
            for term, effect in study.truth.effect_curves(level, GRID, time).items()
        )
        for time in bands["time"].values
    ]
    mean = covered(bands["mu"].to_dataset("bound"), np.array(surface)).mean()
    return {"cover_eigenfunction": float(np.mean(hits)), "cover_mean": mean} | eigenvalue_metrics(model, true)


def _curve_metrics(study: Simulation, model: ScoreModel, rng: np.random.Generator) -> dict[str, float]:
    metrics = {}
    for level in ("visit", "subject"):
        truth = study.truth.values(GRID, level)
        for name, whole in (("cover", False), ("hold", True)):
            bands = model.bands(positions=GRID, level=level, simultaneous=whole, random_seed=rng)
            inside = covered(bands, truth)
            metrics[f"{name}_{level}_curve"] = inside.all(1).mean() if whole else inside.mean()
    return metrics


def _alert_metrics(scenario: str, model: ScoreModel, rng: np.random.Generator) -> dict[str, float]:
    """New subjects' last visits, seen up to the middle: will the curve drop below −1 in the second half?"""
    sizes: dict[str, Any] = SCENARIOS[scenario] | {"n_subjects": 150}
    new = simulate("covariates", **sizes, random_seed=rng)
    table, curves = (frame.assign(subject=-frame["subject"]) for frame in (new.table, new.truth.curves))
    last = curves.drop_duplicates("subject", keep="last")
    today = table["visit"] == table.groupby("subject")["visit"].transform("max")
    given = table[~today | (table["s"] < 0.5)]
    alert = model.probability(last, below=-1, window=(0.5, 1), positions=21, given=given, random_seed=rng)
    happened = new.truth.values(np.linspace(0.5, 1, 21))[last.index].min(1) < -1
    decile = np.minimum((10 * alert.values).astype(int), 9)
    sums = {"cases": None, "predicted": alert.values, "observed": happened}
    return {
        f"alert_{name}_{k}": total
        for name, weights in sums.items()
        for k, total in enumerate(np.bincount(decile, weights, 10))
    }


def run_paper(task: Task) -> Metrics:
    rng = task.rng()
    study = simulate("covariates", **SCENARIOS[task.scenario], random_seed=rng)
    decomposition = fit(study.table, **study.columns, domain=(0, 1), time_scale="none", progressbar=False)
    if task.method == "two-stage":
        return _two_stage(study, decomposition)
    options: dict[str, Any] = {f"{level}_formula": " + ".join(terms) for level, terms in TERMS.items()}
    if task.method == "fixed":
        options |= {"eigenfunctions": "fixed", "noise": "shared"}
    model = ScoreModel(decomposition, **options)
    metrics = sample_briefly(model, 300, rng)
    metrics |= _curve_metrics(study, model, rng) | _population_metrics(study, model)
    if task.method == "default":
        metrics |= _alert_metrics(task.scenario, model, rng)
    for level, terms in TERMS.items():
        curves = model.effect_curves(level, positions=GRID)
        for term in terms:
            metrics |= _effect_metrics(study, level, term, curves.sel(term=term))
    return metrics | {"true_ranks": decomposition.n_components == (2, 2)}


def summarise_alerts(results: pd.DataFrame) -> pd.DataFrame:
    """Predicted probability against observed frequency, in each tenth of the probability scale."""
    totals = results.groupby("metric")["value"].sum()
    cases, predicted, observed = (
        totals[[f"alert_{name}_{k}" for k in range(10)]].reset_index(drop=True)
        for name in ("cases", "predicted", "observed")
    )
    frequency = observed / cases
    columns = {
        "probability": [f"{k / 10:.1f} to {(k + 1) / 10:.1f}" for k in range(10)],
        "cases": cases.astype(int),
        "predicted": predicted / cases,
        "observed": frequency,
        "error": np.sqrt(frequency * (1 - frequency) / cases),
    }
    return pd.DataFrame(columns)
