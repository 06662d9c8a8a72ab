"""The models that `tests.benchmarks.agreement` runs: at least one for each real data set.

The figures of lme4 are those in the README of the R packages' results, which gives each one's model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from tests.benchmarks.clock_cases import AFTER_WAKING, AROUND_THE_CLOCK, CUSHING
from tests.benchmarks.count_cases import REACTION_TIMES, WALKING, worn_fortnight
from tests.benchmarks.headlines import ICC, TREND, effect, mean
from tests.benchmarks.real_outcomes import Outcome, cox_on_last_bilirubin, logistic_on_mean_pressure
from tests.real_data import COLUMNS, FORMULAS, TRIAL, read


@dataclass(frozen=True)
class Case:
    file: str
    columns: dict
    of_model: dict = field(default_factory=dict)
    headlines: dict = field(default_factory=dict)  # beside the usual ones, or in their place
    of_fit: dict = field(default_factory=dict)
    prepare: Callable = lambda table: table
    outcomes: tuple[Outcome, ...] = ()

    def table(self):
        table = self.prepare(read(self.file.removesuffix(".csv")))
        return table.dropna(subset=list(self.columns.values()))


def curves(value, position, **others):
    return {"value": value, "position": position, "subject": "subject"} | others


def logged(column):
    return lambda table: table.assign(**{f"log_{column}": np.log(table[column])})


def balanced(steps):
    """Days 0 to 13, of the 32 people with every hour."""
    early = steps[steps["day"] < 14]
    return early[early.groupby("subject")["steps"].transform("size") == 14 * 24]


def first_three_years(liver):
    """Of the 245 who were followed beyond them."""
    early = liver[(liver["followup"] > 3) & (liver["year"] <= 3)]
    return early.assign(log_bili=np.log(early["bili"]), years=early["followup"] - 3)


PREECLAMPSIA = Outcome(
    "preeclampsia ~ level()",
    "binary",
    {"log odds for 10 mmHg": ("level()", 10, np.log(1.77), "glm on the mean, sd 0.113")},
    logistic_on_mean_pressure,
)
DEATH = Outcome(
    "Surv(years, died) ~ age + level(2.5, 3)",
    "survival",
    {"log hazard for log bilirubin": ("level(2.5, 3)", 1, np.log(2.87), "Cox on the last value, sd 0.115")},
    cox_on_last_bilirubin,
    horizon=5.0,
)
SCLEROSIS = Outcome(
    "case ~ level()",
    "binary",
    {"log odds of a case for 0.01": ("level()", 0.01, -0.275, "glm on the mean, sd 0.056")},
)
PASAT = Outcome(
    "pasat ~ I(level() - within(level())) + within(level())",
    "gaussian",
    {
        "pasat for 0.01, between": ("I(level() - within(level()))", 0.01, 0.94, "lme4, sd 0.21"),
        "pasat for 0.01, within": ("within(level())", 0.01, 0.43, "lme4, sd 0.19"),
    },
)
STEPS = curves("steps", "hour", visit="day", time="day")
NIGHT = {"mean at 3 a.m.": mean(3)}
WEEKEND = {"weekend": effect(weekend=(1, 0))}
GAIN = effect(arm=("therapy", "control"), post=(1, 0))
PLEASANTNESS = {"formula": "arm * post + within(pleasantness)", "missing": "drop"}
GIVEN_PLEASANTNESS = {
    "therapy × post": GAIN.by_lme4(0.559, 0.143),
    "pleasantness": effect(pleasantness=(1, 0)).by_lme4(0.230, 0.011),
}

CASES = {
    "cortisol_day": Case(
        "cortisol_day.csv",
        curves("cortisol", "hour"),
        {"formula": "group"},
        AROUND_THE_CLOCK,
        {"period": 24, "n_basis": 15},
    ),
    "cortisol_day_lognormal": Case(
        "cortisol_day.csv",
        curves("cortisol", "hour"),
        {"formula": "group"},
        AROUND_THE_CLOCK | CUSHING,
        {"period": 24, "n_basis": 15, "family": "lognormal"},
    ),
    "cortisol_lognormal": Case(
        "cortisol.csv",
        curves("cortisol", "minute", visit="day"),
        {"formula": "condition"},
        AFTER_WAKING,
        {"family": "lognormal"},
    ),
    "cortisol_gamma": Case(
        "cortisol.csv",
        curves("cortisol", "minute", visit="day"),
        {"formula": "condition"},
        AFTER_WAKING,
        {"family": "gamma"},
    ),
    "cortisol": Case(
        "cortisol.csv",
        curves("cortisol", "minute", visit="day"),
        {"formula": "condition"},
        {"unknown alarm less spontaneous": effect(condition=("Unknown Alarm", "Spontaneous"))} | AFTER_WAKING,
    ),
    "cd4": Case("cd4.csv", COLUMNS["cd4"]),
    "liver": Case(
        "liver.csv",
        curves("log_bili", "year"),
        {"formula": "age + trt"},
        {"mean at entry": mean(0), "ten years of age": effect(age=(55, 45))},
        prepare=logged("bili"),
    ),
    "pregnancy": Case(
        "pregnancy.csv",
        curves("sbp", "minute"),
        {"formula": "preeclampsia"},
        {"preeclampsia": effect(preeclampsia=(1, 0))},
    ),
    "liver_outcome": Case(
        "liver.csv",
        curves("log_bili", "year"),
        of_fit={"domain": (0, 3)},
        prepare=first_three_years,
        outcomes=(DEATH,),
    ),
    "pregnancy_outcome": Case(
        "pregnancy.csv",
        curves("sbp", "minute"),
        prepare=lambda table: table[table["sbp"] >= 50],
        outcomes=(PREECLAMPSIA,),
    ),
    "schools": Case(
        "schools.csv",
        curves("math", "year"),
        {"formula": "factor(year) + lowinc + female + (year | subject) + (year | school)"},
        {
            "ten points of lowinc": effect(lowinc=(80, 70)).by_lme4(-0.100, 0.016),
            # The effect grows with the year. With `lowinc:year` added, lme4 gives this at the mean year.
            "the same, if it may change": effect(lowinc=(80, 70)).by_lme4(-0.118, 0.017),
        },
    ),
    "reaction": Case(
        "reaction.csv",
        curves("log_rt", "hour", visit="day", time="day"),
        {"formula": "age"},
        {
            "trend": TREND.by_lme4(-0.0108, 0.0009),
            "ten years of age": effect(age=(50, 40)).by_lme4(0.0456, 0.0074),
        },
        prepare=logged("rt"),
    ),
    "reaction_lognormal": Case(
        "reaction.csv",
        curves("rt", "hour", visit="day", time="day"),
        {"formula": "age"},
        REACTION_TIMES,
        {"family": "lognormal"},
    ),
    "acoustic": Case(
        "acoustic.csv",
        curves("y", "t", visit="curve"),
        {"formula": "order + (1 + order | subject) + (1 | word)"},
        {"order": effect(order=(1, 0)).by_lme4(0.168, 0.048)},
    ),
    "dti": Case("dti.csv", COLUMNS["dti"], FORMULAS["dti"], {"case": effect(case=(1, 0))}),
    "dti_outcome": Case("dti.csv", COLUMNS["dti"], outcomes=(SCLEROSIS, PASAT)),
    "glucose": Case(
        "glucose.csv",
        COLUMNS["glucose"],
        FORMULAS["glucose"],
        {"diabetic": effect(diagnosis=("diabetic", "pre-diabetic"))},
    ),
    "trial": Case(
        "trial.csv",
        TRIAL,
        {"formula": "arm * post"},
        {"icc": ICC.by_lme4(0.257), "therapy × post": GAIN.by_lme4(0.603, 0.148)},
    ),
    "trial_pleasantness": Case("trial.csv", TRIAL, PLEASANTNESS, GIVEN_PLEASANTNESS),
    "trial_by_period": Case("trial.csv", TRIAL | {"time": "post"}, PLEASANTNESS, GIVEN_PLEASANTNESS),
    "mood": Case(
        "mood.csv",
        COLUMNS["mood"],
        FORMULAS["mood"],
        {"icc": ICC.by_lme4(0.389), "trend": TREND.by_lme4(0.021, 0.037)} | WEEKEND,
    ),
    "steps": Case("steps.csv", STEPS, {"formula": "weekend"}, NIGHT | WEEKEND),
    "steps_balanced": Case("steps.csv", STEPS, {}, NIGHT, prepare=balanced),
    "steps_balanced_20": Case("steps.csv", STEPS, {}, NIGHT, {"n_basis": 20}, balanced),
    "steps_counts": Case(
        "steps.csv",
        curves("steps", "hour", visit="day"),
        {"formula": "weekend"},
        WALKING,
        {"family": "negative_binomial", "period": 24, "n_basis": 15},
        worn_fortnight,
    ),
    "steps_bounded": Case("steps.csv", STEPS, {"bounds": (0, None)}, NIGHT, prepare=balanced),
}
