"""The report's section on an outcome: who was analysed, the effects in words, and the methods."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

import slfpca_bayes.plots as plots
from slfpca_bayes.arrays import Floats
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.outcomes.regression.families import Binary, Ordinal, Survival
from slfpca_bayes.outcomes.regression.relation import plotted_traits
from slfpca_bayes.outcomes.traits.evidence import is_of_visit
from slfpca_bayes.outcomes.traits.names import Trait
from slfpca_bayes.plots.canvas import at_few_positions, bounds_of
from slfpca_bayes.plots.names import (
    RATIO_NAMES,
    OutcomeTerm,
    group_word,
    is_yes_or_no,
    outcome_terms,
    round_step,
)
from slfpca_bayes.plots.outcomes import diary_traits
from slfpca_bayes.posterior import intervals
from slfpca_bayes.posterior.features import band
from slfpca_bayes.posterior.intervals import BOUNDS
from slfpca_bayes.report.comparisons import clear_sides
from slfpca_bayes.report.material import Material
from slfpca_bayes.report.paper import PaperTable
from slfpca_bayes.report.sections.methods import mixing
from slfpca_bayes.report.sketch import BANDS, Finding, Sketch
from slfpca_bayes.report.terms import Step, compared, value_phrase
from slfpca_bayes.report.words import chance, counted, listed, number, percent, sentence, size


def _is_ratio(model: OutcomeModel) -> bool:
    return model.structure.family_name in RATIO_NAMES


def _bounds(row: Any) -> Floats:
    return np.array([row[name] for name in BOUNDS])


def _subject(material: Material, model: OutcomeModel) -> tuple[str, str]:
    """What an effect changes, and its verb."""
    family, name = model.structure.family, material.name(model.structure.formula.outcome[-1])
    if isinstance(family, Binary):
        is_yes = str(family.event).casefold() in ("1", "true", "yes")
        return f"the odds of {name}{f' = {family.event}' * (not is_yes)}", "were"
    if isinstance(family, Ordinal):
        return f"the odds of a higher {name}", "were"
    if isinstance(family, Survival):
        return f"the hazard of {'death' if name in ('died', 'dead') else name}", "was"
    return f"mean {name}", "was"


def _in_words(material: Material, model: OutcomeModel, code: str, name: str) -> str:
    """A trait that the user has not named, as a person would name it."""
    trait = model.structure.formula.traits.get(code)
    if trait is None or code in material.labels:
        return name
    whose = f"the {material.visit}'s" if is_of_visit(trait, model.structure.level) else "the subject's"
    value = material.quantity("latent").removeprefix("the ")
    if trait.kind == "level":
        return f"{whose} level of {value}" + (
            f" {material.places.window(*trait.argument)}" if trait.argument else ""
        )
    words = {"trend": f"{whose} trend in {value}", "variability": f"the log of {whose} noise sd"}
    return words.get(trait.kind, name)


def _step(material: Material, model: OutcomeModel, term: OutcomeTerm) -> tuple[Step, float]:
    """The words for a change in the term, and its size in units."""
    if term.factor is None:
        return Step("for each unit by which the whole curve was raised"), 1.0
    if term.kind == "pair":
        level, is_flag = model.structure.level, is_yes_or_no(term.pair)
        this, that = (value_phrase(material, term.factor.column, own, level, is_flag) for own in term.pair)
        return Step(this, that), 1.0
    if term.sd is None:
        aside = "beyond its factors' own effects" if term.kind == "product" else "which means little alone"
        return Step(f"for each unit of {term.name}, {aside}"), 1.0
    units = round_step(term.sd)
    amount = "unit" if units == 1 else f"{units:,.10g} units"
    name = _in_words(material, model, term.factor.column, term.factor.name.replace("`", ""))
    above = " above the subject's own mean" * (term.factor.kind == "within")
    return Step(f"for each further {amount} of {name}{above}", name=name), units


def _weight(material: Material, model: OutcomeModel) -> str:
    whole = band(at_few_positions(material.fit, model.weight_curve()), simultaneous=True)
    sides = clear_sides(
        material, whole["position"].values, np.array(bounds_of(whole)), ("positive", "negative")
    )
    return (
        f"Its weight was clearly {sides}."
        if sides
        else f"No stretch of {material.position} had a clear weight of its own."
    )


def _text(material: Material, model: OutcomeModel, row: Any, term: OutcomeTerm) -> str:
    structure, is_ratio = model.structure, _is_ratio(model)
    (subject, verb), (step, units) = _subject(material, model), _step(material, model, term)
    if term.partners:
        rests = [
            f"{own.name} at {'its reference' if own.kind == 'categories' else 'zero'}"
            for own in term.partners
        ]
        subject = f"with {listed(rests)}, {subject}"
    parts = [sentence(compared(subject, units * _bounds(row), step, is_ratio, verb))]
    if term.sd:
        for_one_sd = size(term.sd * _bounds(row), is_ratio)
        parts.append(f"For one sd of it, which is {number(term.sd, term.sd)}, that is {for_one_sd}.")
    if f"within({row['term']})" in structure.terms and row["term"] in structure.formula.traits:
        parts.append(
            "This compares subjects; within a subject, the effect of its within() term comes on top."
        )
    if np.isfinite(row["reliability"]):
        parts.append(f"Its reliability was {row['reliability']:.2f}, and the estimate allows for that.")
    if term.kind == "curve":
        parts.append(_weight(material, model))
    return " ".join(parts)


def _sketch(material: Material, model: OutcomeModel, plot: Any, caption: str, *more: Any) -> Sketch:
    return Sketch(partial(plot, model, *more, labels=material.labels), caption)


def _trait_sketches(material: Material, model: OutcomeModel, name: str) -> list[Sketch]:
    if name == "curve()":
        caption = f"How much the curve counts at each point. The data show only its broad shape. {BANDS}"
        return [_sketch(material, model, plots.weight_curve, caption)]
    caption = (
        "The line is the expected outcome with this trait changed and the rest as it is. Points, and the "
        "diamonds that average their fifths, are not adjusted, so they may follow another slope."
    )
    if isinstance(model.structure.family, Survival):
        caption += " Diamonds are Kaplan–Meier risks; those censored earlier have no point."
    found = [_sketch(material, model, plots.outcome, caption, name)]
    if (trait := model.structure.formula.traits[name].name) in diary_traits(model):
        caption = (
            "The trait of everyone with a diary, from the diary alone. Where most intervals overlap, the "
            "diary hardly tells people apart."
        )
        found.append(_sketch(material, model, plots.traits, caption, trait))
    return found


def _title(term: OutcomeTerm) -> str:
    return term.factor.name if term.factor and term.kind == "pair" else term.name


def _group_sd(model: OutcomeModel, place: int) -> Floats:
    return intervals.band(model.draws.values["group_sd"][:, place], 0.95)


def _grouping(material: Material, model: OutcomeModel, place: int) -> Finding:
    groups = group_word(model.structure.groupings[place].name, material.labels)
    scale = f", on the scale of the log {RATIO_NAMES.get(model.structure.family_name)}" * _is_ratio(model)
    text = (
        f"Beyond the terms above, the {groups}' own intercepts had an sd of {size(_group_sd(model, place))}"
        f"{scale}. The intervals above allow for that."
    )
    return Finding(f"How much {groups} differ", text)


def _findings(material: Material, model: OutcomeModel) -> list[Finding]:
    """Each trait that is a term of its own, and then the other terms together."""
    terms, traits = outcome_terms(model, material.labels), [*plotted_traits(model.structure), "curve()"]
    found, others = [], {}
    for row in model.effects().to_dict("records"):
        name, term = row["term"], terms[row["term"]]
        text = _text(material, model, row, term)
        if name in traits:
            title = _in_words(material, model, name, term.name)
            found.append(
                Finding(sentence(title).removesuffix("."), text, _trait_sketches(material, model, name))
            )
        else:
            others[name] = text
    if others:
        caption = "Estimates with 95% intervals. A hollow point is not clear."
        sketches = [_sketch(material, model, plots.outcome_effects, caption, list(others))]
        for name in plotted_traits(model.structure):
            sketches += _trait_sketches(material, model, name) if name not in terms else []
        title = (
            listed(list(dict.fromkeys(_title(terms[name]) for name in others)))
            if len(others) < 4
            else "Other terms"
        )
        found.append(Finding(title, "\n".join(others.values()), sketches))
    return found + [_grouping(material, model, k) for k in range(len(model.structure.groupings))]


def _who(material: Material, model: OutcomeModel) -> str:
    structure, family = model.structure, model.structure.family
    unit = material.visit if structure.level == "visit" else "subject"
    name = material.name(structure.formula.outcome[-1])
    text = f"We analysed {name} for {counted(len(structure.records), unit)}"
    if structure.level == "visit":
        text += f" of {counted(len(structure.fitted.record), 'subject')}"
    for grouping in structure.groupings:
        text += f" in {len(grouping.labels):,} {group_word(grouping.name, material.labels)}"
    if isinstance(family, Survival):
        text += f", with {counted(family.event.sum(), 'event')}"
    elif isinstance(family, Binary):
        whom = "whom" if unit == "subject" else "which"
        text += f", of {whom} {family.y.sum():,.0f} ({percent(family.y.mean())}) had {name} = {family.event}"
    elif isinstance(family, Ordinal):
        text += f", in the order {' < '.join(family.labels or [f'{code:g}' for code in family.codes])}"
    left_out = [f"{counted(count, unit)} with {reason}" for reason, count in structure.left_out.items()]
    return f"{text}." + f" We left out {listed(left_out)}." * bool(left_out)


def _definition(material: Material, model: OutcomeModel, trait: Trait) -> str:
    whose = f"a {material.visit}'s" if is_of_visit(trait, model.structure.level) else "a subject's"
    curve = f"{whose} noise-free curve of {material.quantity('latent')}"
    if trait.kind == "level" and trait.argument:
        return f"the average of {curve} {material.places.window(*trait.argument)}"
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
    if groups := [group_word(own.name, material.labels) for own in structure.groupings]:
        parts.append(f"Each of the {listed(groups)} had a normal intercept, and its own mean of any trait.")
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


def effects_table(material: Material, model: OutcomeModel) -> PaperTable:
    terms, is_ratio, cells = outcome_terms(model, material.labels), _is_ratio(model), []
    for row in model.effects().to_dict("records"):
        term = terms[row["term"]]
        cells.append(
            [
                "{}: {} vs {}".format(term.factor.name, *term.pair)
                if term.factor and term.kind == "pair"
                else term.name,
                size(_bounds(row), is_ratio),
                number(term.sd, term.sd) if term.sd else "",
                size(term.sd * _bounds(row), is_ratio) if term.sd else "",
                chance(row["prob_positive"], len(model.draws)),
                f"{row['reliability']:.2f}" if np.isfinite(row["reliability"]) else "",
            ]
        )
    for k, grouping in enumerate(model.structure.groupings):
        name = f"Intercepts of {group_word(grouping.name, material.labels)}"
        cells.append([name, "", size(_group_sd(model, k)), "", "", ""])
    what = RATIO_NAMES.get(model.structure.family_name, "difference").capitalize()
    heads = ["Term", f"{what}, one unit", "Sd", f"{what}, one sd", "Chance it raises", "Reliability"]
    note = (
        "Brackets hold 95% intervals. A trait's sd is that of its true values, and is taken as known. Its "
        "reliability is the share of its variance that the diaries and the covariates show."
    )
    return PaperTable.of(heads, cells, 1, note)


@dataclass(frozen=True)
class OutcomeSection:
    name: str
    who: str
    key: str  # how to read the findings
    findings: list[Finding]
    methods: str

    @classmethod
    def of(cls, material: Material, model: OutcomeModel) -> Self:
        structure, who = model.structure, _who(material, model)
        key = "Brackets hold 95% intervals. Each effect is an association, with the other terms held fixed."
        if structure.level == "visit" and _is_ratio(model):
            key += " Ratios are for a given subject's intercept."
        if structure.groupings and _is_ratio(model):
            key += " Ratios compare people of one group."
        if len(structure.fitted.record) < len(material.fit.curves.subjects):
            who += " What is said of the diary is of everyone who kept one, with an outcome or without."
        name = material.name(structure.formula.outcome[-1])
        return cls(name, who, key, _findings(material, model), _methods(material, model))
