"""How the chains moved."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from slfpca_bayes.arrays import Floats
from slfpca_bayes.errors import DataError
from slfpca_bayes.plots.canvas import GREY, STYLES, Canvas, Labels, plain
from slfpca_bayes.sampler.rhat import rhat
from slfpca_bayes.score_model import ScoreModel

_BINS = 10


def _entries(posterior: xr.Dataset, names: list[str]) -> dict[str, Floats]:
    """Each number that moved, as (chains, draws), by its label."""
    found = {}
    for name in names:
        values = posterior[name].transpose(..., "chain", "draw")
        for index in np.ndindex(values.shape[:-2]):
            keys = [str(values[dim].values[k]) for dim, k in zip(values.dims, index, strict=False)]
            found[name + f" [{', '.join(keys)}]" * bool(keys)] = values.values[index]
    return {label: draws for label, draws in found.items() if np.ptp(draws)}


def chains(model: ScoreModel, *, most: int = 4, axes: Any = None, labels: Labels = None) -> Figure:
    """Traces and rank histograms of the ``most`` main parameters with the highest R-hat, one a row.

    Traces should overlap and not drift, and each chain's ranks should be level. Divergences are ticked.
    """
    names, idata = [*model.var_names, "variance_share"], model._sampled()
    entries = _entries(idata["posterior"].to_dataset(), names)
    if not entries or most < 1:
        raise DataError("there is nothing to plot: `most` is below 1, or the chains never moved")
    rhats = dict(zip(entries, rhat(np.array(list(entries.values()))), strict=True))
    worst = sorted(rhats, key=lambda label: -rhats[label])[:most]
    canvas = Canvas(model, axes, labels, (len(worst), 2), (4.4, 1.55), sharex="col")
    diverged = (
        np.nonzero(idata["sample_stats"]["diverging"].values)[1] if "sample_stats" in idata.children else []
    )
    for (trace, ranks), label in zip(canvas.axes, worst, strict=True):
        draws, edges = entries[label], np.linspace(0, 1, _BINS + 1)
        shares = (stats.rankdata(draws).reshape(draws.shape) - 0.5) / draws.size
        for k, (values, own) in enumerate(zip(draws, shares, strict=True)):
            color, dashes = STYLES[k % len(STYLES)]
            trace.plot(values, color=color, linewidth=0.5, alpha=0.8)
            heights = np.histogram(own, edges, density=True)[0]
            ranks.stairs(heights, edges, baseline=None, color=color, linestyle=dashes, label=f"chain {k + 1}")
        trace.plot(
            diverged, np.zeros(len(diverged)), "|", color="black", transform=trace.get_xaxis_transform()
        )
        trace.set_title(plain(label, 52), fontsize="medium")
        ranks.axhline(1, color=GREY, linewidth=0.6)
        ranks.set_ylim(0, max(2, ranks.get_ylim()[1]))
        ranks.set_title(f"R-hat {rhats[label]:.3f}" if len(draws) > 1 else "one chain", fontsize="medium")
    canvas.axes[-1, 0].set_xlabel("draw")
    canvas.axes[-1, 1].set_xlabel("rank among all draws")
    return canvas.finish(canvas.axes[0, 1])
