"""The one-page report: a single HTML file that loads nothing from anywhere."""

import base64
import io
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

import slfpca_bayes.plots as plots
from slfpca_bayes.lfpca.summary import why_kept
from slfpca_bayes.plots.canvas import Source, fit_of
from slfpca_bayes.posterior.runs import lag_correlations
from slfpca_bayes.saving.file import replacing
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.version import __version__

_DPI = 110


@dataclass(frozen=True)
class Picture:
    data: str
    width: int
    caption: str


def _picture(figure: Figure, caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    plt.close(figure)
    return Picture(base64.b64encode(buffer.getvalue()).decode(), round(figure.get_figwidth() * 88), caption)


def _cell(value: Any) -> str:
    if isinstance(value, float) and not pd.isna(value):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}" if abs(value) < 1 else f"{value:.4g}"
    return "" if pd.isna(value) else str(value)


def _fitted_variances(source: Source) -> pd.DataFrame:
    fit = fit_of(source)
    found = fit.to_dataset(2, 2)
    rows = [
        ("variance_share", level, None, share) for level, share in found["variance_share"].to_series().items()
    ]
    for level in fit.levels:
        rows += [
            ("eigenvalue", level, k, value) for k, value in found[f"{level}_eigenvalue"].to_series().items()
        ]
    rows.append(("noise_sd", "noise", None, float(found["noise_variance"]) ** 0.5))
    return pd.DataFrame(rows, columns=["quantity", "level", "component", "estimate"]).astype(
        {"component": "Int64"}
    )


def _pictures(source: Source, model: ScoreModel | None) -> dict[str, list[Picture]]:
    fit, bands = fit_of(source), ", with 95% bands" * (model is not None)
    found = {
        "mean": [_picture(plots.marginal_means(fit), "The mean, with 95% intervals clustered by subject.")],
        "components": [
            _picture(
                plots.eigenfunctions(source),
                f"The leading eigenfunctions and their shares of their level's variance{bands}.",
            ),
            _picture(plots.components(fit), "What each component does to the mean curve."),
        ],
    }
    if fit.rows is not None:
        found["data"] = [
            _picture(
                plots.observations(fit), "Where the rows fall. Curves are least certain where rows are few."
            )
        ]
        known = "" if model else " The bands take the eigenfunctions as known."
        found["curves"] = [
            _picture(plots.curves(source), f"Subjects from across the range of the first score.{known}")
        ]
    if model is not None and model.structure.curve_levels:
        found["effects"] = [
            _picture(plots.effect_curves(model), "The change in the curve for one unit of each term."),
            _picture(plots.effects(model), "The same effects, score by score."),
        ]
    if model is not None and fit.rows is not None:
        found["checks"] = [
            _picture(
                plots.residuals(model), "Each row against its prediction from the subject's other rows."
            ),
            _picture(plots.subject_coverage(model), "How often each subject's rows fall in their intervals."),
        ]
        if len(lag_correlations(model.draws.thinned(1))):
            found["checks"].append(_picture(plots.lag_correlation(model), "The two should overlap."))
    return found


def write_report(source: Source, path: str | os.PathLike[str], *, warnings: Sequence[str] = ()) -> None:
    """Write the report on a decomposition or a sampled model. ``warnings`` are listed at its top."""
    fit, model = fit_of(source), source if isinstance(source, ScoreModel) else None
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["cell"] = _cell
    has_effects = model is not None and bool(model.structure.curve_levels)
    page = environment.get_template("report.html.jinja").render(
        fit=fit,
        model=model,
        version=__version__,
        warnings=list(dict.fromkeys([*warnings, *fit.notes])),
        why_kept=why_kept(fit),
        variances=model.variance_components() if model else _fitted_variances(source),
        effects=model.effects() if model and has_effects else None,
        terms=model.term_tests() if model and has_effects else None,
        checks=model.checks().to_dict("records") if model else [],
        pictures=_pictures(source, model),
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")
