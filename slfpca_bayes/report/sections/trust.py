"""Whether the results can be trusted: each failed check and each warning, with its remedy."""

import math
import re
from typing import Any

from slfpca_bayes.plots.names import parameter_name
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
        return f"{math.ceil(round(1000 * value, 6)) / 1000:.3f}"  # so that a failure never reads as a pass
    if check["name"] == "Effective sample size":
        return f"{math.floor(value):,}"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _advice(material: Material, text: str) -> str:
    """With flags, and without the code's names for columns and parameters."""
    if material.model is not None:
        for code, name in material.columns.items():
            text = text.replace(repr(code), repr(name)) if "[T." in code else text
        for code in map(str, material.model._sampled()["posterior"].data_vars):
            text = re.sub(rf"(?<![\w'`]){re.escape(code)}(?![\w'`=])", parameter_name(code), text)
    return sentence(with_flags(text))


def _title(check: dict[str, Any]) -> str:
    is_in_advice = check["name"].startswith(("R-hat", "Effective sample size", "Divergences"))
    return f"{check['name']}{'' if is_in_advice else f': {check_value(check)}'} (wanted: {check['target']})"


def failures(material: Material) -> list[Statement]:
    of_diary = "Diary: " if material.outcome else ""
    return [
        Statement(whose + _title(check), _advice(material, check["advice"]))
        for whose, checks in (("Outcome: ", material.outcome_checks), (of_diary, material.checks))
        for check in checks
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
    if material.outcome is not None:
        texts += material.outcome.structure.notes
    said = {check["advice"] for check in material.checks + material.outcome_checks}
    return [
        Statement("Warning", _advice(material, text)) for text in dict.fromkeys(texts) if text not in said
    ]


def verdict(material: Material) -> str:
    n_failed, n_cautions = len(failures(material)), len(cautions(material))
    n_checks = len(material.checks) + len(material.outcome_checks)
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
