"""One term of the formula: the numbers that the report has of it, and the figures that show them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

import slfpca_bayes.plots as plots
from slfpca_bayes.arrays import Floats
from slfpca_bayes.formulas.covariates.lags import Lag
from slfpca_bayes.formulas.covariates.variables import Variables
from slfpca_bayes.plots.canvas import STYLES, bounds_of, shown_positions
from slfpca_bayes.plots.course import can_set_covariates
from slfpca_bayes.plots.interactions import Interaction, can_average, follows_an_axis, part_of
from slfpca_bayes.plots.names import Change, Factor, Reading, factor_name
from slfpca_bayes.posterior.intervals import band
from slfpca_bayes.posterior.simple_slopes import SimpleSlopes
from slfpca_bayes.report.comparisons import contrast_curve, group_means
from slfpca_bayes.report.material import Answer, Material, Question
from slfpca_bayes.report.sketch import BANDS, OBSERVED, Sketch, sketch
from slfpca_bayes.report.words import listed

_MOST_COLUMNS = 5  # a term with more is judged whole, since some of so many would be clear by chance


def forest(material: Material, readings: list[Reading]) -> Sketch:
    caption = "Estimates with 95% intervals, on an axis for each unit. A hollow point is not clear."
    return sketch(material, plots.average_effects, caption, [own.name for own in readings])


@dataclass(frozen=True)
class Term:
    material: Material
    readings: list[Reading]  # of its columns

    @property
    def first(self) -> Reading:
        return self.readings[0]

    @property
    def level(self) -> str:
        return self.first.column.group

    @property
    def lone(self) -> Change | None:
        """Its factor, if it is no product."""
        return self.first.changes[0] if len(self.first.changes) == 1 else None

    @property
    def _variables(self) -> Variables:
        return self.first.column.regressors.variables

    @property
    def is_ratio(self) -> bool:
        return self.material.is_log or self.level == "noise"

    @property
    def affected(self) -> str:
        return "the noise sd" if self.level == "noise" else self.material.affected

    @property
    def name(self) -> str:
        name = " × ".join(change.factor.name for change in self.first.changes)
        if self.is_bent:
            name = listed([self.material.name(own) for own in self._covariates])
        elif self.has_pieces:
            name = self.first.term
        elif self.lone and self.lone.factor.kind == "within":
            name = factor_name(self.lone.factor, "")
        return name

    @property
    def title(self) -> str:
        return self.name + ", in the noise" * (self.level == "noise")

    @property
    def lag(self) -> Lag | None:
        return self._variables.lags.get(self.lone.factor.column) if self.lone else None

    @property
    def is_held(self) -> bool:
        return self.level != "noise" and any(own.name in self.material.held for own in self.readings)

    @property
    def has_pieces(self) -> bool:
        """Whether its columns mean nothing one by one, as a spline's do."""
        kinds = [{change.kind for change in own.changes} for own in self.readings]
        return any("piece" in own or own == {"among"} for own in kinds)

    @property
    def is_bent(self) -> bool:
        """Whether it is one of several that make a curve together, as x and I(x**2) do."""
        return any(own.kind == "piece" and own.factor.kind == "number" for own in self.first.changes)

    @property
    def _covariates(self) -> list[str]:
        column = self.first.column
        factors = column.regressors.codings[column.recipe.argument].formula.factors
        return list(dict.fromkeys(name for code in column.parts for name in factors[code].variables))

    @property
    def is_judged_whole(self) -> bool:
        return self.has_pieces or len(self.readings) > _MOST_COLUMNS

    @property
    def is_told_by_its_product(self) -> bool:
        """As a trial's arms are, whose average over before and after is of no use."""
        material = self.material
        if self.lone is None or self.level != "subject" or self.is_judged_whole:
            return False
        return any(
            own.focal.factor == self.lone.factor
            and follows_an_axis(material.sampled, own.moderator, material.held)
            for own in material.interactions
        )

    @cached_property
    def interactions(self) -> list[Interaction]:
        return [own for own in self.material.interactions if own.reading in self.readings]

    @cached_property
    def partners(self) -> list[Factor]:
        """What a lone factor is multiplied by in other terms. Its effect is averaged over those."""
        if self.lone is None or self.level == "noise" or not can_average(self.material.sampled):
            return []
        return self.multipliers(self.lone.factor)

    def multipliers(self, factor: Factor) -> list[Factor]:
        found: dict[str, Factor] = {}
        for reading in self.material.readings:
            if reading.column.group != "noise" and factor.code in reading.column.parts:
                found |= {own.factor.code: own.factor for own in reading.changes}
        return [own for code, own in found.items() if code != factor.code]

    @cached_property
    def bounds(self) -> dict[str, Floats]:
        """Each column's effect and interval, on the latent scale."""
        if not self.partners:
            return {own.name: self.material.bounds(own) for own in self.readings}
        slopes = SimpleSlopes(self.material.sampled.draws)
        return {
            own.name: band(own.step * slopes.of(part_of(own, own.changes[0])), 0.95) for own in self.readings
        }

    @cached_property
    def curves(self) -> dict[str, Floats]:
        """The simultaneous bands of the curves of which `bounds` are the averages, if there are such."""
        if self.level not in ("subject", "visit") or self.partners:
            return {}
        grid = shown_positions(self.material.fit)
        found = self.material.sampled.effect_curves(self.level, positions=grid, simultaneous=True)
        return {own.name: own.step * np.array(bounds_of(found.sel(term=own.name))) for own in self.readings}

    @cached_property
    def answers(self) -> dict[str, Answer]:
        """A latent effect says little to a reader, so two values are also compared in the answers."""
        structure, change = self.material.sampled.structure, self.lone
        if structure.family.is_linear or self.level == "noise" or structure.fit.rows is None:
            return {}
        if change is None or change.kind != "pair" or change.factor.column not in self._variables.levels:
            return {}
        found = {}
        for reading in self.readings:
            asked = {change.factor.column: (reading.changes[0].this, change.that)}
            found[reading.name] = self.material.ask(Question(asked, ratio=self.is_ratio))
        return {name: answer for name, answer in found.items() if not answer.cautions}

    @cached_property
    def is_clear(self) -> bool:
        """On average, or at any one place."""
        found = [*self.bounds.values(), *self.curves.values()]
        found += [bounds for own in self.answers.values() for bounds in (own.average, own.band(True))]
        return any(np.any((own[1] > 0) | (own[2] < 0)) for own in found)

    @property
    def tail(self) -> float | None:
        """The tail probability of its test as a whole, if there is one."""
        if not isinstance(tests := self.material.tests, pd.DataFrame):
            return None
        return float(tests.set_index(["level", "term"])["tail_probability"][self.level, self.first.term])

    @property
    def trend_groups(self) -> str | None:
        """The covariate whose values have trends of their own, in its product with the time."""
        if not self.interactions or not can_set_covariates(self.material.sampled):
            return None
        focal, moderator = self.interactions[0].focal, self.interactions[0].moderator
        is_settable = focal.factor.column in self._variables.of_visits
        is_time = moderator.factor.code == self.material.fit.schema.columns.time
        is_few = focal.kind == "pair" and len(focal.factor.fields) <= len(STYLES)
        return focal.factor.column if is_settable and is_time and is_few else None

    def _means(self, columns: list[str]) -> list[Sketch]:
        """Unless the contrast shows them already."""
        asked = self.material.question
        is_shown = asked is not None and not asked.at and set(asked.change) == set(columns)
        return [] if is_shown else group_means(self.material, columns)

    def _interaction_sketches(self) -> list[Sketch]:
        focal, moderator = self.interactions[0].focal, self.interactions[0].moderator
        names = f"{focal.factor.name} by {moderator.factor.name}"
        caption = f"Simple slopes: the effect of {names}, with 95% intervals."
        slopes = sketch(self.material, plots.simple_slopes, caption, self.first.term)
        if column := self.trend_groups:
            caption = f"The mean over the study by {focal.factor.name}. {OBSERVED}"
            return [sketch(self.material, plots.over_time, caption, column), slopes]
        if self.level == "row" or focal.kind != "pair":
            return [slopes]
        return [slopes, *self._means([focal.factor.column, moderator.factor.column])]

    def sketches(self) -> list[Sketch]:
        material = self.material
        if self.level == "noise":
            return [] if self.has_pieces else [forest(material, self.readings)]
        if self.has_pieces:
            return self._means(self._covariates)
        if self.is_judged_whole:
            return [forest(material, self.readings)]
        if self.interactions:
            return self._interaction_sketches()
        found = self._means([self.lone.factor.column]) if self.lone else []
        if self.answers and self.is_ratio:
            found += [contrast_curve(material, own) for own in self.answers.values()]
        elif self.curves:
            caption = f"Its effect along {material.position}. {BANDS}"
            found.append(sketch(material, plots.effect_curves, caption, self.first.term))
        return found or [forest(material, self.readings)]


def terms_of(material: Material) -> list[Term]:
    by_term = groupby(material.readings, lambda own: (own.column.group, own.term))
    return [Term(material, list(own)) for _, own in by_term]
