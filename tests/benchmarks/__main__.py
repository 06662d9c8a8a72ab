"""`python -m tests.benchmarks [GROUP or CASE ...]`: time the package beside its baselines, and print tables.

Each result is added to a file at once, and a case that the file has is not run again.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.tables import as_markdown

HERE = Path(__file__).parent
GROUPS = {
    "targets": ["fits", "baseline", "clean", "constant", "glucose", "dti", "cheerful", "sad"],
    "growth": ["one", "subjects", "visits", "weeks", "year"],
    "mood": ["arousal", "valence"],
    "families": ["cheerful_ordinal", "sad_ordinal", "sad_binary", "valence_student"],
    "sizes": ["one", "points", "splines"],
    "peers": ["gradient", "release_gradient", "bambi"],
    "others": ["start_up", "fixed_posterior", "plain_pymc", "bands", "alert", "mood_alert", "dense", "wls"],
}
DEFAULT = ["targets", "growth", "mood"]
SEEDED = [*GROUPS["targets"][1:], *GROUPS["mood"], *GROUPS["families"]]


def arguments():
    groups = "\n".join(f"{group}: {' '.join(cases)}" for group, cases in GROUPS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=groups, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=DEFAULT, help=f"by default {' '.join(DEFAULT)}")
    parser.add_argument("--results", type=Path, default=Path("benchmarks.jsonl"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--limit", type=int, default=900, help="seconds, after which a run is given up")
    parser.add_argument("--release", type=Path, help="a checkout of release 3a315e0")
    parser.add_argument("--bambi", type=Path, help="the Python of an environment with Bambi and nutpie")
    parser.add_argument("--tables", action="store_true", help="run nothing")
    found = parser.parse_args()
    found.cases = [*dict.fromkeys(case for name in found.names for case in GROUPS.get(name, [name]))]
    if unknown := set(found.cases).difference(*GROUPS.values()):
        parser.error(f"no such case: {', '.join(unknown)}")
    for case, option in (("release_gradient", "release"), ("bambi", "bambi")):
        if case in found.cases and not (found.tables or getattr(found, option)):
            parser.error(f"{case} needs --{option}")
    return found


def measure(case, seeds, options):
    """Yield the results of one case, from a process of its own so that its memory is its own."""
    python, environment = sys.executable, os.environ.copy()
    if case == "bambi":
        python, command = options.bambi, [HERE / "bambi_trial.py"]
    elif case.endswith("gradient"):
        command = [HERE / "gradient.py"]
        environment["PYTHONPATH"] = str(HERE.parents[1] if case == "gradient" else options.release)
    else:
        command = ["-m", "tests.benchmarks.cases", case, options.limit, *seeds]
    command = [str(word) for word in (python, "-W", "ignore", *command)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, text=True) as process:
        for line in process.stdout:
            if line.startswith("{"):
                yield {"case": case, "seed": seeds[0]} | json.loads(line)
    if process.returncode:
        print(f"{case} failed or ran out of time (status {process.returncode})", file=sys.stderr)


def main():
    options = arguments()
    lines = options.results.read_text().splitlines() if options.results.exists() else []
    results = [json.loads(line) for line in lines]
    for case in [] if options.tables else options.cases:
        done = {result["seed"] for result in results if result["case"] == case}
        seeds = [seed for seed in (options.seeds if case in SEEDED else [1]) if seed not in done]
        # Just before each case, since a shared machine's speed drifts.
        (literal,) = measure("literal", [1], options) if seeds and case in (*SEEDED, "fits") else [None]
        for result in measure(case, seeds, options) if seeds else []:
            if literal:
                result |= {"literal_wall": literal["wall"], "literal_cpu": literal["cpu"]}
            results.append(result)
            with options.results.open("a") as file:
                print(json.dumps(result), file=file)
            print(json.dumps(result), file=sys.stderr, flush=True)
    print(as_markdown(results))


main()
