"""A full disk, too little memory and a broken compiler, each in a process of its own."""

import os
import subprocess
import sys

import pytest

from slfpca_bayes.experiments.runner import Task, run_tasks

FITTED = """
import sys, warnings, slfpca_bayes as sb
warnings.simplefilter("ignore")
study = sb.simulate("typing", n_subjects=12, n_visits=6, random_seed=1)
fit = sb.fit(study.table, **study.columns, method="ols")
"""
FULL_DISK = """
import gc, resource
fit.save(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    fit.save(sys.argv[1])
except OSError as error:
    gc.collect()
    print(error.filename, sb.load(sys.argv[1]).intake == fit.intake)
"""
SIZES = """
import resource, time
model = sb.ScoreModel(fit, "age")
model.sample(draws=50, tune=10, chains=2, cores=1, random_seed=1, progressbar=False)
with open("/proc/self/statm") as status:
    used = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 500_000_000,) * 2)
calls = [
    "model.sample(draws=10**7)",
    "model.sample(draws=10**7, log_likelihood=None)",
    "model.sample(draws=100, chains=10**6)",
    "model.sample_prior_predictive(10**7)",
    "model.eigenfunction_bands(times=100_000)",
    "fit.to_dataset(positions=2000, times=10**6)",
    "fit.marginal_mean('time', times=10**10)",
]
for count in (3_000_000, 5_000_000, 10**11):
    for call in ("effect_curves('subject', ", "mean_curve(", "eigenfunction_bands(", "bands("):
        calls.append(f"model.{call}positions={count})")
    calls.append(f"model.contrast({{'age': (40, 30)}}, positions={count})")
    calls.append(f"fit.to_dataset(positions={count})")
for call in calls:
    start = time.process_time()
    try:
        eval(call)
    except sb.DataError as error:
        print("over the limit of 2 GB" in str(error) and time.process_time() - start < 5, call)
    else:
        print(False, call)
"""
NO_COMPILER = """
import pymc as pm
model = sb.ScoreModel(fit, "age", priors={"noise_sd": pm.Gamma.dist(2, 4)})
model.sample_prior_predictive(5)
with model.pymc_model as extended:
    pm.Deterministic("product", pm.HalfNormal("added", 2.0, shape=2) * extended["noise_sd"])
print(model.priors["noise_sd"], model.sample(10, 10, 1, progressbar=False)["posterior"]["product"].shape)
"""


def printed(code, *arguments, **environment):
    # Python would leave its own cached bytecode cut short under the limit on a file's size.
    command = [sys.executable, "-B", "-c", FITTED + code, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done.stdout.strip()


@pytest.mark.slow
def test_a_full_disk_gives_one_error_and_leaves_the_earlier_file(tmp_path):
    """A limit on a file's size stands for the full disk."""
    pytest.importorskip("resource")
    assert printed(FULL_DISK, tmp_path / "fit.nc") == f"{tmp_path / 'fit.nc'} True"
    assert os.listdir(tmp_path) == ["fit.nc"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_each_result_that_is_too_large_is_refused_within_half_a_gigabyte_and_five_seconds():
    lines = printed(SIZES).splitlines()
    assert len(lines) == 25 and [line for line in lines if not line.startswith("True")] == []


@pytest.mark.slow
def test_priors_and_additions_need_no_compiler(tmp_path):
    flags = f"base_compiledir={tmp_path.as_posix()},gcc__cxxflags=-nostdinc"
    assert printed(NO_COMPILER, PYTENSOR_FLAGS=flags) == "Gamma(alpha=2, beta=4) (1, 10, 2)"


def test_a_log_with_windows_line_ends_is_resumed(tmp_path):
    log, tasks = tmp_path / "sim.jsonl", [Task("sim", "base", "ols", k, 0) for k in range(4)]
    run_tasks(lambda task: {"x": task.replicate}, tasks[:3], log, progressbar=False)
    log.write_bytes(b"\r\n".join(log.read_bytes().splitlines()) + b'\r\n{"task": {"stu')
    for _ in range(2):
        assert run_tasks(lambda task: {"x": -1}, tasks, log, progressbar=False)["value"].tolist() == [
            0,
            1,
            2,
            -1,
        ]
