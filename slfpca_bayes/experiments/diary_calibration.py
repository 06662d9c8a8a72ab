"""One replicate of a diary scenario: the model beside the truth, and beside the oracle on the same data."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from slfpca_bayes.arrays import Floats
from slfpca_bayes.decomposition import fit
from slfpca_bayes.experiments.coverage import Metrics, covered, eigenvalue_metrics, sample_briefly
from slfpca_bayes.experiments.oracle import Oracle
from slfpca_bayes.experiments.runner import Task
from slfpca_bayes.experiments.scenarios import SCENARIOS, SERIAL, Change, Scenario
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.simulation.designs import Rng
from slfpca_bayes.simulation.simulate import Simulation, simulate
from slfpca_bayes.simulation.truth import term_column

_N_CURVES = 240
_N_BAND_POSITIONS = 9
_N_EFFECT_POSITIONS = 25
_Z = stats.norm.ppf(0.975)


@dataclass(frozen=True)
class Target:
    """Something estimated, a number or a curve: its truth, and its weights on the oracle's coefficients."""

    name: str
    truth: Any
    weights: Floats

    @property
    def kind(self) -> str:
        return "effect" if np.any(self.truth) else "null_effect"

    def averaged(self) -> "Target":
        return Target(self.name, self.truth.mean(), self.weights.mean(0))


class Judge:
    """Holds the model's averages and curves against the truth and the oracle."""

    def __init__(self, study: Simulation, scenario: Scenario) -> None:
        self.study = study
        self.oracle = Oracle(study, scenario.free_times)
        self.free, self.smooth = self.oracle.estimates()
        # Under other families the oracle sees more than the model, or uses it worse; then only biases count.
        self.is_peer = study.truth.answers.are_latent and study.truth.answers.family == "gaussian"
        shares = (np.arange(_N_EFFECT_POSITIONS) + 0.5) / _N_EFFECT_POSITIONS
        self.grid = np.quantile(study.truth.rows.position, shares)  # so that it weighs as the rows do

    def term(self, term: str, positions: Floats) -> Target:
        process = self.study.truth.process
        true = process.effects[term].curve(process.unit(positions))
        return Target(term, true, self.oracle.curve(term, positions))

    def contrast(self, name: str, change: Change) -> Target:
        """No scenario's changed columns interact with the others, so any one row can stand for the rest."""
        names = self.study.columns
        process = self.study.truth.process
        rows = self.study.table.iloc[[0] * len(self.grid)].assign(**{names["position"]: self.grid})
        s = process.unit(self.grid)
        true = []
        weights = []
        for sides in itertools.product((0, 1), repeat=len(change)):
            values = {column: change[column][side] for column, side in zip(change, sides, strict=True)}
            corner = rows.assign(**values)
            mean = process.mean(s, process.working(corner[names["time"]].to_numpy()))
            for term, effect in process.effects.items():
                mean = mean + term_column(term, corner, names["subject"]) * effect.curve(s)
            true.append((-1) ** sum(sides) * mean)
            weights.append((-1) ** sum(sides) * self.oracle.design(corner))
        return Target(name, np.sum(true, 0), np.sum(weights, 0))

    def average(self, target: Target, found: pd.Series) -> Metrics:
        """``found`` has an estimate, sd, lower and upper. A bias is a share of the truth."""
        best, best_sd = self.free.of(target.weights)
        missed = not found["lower"] <= target.truth <= found["upper"]
        if target.kind == "effect":
            metrics = {
                "bias_average": found["estimate"] / target.truth - 1,
                "bias_average_from_oracle": (found["estimate"] - best) / target.truth,
                "cover_average": not missed,
            }
        else:
            metrics = {"null_interval_excludes_0": missed, "oracle_null_excludes_0": abs(best) > _Z * best_sd}
        if self.is_peer:  # errors are in the oracle's sds, so that terms can be pooled
            metrics |= {
                "sd_ratio": found["sd"] / best_sd,
                "mse_average": ((found["estimate"] - target.truth) / best_sd) ** 2,
                "oracle_mse_average": ((best - target.truth) / best_sd) ** 2,
            }
        return _of_term(target.name, metrics)

    def curve(self, target: Target, band: xr.Dataset) -> Metrics:
        name = f"{target.kind}_curve"
        metrics = {f"cover_{name}": covered(band, target.truth).mean()}
        if self.is_peer:
            best, best_sd = self.smooth.of(target.weights)
            unit = np.mean(self.free.of(target.weights)[1] ** 2)
            metrics |= {
                f"oracle_cover_{name}": np.mean(abs(best - target.truth) <= _Z * best_sd),
                f"mse_{name}": np.mean((band["estimate"].values - target.truth) ** 2) / unit,
                f"oracle_mse_{name}": np.mean((best - target.truth) ** 2) / unit,
            }
        return _of_term(target.name, metrics)


def _of_term(term: str, metrics: Metrics) -> Metrics:
    return {f"{name}[{term}]": value for name, value in metrics.items()}


def _row(table: pd.DataFrame, level: str, term: str) -> pd.Series:
    found = table[(table["level"] == level) & (table["term"] == term)]
    if len(found) != 1:
        raise LookupError(f"{len(found)} rows for the {level} term {term!r} among {table['term'].tolist()}")
    return found.iloc[0]


def _term_metrics(judge: Judge, model: ScoreModel, averages: pd.DataFrame) -> Metrics:
    tests = model.term_tests()
    metrics = dict[str, Any]()
    effects = judge.study.truth.process.effects
    time = judge.study.columns["time"]
    curves = {level: model.effect_curves(level, positions=judge.grid) for level in ("subject", "visit")}
    for term, effect in effects.items():
        target = judge.term(term, judge.study.truth.rows.position).averaged()
        metrics |= judge.average(target, _row(averages, effect.level, term))
        if effect.is_null:
            test = _row(tests, effect.level, term)
            metrics[f"null_test_under_0.05[{term}]"] = test["tail_probability"] < 0.05
        changes_with_time = time in term.split(":") or f"{term}:{time}" in effects  # judged by its contrast
        if effect.level != "row" and not changes_with_time:
            metrics |= judge.curve(judge.term(term, judge.grid), curves[effect.level].sel(term=term))
    return metrics


def _contrast_metrics(judge: Judge, model: ScoreModel, name: str, change: Change) -> Metrics:
    target = judge.contrast(name, change)
    draws = model.contrast(change, positions=judge.grid).values.reshape(-1, len(judge.grid))

    def summary(values: Floats) -> dict[str, Any]:
        lower, upper = np.quantile(values, [0.025, 0.975], axis=0)
        return {"estimate": values.mean(0), "sd": values.std(0, ddof=1), "lower": lower, "upper": upper}

    band = xr.Dataset({key: ("position", values) for key, values in summary(draws).items()})
    return judge.average(target.averaged(), pd.Series(summary(draws.mean(1)))) | judge.curve(target, band)


def _noise_metrics(study: Simulation, averages: pd.DataFrame) -> Metrics:
    metrics: Metrics = {}
    for term, true in study.truth.process.noise_effects.items():
        found = _row(averages, "noise", term)
        inside = found["lower"] <= true <= found["upper"]
        if true:
            own = {"bias_noise_effect": found["estimate"] / true - 1, "cover_noise_effect": inside}
            metrics |= _of_term(term, own)
        else:
            metrics[f"null_interval_excludes_0[noise {term}]"] = not inside
    return metrics


def _band_metrics(study: Simulation, scenario: Scenario, model: ScoreModel, rng: Rng) -> Metrics:
    """Bands for the expected answer, on the same evenly spread curves for every method."""
    truth = study.truth
    metrics = {}
    chosen = np.unique(np.linspace(0, len(truth.time) - 1, _N_CURVES).astype(int))
    grid = np.linspace(*truth.process.domain, _N_BAND_POSITIONS)
    seen = pd.Series(truth.rows.position).groupby(truth.subject[truth.rows.curve]).agg(["min", "max"])
    first, last = seen.to_numpy()[truth.subject[chosen]].T
    unseen = (grid < first[:, None]) | (grid > last[:, None])
    for level in ("visit", "subject"):
        band = model.bands(truth.curves.iloc[chosen], positions=grid, level=level, random_seed=rng)
        true = truth.at(chosen[:, None], grid[None], level)
        metrics[f"cover_{level}_curve"] = covered(band, true).mean()
        metrics[f"mse_{level}_curve"] = np.mean((band["estimate"].values - true) ** 2)
        if scenario.design.seen < 1:
            metrics[f"cover_{level}_curve_outside_window"] = covered(band, true)[unseen].mean()
    return metrics


def _component_metrics(study: Simulation, model: ScoreModel) -> Metrics:
    """Nothing, where an effect adds to the curves' variation and so leaves the true ranks in doubt."""
    effects = study.truth.process.effects.values()
    if any(effect.personal or not (effect.is_null or effect.level == "row") for effect in effects):
        return {}
    true = study.truth.to_dataset(2, (model.fit.schema.time_center, model.fit.schema.time_unit))
    extra = np.subtract(model.fit.n_components, [true.sizes[f"{k}_component"] for k in ("subject", "visit")])
    ranks = {"extra_component": (extra > 0).any(), "lost_component": (extra < 0).any()}
    return ranks | eigenvalue_metrics(model, true)


def _correlation_metrics(study: Simulation, model: ScoreModel) -> Metrics:
    found = model.visit_correlation([1])
    true = study.truth.visit_correlation
    return {
        "visit_correlation": found["estimate"].item(),
        "error_visit_correlation": found["estimate"].item() - true,
        "cover_visit_correlation": covered(found, np.array(true)).item(),
        "error_correlation_3_days_apart": model.visit_correlation([3])["estimate"].item() - true**3,
    }


def run_diary(task: Task) -> Metrics:
    scenario = SCENARIOS[task.scenario]
    rng = task.rng()
    study = simulate(scenario.design, random_seed=rng)
    options: dict[str, Any] = study.columns | ({"serial": False} if task.method == "independent" else {})
    decomposition = fit(study.table, **options, domain=study.truth.process.domain, progressbar=False)
    model = ScoreModel(decomposition, **scenario.model_options)
    metrics = sample_briefly(model, 250, rng)

    judge = Judge(study, scenario)
    averages = model.average_effects()
    checks = model.checks()
    metrics |= _term_metrics(judge, model, averages) | _noise_metrics(study, averages)
    for name, change in scenario.contrasts.items():
        metrics |= _contrast_metrics(judge, model, name, change)
    metrics |= _band_metrics(study, scenario, model, rng) | _component_metrics(study, model)
    if task.scenario in SERIAL and task.method == "default":
        metrics |= _correlation_metrics(study, model)
    if len(clustered := checks[checks["name"].str.contains("lustered")]):
        metrics["clustered_check_failed"] = not clustered["passed"].all()
    metrics["agreement_failed"] = not checks["passed"][checks["name"].str.contains("plain statistic")].item()
    return metrics
