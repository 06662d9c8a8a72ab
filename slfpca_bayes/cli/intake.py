"""The user's files as tables, with raw timestamps turned into visits, times and positions."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from slfpca_bayes.cli.flags import Reading, Timestamps
from slfpca_bayes.data.labels import label_key
from slfpca_bayes.data.schema import Columns
from slfpca_bayes.data.screening.design import one_answer_a_visit
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas.covariates.values import keys_of_rows
from slfpca_bayes.formulas.language.arguments import Formulas
from slfpca_bayes.loading import load
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.tables.files import read_table
from slfpca_bayes.tables.frames import as_frame, column
from slfpca_bayes.tables.parsing import missing_advice
from slfpca_bayes.tables.timestamps import from_timestamps

CLOCK = "timestamps"  # the posterior's attribute that holds, in JSON, how timestamps were read
_MADE = {"position": "hour", "visit": "date", "time": "day"}
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Study:
    table: pd.DataFrame
    arguments: dict[str, Any]  # those of `fit` that say how the table is read
    covariates: list[pd.DataFrame] = field(default_factory=list)
    clock: dict[str, Any] | None = None  # the arguments of `from_timestamps`, with whether it had anchors


def _read(path: Path, used: Sequence[str], labels: Sequence[str], how: Mapping[str, Any]) -> pd.DataFrame:
    return as_frame(read_table(path, columns=used, labels=labels, **how), used)


def _read_keyed(path: Path, columns: Columns, formulas: Formulas, how: Mapping[str, Any]) -> pd.DataFrame:
    """Groups are labels, as subjects are, unless they have another role, as the time has in (1 | day)."""
    groups = [name for name in formulas.group_columns if name not in columns.names]
    return _read(path, [*columns.names, *formulas.columns], [*columns.labels, *groups], how)


def _raw_columns(clock: Mapping[str, Any]) -> list[str]:
    return [clock[key] for key in ("subject", "timestamp", "anchor", "timezone") if clock[key]]


def _placed(
    table: pd.DataFrame, value: str, clock: Mapping[str, Any], anchors: Path | None, how: Mapping[str, Any]
) -> pd.DataFrame:
    """A missed prompt often has no timestamp. It stays in the table, with no place and no warning."""
    events = None if anchors is None else _read(anchors, _raw_columns(clock), [clock["subject"]], how)
    is_missed = table.reindex(columns=[value, clock["timestamp"]]).isna().all(axis=1)
    asked = table if is_missed.all() else table[~is_missed]
    placed = from_timestamps(asked, **{**clock, "anchors": events}, dayfirst=how["dayfirst"])
    return table.assign(**{clock[role]: placed[clock[role]] for role in _MADE})


def in_order(table: pd.DataFrame, name: str, role: str, categories: Sequence[str]) -> pd.DataFrame:
    """The table with a column's labels ordered, since a file of text cannot say which is the lowest."""
    if len(set(categories)) < len(categories):
        raise DataError("--categories takes each category once")
    keys = column(table, name, role).map(label_key, na_action="ignore")
    if unknown := sorted(set(keys.dropna()) - set(categories)):
        advice = missing_advice(name, unknown[:1])
        raise DataError(f"{name!r} has the category {unknown[0]!r}; add it to --categories, or {advice}")
    return table.assign(**{name: pd.Categorical(keys, list(categories), ordered=True)})


def read_study(
    file: Path,
    covariates: Sequence[Path],
    roles: Mapping[str, Any],
    categories: Sequence[str],
    formulas: Formulas,
    reading: Reading,
    timestamps: Timestamps,
) -> Study:
    how, clock = reading.options(), None
    value, groups = roles["value"], formulas.group_columns
    if timestamps.timestamp is not None:
        clock = vars(timestamps) | {"subject": roles["subject"], "anchors": timestamps.anchors is not None}
        used = [value, *_raw_columns(clock), *formulas.columns, *filter(None, [roles["exposure"]])]
        table = _read(file, used, [roles["subject"], *groups], how)
        taken = {str(name).casefold() for name in table}
        for role, usual in _MADE.items():
            clock[role] = roles[role] or (f"{timestamps.timestamp}_{usual}" if usual in taken else usual)
        table = _placed(table, value, clock, timestamps.anchors, how)
        columns = Columns(**{role: clock.get(role, name) for role, name in roles.items()})
        if clock["origin"] == "study":  # later files start later
            clock["origin"] = str(table[columns.visit].min())
    elif roles["position"] is None:
        raise DataError(
            "name the column of positions with --position, or of raw timestamps with --timestamp; "
            + one_answer_a_visit(roles["time"] or roles["visit"])
        )
    else:
        columns = Columns(**roles)
        table = _read_keyed(file, columns, formulas, how)
    if categories:
        table = in_order(table, value, "value", categories)
    others = [_read_keyed(path, columns, formulas, how) for path in covariates]
    return Study(table, vars(columns) | {"na_values": how["na_values"]}, others, clock)


def sampled_model(saved: Path) -> ScoreModel:
    """The file of an outcome's model gives the diary's model that it holds."""
    model = load(saved)
    if isinstance(model, OutcomeModel):
        return model.diary
    if not isinstance(model, ScoreModel) or model.idata is None or "posterior" not in model.idata.children:
        raise DataError(f"{str(saved)!r} holds no posterior; pass the model.nc of a run without --no-sample")
    return model


def _from_fitted_origins(model: ScoreModel, table: pd.DataFrame, clock: Mapping[str, Any]) -> pd.DataFrame:
    """A fitted subject's time counts from the same first visit as in the fit, not from the new file's."""
    fit, visit, time = model.fit, clock["visit"], clock["time"]
    first = fit.curve_table().iloc[fit.curves.starts[:-1]]
    origins = pd.to_datetime(first[visit]) - first[time] * _DAY
    known = dict(zip(fit.curves.subject_keys, origins.dt.round("ms"), strict=True))
    own = pd.to_datetime(
        pd.Series([known.get(key or "") for key in keys_of_rows(fit.matcher, table)[0]], table.index)
    )
    return table.assign(**{time: ((table[visit] - own) / _DAY).fillna(table[time])})


def read_later(model: ScoreModel, file: Path, anchors: Path | None, reading: Reading) -> pd.DataFrame:
    """New rows for a saved model. Timestamps are read by the rules that it was fitted with."""
    schema, columns, how = model.fit.schema, model.fit.schema.columns, reading.options()
    clock = json.loads(model._sampled()["posterior"].attrs.get(CLOCK, "null"))
    formulas = model.structure.regressors.formulas
    used = [*columns.names, *formulas.columns]
    if (anchors is not None) != bool(clock and clock["anchors"]):
        raise DataError(
            "this model was fitted with a table of events; pass that of the new rows with --anchors"
            if anchors is None
            else "this model was not fitted with a table of events; leave out --anchors"
        )
    if clock is None:
        return schema.frame_of(_read_keyed(file, columns, formulas, how), used)
    raw = [name for name in used if name not in (clock[role] for role in _MADE)]
    table = _read(file, [*raw, *_raw_columns(clock)], [columns.subject, *formulas.group_columns], how)
    table = _placed(table, columns.value, clock, anchors, how)
    lost = table[columns.position].isna()
    if count := (lost & table[clock["timestamp"]].notna()).sum():
        warn(f"left out the {count:,} row(s) of {str(file)!r} that could not be placed in a visit")
    table = schema.frame_of(table[~lost], used)
    return _from_fitted_origins(model, table, clock) if clock["origin"] == "subject" else table
