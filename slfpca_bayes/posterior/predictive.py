"""Replicated data for ArviZ's predictive groups, and checks of the model that suit curves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from slfpca_bayes.arrays import Seed, serial_blas, slices
from slfpca_bayes.data.labels import as_array
from slfpca_bayes.gaussian.conditional import condition_subjects, leave_row_out
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.limits import check_memory
from slfpca_bayes.posterior.curves import Forecast
from slfpca_bayes.posterior.derived import VALUE
from slfpca_bayes.posterior.diagnostics import Check
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.splines import basis

_CHECK_DRAWS = 40


def observed_data(fit: Fitted) -> xr.Dataset:
    rows, schema = fit.require_rows("a predictive check"), fit.schema
    coords = {
        "row": np.arange(len(rows.value)),
        "row_subject": ("row", as_array(fit.curves.subjects)[fit.curves.subject[rows.curve]]),
        "row_curve": ("row", rows.curve),
        "row_position": ("row", schema.user_positions(rows.position)),
    }
    return xr.Dataset(
        {VALUE: ("row", schema.user_values(rows.value), {"column": schema.columns.value})}, coords
    )


@serial_blas()
def replicate(draws: Draws, new_scores: bool, seed: Seed) -> xr.Dataset:
    """Values at the fitted rows: around the fitted curves, or with ``new_scores`` for fresh subjects."""
    fit, visits = draws.structure.fit, draws.structure.visits
    rows = fit.require_rows("a predictive check")
    check_memory((len(draws), len(rows.value)), "ask for fewer `draws`")
    if new_scores:
        visits = replace(
            visits, **{name: 0 * getattr(visits, name) for name in ("gram", "cross", "squares", "count")}
        )
    forecast = Forecast(draws, visits, draws.noise_of(np.arange(visits.n_subjects)), rows.curve)
    values = forecast.at_points(
        "visit", basis.evaluate(rows.position, visits.size), True, np.random.default_rng(seed)
    )
    return draws.labelled(
        fit.schema.user_values(values), ("row",), {"row": np.arange(len(rows.value))}, VALUE
    ).to_dataset()


@serial_blas()
def residuals(draws: Draws) -> pd.DataFrame:
    """Each fitted row against its prediction from the subject's other rows."""
    fit, draws = draws.structure.fit, draws.thinned(_CHECK_DRAWS)
    rows, visits = fit.require_rows("a check of residuals"), draws.structure.visits
    moments = np.empty((2, len(rows.value)))
    for first, end in visits.runs(200):
        own, parameters = (
            visits.between(first, end),
            replace(draws.parameters, noise=draws.noise_of(np.arange(first, end))),
        )
        index = rows.of_curves(visits.starts[first], visits.starts[end])
        for part in slices(len(index), 2000):
            k = index[part]
            at = basis.evaluate(rows.position[k], visits.size)
            mean, variance = leave_row_out(
                own, parameters, rows.curve[k] - visits.starts[first], at, rows.value[k]
            )
            moments[:, k] = mean.mean(0), np.sqrt(variance.mean(0) + mean.var(0))
    return pd.DataFrame(
        {
            "subject": fit.curves.subjects[fit.curves.subject[rows.curve]],
            "curve": rows.curve,
            "position": fit.schema.user_positions(rows.position),
            "value": fit.schema.user_values(rows.value),
            "estimate": fit.schema.user_values(moments[0]),
            "sd": moments[1] * fit.schema.value_unit,
            "z": (rows.value - moments[0]) / moments[1],
        },
        rows.index,
    )


@serial_blas()
def lag_correlations(draws: Draws, seed: Seed = 0) -> pd.DataFrame:
    """The correlation of consecutive visits' mean residuals from the subject's curve, by draw.

    ``observed`` is for the data. ``replicated`` is for visits simulated around the same subject curves.
    """
    draws, rng = draws.thinned(200), np.random.default_rng(seed)
    visits, found = draws.structure.visits, []
    average = (
        visits.times_gram(np.ones_like(visits.cross)) / visits.count[:, None]
    )  # the basis's mean, by visit
    observed, follows = visits.cross.sum(1) / visits.count, np.flatnonzero(np.diff(visits.subject) == 0)
    wide = np.hstack([average, *[visits.time[:, None] * average] * draws.structure.slope])
    for k in range(len(draws) if len(follows) > 2 else 0):
        at = draws.parameters.select(slice(k, k + 1))
        xi = condition_subjects(visits, at).draw(rng)[0].T[visits.subject]
        residual = (
            observed - ((average @ at.mean[0]) * visits.design).sum(1) - ((wide @ at.subject[0]) * xi).sum(1)
        )
        noise = np.broadcast_to(at.noise[0], visits.n_subjects)[visits.subject]
        z = residual / np.sqrt(((average @ at.visit[0]) ** 2).sum(1) + noise / visits.count)
        found.append(
            [np.corrcoef(x[follows], x[follows + 1])[0, 1] for x in (z, rng.standard_normal(len(z)))]
        )
    return pd.DataFrame(found, columns=["observed", "replicated"])


def model_checks(draws: Draws) -> list[Check]:
    """Plain verdicts on the model's assumptions. Each bar allows for chance and for a harmless misfit."""
    fit, table = draws.structure.fit, residuals(draws)
    z, n = table["z"].to_numpy(), len(table)
    covered, extreme = np.mean(np.abs(z) < stats.norm.ppf(0.975)), np.mean(np.abs(z) > 4)
    slack, most = 0.02 + 2 * np.sqrt(0.05 * 0.95 / n), 0.001 + 3 / n
    groups = table.groupby(pd.cut(table["position"], 20), observed=True)["z"]
    drift = float((groups.mean().abs() - 3 * groups.size() ** -0.5).max().clip(min=0))
    checks = [
        Check(
            "Rows inside their 95% leave-one-out interval",
            covered,
            f"within {slack:.2f} of 0.95",
            abs(covered - 0.95) <= slack,
            "predictive intervals are off; look at the residuals, and consider transforming the value",
        ),
        Check(
            "Share of residuals beyond 4 sd",
            extreme,
            f"at most {most:.2g}",
            extreme <= most,
            "the noise has heavier tails than the model's; extreme values are likelier than it says",
        ),
        Check(
            "Largest mean residual along the position, in sds, beyond chance",
            drift,
            "at most 0.1",
            drift <= 0.1,
            "the curves miss some of the shape; refit with a larger n_basis",
        ),
    ]
    if "visit" in fit.levels and len(lags := lag_correlations(draws)):
        value, bar = float(lags["observed"].mean()), 0.05 + 2 * float(lags["replicated"].std())
        advice = (
            "consecutive visits are correlated, which the model ignores; intervals for subject curves and "
            "for slowly changing visit covariates are too narrow"
        )
        checks.append(
            Check(
                "Correlation of consecutive visits",
                value,
                f"within {bar:.2f} of 0",
                abs(value) <= bar,
                advice,
            )
        )
    return checks
