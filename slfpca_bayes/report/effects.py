"""What was found about each term of the formula, in sentences and figures."""

from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

import slfpca_bayes.plots as plots
from slfpca_bayes.arrays import Floats
from slfpca_bayes.plots.canvas import STYLES, bounds_of, shown_positions
from slfpca_bayes.plots.course import can_set_covariates
from slfpca_bayes.plots.interactions import Interaction, can_average, follows_an_axis, part_of
from slfpca_bayes.plots.names import Change, Reading, factor_name
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.posterior.simple_slopes import SimpleSlopes
from slfpca_bayes.prediction.course import Course
from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.report.comparisons import (
    answer_text,
    averaged_over,
    comparison,
    contrast_curve,
    group_means,
)
from slfpca_bayes.report.material import Answer, Material, Question, collected
from slfpca_bayes.report.sketch import BANDS, OBSERVED, Finding, Sketch, sketch
from slfpca_bayes.report.terms import Phrasebook, Step, compared, effect_of
from slfpca_bayes.report.words import chance, estimated, is_clear, listed, sentence, size
from slfpca_bayes.score_model import ScoreModel

_MOST_COLUMNS = 5  # a term with more is judged whole, since some of so many would be clear by chance
_FOREST = "Estimates with 95% intervals, on an axis for each unit. A hollow point's interval holds no effect."


class _Term:
    """One term's columns."""

    def __init__(self, material: Material, model: ScoreModel, readings: list[Reading]) -> None:
        self.material, self.model, self.readings = material, model, readings
        self.book = Phrasebook(material, model)
        self.first = readings[0]
        self.level = self.first.column.group
        self.is_ratio = material.is_log or self.level == "noise"
        self.subject = "the noise sd" if self.level == "noise" else material.affected
        self.interactions = [own for own in material.interactions if own.reading in readings]

    @property
    def title(self) -> str:
        names = [change.factor.name for change in self.first.changes]
        if len(names) == 1 and self.first.changes[0].factor.kind == "within":
            names = [factor_name(self.first.changes[0].factor, "")]
        return " × ".join(names) + ", in the noise" * (self.level == "noise")

    @property
    def partners(self) -> list[Change]:
        """What a lone factor is multiplied by in other terms. Its effect is averaged over those."""
        if len(self.first.changes) > 1 or self.level == "noise" or not can_average(self.model):
            return []
        code = self.first.changes[0].factor.code
        wider = [
            own for own in self.material.readings if own.column.group != "noise" and code in own.column.parts
        ]
        return list(
            {
                own.factor.code: own for each in wider for own in each.changes if own.factor.code != code
            }.values()
        )

    def bounds(self, reading: Reading) -> Floats:
        if not self.partners:
            return self.material.bounds(reading)
        return band(
            reading.step * SimpleSlopes(self.model.draws).of(part_of(reading, reading.changes[0])), 0.95
        )

    def whole(self, reading: Reading) -> Floats | None:
        """The simultaneous band of its curve, if it has one of which `bounds` is the average."""
        if self.level not in ("subject", "visit") or self.partners:
            return None
        grid = shown_positions(self.material.fit)
        found = self.model.effect_curves(self.level, positions=grid, simultaneous=True)
        return reading.step * np.array(bounds_of(found.sel(term=reading.name)))

    @cached_property
    def answers(self) -> dict[str, Answer]:
        """A latent effect says little to a reader, so two values are also compared in the answers."""
        change, found = self.first.changes[0], {}
        column, structure = change.factor.column, self.model.structure
        is_plain = (
            len(self.first.changes) == 1
            and change.kind == "pair"
            and column in structure.regressors.variables.levels
        )
        if not is_plain or structure.family.is_linear or self.level == "noise" or structure.fit.rows is None:
            return {}
        for reading in self.readings:
            pair = reading.changes[0].this, change.that
            answer = self.material.ask(Question({column: pair}, ratio=self.is_ratio))
            if not answer.cautions:
                found[reading.name] = answer
        return found

    @cached_property
    def is_clear(self) -> bool:
        found = [bounds for own in self.readings for bounds in (self.bounds(own), self.whole(own))]
        found += [bounds for own in self.answers.values() for bounds in (own.average, own.band(True))]
        return any(np.any((own[1] > 0) | (own[2] < 0)) for own in found if own is not None)

    def words(self, reading: Reading) -> tuple[str, Step]:
        """The subject of a sentence on a column, and what is compared."""
        changes = reading.changes
        moving = [own for own in changes if own.kind != "among"]
        # What changes within subjects comes first, so that its effect is compared between them.
        *others, last = sorted(
            moving, key=lambda own: (self.book.level(reading, own.factor) == "subject", own.kind == "pair")
        )
        subject = self.subject
        for change in others:
            subject = effect_of(subject, self.book.step(reading, change), self.is_ratio)
        leads = [self.book.of_value(reading, own, own.this) for own in changes if own.kind == "among"]
        if self.partners:
            leads.append(f"averaged over {listed([own.factor.name for own in self.partners])}")
        elif conditions := self.book.conditions(reading):
            leads.append(f"where {listed(conditions)}")
        return ", ".join([*leads, subject]), self.book.step(reading, last)

    def _column_text(self, reading: Reading) -> str:
        material, answer = self.material, self.answers.get(reading.name)
        (subject, step), bounds, whole = self.words(reading), self.bounds(reading), self.whole(reading)
        if answer is not None and self.is_ratio:
            return (
                f"{answer_text(material, answer)}\nThe table's ratio, {size(bounds, True)}, is for a typical "
                "subject and position, so low values weigh as much in it as high ones."
            )
        # A product's simple slopes follow, and say more than its curve does.
        if whole is None or (self.interactions and (is_clear(bounds) or not self.is_clear)):
            text = sentence(compared(subject, bounds, step, self.is_ratio))
        else:
            text = comparison(
                material, subject, step, bounds, shown_positions(material.fit), whole, self.is_ratio
            )
        if answer is None:
            return text
        return (
            f"{text} In {material.quantity()} itself, {averaged_over(material, answer)}, the difference was "
            f"{size(answer.average)}."
        )

    def _simple_text(self, found: Interaction) -> str:
        sizes = [size(own, self.is_ratio) for own in band(found.effects, 0.95).T]
        places = [self.book.of_value(found.reading, found.moderator, value) for value in found.values]
        name = found.moderator.factor.name
        places[1:] = [place.replace(f" {name} was ", " it was ") for place in places[1:]]
        parts = [f"{own} {place}" for own, place in zip(sizes, places, strict=True)]
        is_flag = (found.moderator.this, found.moderator.that) == ("1", "0")
        subject = effect_of(self.subject, self.book.step(found.reading, found.focal), self.is_ratio)
        return "\n" + sentence(f"{subject} was {listed(parts[::-1] if is_flag else parts)}")

    @property
    def _trend_groups(self) -> str | None:
        """The covariate whose values have trends of their own, in its product with the time."""
        if not self.interactions or not can_set_covariates(self.model):
            return None
        focal, moderator = self.interactions[0][1:3]
        is_settable = focal.factor.column in self.model.structure.regressors.variables.of_visits
        is_time = moderator.factor.code == self.material.fit.schema.columns.time
        is_few = focal.kind == "pair" and len(focal.factor.fields) <= len(STYLES)
        return focal.factor.column if is_settable and is_time and is_few else None

    def _trends_text(self, column: str) -> str:
        parts = []
        for value in plots.groups.typical_values(self.model, column):
            with collected():  # the figure's caption has them
                slopes = Course.of(self.model.draws, {column: value}, "latent").slope
            parts.append(f"{size(band(slopes, 0.95), self.is_ratio)} {self.book.of_column(column, value)}")
        by = "a factor of " * self.is_ratio
        unit = self.material.time_unit
        return f"\nAs straight lines, {self.subject} changed each {unit} by {by}{listed(parts)}."

    def _own_slopes(self) -> str:
        row = self.material.effect(self.first)
        bounds = self.first.step * row[["slope_sd", "slope_sd_lower", "slope_sd_upper"]].to_numpy(float)
        if len(self.readings) > 1 or len(self.first.changes) > 1 or np.isnan(bounds).any():
            return ""
        scale = " on the log scale" * self.is_ratio
        return f"Subjects' own effects had an sd of {estimated(*bounds)}{scale}."

    def _lag(self) -> str:
        lag = self.model.structure.regressors.variables.lags.get(self.first.changes[0].factor.column)
        if lag is None or len(self.first.changes) > 1:
            return ""
        visit, name = self.material.visit, self.material.name(lag.source)
        same = f", on the same {visit}" * ("visit" in self.material.fit.levels)
        before = f"row before{same}" if lag.level == "row" else f"{visit} before"
        return f"The previous {name} is that of the {before}."

    def net_of_the_curve(self) -> str:
        if self.level != "row" or len(self.first.changes) > 1:
            return ""
        whose = self.material.visit if "visit" in self.material.fit.levels else "subject"
        much = "much " * bool(self._lag())
        return (
            f"\nThis is net of the {whose}'s own curve, which takes up whatever rises and falls slowly, so a "
            f"mixed model without such curves can find a {much}larger effect."
        )

    def _means(self, columns: list[str]) -> list[Sketch]:
        """Unless the contrast shows them already."""
        asked = self.material.question
        is_shown = asked is not None and not asked.at and set(asked.change) == set(columns)
        return [] if is_shown else group_means(self.material, columns)

    def _sketches(self) -> list[Sketch]:
        material, term = self.material, self.first.term
        columns = [change.factor.column for change in self.first.changes]
        forest = sketch(material, plots.average_effects, _FOREST, [own.name for own in self.readings])
        if self.level == "noise":
            return [forest]
        if self.interactions:
            focal, moderator = (own.factor for own in self.interactions[0][1:3])
            caption = f"Simple slopes: the effect of {focal.name} by {moderator.name}, with 95% intervals."
            slopes = sketch(material, plots.simple_slopes, caption, term)
            if column := self._trend_groups:
                caption = f"The mean over the study by {focal.name}. {OBSERVED}"
                return [sketch(material, plots.over_time, caption, column), slopes]
            has_means = self.level != "row" and self.interactions[0].focal.kind == "pair"
            return [slopes, *(self._means([focal.column, moderator.column]) if has_means else [])]
        found = self._means(columns) if len(columns) == 1 else []
        if self.answers and self.is_ratio:
            found += [contrast_curve(material, own) for own in self.answers.values()]
        elif self.whole(self.first) is not None:
            caption = f"Its effect along {material.position}. {BANDS}"
            found.append(sketch(material, plots.effect_curves, caption, term))
        return found or [forest]

    def finding(self) -> Finding:
        parts = [self._column_text(own) for own in self.readings]
        parts += [self._simple_text(own) for own in self.interactions]
        if column := self._trend_groups:
            parts.append(self._trends_text(column))
        parts += [self._lag(), self._own_slopes(), self.net_of_the_curve()]
        return Finding(self.title, " ".join(filter(None, parts)).replace(" \n", "\n"), self._sketches())

    def held(self) -> Finding:
        remedy = ""
        if self.level != "row":
            time = self.material.fit.schema.columns.time
            remedy = with_flags(
                f" To estimate it beside a straight trend, fit with mean='curve' and add {time!r} to the "
                "formula. Without that term it would take the whole trend."
            )
        note = next(filter(None, (self.material.effect(own)["note"] for own in self.readings)))
        text = (
            f"This column {note}. What is left of it depends on the priors and on how smooth the mean is, so "
            f"it is not reported as a finding.{remedy}"
        )
        return Finding(self.title, text)

    @property
    def is_judged_whole(self) -> bool:
        kinds = {change.kind for own in self.readings for change in own.changes}
        return "piece" in kinds or kinds == {"among"} or len(self.readings) > _MOST_COLUMNS

    def joint(self) -> Finding:
        text = "Its columns mean little one by one, so ask for a contrast to see its size."
        if len(self.readings) > _MOST_COLUMNS and self.first.changes[0].kind == "pair":
            text = "The table of effects has each of its columns."
        if isinstance(tests := self.material.tests, pd.DataFrame):
            tail = tests.set_index(["level", "term"]).loc[(self.level, self.first.term), "tail_probability"]
            verdict = "clearly" if tail < 0.05 else "not clearly"
            text = (
                f"Taken as a whole, this term was {verdict} associated with {self.subject} (tail probability "
                f"{chance(tail, len(self.model.draws))}). {text}"
            )
        coding = self.model.structure.regressors.codings[self.first.column.recipe.argument]
        names = [name for code in self.first.column.parts for name in coding.formula.factors[code].variables]
        means = [] if self.level == "noise" else group_means(self.material, list(dict.fromkeys(names)))
        return Finding(self.first.term + ", in the noise" * (self.level == "noise"), text, means)

    @property
    def is_told_by_its_product(self) -> bool:
        """As a trial's arms are, whose average over before and after is of no use."""
        code = self.first.changes[0].factor.code
        return (
            len(self.first.changes) == 1
            and self.level == "subject"
            and any(
                own.focal.factor.code == code
                and follows_an_axis(self.model, own.moderator, self.material.held)
                for own in self.material.interactions
            )
        )


def _terms(material: Material, model: ScoreModel) -> list[_Term]:
    by_term = groupby(material.readings, lambda own: (own.column.group, own.term))
    return [_Term(material, model, list(own)) for _, own in by_term]


def _unclear(material: Material, terms: list[_Term]) -> Finding:
    """Lone factors with nothing clear, on average or at any one place."""
    parts = []
    for term in terms:
        for reading in term.readings:
            subject, step = term.words(reading)
            lead = subject.removesuffix(term.subject).removesuffix(", ")
            what = "a ratio of " if term.is_ratio else ""
            of_noise = " in the noise sd" * (term.level == "noise")
            parts.append(
                f"{what}{size(term.bounds(reading), term.is_ratio)}{of_noise} {step}"
                + f", {lead}" * bool(lead)
            )
    names = listed([term.title for term in terms], "or")
    allowed = "Such effects may be absent, or as large as their intervals allow"
    if len(parts) == 1:
        allowed = "The effect may be absent, or as large as its interval allows"
    text = f"No clear link was found between {material.affected} and {names}. {allowed}: {'; '.join(parts)}."
    text += next(filter(None, (term.net_of_the_curve() for term in terms)), "").replace(
        "This is", "A row's effect is"
    )
    as_written = [own.name for term in terms if not term.partners for own in term.readings]
    sketches = [sketch(material, plots.average_effects, _FOREST, as_written)] if as_written else []
    return Finding(
        listed([term.title for term in terms]) if len(terms) < 5 else "Other terms", text, sketches
    )


def effects(material: Material) -> list[Finding]:
    """Products first, since they qualify their factors; then what is clear; then what is not."""
    if (model := material.model) is None or material.effects is None:
        return []
    found, unclear, held = [], [], []
    for term in sorted(_terms(material, model), key=lambda own: not (own.interactions and own.is_clear)):
        if term.level != "noise" and material.held & {own.name for own in term.readings}:
            held.append(term.held())
        elif term.is_judged_whole:
            found.append(term.joint())
        elif term.is_told_by_its_product:
            continue
        elif term.is_clear or len(term.first.changes) > 1:
            found.append(term.finding())
        else:
            unclear.append(term)
    return found + ([_unclear(material, unclear)] if unclear else []) + held
