"""Outcomes on the real data: effects beside the plain model's, and predictions for held-out people."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm

import slfpca_bayes as sb

FOLDS = 3
RESAMPLES = 500


@dataclass(frozen=True)
class Outcome:
    formula: str
    family: str
    effects: dict  # by the row's name: the term, how many of its units, the plain estimate, and its source
    plain_risk: Callable | None = None  # (rows to learn from, rows of new people, horizon) -> their risks
    horizon: float | None = None

    def sampled(self, diary, table, seed):
        model = sb.OutcomeModel(diary, self.formula, data=table, family=self.family)
        model.sample(random_seed=seed, progressbar=False)
        return model

    def result(self, diary, table, seed):
        started = time.process_time()
        model = self.sampled(diary, table, seed)
        found = model.effects().set_index("term")
        rows = [
            {
                "number": name,
                "model": units * found.loc[term, "estimate"],
                "sd": units * found.loc[term, "sd"],
                "reference": reference,
                "source": f"{source}; reliability {found.loc[term, 'reliability']:.2f}",
            }
            for name, (term, units, reference, source) in self.effects.items()
        ]
        return model.checks(), rows, time.process_time() - started

    def held_out(self, diary_of, table, seed):
        """One row a person, with their risks from models that saw neither their diary nor their outcome."""
        people = table.groupby("subject", as_index=False).first()
        people["fold"] = np.random.default_rng(seed).permutation(len(people)) % FOLDS
        for _, new in people.groupby("fold"):
            is_new = table["subject"].isin(new["subject"])
            known, rows = table[~is_new], table[is_new]
            risks = self.sampled(diary_of(known), known, seed).predict(new, given=rows, horizon=self.horizon)
            people.loc[new.index, "model"] = risks.mean(("chain", "draw")).values
            people.loc[new.index, "plain"] = self.plain_risk(known, rows, self.horizon)
        return people


def logistic_on_mean_pressure(known, new, horizon):
    known, new = (rows.groupby("subject")[["sbp", "preeclampsia"]].mean() for rows in (known, new))
    fitted = sm.Logit(known["preeclampsia"], sm.add_constant(known["sbp"])).fit(disp=False)
    return fitted.predict(sm.add_constant(new["sbp"])).to_numpy()


def cox_on_last_bilirubin(known, new, horizon):
    known, new = (rows.sort_values("year").groupby("subject").last() for rows in (known, new))
    columns = ["age", "log_bili"]
    effects = sm.PHReg(known["years"], known[columns], known["died"], ties="efron").fit().params
    ratios = np.exp(known[columns] @ effects)
    deaths = known["years"][(known["died"] == 1) & (known["years"] <= horizon)]
    baseline = sum(1 / ratios[known["years"] >= year].sum() for year in deaths)  # Breslow's
    return -np.expm1(-baseline * np.exp(new[columns] @ effects)).to_numpy()


def _follow_up(people):
    """Times and events. A binary outcome is an event at time 0, or none by time 1."""
    if "died" in people:
        return people["years"].to_numpy(), people["died"].to_numpy()
    return 1 - people["preeclampsia"].to_numpy(), people["preeclampsia"].to_numpy()


def _concordance(people, risk):
    """Harrell's, over pairs from one fold, whose risks come from one model."""
    times, events = _follow_up(people)
    folds, risks = people["fold"].to_numpy(), people[risk].to_numpy()
    comparable = (events[:, None] == 1) & (times[:, None] < times) & (folds[:, None] == folds)
    return (1 + np.sign(risks[:, None] - risks)[comparable].mean()) / 2


def _observed_risk(people, horizon):
    """Kaplan and Meier's."""
    times, events = _follow_up(people)
    steps, counts = np.unique(times[(events == 1) & (times <= (horizon or 0))], return_counts=True)
    return 1 - np.prod(1 - counts / (times >= steps[:, None]).sum(1))


def prediction_rows(people, horizon):
    """Each ``sd`` is that of the gap to the reference, from resampling the people."""
    rng = np.random.default_rng(0)

    def row(name, chosen, pair, source):
        gaps = [
            np.subtract(*pair(chosen.sample(frac=1, replace=True, random_state=rng)))
            for _ in range(RESAMPLES)
        ]
        model, reference = pair(chosen)
        return {"number": name, "model": model, "sd": np.std(gaps), "reference": reference, "source": source}

    def concordances(chosen):
        return _concordance(chosen, "model"), _concordance(chosen, "plain")

    def risks(chosen):
        return chosen["model"].mean(), _observed_risk(chosen, horizon)

    thirds = people.groupby(pd.qcut(people["model"], 3, ["lowest", "middle", "highest"]))
    return [
        row("new people: concordance", people, concordances, "the plain model"),
        row("new people: mean risk", people, risks, "observed"),
        *(row(f"new people: risk of the {name} third", third, risks, "observed") for name, third in thirds),
    ]
