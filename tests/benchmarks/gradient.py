"""One gradient of the posterior at Simulation 1's baseline, in whichever checkout is on the path.

It is a script, so that it also runs on release 3a315e0, which has no correlated visits. Only the model with
fixed eigenfunctions is the same in both: today's default also has remainders.
"""

import json
import time
from importlib.util import find_spec

import numpy as np

import slfpca_bayes as sb

IS_RELEASE = find_spec("slfpca_bayes.bayes") is not None and find_spec("slfpca_bayes.sampler") is None


def density_of(model):
    if IS_RELEASE:
        from slfpca_bayes.bayes.density import Density
        from slfpca_bayes.bayes.graph import starting_values

        return Density(model.pymc_model, starting_values(model.structure))
    from slfpca_bayes.inference import run

    return run.density_of(model.structure, model.pymc_model)


def seconds(density):
    def clocks():
        density(density.start)
        return time.perf_counter(), time.process_time()

    return np.median(np.diff([clocks() for _ in range(200)], axis=0), axis=0)


study, found = sb.simulate("sim1", random_seed=1), {}
fit = sb.fit(study.table, **study.columns, progressbar=False)
for name, eigenfunctions in (("same", "fixed"), ("default", "uncertain")):
    for suffix, options in [("", {})] + [("_serial", {"serial": True})] * (not IS_RELEASE):
        wall, cpu = 1000 * seconds(density_of(sb.ScoreModel(fit, eigenfunctions=eigenfunctions, **options)))
        found |= {f"{name}{suffix}_wall": wall, f"{name}{suffix}_cpu": cpu}  # milliseconds
print(json.dumps(found))
