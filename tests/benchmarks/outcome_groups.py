"""An outcome's (1 | site) against simulated truth: python -m tests.benchmarks.outcome_groups [studies].

160 people in 20 sites of unequal size. Sites differ in their people's levels, and apart from that in the
outcome. The level's true effect is 1, and `funding`, which belongs to the site, has none.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from tests.outcomes.studies import COLUMNS, Design, diary

TRUTH = pd.Series({"funding": 0.0, "level()": 1.0})
PEOPLE, SITES = 160, 20
QUICKLY = {"draws": 150, "chains": 2, "progressbar": False}


def study(seed):
    rng = np.random.default_rng(seed)
    table, people = diary(Design(people=PEOPLE, days=4, rows=3), rng)
    site = rng.choice(SITES, PEOPLE, p=rng.dirichlet(np.full(SITES, 4.0)))
    of_level, of_outcome, funding = rng.normal(size=(3, SITES))[:, site]
    table = table.assign(y=table["y"] + of_level[table["id"]], site=site[table["id"]])
    score = people["level()"] + of_level + of_outcome + rng.normal(size=PEOPLE)
    people = people.assign(site=site, funding=funding, score=score)
    model = sb.ScoreModel(sb.fit(table, **COLUMNS, progressbar=False), "(1 | site)")
    model.sample(random_seed=seed, **QUICKLY)
    for formula in ("score ~ funding + level() + (1 | site)", "score ~ funding + level()"):
        outcome = sb.OutcomeModel(model, formula, data=people)
        outcome.sample(random_seed=seed, **QUICKLY)
        yield outcome.effects().assign(formula=formula)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sb.SamplingWarning)  # the chains are short
    count = int(sys.argv[1]) if sys.argv[1:] else 24
    found = pd.concat([effects for seed in range(count) for effects in study(seed)])
    found["covers"] = found["term"].map(TRUTH).between(found["lower"], found["upper"])
    columns = {"estimate": ["mean", "std"], "sd": "mean", "covers": "mean"}
    print(found.groupby(["formula", "term"]).agg(columns).round(3).to_string())
