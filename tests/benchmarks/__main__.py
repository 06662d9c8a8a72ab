"""`python -m tests.benchmarks [NAME ...]`: time the package and its two baselines in one run."""

import json
import os
import subprocess
import sys
import tempfile
import time

CASES = {
    "literal": {},
    "fits": {},
    "fixed_posterior": {},
    "default_posterior": {},
    "alert": {},
    "dense": {},
    "plain_pymc": {},
    "wls": {},
    "growth baseline": {},
    "growth subjects": {"n_subjects": 3500},
    "growth visits": {"n_visits": 300},
    "growth points": {"n_points": 50},
    "growth n_basis": {"options": {"n_basis": 20}},
    "growth rank": {"options": {"method": "ols", "smoothing": 1, "n_components": (4, 4)}},
}
# The figure, what it is divided by, and its target.
RATIOS = {
    "OLS, times faster than literal": ("literal.seconds", "fits.ols_seconds", "at least 20"),
    "default fit, times faster than literal": ("literal.seconds", "fits.default_seconds", "at least 3"),
    "fixed posterior, times plain PyMC's ESS/s": (
        "fixed_posterior.ess_per_second",
        "plain_pymc.ess_per_second",
        "at least 150",
    ),
    "default fit and posterior, in literals": ("default_posterior.seconds", "literal.seconds", "at most 4"),
} | {
    f"10 times the {what}, {figure}": (f"growth {what}.{figure}", f"growth baseline.{figure}", "at most 12")
    for what in ("subjects", "visits")
    for figure in ("fit_seconds", "fit_mb", "sampling_seconds", "sampling_mb")
}


def run_case(name, arguments, **environment):
    command = [sys.executable, "-W", "ignore", "-m", "tests.benchmarks.cases", name, json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | environment).stdout
    return json.loads(output.splitlines()[-1])


def start_up():
    found = {}
    for name, command in (
        ("import", ["-c", "import slfpca_bayes"]),
        ("help", ["-m", "slfpca_bayes", "--help"]),
    ):
        started = time.perf_counter()
        subprocess.run([sys.executable, *command], check=True, capture_output=True)
        found[f"{name}_seconds"] = time.perf_counter() - started
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": empty, "PYTENSOR_FLAGS": f"base_compiledir={empty}"}
        cold, warm = (run_case("small_run", {}, **caches)["seconds"] for _ in range(2))
    return found | {"first_run_extra_seconds": cold - warm}


def main(wanted):
    figures = {}
    for name in ("start_up", *CASES):
        if not wanted or name.split()[0] in wanted:
            found = start_up() if name == "start_up" else run_case(name.split()[0], CASES[name])
            print(
                f"{name}:",
                ", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in found.items()),
                flush=True,
            )
            figures |= {f"{name}.{key}": value for key, value in found.items()}
    for label, (top, bottom, target) in RATIOS.items():
        if top in figures and bottom in figures:
            print(f"{label}: {figures[top] / figures[bottom]:.3g} (target: {target})")


main(sys.argv[1:])
