"""The one-page report: a single HTML file that loads nothing from anywhere."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2
import pandas as pd

from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError
from slfpca_bayes.lfpca.summary import why_kept
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.plots.canvas import Labels, Source
from slfpca_bayes.report import displays
from slfpca_bayes.report.figures import appendix
from slfpca_bayes.report.material import Material, Question
from slfpca_bayes.report.opening import Opening
from slfpca_bayes.report.paper import PaperTable
from slfpca_bayes.report.sections.methods import kept
from slfpca_bayes.report.sections.outcome import effects_table
from slfpca_bayes.report.sketch import Sketch, pictures
from slfpca_bayes.report.words import sentence
from slfpca_bayes.saving.file import replacing
from slfpca_bayes.score_model import ScoreModel
from slfpca_bayes.version import __version__


def _paper_tables(material: Material) -> dict[str, PaperTable]:
    found = displays.for_a_paper(material)
    if material.outcome is None or not len(outcome := effects_table(material, material.outcome)):
        return found
    return {"description": found.pop("description"), "outcome": outcome} | found


def _sketches(material: Material, opening: Opening) -> dict[Any, Sequence[Sketch]]:
    """By section; and for a finding, by its section and its place there."""
    sections = {"who": [opening.who], "found": opening.findings}
    sections["outcome"] = opening.outcome.findings if opening.outcome else []
    found: dict[Any, Sequence[Sketch]] = dict(appendix(material))
    return found | {(name, k): own.sketches for name, some in sections.items() for k, own in enumerate(some)}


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
        paper=_paper_tables(material),
        tables=displays.diagnostics(material),
        pictures=pictures(_sketches(material, opening)),
        version=__version__,
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8")


def _material(
    source: Source | OutcomeModel, warnings: Sequence[str], question: Question, labels: Labels
) -> Material:
    if not isinstance(source, Decomposition | ScoreModel | OutcomeModel):
        raise DataError(
            f"a report is on a fit or a sampled ScoreModel or OutcomeModel, not a {type(source).__name__}"
        )
    if not question.change and question != Question({}):
        raise DataError(
            "`at`, `window`, `scale`, `ratio` and `features` belong to a contrast; pass `contrast` too"
        )
    asked = question if question.change else None
    if isinstance(source, OutcomeModel):
        return Material(source.diary, warnings, asked, labels or {}, source)
    return Material(source, warnings, asked, labels or {})


def write_report(
    source: Source | OutcomeModel,
    path: str | os.PathLike[str],
    *,
    warnings: Sequence[str] = (),
    contrast: Mapping[str, Sequence[Any]] | None = None,
    at: Mapping[str, Any] | None = None,
    window: Sequence[float] | None = None,
    scale: str = "response",
    ratio: bool = False,
    features: Sequence[str] | None = None,
    labels: Labels = None,
) -> None:
    """Write the report on a decomposition or a sampled model, as one HTML file.

    It opens with who was studied and whether the checks passed. Then come the findings, each with its
    figure, tables and a paragraph of methods for a paper, and the diagnostics.

    Parameters
    ----------
    source
        A `Decomposition`, or a sampled `ScoreModel` or `OutcomeModel`. An outcome's findings come before
        those of its diary.
    path
        The file to write. It shows participants' labels and answers.
    warnings
        Further warnings to list, beside those that the fit and the model keep.
    contrast, at, scale, ratio
        A contrast to report first, as for `ScoreModel.contrast`.
    window, features
        The ``window`` and the ``names`` of `features`, for that contrast's average and its table.
    labels
        The text for columns' names, such as ``{"speed": "typing speed"}``, and for single values, such as
        ``{"post[1]": "after therapy"}``.
    """
    material = _material(
        source, warnings, Question(contrast or {}, at, window, scale, ratio, features), labels
    )
    write_page(material, Opening.of(material), path)


def report_tables(
    source: Source | OutcomeModel,
    *,
    contrast: Mapping[str, Sequence[Any]] | None = None,
    at: Mapping[str, Any] | None = None,
    window: Sequence[float] | None = None,
    scale: str = "response",
    ratio: bool = False,
    features: Sequence[str] | None = None,
    labels: Labels = None,
) -> dict[str, pd.DataFrame]:
    """The report's tables, as DataFrames of rounded text, for a paper.

    The arguments are those of `write_report`.

    Returns
    -------
    dict
        Those that apply of ``"description"``, ``"outcome"``, ``"contrast"``, ``"effects"``,
        ``"simple_slopes"``, ``"term_tests"``, ``"trend"`` and ``"variances"``. Each one's ``to_latex()`` and
        ``to_markdown()`` escape its text and leave out the index, and its ``attrs["note"]`` says how to read
        it.
    """
    return dict(
        _paper_tables(
            _material(source, (), Question(contrast or {}, at, window, scale, ratio, features), labels)
        )
    )
