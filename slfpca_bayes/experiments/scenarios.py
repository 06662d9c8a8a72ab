"""Simulated diaries that do not obey the paper's model, for the calibration study."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.simulation import designs
from slfpca_bayes.simulation.answers import Answers
from slfpca_bayes.simulation.designs import Design, Rng, bump, flat
from slfpca_bayes.simulation.truth import Effect

type Change = dict[str, tuple[float, float]]  # as `ScoreModel.contrast` takes it


@dataclass(frozen=True)
class Scenario:
    design: Design
    contrasts: dict[str, Change] = field(default_factory=dict)
    free_times: tuple[float, ...] = ()  # at which the true mean leaves its line in time

    @property
    def model_options(self) -> dict[str, Any]:
        """What an analyst who knew the terms and the family would pass to `ScoreModel`."""
        process, answers = self.design.process, self.design.answers
        options: dict[str, Any] = {
            "formula": " + ".join(term.replace(":", " * ") for term in process.effects),
            "family": answers.family,
        }
        if answers.bounds != (None, None):
            options["bounds"] = answers.bounds
        if process.noise_effects:
            options["noise_formula"] = " + ".join(process.noise_effects)
        return options


def _slow(rng: Rng, subject: Ints, time: Floats) -> Floats:
    return designs.correlated(designs.normal(rng, subject, time), subject, time, 0.8)


_DIARY = replace(
    designs.DESIGNS["diary"],
    n_subjects=80,
    covariates={
        "therapy": (designs.arms(0.5), 0.5, 0.25),
        "x": designs.NORMAL_BY_SUBJECT,
        "x_null": designs.NORMAL_BY_SUBJECT,
        "weekend": (designs.weekend, 2 / 7, 10 / 49),
        "z": designs.NORMAL_BY_VISIT,
        "z_null": designs.NORMAL_BY_VISIT,
        "z_slow": (_slow, 0.0, 1.0),
    },
    row_covariates={"w": designs.normal, "w_null": designs.normal},
)
_NULLS = {"x_null": Effect("subject"), "z_null": Effect("visit"), "w_null": Effect("row")}


def _diary(effects: Mapping[str, Effect], process: Mapping[str, Any] | None = None, **design: Any) -> Design:
    """The plain diary with a null term at each level, these ``effects``, and other changes."""
    changed = replace(_DIARY.process, effects=_NULLS | dict(effects), **(process or {}))
    return replace(_DIARY, process=changed, **design)


def _third_component(intercept: Any, slope: Any, variance: float) -> dict[str, Any]:
    return {
        "intercepts": [*_DIARY.process.intercepts, intercept],
        "slopes": [np.zeros_like, np.zeros_like, slope],
        "subject_variances": (*_DIARY.process.subject_variances, variance),
    }


def _sharp_start(s: Floats, time: Floats) -> Floats:
    """Practice: the first day is 0.8 low, and from the fifth nothing is left of that."""
    days_in = 10 + 20 * time
    return _DIARY.process.mean(s, time) - 0.8 * np.maximum(1 - days_in / 4, 0) ** 3


_ROW = {"w": Effect("row", flat(0.15))}
_SMOOTH = {
    "x": Effect("subject", lambda s: 0.5 - 0.2 * s),
    "z": Effect("visit", lambda s: 0.2 + 0.15 * np.cos(np.pi * s)),
} | _ROW
_BUMPS = {
    "x": Effect("subject", lambda s: 0.3 + 0.4 * bump(s, 0.7, 0.12)),
    "weekend": Effect("visit", lambda s: 0.7 * bump(s, 0.2, 0.1)),
}
_DRIFT = {"therapy": Effect("subject"), "therapy:day": Effect("subject", flat(0.3 / 20))}
_GAIN: dict[str, Change] = {"drift": {"therapy": (1, 0), "day": (21, 1)}}
_TRENDS = _third_component(np.zeros_like, np.ones_like, 0.6**2)
_WEAK = _third_component(lambda s: np.sqrt(2) * np.cos(2 * np.pi * s), np.zeros_like, 0.005)
_IN_SIZE = {
    "z": replace(_SMOOTH["z"], personal=[flat(0.2)]),
    "z_null": Effect("visit", personal=[flat(0.2)]),
    "w": replace(_ROW["w"], personal=[flat(0.12)]),
    "w_null": Effect("row", personal=[flat(0.12)]),
}
_SHAPES = [lambda s: 0.45 * bump(s, 0.2, 0.15), lambda s: 0.35 * bump(s, 0.75, 0.15)]
_IN_SHAPE = {"z": replace(_SMOOTH["z"], personal=_SHAPES), "z_null": Effect("visit", personal=_SHAPES)}
_FEW_TREATED = _DIARY.covariates | {"therapy": (designs.arms(0.2), 0.2, 0.16)}
_NOISIER = {"noise_effects": {"therapy": 0.3, "x_null": 0.0}}

EFFECTS = {
    "morning bump": Scenario(_diary(_BUMPS)),
    "drift": Scenario(_diary(_DRIFT, n_subjects=100), _GAIN),
    "drift, personal trends": Scenario(_diary(_DRIFT, _TRENDS, n_subjects=100), _GAIN),
    "slopes differ in size": Scenario(_diary(_IN_SIZE)),
    "slopes differ in shape": Scenario(_diary(_IN_SHAPE)),
    "unequal arms": Scenario(_diary(_DRIFT, _TRENDS, n_subjects=100, covariates=_FEW_TREATED), _GAIN),
    "20 people": Scenario(_diary(_SMOOTH | _IN_SIZE, n_subjects=20)),
    "sharp start": Scenario(_diary({}, {"mean": _sharp_start}), {"day 2": {"day": (2, 1)}}, (1, 2, 3, 4)),
    "weak component": Scenario(_diary(_ROW, _WEAK)),
    "part of the day": Scenario(_diary(_SMOOTH, seen=0.5)),
}
SERIAL = {
    f"correlation {correlation:g}": Scenario(
        _diary({"z_slow": Effect("visit")}, visit_correlation=correlation, skipped=0.15)
    )
    for correlation in (0, 0.3, 0.6, 0.9)
}
# The model fixes the outer ordinal thresholds, and a binary answer's noise sd, at the values used here.
FAMILIES = {
    "ordinal": Scenario(_diary(_SMOOTH, answers=designs.DESIGNS["trial"].answers, noise_spread=0.2)),
    "binary": Scenario(_diary(_SMOOTH, answers=Answers("binary", (4.0,)), noise_variance=1.0)),
    "student": Scenario(_diary(_SMOOTH, answers=Answers("student"), noise_variance=0.3, noise_spread=0.2)),
    "floor": Scenario(_diary(_SMOOTH, answers=Answers(bounds=(4.0, None)), noise_spread=0.2)),
    "noisier arm": Scenario(_diary(_ROW, _NOISIER, noise_spread=0.2)),
}
SCENARIOS = EFFECTS | SERIAL | FAMILIES
