"""Replay unseen data in time order, forecasting each row from what came strictly before it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Floats, Ints, Seed, serial_blas
from slfpca_bayes.data.labels import encode, label_key, ranks
from slfpca_bayes.data.scene import Scene, complete_rows, frame_of, locate
from slfpca_bayes.errors import DataError, DataWarning
from slfpca_bayes.gaussian.conditional import point_moments
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.prediction import count_repeats
from slfpca_bayes.model.regressors import with_covariates
from slfpca_bayes.posterior.curves import subject_noise
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.progress import progress
from slfpca_bayes.splines import basis
from slfpca_bayes.splines.statistics import visit_sums
from slfpca_bayes.tables.frames import Table, column


def _history(draws: Draws, scene: Scene) -> tuple[Ints, Floats, Floats]:
    """The visit, position and value of one subject's new rows, followed by its fitted ones."""
    fit, parts = draws.structure.fit, [(scene.given.curve, scene.given.position, scene.given.value)]
    if (i := scene.fitted_subject[0]) >= 0:
        rows = fit.require_rows("a backtest of fitted subjects")
        index = rows.of_curves(*fit.curves.starts[i : i + 2])
        # A scene lists a subject's fitted visits first, in their own order.
        parts.append((rows.curve[index] - fit.curves.starts[i], rows.position[index], rows.value[index]))
    curve, position, value = map(np.concatenate, zip(*parts, strict=True))
    return curve, position, value


def _label_order(draws: Draws, frame: pd.DataFrame, keys: list[str]) -> dict[str, int]:
    """The order of visits where time does not give it: the categories', or else the labels' own."""
    fit, labels = draws.structure.fit, pd.Index(list(dict.fromkeys(keys)), dtype="str")
    name = fit.schema.columns.visit_key
    dtype = frame[name].dtype if name else None
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = {label_key(category): k for k, category in enumerate(dtype.categories)}
        if set(labels) <= set(order):
            return order
    if (numbers := pd.to_numeric(labels, errors="coerce")).notna().all():
        return dict(zip(labels, np.argsort(np.argsort(numbers)), strict=True))
    order = dict(zip(labels, ranks(labels), strict=True))
    numbered = labels.str.replace(r"[0-9]+", "0", n=1, regex=True).nunique() == 1  # as in "day 2", "day 10"
    if not (fit.schema.columns.time or numbered or labels.str.match(r"\d{4}-\d\d-\d\d").all()):
        raise DataError(
            f"the labels in {name!r} ({', '.join(labels[:3])}, ...) do not say which visit came first, and a "
            "backtest must not look ahead; use numbers, dates, or an ordered Categorical that lists them all"
        )
    return order


def _interval(mean: Floats, sd: Floats, prob: float) -> Floats:
    """The central interval of an equal mixture of normals, by bisection."""
    target = np.array([(1 - prob) / 2, (1 + prob) / 2])
    ends = mean + sd * special.ndtri(target)[:, None]
    low, high = ends.min(1), ends.max(1)
    for _ in range(20):
        middle = (low + high) / 2
        under = special.ndtr((middle[:, None] - mean) / sd).mean(1) < target
        low, high = np.where(under, middle, low), np.where(under, high, middle)
    return (low + high) / 2


def _replay(
    draws: Draws, scene: Scene, order: dict[Any, int], prob: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Forecasts for one subject, on the working scale, in time order and indexed by the table's row."""
    structure, fit, c = draws.structure, draws.structure.fit, draws.structure.fit.visits.size
    curve, position, value = _history(draws, scene)
    place = np.argsort(np.lexsort((np.array([order[key] for key in scene.visit_keys]), scene.time)))
    times, at = fit.schema.working_times(scene.time), basis.evaluate(position, c)
    design, designs, found = fit.problem.mean.design(times), dict[bytes, tuple[Floats, Floats]](), {}
    varies = any(design.formula.uses_within for design in structure.regressors.designs.values())
    for k in sorted(range(len(scene.asked)), key=lambda k: (place[curve[k]], position[k])):
        today = (curve == curve[k]) & (position < position[k])
        seen = (place[curve] < place[curve[k]]) | today
        sums = visit_sums(curve[seen], position[seen], value[seen], len(times), c)
        observed = sums[:, -1] > 0
        if (key := observed.tobytes() if varies else b"") not in designs:
            designs[key] = structure.regressors.for_scene(scene, observed, "visit")
        visits = with_covariates(
            Visits.from_sums(sums, times, design, scene.starts), *designs[key], structure.slope
        )
        kept = np.append(curve[k], np.flatnonzero(place < place[curve[k]]))
        visits = visits.take(kept, np.array([0, len(kept)]))
        noise = subject_noise(draws, visits, rng) if structure.noise == "subject" else draws.parts.noise[:, 0]
        parameters = replace(draws.parameters, noise=noise[:, None])
        mean, variance = (m[:, 0] for m in point_moments(visits, parameters, np.zeros(1, np.int64), at[[k]]))
        sd, population = np.sqrt(variance + noise), at[k] @ fit.estimate.mean @ design[curve[k]]
        log_score = special.logsumexp(
            -0.5 * ((value[k] - mean) / sd) ** 2, b=1 / (sd * len(sd) * np.sqrt(2 * np.pi))
        )
        running = value[seen].mean() if seen.any() else population
        summary = mean.mean(), *_interval(mean, sd, prob), np.sqrt(np.mean(sd**2) + mean.var())
        found[k] = (today.sum(), seen.sum(), value[k], population, running, *summary, log_score)
    names = [
        "n_seen",
        "n_history",
        "observed",
        "population_mean",
        "running_mean",
        "estimate",
        "lower",
        "upper",
        "sd",
        "log_score",
    ]
    return pd.DataFrame.from_dict(found, orient="index", columns=names)


@serial_blas()
def backtest(draws: Draws, table: Table, prob: float, seed: Seed, show: bool) -> pd.DataFrame:
    check_prob(prob)
    fit, rng = draws.structure.fit, np.random.default_rng(seed)
    schema, frame = fit.schema, complete_rows(frame_of(table, fit.schema), fit.schema, "table")
    whole = locate(fit.matcher, frame, frame, "visit")  # refuses bad input before the long work
    draws.structure.regressors.for_scene(whole, np.zeros(len(whole.time), dtype=bool), "visit")
    if fit.rows is not None and (repeats := count_repeats(fit, whole)):
        raise DataError(
            f"{repeats:,} rows of the table repeat fitted rows; a backtest needs data that the fit has not "
            "seen"
        )
    codes, subjects = encode(column(frame, schema.columns.subject, "subject"))
    order, keys, scores = _label_order(draws, frame, [*map(str, whole.visit_keys)]), [], []
    # The whole table has had its warnings; each subject's share would repeat them.
    with (
        progress("Replaying", len(frame), show) as advance,
        warnings.catch_warnings(action="ignore", category=DataWarning),
    ):
        for code in np.argsort(ranks(subjects)):
            own = frame[codes == code]
            scores.append(_replay(draws, locate(fit.matcher, own, own, "visit"), order, prob, rng))
            keys.append(own.iloc[scores[-1].index])
            advance(len(own))
    rows, found = pd.concat(keys), pd.concat(scores)
    for name in ("observed", "population_mean", "running_mean", "estimate", "lower", "upper"):
        found[name] = schema.user_values(found[name])
    found["sd"] *= schema.value_unit
    found["log_score"] -= np.log(schema.value_unit)
    found["error"] = found["observed"] - found["estimate"]
    found["covered"] = found["observed"].between(found["lower"], found["upper"])
    for k, name in enumerate(schema.columns.names):
        found.insert(k, f"{name}_" if name in found else name, column(rows, name, "key").array)
    return found.set_axis(rows.index)


def summarize_backtest(forecasts: pd.DataFrame, most: int = 5) -> pd.DataFrame:
    """RMSE, log score and coverage by the number of observations seen so far in the visit.

    Counts of ``most`` or more share a row, and the last row is for all forecasts. The RMSEs of the
    population mean and of the subject's running mean stand beside the model's.
    """

    def scores(part: pd.DataFrame) -> dict[str, float]:
        names = {
            "rmse": "estimate",
            "rmse_running_mean": "running_mean",
            "rmse_population_mean": "population_mean",
        }
        errors = {name: np.sqrt(np.mean((part["observed"] - part[key]) ** 2)) for name, key in names.items()}
        return {
            "n": len(part),
            **errors,
            "log_score": part["log_score"].mean(),
            "coverage": part["covered"].mean(),
        }

    groups = forecasts.groupby(forecasts["n_seen"].clip(upper=most))
    table = {f"{seen}+" if seen == most else str(seen): scores(part) for seen, part in groups}
    return pd.DataFrame.from_dict(table | {"all": scores(forecasts)}, orient="index").rename_axis("n_seen")
