"""The paper's box plots: a row for each parameter that is varied, a column for each metric."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from slfpca_bayes.experiments.accuracy import PARAMETERS, VARIATIONS
from slfpca_bayes.simulation.designs import DESIGNS
from slfpca_bayes.simulation.truth import SURFACES

_FILLS = {"ols": "white", "wls": "#E69F00", "likelihood": "#0072B2", "true parameters": "#D9D9D9"}


def _box(ax: Axes, values: pd.Series, at: float, width: float, fill: str) -> None:
    style: dict[str, Any] = {"boxprops": {"facecolor": fill}, "medianprops": {"color": "black"}}
    ax.boxplot(values, positions=[at], widths=width, showfliers=False, patch_artist=True, **style)


def _panels(results: pd.DataFrame, study: str, metrics: Sequence[str]) -> Figure:
    results = results[results["metric"].isin(metrics)]
    varied = VARIATIONS[study]
    methods = [method for method in _FILLS if method in set(results["method"])]
    size = (max(2.9 * len(metrics), 6), 2.2 * len(varied) + 0.8)
    figure, axes = plt.subplots(len(varied), len(metrics), figsize=size, layout="constrained", squeeze=False)
    groups = dict(list(results.groupby(["scenario", "metric", "method"])["value"]))
    for row, (name, values) in zip(axes, varied.items(), strict=True):
        settings = {value: f"{name}={value:g}" for value in values}
        settings[getattr(DESIGNS[study], PARAMETERS[name])] = "baseline"
        for ax, metric in zip(row, metrics, strict=True):
            for place, value in enumerate(sorted(settings)):
                for k, method in enumerate(methods):
                    if (found := groups.get((settings[value], metric, method))) is not None:
                        at = place + 0.8 * ((k + 0.5) / len(methods) - 0.5)
                        _box(ax, found, at, 0.7 / len(methods), _FILLS[method])
            ax.set_xticks(np.arange(len(settings)), [f"{value:g}" for value in sorted(settings)])
            ax.set_xlabel(name)
            ax.set_title(metric.replace("_", " ") if ax in axes[0] else "", fontsize="medium")
    handles = [Patch(facecolor=_FILLS[method], edgecolor="black", label=method) for method in methods]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(methods), frameon=False)
    figure.suptitle(f"{study}: simulated data, outliers not shown")
    return figure


def boxplots(results: pd.DataFrame, study: str) -> dict[str, Figure]:
    """Figures of the surfaces', eigenfunctions', variances' and curves' errors, by name."""
    errors = results["metric"].str.startswith("error_")
    results = results.assign(value=results["value"].mask(errors, results["value"] ** 2))
    results["metric"] = results["metric"].str.replace("error_", "sq_error_")
    oracle = results[results["metric"].str.startswith("oracle_")]
    oracle = oracle.drop_duplicates(["scenario", "replicate", "metric"])
    oracle = oracle.assign(method="true parameters", metric=oracle["metric"].str.removeprefix("oracle_"))
    present = results["metric"].unique()
    results = pd.concat([results, oracle])
    starts = {
        "surfaces": tuple(f"ise_{name}" for name in SURFACES),
        "eigenfunctions": ("ise_phi", "ise_psi"),
        "variances": ("sq_error_",),
        "curves": ("mse_",),
    }
    chosen = {name: [metric for metric in present if metric.startswith(starts[name])] for name in starts}
    return {name: _panels(results, study, metrics) for name, metrics in chosen.items() if metrics}
