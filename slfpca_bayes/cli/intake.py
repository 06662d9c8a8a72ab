"""The user's files as tables, with raw timestamps turned into visits, times and positions."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from slfpca_bayes.cli.flags import Reading, Timestamps
from slfpca_bayes.data.schema import Columns
from slfpca_bayes.errors import DataError, warn
from slfpca_bayes.formulas.covariates.values import keys_of_rows
from slfpca_bayes.loading import load
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.tables.files import read_table
from slfpca_bayes.tables.frames import as_frame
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


def _raw_columns(clock: Mapping[str, Any]) -> list[str]:
    return [clock[key] for key in ("subject", "timestamp", "anchor", "timezone") if clock[key]]


def _placed(
    table: pd.DataFrame, clock: Mapping[str, Any], anchors: Path | None, how: Mapping[str, Any]
) -> pd.DataFrame:
    events = None if anchors is None else _read(anchors, _raw_columns(clock), [clock["subject"]], how)
    return from_timestamps(table, **{**clock, "anchors": events}, dayfirst=how["dayfirst"])


def read_study(
    file: Path,
    covariates: Sequence[Path],
    roles: Mapping[str, Any],
    variables: Sequence[str],
    reading: Reading,
    timestamps: Timestamps,
) -> Study:
    how, clock = reading.options(), None
    if timestamps.timestamp is not None:
        clock = vars(timestamps) | {"subject": roles["subject"], "anchors": timestamps.anchors is not None}
        table = _read(file, [roles["value"], *_raw_columns(clock), *variables], [roles["subject"]], how)
        taken = {str(name).casefold() for name in table}
        for role, usual in _MADE.items():
            clock[role] = roles[role] or (f"{timestamps.timestamp}_{usual}" if usual in taken else usual)
        table = _placed(table, clock, timestamps.anchors, how)
        columns = Columns(**{role: clock.get(role, name) for role, name in roles.items()})
        if clock["origin"] == "study":  # later files start later
            clock["origin"] = str(table[columns.visit].min())
    elif roles["position"] is None:
        raise DataError("name the column of positions with --position, or of raw timestamps with --timestamp")
    else:
        columns = Columns(**roles)
        table = read_table(file, columns=[*columns.names, *variables], labels=columns.labels, **how)
    others = [
        read_table(path, columns=[*columns.names, *variables], labels=columns.labels, **how)
        for path in covariates
    ]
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
    used = [*columns.names, *model.structure.regressors.variables.levels]
    if (anchors is not None) != bool(clock and clock["anchors"]):
        raise DataError(
            "this model was fitted with a table of events; pass that of the new rows with --anchors"
            if anchors is None
            else "this model was not fitted with a table of events; leave out --anchors"
        )
    if clock is None:
        return schema.frame_of(read_table(file, columns=used, labels=columns.labels, **how), used)
    raw = [name for name in used if name not in (clock[role] for role in _MADE)]
    table = _placed(_read(file, [*raw, *_raw_columns(clock)], [columns.subject], how), clock, anchors, how)
    if (lost := table[columns.position].isna()).any():
        warn(f"left out the {lost.sum():,} row(s) of {str(file)!r} that could not be placed in a visit")
    table = schema.frame_of(table[~lost], used)
    return _from_fitted_origins(model, table, clock) if clock["origin"] == "subject" else table
