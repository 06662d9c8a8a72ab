"""How the chains moved."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from slfpca_bayes.arrays import Floats
from slfpca_bayes.checks.sampling import REPORTED, moves
from slfpca_bayes.errors import DataError
from slfpca_bayes.mcmc.rhat import rhat
from slfpca_bayes.plots.canvas import GREY, STYLES, Canvas, Labels, plain
from slfpca_bayes.plots.names import column_names, parameter_name
from slfpca_bayes.score_model import ScoreModel

_BINS = 10


def _entries(model: ScoreModel, labels: Labels) -> dict[str, Floats]:
    """Each reported quantity that moved, as (chains, draws), by its label."""
    found, posterior, columns = {}, model._sampled()["posterior"].to_dataset(), column_names(model, labels)

    def key(dim: str, place: int) -> str:
        if dim == "visit_lag":
            return f"lag {posterior[dim].values[place]:.3g}"
        text = str(posterior[dim].values[place])
        return f"component {text}" if dim.endswith("component") else columns.get(text, text)

    for name in (name for name in REPORTED if name in posterior):
        values = posterior[name].transpose(..., "chain", "draw")
        for index in np.ndindex(values.shape[:-2]):
            keys = [key(str(dim), k) for dim, k in zip(values.dims, index, strict=False)]
            found[parameter_name(name) + f": {', '.join(keys)}" * bool(keys)] = values.values[index]
    return {label: draws for label, draws in found.items() if moves(draws)}


def chains(model: ScoreModel, *, most: int = 4, axes: Any = None, labels: Labels = None) -> Figure:
    """Traces and rank histograms of the ``most`` reported quantities with the highest R-hat, one a row.

    Traces should overlap and not drift, and each chain's ranks should be level. Divergences are ticked.
    """
    entries, idata = _entries(model, labels), model._sampled()
    if not entries or most < 1:
        raise DataError("there is nothing to plot: `most` is below 1, or the chains never moved")
    rhats = dict(zip(entries, rhat(np.array(list(entries.values()))), strict=True))
    worst = sorted(rhats, key=lambda label: -rhats[label])[:most]
    canvas = Canvas(model, axes, labels, (len(worst), 2), (4.8, 1.7), sharex="col")
    stats_of = idata.children.get("sample_stats")
    diverged = np.zeros(0) if stats_of is None else np.nonzero(stats_of.to_dataset()["diverging"].values)[1]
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
