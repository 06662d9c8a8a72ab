"""`python -m tests.benchmarks.release CHECKOUT [CASE ...]`: this code beside a release, at equal draws.

Each side runs in a process of its own, from the table to the posterior. The figures are processor seconds.
"""

import os
import subprocess
import sys
from pathlib import Path

CASES = [
    "baseline",
    "glucose",
    "dti",
    "cheerful",
    "sad",
    "arousal",
    "valence",
    "cheerful_ordinal",
    "sad_binary",
]
# It runs in either checkout, so it uses only what both have. The first, brief run loads the kernels.
RUN = """
import sys, time
import slfpca_bayes as sb
from tests.benchmarks.cases import RUNS, warm_up_singles

source, options = RUNS[sys.argv[1]]
table, columns = source(1)
few = table[table[columns["subject"]].isin(table[columns["subject"]].unique()[-18:])]
small = sb.ScoreModel(sb.fit(few, **columns, progressbar=False), **options)
small.sample(10, 10, 1, progressbar=False)
warm_up_singles(small)
start = time.process_time()
model = sb.ScoreModel(sb.fit(table, **columns, progressbar=False), **options)
found = model.sample(250, random_seed=1, progressbar=False)
print(time.process_time() - start, int(found["sample_stats"]["n_steps"].sum()))
"""


def timed(checkout, case):
    command = [sys.executable, "-W", "ignore", "-c", RUN, case]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, cwd=checkout, env=environment, stdout=subprocess.PIPE, check=True)
    seconds, gradients = done.stdout.split()[-2:]
    return float(seconds), int(gradients)


if __name__ == "__main__":
    release, *cases = sys.argv[1:]
    print("| Case | Release, s | Gradients | Now, s | Gradients | Ratio |\n|---|--:|--:|--:|--:|--:|")
    for case in cases or CASES:
        (then, steps_then), (now, steps) = (
            timed(own, case) for own in (Path(release).resolve(), Path(__file__).parents[2])
        )
        print(
            f"| {case} | {then:.1f} | {steps_then:,} | {now:.1f} | {steps:,} | {now / then:.2f} |", flush=True
        )
