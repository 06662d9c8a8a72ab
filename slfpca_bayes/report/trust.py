"""Whether the results can be trusted: each failed check and each warning, with its remedy."""

import math
from typing import Any

from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.words import Statement, counted, sentence

_CONFINED = (
    "this model was saved by an earlier release, which confined effects to the shapes of the kept "
    "components. That can hide an effect, so sample it again with model.sample(), or run the command again"
)


def check_value(check: dict[str, Any]) -> str:
    value = check["value"]
    if not math.isfinite(value):
        return "not known"
    if check["name"].startswith("R-hat"):
        return f"{value:.3f}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def failures(material: Material) -> list[Statement]:
    return [
        Statement(
            f"{check['name']}: {check_value(check)} (wanted: {check['target']})",
            sentence(with_flags(check["advice"])),
        )
        for check in material.checks
        if not check["passed"]
    ]


def cautions(material: Material) -> list[Statement]:
    """Those raised while reading, fitting and contrasting, less any that a failed check repeats."""
    model, texts = material.model, [*material.warnings, *material.fit.notes]
    if model is not None:
        texts += [
            *model.structure.notes,
            *[_CONFINED] * (model.structure.confined and model.structure.has_terms),
        ]
    if material.answer is not None:
        texts += material.answer.cautions
    said = {check["advice"] for check in material.checks}
    return [
        Statement("Warning", sentence(with_flags(text))) for text in dict.fromkeys(texts) if text not in said
    ]


def verdict(material: Material) -> str:
    n_failed, n_checks, n_cautions = len(failures(material)), len(material.checks), len(cautions(material))
    if material.model is None:
        text = (
            "This is a decomposition alone, so no check was run and most estimates have no interval. For "
            "those, sample a ScoreModel (leave out --no-sample)."
        )
    elif n_failed:
        which = "them" if n_failed > 1 else "it"
        text = f"{n_failed} of the {n_checks} checks failed. Mend {which} before you report these figures."
    else:
        text = f"All {n_checks} checks passed."
    if material.model is not None and material.fit.rows is None:
        text += " The fit kept no rows, so its residuals and its family could not be checked."
    return text + (
        f" Read the {counted(n_cautions, 'warning').removeprefix('1 ')} below." if n_cautions else ""
    )
