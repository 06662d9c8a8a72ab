"""The one-page report: a single HTML file that loads nothing from anywhere."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2

from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError
from slfpca_bayes.lfpca.summary import why_kept
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.plots.canvas import Labels, Source
from slfpca_bayes.report.displays import displays
from slfpca_bayes.report.figures import pictures
from slfpca_bayes.report.material import Material, Question
from slfpca_bayes.report.methods import kept
from slfpca_bayes.report.opening import Opening
from slfpca_bayes.report.words import sentence
from slfpca_bayes.saving.file import replacing
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.version import __version__


def write_page(material: Material, opening: Opening, path: str | os.PathLike[str]) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("report.html.jinja").render(
        material=material,
        fit=material.fit,
        model=material.model,
        opening=opening,
        untested=sentence(material.tests) if isinstance(material.tests, str) else "",
        kept=f"{kept(material.fit)}, {why_kept(material.fit)}",
        tables=displays(material) | (opening.outcome.tables if opening.outcome else {}),
        pictures=pictures(material),
        version=__version__,
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")


def write_report(
    source: Source | OutcomeModel,
    path: str | os.PathLike[str],
    *,
    warnings: Sequence[str] = (),
    contrast: Mapping[str, Sequence[Any]] | None = None,
    at: Mapping[str, Any] | None = None,
    window: Sequence[float] | None = None,
    scale: str = "response",
    labels: Labels = None,
) -> None:
    """Write the report on a decomposition or a sampled model, as one HTML file.

    It opens with whether the results can be trusted, what was found, and a paragraph of methods. An
    `OutcomeModel` gets its diary's report, with a section on the outcome.

    Parameters
    ----------
    warnings
        Further warnings to list, beside those that the fit and the model keep.
    contrast, at, scale
        A contrast to report first, as for `ScoreModel.contrast`.
    window
        The positions over which that contrast is averaged, as for `features`.
    labels
        The text for columns' names, such as ``{"speed": "speed (characters/s)"}``.
    """
    if not isinstance(source, Decomposition | ScoreModel | OutcomeModel):
        raise DataError(
            f"a report is on a fit or a sampled ScoreModel or OutcomeModel, not a {type(source).__name__}"
        )
    if contrast is None and (at is not None or window is not None or scale != "response"):
        raise DataError("`at`, `window` and `scale` belong to a contrast; pass `contrast` too")
    question = None if contrast is None else Question(contrast, at, window, scale)
    if isinstance(source, OutcomeModel):
        material = Material(source.diary, warnings, question, labels or {}, source)
    else:
        material = Material(source, warnings, question, labels or {})
    write_page(material, Opening.of(material), path)
