"""Bambi on lme4's model for the trial, by nutpie. A script, for an environment that has those two."""

import json
import resource
import time
from pathlib import Path

import arviz as az
import bambi
import pandas as pd

FORMULA = "cheerful ~ therapy * post + pw + pm + (1 + pw | subject) + (1 | period) + (1 | visit)"


def clocks():
    """The processor's time includes that of any compiler."""
    used = (resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return time.perf_counter(), sum(usage.ru_utime + usage.ru_stime for usage in used)


table = pd.read_csv(Path(__file__).parents[3] / "shared/data/trial.csv")
table = table.dropna(subset=["cheerful", "pleasantness"])
table["therapy"] = (table["arm"] == "therapy").astype(int)
table["pm"] = table.groupby("subject")["pleasantness"].transform("mean")
table["pw"] = table["pleasantness"] - table["pm"]
table["period"], table["visit"] = (table.groupby(["subject", by]).ngroup() for by in ("post", "day"))


def run(draws):
    model = bambi.Model(FORMULA, table, categorical=["subject", "period", "visit"])
    settings = {"inference_method": "nutpie", "random_seed": 1, "progressbar": False}
    return model.fit(draws=draws, tune=draws, chains=2, **settings)


run(5)  # fills the compiler's cache
before = clocks()
idata = run(1000)
wall, cpu = (after - start for after, start in zip(clocks(), before, strict=True))
gain = idata["posterior"]["therapy:post"].to_dataset(name="gain")
ess = float(az.ess(gain)["gain"])
found = {"wall": wall, "cpu": cpu, "gain_ess": ess, "gain_rate_wall": ess / wall, "gain_rate_cpu": ess / cpu}
found |= {"gain": float(gain["gain"].mean()), "gain_sd": float(gain["gain"].std())}
found |= {"rhat": float(az.rhat(gain)["gain"]), "steps": float(idata["sample_stats"]["n_steps"].mean())}
print(json.dumps(found | {"version": bambi.__version__}))
