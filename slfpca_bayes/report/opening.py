"""The report's opening, which the command also prints."""

import textwrap
from dataclasses import dataclass
from typing import Self

from slfpca_bayes.report import comparisons
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.sections import effects, means, trust, variation
from slfpca_bayes.report.sections.methods import CITATION, methods
from slfpca_bayes.report.sections.outcome import OutcomeSection
from slfpca_bayes.report.sections.who import who
from slfpca_bayes.report.sketch import Finding
from slfpca_bayes.report.words import Statement

_LOG_SCALE = (
    "Effects are ratios, and variances are on the log scale. A typical value is an average on that scale, "
    "and can lie far below the mean."
)


def wrapped(statement: Statement | Finding) -> str:
    text = f"{statement.title}. {statement.text}"
    return textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)


def _findings(material: Material) -> list[Finding]:
    """The question comes first. That is the formula, unless a contrast or an outcome was asked about."""
    terms = effects.effects(material)
    main = [*means.over_time(material), *variation.levels(material), means.shape(material)]
    rest = variation.details(material)
    if material.answer:
        return [comparisons.contrast(material, material.answer), *main, *terms, *rest]
    return [*main, *terms, *rest] if material.outcome else [*terms, *main, *rest]


def _key(material: Material, findings: list[Finding]) -> str:
    parts = ["Brackets hold 95% intervals."]
    if material.model is not None:
        parts.append("A difference is called clear if its interval lies wholly on one side of no effect.")
    if material.effects is not None:
        parts.append("Each comparison holds the other covariates fixed, and is not by itself a cause.")
    if any("was clearly higher" in own.text or "was clearly lower" in own.text for own in findings):
        parts.append("An effect that is clear in one place need not be smaller in the others.")
    return " ".join([*parts, _LOG_SCALE if material.is_log else material.family_words.scale]).strip()


@dataclass(frozen=True)
class Opening:
    who: Finding
    verdict: str
    failures: list[Statement]
    cautions: list[Statement]
    key: str  # how to read the findings
    findings: list[Finding]
    methods: str
    outcome: OutcomeSection | None
    citation: str = CITATION

    @classmethod
    def of(cls, material: Material) -> Self:
        findings = _findings(material)
        return cls(
            who=who(material),
            verdict=trust.verdict(material),
            failures=trust.failures(material),
            cautions=trust.cautions(material),
            key=_key(material, findings),
            findings=findings,
            methods=methods(material),
            outcome=OutcomeSection.of(material, material.outcome) if material.outcome else None,
        )

    def __str__(self) -> str:
        own = self.outcome
        sections: dict[str, tuple[str, list[Statement] | list[Finding]]] = {
            self.who.title: (own.who if own else self.who.text, []),
            "Can it be trusted?": (self.verdict, [*self.failures, *self.cautions]),
            "What was found": (own.key, own.findings) if own else (self.key, self.findings),
        }
        return "\n\n".join(
            "\n".join([title, textwrap.fill(lead, 100), *map(wrapped, statements)])
            for title, (lead, statements) in sections.items()
        )
