"""Replay unseen data in time order, forecasting each row from what came strictly before it."""

import warnings

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import check_prob
from slfpca_bayes.arrays import Seed, serial_blas, thread_map
from slfpca_bayes.data.labels import encode, label_key, ranks
from slfpca_bayes.data.request import complete_rows, locate
from slfpca_bayes.errors import DataError, DataWarning
from slfpca_bayes.formulas.covariates.missing import usable_rows
from slfpca_bayes.formulas.lagging import with_lags
from slfpca_bayes.formulas.requested import RequestColumns
from slfpca_bayes.lfpca.prediction import count_repeats
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.prediction.replay import Replay
from slfpca_bayes.progress import progress
from slfpca_bayes.tables.frames import Table, column


def _label_order(draws: Draws, frame: pd.DataFrame, keys: list[str]) -> dict[str, int]:
    """The order of visits where time does not give it: the categories', or else the labels' own."""
    fit = draws.structure.fit
    labels = pd.Index(list(dict.fromkeys(keys)), dtype="str")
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


@serial_blas()
def backtest(draws: Draws, table: Table, prob: float, seed: Seed, show: bool) -> pd.DataFrame:
    check_prob(prob)
    fit = draws.structure.fit
    rng = np.random.default_rng(seed)
    schema = fit.schema
    regressors = draws.structure.regressors
    frame = complete_rows(with_lags(regressors.variables, schema.frame_of(table)), schema, "table")
    if regressors.formulas.missing == "drop":
        frame = usable_rows(regressors.variables, frame, "table")
    whole = locate(fit.matcher, frame, frame, "visit")  # refuses bad input before the long work
    RequestColumns(regressors, whole).matrices()
    draws.structure.family.coded(schema.answers(whole.given.value), "the table")
    if fit.rows is not None and (repeats := count_repeats(fit, whole)):
        raise DataError(
            f"{repeats:,} rows of the table repeat fitted rows; a backtest needs data that the fit has not "
            "seen"
        )
    codes, subjects = encode(column(frame, schema.columns.subject, "subject"))
    order = _label_order(draws, frame, [*map(str, whole.visit_keys)])
    frames = [frame[codes == code] for code in np.argsort(ranks(subjects))]
    # The whole table has had its warnings; each subject's share would repeat them.
    with (
        progress("Replaying", len(frame), show) as advance,
        warnings.catch_warnings(action="ignore", category=DataWarning),
    ):

        def work(job: tuple[pd.DataFrame, np.random.Generator]) -> pd.DataFrame:
            forecasts = Replay(draws, locate(fit.matcher, job[0], job[0], "visit"), order).forecasts(
                prob, job[1]
            )
            advance(len(forecasts))
            return forecasts

        scores = thread_map(work, zip(frames, rng.spawn(len(frames)), strict=True))
    rows = pd.concat([own.iloc[forecasts.index] for own, forecasts in zip(frames, scores, strict=True)])
    found = pd.concat(scores)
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
