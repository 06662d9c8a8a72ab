"""`python -m tests.benchmarks.agreement [FILE or CASE ...]`: the default model on the real data.

It prints each headline number beside its reference, the checks that failed, and the time. Each case's result
is written to a folder at once, and a case that the folder has is not run again.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import pandas as pd

import slfpca_bayes as sb
from tests.benchmarks.headlines import usual_headlines
from tests.benchmarks.real_cases import CASES
from tests.benchmarks.real_outcomes import prediction_rows


def full_tables(model):
    tables = [model.checks().drop(columns="advice"), model.variance_components(), model.average_effects()]
    if model.structure.serial:
        tables.append(model.visit_correlation([1, 2, 7]).to_dataframe())
    return "\n\n".join([str(model.fit), *(table.to_string(float_format="{:.4g}".format) for table in tables)])


def sampled_diary(case, table, seed):
    model = sb.ScoreModel(sb.fit(table, **case.columns, **case.of_fit, progressbar=False), **case.of_model)
    model.sample(random_seed=seed, progressbar=False)
    return model


def failures(checks):
    return [f"{row.name}: {row.advice}" for row in checks[~checks["passed"]].itertuples()]


def add_outcomes(result, case, model, table, seed):
    for outcome in case.outcomes:
        checks, rows, processor = outcome.result(model, table, seed)
        result["headlines"] += rows
        result["failed"] += failures(checks)
        result.setdefault("outcomes", {})[outcome.formula] = processor
        if outcome.plain_risk:
            people = outcome.held_out(lambda known: sampled_diary(case, known, seed), table, seed)
            result["headlines"] += prediction_rows(people, outcome.horizon)


def run(case, seed):
    table = case.table()
    started, processor = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(record=True, action="always") as raised:
        model = sampled_diary(case, table, seed)
    times = {"seconds": time.perf_counter() - started, "processor": time.process_time() - processor}
    headlines = usual_headlines(case.columns) | case.headlines
    result = times | {
        "draws": len(model.draws),
        "headlines": [
            {"number": name} | own.row(model, table, case.columns) for name, own in headlines.items()
        ],
        "failed": failures(model.checks()),
        "warnings": list(dict.fromkeys(str(warning.message) for warning in raised)),
        "tables": full_tables(model),
    }
    with warnings.catch_warnings(record=True, action="always") as raised:
        add_outcomes(result, case, model, table, seed)
    result["warnings"] += dict.fromkeys(str(warning.message) for warning in raised)
    return result


def show(name, result, in_full):
    print(f"\n== {name}:", "{draws} draws in {seconds:.0f} s ({processor:.0f} s of CPU)".format(**result))
    for formula, processor in result.get("outcomes", {}).items():
        print(f"{formula}: {processor:.0f} s of CPU")
    table = pd.DataFrame(result["headlines"])
    table.insert(4, "gap in sds", ((table["model"] - table["reference"]) / table["sd"]).round(2))
    print(table.to_string(index=False, float_format="{:.4g}".format))
    print(*[f"failed: {text}" for text in result["failed"]] or ["every check passed"], sep="\n", flush=True)
    if in_full:
        print(*(f"warned: {text}" for text in result["warnings"]), result["tables"], sep="\n", flush=True)


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {' '.join(CASES)}")
    parser.add_argument("names", nargs="*", help="cases, or files such as steps.csv; by default all")
    parser.add_argument("--results", type=Path, default=Path("slfpca-agreement"), help="the folder")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--again", action="store_true", help="run the cases that the folder has too")
    parser.add_argument("--full", action="store_true", help="print the warnings and the model's tables too")
    found = parser.parse_args()
    if unknown := set(found.names) - set(CASES) - {case.file for case in CASES.values()}:
        parser.error(f"no such case or file: {', '.join(sorted(unknown))}")
    return found


def main():
    options = arguments()
    options.results.mkdir(parents=True, exist_ok=True)
    for name, case in CASES.items():
        if options.names and name not in options.names and case.file not in options.names:
            continue
        path = options.results / f"{name}_{options.seed}.json"
        if options.again or not path.exists():
            path.write_text(json.dumps(run(case, options.seed)))
        show(name, json.loads(path.read_text()), options.full)


if __name__ == "__main__":
    main()
