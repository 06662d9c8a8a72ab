"""`python -m tests.benchmarks.devices CASE SEED [DEVICE ...]`: the default run without each device."""

import json
import sys
import time
from contextlib import nullcontext
from unittest.mock import patch

import arviz as az
import numpy as np

import slfpca_bayes as sb
from slfpca_bayes.inference import run
from slfpca_bayes.inference.scales import Scales
from slfpca_bayes.mcmc import chains, hmc, warp
from slfpca_bayes.tape.density import Density
from tests.benchmarks.cases import QUIET, RUNS, warm_up, warm_up_singles

WITHOUT = {
    "nothing": nullcontext(),
    "warp": patch.object(warp, "fitted", lambda before, *_: before),
    "pace": patch.object(run, "slow_pace", lambda *_: []),
    "scales": patch.object(
        Scales, "of", lambda structure, _, places, of=Scales.of: of(structure, [], places)
    ),
    "ends": patch.object(hmc, "_schedule", lambda steps: np.tile([0.5, 1.0, 0.5], (steps, 1))),
    "singles": patch.object(chains, "_STEPS_FOR_SINGLES", np.inf),
}


def cost(model, seed):
    calls = []
    evaluate = Density.__call__
    started = time.process_time()
    with patch.object(Density, "__call__", lambda *arguments: calls.append(1) or evaluate(*arguments)):
        idata = model.sample(random_seed=seed, log_likelihood=None, **QUIET)
    cpu = time.process_time() - started

    posterior = idata["posterior"].to_dataset()[model.var_names]
    sizes = [own for method in ("bulk", "tail") for own in az.ess(posterior, method=method).values()]
    least = np.sort(np.concatenate(sizes, axis=None))[:5]
    per_draw = int(idata["sample_stats"]["n_steps"].sum()) * np.mean(1 / least)
    return {"gradients": len(calls), "cpu": cpu, "gradients_per_effective_draw": per_draw}


def main(case, seed, *devices):
    warm_up_singles(warm_up())
    source, options = RUNS[case]
    table, columns = source(1)
    model = sb.ScoreModel(sb.fit(table, **columns, **QUIET), **options)
    for device in devices or WITHOUT:
        with WITHOUT[device]:
            print(json.dumps({"without": device} | cost(model, int(seed))), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
