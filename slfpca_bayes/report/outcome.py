"""The report's section on an outcome: who was analysed, the effects in words, and the methods."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.outcomes.regression.families import Binary, Ordinal, Survival
from slfpca_bayes.outcomes.traits.evidence import is_of_visit
from slfpca_bayes.outcomes.traits.names import Trait
from slfpca_bayes.plots.names import Factor, factors_in
from slfpca_bayes.posterior.features import band
from slfpca_bayes.report.displays import Display, checks
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.methods import mixing
from slfpca_bayes.report.words import Statement, chance, counted, estimated, listed, number, stretches

# By family: the name of exp(effect), and what it multiplies.
_RATIOS = {
    "binary": ("Odds ratio", "the odds that {} = {event}"),
    "ordinal": ("Odds ratio", "the odds of a higher {}"),
    "negative_binomial": ("Rate ratio", "the mean count of {}"),
    "survival": ("Hazard ratio", "the hazard of {}"),
}


class _Term(NamedTuple):
    name: str
    step: str  # the change that its coefficient is for
    where: str  # the values of the factors that it interacts with
    has_sd: bool  # whether one sd of it means anything


def _factor_name(material: Material, factor: Factor, field: str) -> str:
    name = material.name(factor.name.replace("`", ""))
    forms = {"number": "{}", "within": "{}, within subjects", "categories": "{} = {}"}
    return forms.get(factor.kind, "{}, column {}").format(name, field)


def _at_rest(factor: Factor) -> str:
    return f"{factor.name.replace('`', '')} at {'its reference' if factor.kind == 'categories' else 'zero'}"


def _terms(material: Material, model: OutcomeModel) -> dict[str, _Term]:
    structure = model.structure
    parts = [list(factors_in(structure._coding, recipe, material.labels)) for recipe in structure._recipes]
    found = {"curve()": _Term(material.name("curve()"), "Raising the whole curve by one unit", "", False)}
    for term, own in zip(structure.terms, parts, strict=True):
        name = material.labels.get(term, " × ".join(_factor_name(material, *part) for part in own))
        factor, field = own[0]
        codes = {each.code for each, _ in own}
        wider = [other for other in parts if codes < {each.code for each, _ in other}]
        partners = {_at_rest(each) for other in wider for each, _ in other if each.code not in codes}
        where = f", with {listed(sorted(partners))}" * bool(partners)
        if len(own) > 1:
            found[term] = _Term(name, "One unit of this product, beyond the other terms,", where, False)
        elif factor.kind == "categories":
            coded = {other[0][1] for other in parts if len(other) == 1 and other[0][0].code == factor.code}
            reference = listed([each for each in factor.fields if each not in coded])
            found[term] = _Term(name, f"Being {field} rather than {reference}", where, False)
        elif factor.kind in ("number", "within"):
            found[term] = _Term(name, "One unit more", where, True)
        else:
            found[term] = _Term(name, "One unit of this column, which means little alone,", where, False)
    return found


def _ratio(value: float) -> str:
    """With enough digits that it does not read as 1."""
    if not 0.1 <= value < 100:
        return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.2g}"
    return f"{value:.{int(np.clip(np.ceil(-np.log10(abs(value - 1) + 1e-9)), 2, 5))}f}"


def _size(model: OutcomeModel, row: Any, step: float = 1.0) -> str:
    """The effect of ``step`` units with its interval, as a ratio where the link is a logarithm."""
    bounds = step * np.array([row["estimate"], row["lower"], row["upper"]])
    if model.structure.family_name not in _RATIOS:
        return estimated(*bounds)
    return "{} ({} to {})".format(*map(_ratio, np.exp(bounds.clip(max=700))))


def _finding(material: Material, model: OutcomeModel, row: Any, term: _Term) -> Statement:
    structure = model.structure
    name = material.name(structure.formula.outcome[-1])
    if structure.family_name in _RATIOS:
        event = structure.family.event if isinstance(structure.family, Binary) else ""
        change = f"multiplies {_RATIOS[structure.family_name][1].format(name, event=event)} by"
    else:
        change = f"goes with a difference in {name} of"
    text = f"{term.step} {change} {_size(model, row)}{term.where}."
    if term.has_sd:
        sd = model.draws.spreads["sd"][row["term"]]
        text += f" For one sd, which is {number(sd, sd)}, that is {_size(model, row, sd)}."
    if row["lower"] <= 0 <= row["upper"]:
        text += " The direction is not clear."
    if f"within({row['term']})" in structure.terms and row["term"] in structure.formula.traits:
        text += " This compares subjects; within a subject, the effect of its within() term comes on top."
    if np.isfinite(row["reliability"]):
        text += f" Its reliability is {row['reliability']:.2f}."
    if row["term"] == "curve()":
        text += _weight(material, model)
    return Statement(term.name, text)


def _weight(material: Material, model: OutcomeModel) -> str:
    whole = band(model.weight_curve(), simultaneous=True)
    sides = {"positive": whole["lower"].values > 0, "negative": whole["upper"].values < 0}
    clear = [f"{side} {stretches(whole['position'].values, own)}" for side, own in sides.items() if own.any()]
    if not clear:
        return f" No stretch of {material.position} has a clear weight of its own."
    return f" Along {material.position}, the weight is clearly {listed(clear)}."


def _who(material: Material, model: OutcomeModel) -> str:
    structure, family = model.structure, model.structure.family
    unit = material.visit if structure.level == "visit" else "subject"
    name = material.name(structure.formula.outcome[-1])
    text = f"We analysed {name} for {counted(len(structure.records), unit)}"
    if structure.level == "visit":
        text += f" of {counted(len(structure.fitted.record), 'subject')}"
    if isinstance(family, Survival):
        text += f", with {counted(family.event.sum(), 'event')}"
    elif isinstance(family, Binary):
        text += f", of which {family.y.sum():,.0f} had {name} = {family.event}"
    elif isinstance(family, Ordinal):
        text += f", in the order {' < '.join(family.labels or [f'{code:g}' for code in family.codes])}"
    left_out = [f"{counted(count, unit)} with {reason}" for reason, count in structure.left_out.items()]
    return f"{text}. We left out {listed(left_out) or 'none'}."


def _definition(material: Material, model: OutcomeModel, trait: Trait) -> str:
    whose = f"a {material.visit}'s" if is_of_visit(trait, model.structure.level) else "a subject's"
    curve = f"{whose} noise-free curve of {material.quantity('latent')}"
    if trait.kind == "level" and trait.argument:
        return "the average of {} over {} from {:g} to {:g}".format(curve, material.position, *trait.argument)
    return {
        "level": f"the average of {curve}",
        "trend": "the least-squares slope of a subject's level over the times of their own visits",
        "variability": "the log of a subject's noise sd",
        "slope": f"a subject's own effect of {material.columns.get(str(trait.argument))}",
        "score": "a subject's score on that component",
        "curve": f"the average of {curve} times a weight function, which is a penalised spline",
    }[trait.kind]


def _methods(material: Material, model: OutcomeModel) -> str:
    structure, coords = model.structure, model.draws.coords
    parts = [
        _who(material, model),
        f"The model was {structure.family.model}, {structure.formula.text.strip()}.",
    ]
    if isinstance(structure.family, Survival):
        parts.append(
            "Time ran from the diary's end, and the baseline hazard was constant within each of "
            f"{counted(len(structure.family.edges), 'interval')}."
        )
    if structure.level == "visit":
        parts.append("Each subject had a normal intercept, given which their outcomes were independent.")
    if traits := structure.formula.distinct_traits:
        meanings = "; ".join(f"{trait.name} is {_definition(material, model, trait)}" for trait in traits)
        parts.append(
            f"Here {meanings}. Traits were treated as latent, and jointly normal given the covariates. Each "
            "diary entered as a normal likelihood for them, derived from the diary's posterior, and they "
            "were integrated out by Gauss–Hermite quadrature, so effects allow for their measurement error."
        )
    own = listed(list(structure.own_priors))
    parts.append(
        f"Priors were the package's defaults{f', except those of {own}' * bool(own)}. We drew "
        f"{counted(len(coords['chain']), 'chain')} of {len(coords['draw']):,} draws by Hamiltonian Monte "
        f"Carlo. {mixing(material.outcome_checks)}"
    )
    return " ".join(parts)


def _table(model: OutcomeModel, rows: list[Any], terms: dict[str, _Term]) -> Display:
    what = _RATIOS.get(model.structure.family_name, ["Difference"])[0]
    cells = []
    for row in rows:
        term, sd = terms[row["term"]], model.draws.spreads["sd"][row["term"]]
        cells.append(
            [
                term.name,
                _size(model, row),
                number(sd, sd) if term.has_sd else "",
                _size(model, row, sd) if term.has_sd else "",
                chance(row["prob_positive"], len(model.draws)),
                f"{row['reliability']:.2f}" if np.isfinite(row["reliability"]) else "",
            ]
        )
    heads = ["Term", f"{what}, one unit", "Sd", f"{what}, one sd", "Chance it raises", "Reliability"]
    caption = (
        "A trait's sd is that of its true values, and is taken as known. Its reliability is the share of its "
        "variance that the diaries and the covariates show; the effects allow for the rest."
    )
    return Display(heads, cells, 1, caption)


@dataclass(frozen=True)
class OutcomeSection:
    name: str
    who: str
    key: str  # how to read the findings
    findings: list[Statement]
    methods: str
    tables: dict[str, Display]

    @classmethod
    def of(cls, material: Material, model: OutcomeModel) -> Self:
        structure, terms = model.structure, _terms(material, model)
        rows = model.effects().to_dict("records")
        key = "Brackets hold 95% intervals. Each effect is an association, with the other terms held fixed."
        if structure.level == "visit" and structure.family_name in _RATIOS:
            key += " Ratios are for a given subject's intercept."
        tables = {"outcome": _table(model, rows, terms), "outcome_checks": checks(material.outcome_checks)}
        return cls(
            name=material.name(structure.formula.outcome[-1]),
            who=_who(material, model),
            key=key,
            findings=[_finding(material, model, row, terms[row["term"]]) for row in rows],
            methods=_methods(material, model),
            tables={name: table for name, table in tables.items() if table.rows},
        )
