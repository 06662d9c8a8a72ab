"""Each function is one benchmark, run in a process of its own so that its memory is its own."""

import json
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import slfpca_bayes as sb

REPORTED = ["noise_sd", "subject_eigenvalue", "visit_eigenvalue"]


def timed(work, repeats=1):
    """The last result, and the median seconds."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return result, statistics.median(seconds)


def megabytes(field="VmHWM"):
    """The peak resident memory, or with "VmRSS" the present one. Linux only."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def with_memory(work):
    """The result, the seconds, and the megabytes beyond what was in use."""
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    return *timed(work), megabytes() - before


def fitter(design="sim1", options=None, **sizes):
    study = sb.simulate(design, **sizes, random_seed=1)
    return study, lambda **more: sb.fit(
        study.table, **study.columns, **(options or {}), **more, progressbar=False
    )


def least_ess(posterior, names):
    import arviz as az

    return min(float(values.min()) for values in az.ess(posterior, var_names=names).data_vars.values())


def warm_up():
    """A small run of everything. With an empty cache, this is where the kernels are compiled."""
    model = sb.ScoreModel(fitter(n_subjects=30, n_visits=5)[1]())
    model.sample(10, 10, 2, random_seed=1, progressbar=False)
    return model


def small_run():
    return {"seconds": timed(warm_up)[1]}


def literal():
    from tests.benchmarks import baselines

    study, _ = fitter()
    return {"seconds": timed(lambda: baselines.literal(study.table), 3)[1]}


def fits():
    _, fit = fitter()
    fit()
    return {"ols_seconds": timed(lambda: fit(method="ols"), 5)[1], "default_seconds": timed(fit, 3)[1]}


def wls():
    return {"seconds": timed(lambda: fitter()[1](method="wls"))[1]}


def plain_pymc():
    import nutpie

    from tests.reference.plain_pymc import plain_model

    study, fit = fitter()
    compiled = nutpie.compile_pymc_model(
        plain_model(fit(), study.table), var_names=["noise_sd", "subject_sd", "visit_sd"]
    )
    trace, seconds = timed(
        lambda: nutpie.sample(
            compiled, draws=1000, tune=400, chains=2, seed=1, progress_bar=False, save_warmup=False
        )
    )
    ess = least_ess(trace, ["noise_sd", "subject_sd", "visit_sd"])
    return {"seconds": seconds, "ess": ess, "ess_per_second": ess / seconds}


def fixed_posterior():
    warm_up()
    fit = fitter()[1]()
    idata, seconds = timed(
        lambda: sb.ScoreModel(fit, eigenfunctions="fixed", noise="shared").sample(
            random_seed=1, progressbar=False
        )
    )
    ess, sampling = least_ess(idata, REPORTED), idata["posterior"].attrs["sampling_time"]
    return {
        "seconds": seconds,
        "ess": ess,
        "ess_per_second": ess / seconds,
        "sampling_seconds": sampling,
        "peak_mb": megabytes(),
    }


def default_posterior():
    warm_up()
    _, fit = fitter()

    def whole():
        model = sb.ScoreModel(fit())
        model.sample(random_seed=1, progressbar=False)
        return model

    model, seconds = timed(whole)
    found = {
        "seconds": seconds,
        "ess": least_ess(model.idata, REPORTED),
        "draws": len(model.draws),
        "peak_mb": megabytes(),
    }
    _, found["bands_seconds"], found["bands_mb"] = with_memory(model.bands)
    return found


def alert():
    """The median milliseconds of one alert with 1,000 draws, for a fitted and for a new person."""
    found, new = {}, sb.simulate("sim1", n_subjects=1, random_seed=2).table.assign(subject=-1)
    today = new[new["visit"] == 10].assign(subject=1, visit=999)
    for n in (35, 350):
        model = sb.ScoreModel(fitter(n_subjects=n, options={"domain": (0, 1), "n_components": (2, 2)})[1]())
        model.sample(500, 10, 2, random_seed=1, progressbar=False, log_likelihood=None, maxdepth=1)
        for name, given in (("fitted", today), ("new", new)):
            call = partial(model.probability, given.tail(1), below=-1, window=(0.5, 1), given=given)
            found[f"{name}_ms_at_{n}_subjects"] = 1000 * timed(call, 31)[1]
    return found


def growth(**sizes):
    """The fit, and the sampler's work for a fixed number of steps."""
    warm_up()
    _, fit = fitter(**sizes)
    decomposition, seconds, memory = with_memory(fit)
    settings = {
        "draws": 40,
        "tune": 10,
        "chains": 2,
        "mindepth": 3,
        "maxdepth": 3,
        "random_seed": 1,
        "progressbar": False,
    }
    _, sampling, more = with_memory(lambda: sb.ScoreModel(decomposition).sample(**settings))
    return {
        "fit_seconds": seconds,
        "fit_mb": memory,
        "sampling_seconds": sampling,
        "sampling_mb": more,
        "ranks": decomposition.n_components,
    }


def dense():
    import numpy as np
    import pandas as pd

    warm_up()
    study = sb.simulate("sim3", n_subjects=1000, n_visits=7, n_points=1440, random_seed=1)
    table = pd.DataFrame({name: np.array(column) for name, column in study.table.items()})
    fit, seconds, memory = with_memory(lambda: sb.fit(table, **study.columns, progressbar=False))
    return {
        "rows": len(table),
        "seconds": seconds,
        "mb": memory,
        "ranks": fit.n_components,
        "converged": fit.converged,
    }


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
