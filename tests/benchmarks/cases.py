"""`python -m tests.benchmarks.cases CASE LIMIT SEED ...`: one benchmark, as a line of JSON for each seed."""

import itertools
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import slfpca_bayes as sb
from tests.benchmarks import baselines
from tests.real_data import real, shared

QUIET = {"progressbar": False}
GAIN = {"arm": ("therapy", "control"), "post": (1, 0)}
FORMULA = {"formula": "arm * post + within(pleasantness)", "missing": "drop"}


def timed(work, repeats=1):
    """The last result, and the median seconds on the wall and of the processor, over all threads."""
    spans = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = work()
        spans.append((time.perf_counter() - wall, time.process_time() - cpu))
    return result, dict(zip(("wall", "cpu"), map(statistics.median, zip(*spans, strict=True)), strict=True))


def named(prefix, figures):
    return {f"{prefix}_{key}": value for key, value in figures.items()}


def megabytes(field="VmHWM"):
    """The peak resident memory, or with "VmRSS" the present one. Linux only."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def with_memory(work):
    """`timed`, with the megabytes beyond what was in use."""
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    result, figures = timed(work)
    return result, figures | {"mb": megabytes() - before}


def fitter(design="sim1", options=None, **sizes):
    study = sb.simulate(design, **sizes, random_seed=1)
    return study, partial(sb.fit, study.table, **study.columns, **(options or {}), **QUIET)


def least_ess(posterior, names):
    import arviz as az

    return min(float(values.min()) for values in az.ess(posterior, var_names=names).data_vars.values())


def warm_up(**options):
    """A small run of everything, which imports the libraries and loads or compiles the kernels."""
    study = sb.simulate("sim1", n_subjects=30, n_visits=5, random_seed=1)
    model = sb.ScoreModel(sb.fit(study.table, **study.columns, **QUIET), **options)
    model.sample(10, 10, 2, random_seed=1, **QUIET)
    return model


def warm_up_singles(model):
    """Load or compile the kernels in single precision, which so small a model would not use."""
    from slfpca_bayes.inference.run import density_of
    from slfpca_bayes.mcmc import single_precision

    own = density_of(model.structure, model.pymc_model)
    with patch("slfpca_bayes.likelihood.observed.repays_singles", return_value=True):
        single_precision.rounded(own)(own.start)


# Each of these gives a table and its columns, for a seed.


def baseline(seed):
    study = sb.simulate("sim1", random_seed=seed)
    return study.table, study.columns


def ratings(seed, constant=False):
    """Simulated answers from 1 to 7. With ``constant``, the first person always answers 1."""
    study = sb.simulate("diary", n_subjects=30, n_visits=8, n_points=5, random_seed=seed)
    table = study.table.assign(mood=study.table["mood"].round().clip(1, 7))
    return table.assign(
        mood=table["mood"].mask(constant & (table["id"] == table["id"].min()), 1)
    ), study.columns


def public(name, seed, **changes):
    table, columns = real(name)
    return table.dropna(subset=(columns | changes)["value"]), columns | changes


def trial(value, seed):
    table = pd.read_csv(shared("data/trial.csv"))
    table["any_sad"] = (table["sad"] > 1).astype(float).where(table["sad"].notna())
    columns = {"value": value, "position": "beep", "subject": "subject", "visit": "day", "time": "day"}
    return table.dropna(subset=value), columns


RUNS = {
    "baseline": (baseline, {}),
    "clean": (ratings, {}),
    "constant": (partial(ratings, constant=True), {}),
    "glucose": (partial(public, "glucose"), {}),
    "dti": (partial(public, "dti"), {}),
    "cheerful": (partial(trial, "cheerful"), FORMULA),
    "sad": (partial(trial, "sad"), {}),
    "arousal": (partial(public, "mood", value="arousal"), {}),
    "valence": (partial(public, "mood"), {}),
    "cheerful_ordinal": (partial(trial, "cheerful"), FORMULA | {"family": "ordinal"}),
    "sad_ordinal": (partial(trial, "sad"), {"family": "ordinal"}),
    "sad_binary": (partial(trial, "any_sad"), {"family": "binary"}),
    "valence_student": (partial(public, "mood"), {"family": "student", "bounds": (-50, 50)}),
}


def default_run(case, seed):
    """From the table to the posterior, with every setting at its default."""
    from arviz_stats.base import array_stats

    from slfpca_bayes.checks.sampling import sampler_checks
    from slfpca_bayes.tape.density import Density

    (table, columns), options = RUNS[case][0](seed), RUNS[case][1]
    calls, evaluate = itertools.count(), Density.__call__

    def counted(density, x):
        next(calls)
        return evaluate(density, x)

    def whole():
        fit, of_fit = timed(lambda: sb.fit(table, **columns, **QUIET))
        model = sb.ScoreModel(fit, **options)
        model.sample(random_seed=seed, **QUIET)
        return model, of_fit

    with patch.object(Density, "__call__", counted):
        (model, of_fit), found = with_memory(whole)
    checks = {check.name: check for check in sampler_checks(model.idata)}
    found |= named("fit", of_fit) | {"mb": megabytes(), "gradients": next(calls), "draws": len(model.draws)}
    for key, name in (("rhat", "R-hat"), ("ess", "Effective sample size"), ("divergences", "Divergences")):
        found[key] = checks[name].value
    if "formula" in options:
        gain = model.contrast(GAIN, scale="latent").mean("position").values
        ess = float(array_stats.ess(gain))
        found |= {"gain": gain.mean(), "gain_sd": gain.std(), "gain_ess": ess}
        found |= {f"gain_rate_{clock}": ess / found[clock] for clock in ("wall", "cpu")}
    return found | {"passed": all(check.passed for check in checks.values())}


_DIARY = {"design": "diary", "visit_correlation": 0.6, "options": {"serial": True}}
SIZES = {
    "one": {},
    "subjects": {"n_subjects": 3500},
    "visits": {"n_visits": 300},
    "points": {"n_points": 50},
    "splines": {"options": {"n_basis": 20}},
    "weeks": _DIARY | {"n_visits": 36},
    "year": _DIARY | {"n_visits": 360},
}


def growth(case):
    """The fit, and the sampler's work for a fixed number of steps."""
    fit, of_fit = with_memory(fitter(**SIZES[case])[1])
    settings = {"draws": 40, "tune": 10, "chains": 2, "mindepth": 3, "maxdepth": 3, "random_seed": 1}
    of_sampling = with_memory(lambda: sb.ScoreModel(fit).sample(**settings, **QUIET))[1]
    return named("fit", of_fit) | named("sampling", of_sampling) | {"ranks": fit.n_components}


def literal():
    return timed(partial(baselines.literal, fitter()[0].table), 3)[1]


def fits():
    _, fit = fitter()
    return named("ols", timed(lambda: fit(method="ols"), 5)[1]) | named("default", timed(fit, 3)[1])


def wls():
    return timed(lambda: fitter()[1](method="wls"))[1]


def _with_rates(figures, ess):
    return figures | {"ess": ess} | {f"rate_{clock}": ess / seconds for clock, seconds in figures.items()}


def plain_pymc():
    import nutpie

    from tests.reference.plain_pymc import plain_model

    (study, fit), names = fitter(), ["noise_sd", "subject_sd", "visit_sd"]
    compiled = nutpie.compile_pymc_model(plain_model(fit(), study.table), var_names=names)
    settings = {
        "draws": 1000,
        "tune": 400,
        "chains": 2,
        "seed": 1,
        "progress_bar": False,
        "save_warmup": False,
    }
    trace, figures = timed(lambda: nutpie.sample(compiled, **settings))
    return _with_rates(figures, least_ess(trace, names))


def fixed_posterior():
    model = partial(sb.ScoreModel, fitter()[1](), eigenfunctions="fixed", noise="shared")
    idata, figures = timed(lambda: model().sample(random_seed=1, **QUIET))
    return _with_rates(figures, least_ess(idata, ["noise_sd", "subject_eigenvalue", "visit_eigenvalue"]))


def _roughly_sampled(fit):
    """With 1,000 draws, for timing what follows from them."""
    model = sb.ScoreModel(fit)
    model.sample(500, 10, 2, random_seed=1, log_likelihood=None, maxdepth=1, **QUIET)
    return model


def bands():
    return with_memory(_roughly_sampled(fitter()[1]()).bands)[1]


def alert():
    """The median milliseconds of one alert, for a fitted and for a new person."""
    found, new = {}, sb.simulate("sim1", n_subjects=1, random_seed=2).table.assign(subject=-1)
    today = new[new["visit"] == 10].assign(subject=1, visit=999)
    for n in (35, 350):
        model = _roughly_sampled(
            fitter(n_subjects=n, options={"domain": (0, 1), "n_components": (2, 2)})[1]()
        )
        for name, given in (("fitted", today), ("new", new)):
            call = partial(model.probability, given.tail(1), below=-1, window=(0.5, 1), given=given)
            found |= {f"{name}_of_{n}_{clock}": 1000 * span for clock, span in timed(call, 31)[1].items()}
    return found


def mood_alert():
    """As `alert`, for a new person with the median and with the longest diary of the mood ratings."""
    table, columns = real("mood")
    model = _roughly_sampled(sb.fit(table, **columns, domain=(0, 24), **QUIET))
    days = table.groupby("subject")["day"].nunique().sort_values(kind="stable")
    found = {}
    for subject, count in days.iloc[[len(days) // 2, -1]].items():
        given = table[table["subject"] == subject].sort_values(["day", "hour"]).assign(subject=-1)
        call = partial(model.probability, given.tail(1), below=-10, window=(12, 22), given=given)
        found |= {f"{count}_days_{clock}": 1000 * span for clock, span in timed(call, 31)[1].items()}
    return found


def dense():
    study = sb.simulate("sim3", n_subjects=1000, n_visits=7, n_points=1440, random_seed=1)
    table = pd.DataFrame({name: np.array(column) for name, column in study.table.items()})
    fit, figures = with_memory(lambda: sb.fit(table, **study.columns, **QUIET))
    return figures | {"rows": len(table), "ranks": fit.n_components, "converged": fit.converged}


def start_up():
    def child(*words, **environment):
        wall, cpu = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(
            [sys.executable, *words], check=True, capture_output=True, env=os.environ | environment
        )
        return {"wall": time.perf_counter() - wall, "cpu": sum(os.times()[2:4]) - cpu}

    found = named("import", child("-c", "import slfpca_bayes"))
    found |= named("help", child("-m", "slfpca_bayes", "--help"))
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        code = "from tests.benchmarks.cases import warm_up; warm_up()"
        cold, warm = (child("-c", code, **caches) for _ in range(2))
    return found | {f"first_run_extra_{clock}": cold[clock] - warm[clock] for clock in cold}


def main(case, limit, *seeds):
    if case not in ("literal", "start_up"):
        has_family = "family" in RUNS.get(case, (None, {}))[1]
        warm_up_singles(warm_up(**{"family": "student"} if has_family else {}))
    for seed in map(int, seeds):
        signal.alarm(int(limit))  # ends the process
        found = (
            default_run(case, seed) if case in RUNS else growth(case) if case in SIZES else globals()[case]()
        )
        print(json.dumps({"seed": seed} | found), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
