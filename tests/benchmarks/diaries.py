"""`python -m tests.benchmarks.diaries [PART ...]`: forecasts and plain slopes on the two real diaries."""

import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from slfpca_bayes.prediction.replay import Replay
from tests.real_data import COLUMNS, TRIAL, shared

FAMILIES = {
    "cheerful": {"family": "ordinal"},
    "sad": {"family": "ordinal"},
    "valence": {"family": "student", "bounds": (-50, 50)},
}


def diary(value):
    name, columns = (
        ("mood", COLUMNS["mood"] | {"domain": (0, 24)}) if value == "valence" else ("trial", TRIAL)
    )
    return pd.read_csv(shared(f"data/{name}.csv")).dropna(subset=value), columns | {"value": value}


def _slope_within_days(table, degree):
    """Least squares for pleasantness, once each day's own polynomial in the beep is taken out."""
    table = table.dropna(subset="pleasantness")
    rest = table[["cheerful", "pleasantness"]].to_numpy(float, copy=True)
    for rows in table.groupby(["subject", "day"]).indices.values():
        powers = np.vander(table["beep"].to_numpy(float)[rows], degree + 1)
        rest[rows] -= powers @ np.linalg.lstsq(powers, rest[rows])[0]
    return rest[:, 0] @ rest[:, 1] / (rest[:, 1] @ rest[:, 1])


def slopes():
    """How much of the trial's slope on pleasantness is drift within days."""
    table = diary("cheerful")[0]
    for degree in range(3):
        print(f"less each day's polynomial of degree {degree}: {_slope_within_days(table, degree):.3f}")


def _held_out(value, serial="auto", third=0, **options):
    """Backtest every third subject, and print the scores and each cell's share."""
    table, columns = diary(value)
    out = table["subject"].isin(np.unique(table["subject"])[third::3])
    model = sb.ScoreModel(sb.fit(table[~out], **columns, serial=serial, progressbar=False), **options)
    model.sample(150, chains=2, random_seed=1, progressbar=False, log_likelihood=None)
    law_of, predicted = Replay._law, []

    def recording(*arguments):
        law = law_of(*arguments)
        limits = [law.below(edge[:, None]).sum() for edge in law.at.edges.T]
        predicted.append(np.diff(limits, prepend=0, append=law.mean.shape[1]))
        return law

    with mock.patch.object(Replay, "_law", recording):
        forecasts = model.backtest(table[out], draws=50, progressbar=False)
    print(f"\n{value}, serial={serial}, third {third + 1}, {options}")
    print(sb.summarize_backtest(forecasts, most=1).to_string(float_format="{:.4f}".format), flush=True)
    if options:
        family = model.structure.family
        cells = family.cells(forecasts["observed"].to_numpy(), "the table")
        cells[cells < 0] = 1  # between the bounds
        shares = {"observed": np.bincount(cells, minlength=len(predicted[0])), "predicted": sum(predicted)}
        print((100 * pd.DataFrame(shares).T / len(cells)).round(1), flush=True)
    return forecasts


def serial():
    """Each third of the people in turn, since the gain differs much between them."""
    correlated, independent = (
        pd.concat([_held_out("valence", choice, third) for third in range(3)]) for choice in ("auto", False)
    )
    for pooled in (correlated, independent):
        print(sb.summarize_backtest(pooled, most=1).to_string(float_format="{:.4f}".format))
    gain = correlated["log_score"] - independent["log_score"]
    error = np.sqrt(((gain - gain.mean()).groupby(correlated["subject"]).sum() ** 2).sum()) / len(gain)
    print(f"gain in log score {gain.mean():.4f}, standard error by subject {error:.4f}")


def gaussian():
    for value in ("cheerful", "sad"):
        _held_out(value)


def families():
    for value, options in FAMILIES.items():
        _held_out(value, **options)


if __name__ == "__main__":
    for kind in (sb.DataWarning, sb.SamplingWarning):  # forecasts need few draws
        warnings.simplefilter("ignore", kind)
    for part in sys.argv[1:] or ["slopes", "serial", "gaussian", "families"]:
        globals()[part]()
