"""The report's opening, which the command also prints."""

import textwrap
from dataclasses import dataclass
from typing import Self

from slfpca_bayes.report import effects, findings, trust
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.methods import CITATION, methods
from slfpca_bayes.report.outcome import OutcomeSection
from slfpca_bayes.report.words import Statement


def wrapped(statement: Statement) -> str:
    text = f"{statement.title}. {statement.text}"
    return textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)


@dataclass(frozen=True)
class Opening:
    verdict: str
    failures: list[Statement]
    cautions: list[Statement]
    key: str  # how to read the findings
    findings: list[Statement]
    methods: str
    outcome: OutcomeSection | None
    citation: str = CITATION

    @classmethod
    def of(cls, material: Material) -> Self:
        asked = [effects.contrast(material, material.answer)] if material.answer else []
        key = f"Brackets hold 95% intervals. {material.family_words.scale}".strip()
        found = [*asked, *effects.effects(material), *findings.findings(material)]
        if any(", reaching " in text for _, text in found):
            key += " An effect that is clear in one stretch need not be smaller in the others."
        of_trust = trust.verdict(material), trust.failures(material), trust.cautions(material)
        outcome = OutcomeSection.of(material, material.outcome) if material.outcome else None
        return cls(*of_trust, key, found, methods(material), outcome)

    def __str__(self) -> str:
        own = self.outcome
        sections = {
            "Can it be trusted?": (self.verdict, [*self.failures, *self.cautions]),
            "What was found": (f"{own.who} {own.key}", own.findings) if own else (self.key, self.findings),
        }
        return "\n\n".join(
            "\n".join([title, textwrap.fill(lead, 100), *map(wrapped, statements)])
            for title, (lead, statements) in sections.items()
        )
