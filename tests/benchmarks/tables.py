"""The tables of docs/speed.md, from whatever results there are."""

from collections import defaultdict
from statistics import mean

RUNS = {
    "baseline": ("Simulation 1's baseline", 2),
    "glucose": ("Glucose", 3),
    "dti": ("DTI", 3),
    "cheerful": ("Trial, cheerful, with its formula", 3),
    "sad": ("Trial, sad", 3),
    "arousal": ("Mood, arousal", 3),
    "valence": ("Mood, valence", 3),
    "clean": ("30 simulated people", None),
    "constant": ("The same, one of whom never varies", None),
    "cheerful_ordinal": ("Trial, cheerful, ordinal", None),
    "sad_ordinal": ("Trial, sad, ordinal", None),
    "sad_binary": ("Trial, sad above 1, binary", None),
    "valence_student": ("Mood, valence, Student with bounds", None),
}
GROWTH = {
    "subjects": ("10 times the subjects", "one"),
    "visits": ("10 times the visits", "one"),
    "year": ("10 times the visits, correlated: a year's diary", "weeks"),
    "points": ("10 times the points", "one"),
    "splines": ("`n_basis=20`", "one"),
}
# What is compared, the case and the one that divides it, and the target.
PAIRS = [
    ("A person who never varies, against the clean table", "constant", "clean", "at most 2"),
    ("Ordinal cheerful, against Gaussian", "cheerful_ordinal", "cheerful", "at most 5"),
    ("Ordinal sad, against Gaussian", "sad_ordinal", "sad", "at most 5"),
    ("Binary sad, against Gaussian", "sad_binary", "sad", "at most 5"),
    ("Student valence, against Gaussian", "valence_student", "valence", "at most 5"),
]
CLOCKS = ("wall", "cpu")


def _number(value):
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def _range(values, show=_number):
    low, high = show(min(values)), show(max(values))
    return low if low == high else f"{low} to {high}"


def _table(header, rows):
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) if rows else ""


def _runs(found):
    costs, checks = [], []
    for case, (label, target) in RUNS.items():
        if runs := found[case]:
            each = {key: [run[key] for run in runs] for key in runs[0]}
            literals = [_range([run[k] / run[f"literal_{k}"] for run in runs]) for k in CLOCKS]
            seconds = [_range(each[clock]) for clock in CLOCKS]
            costs.append([label, len(runs), *seconds, *literals, target or "", _number(max(each["mb"]))])
            work = [_range(each[key]) for key in ("gradients", "draws")]
            mixing = f"{max(each['rhat']):.3f}", _number(min(each["ess"])), sum(each["divergences"])
            checks.append([label, *work, *mixing, f"{sum(each['passed'])} of {len(runs)}"])
    yield _table(
        ["Data", "Seeds", "Wall, s", "CPU, s", "Literals, wall", "Literals, CPU", "Target", "Peak MB"], costs
    )
    yield _table(
        ["Data", "Gradients", "Draws", "Worst R-hat", "Least ESS", "Divergences", "Checks passed"], checks
    )


def _ratios(found):
    def row(label, ratio, target):
        return [label, *(_number(ratio(clock)) for clock in CLOCKS), target]

    def average(case, key):
        return mean(run[key] for run in found[case])

    def quotient(top, bottom, key="{}", other=None):
        return lambda k: average(top, key.format(k)) / average(bottom, (other or key).format(k))

    rows = []
    for name, label, target in (("ols", '`method="ols"`', 20), ("default", "The default fit", 5)):
        if found["fits"]:
            ratio = quotient("fits", "fits", "literal_{}", name + "_{}")
            rows.append(row(f"{label}, times faster than literal", ratio, f"at least {target}"))
    for label, top, bottom, target in PAIRS:
        if found[top] and found[bottom]:
            rows.append(row(label, quotient(top, bottom), target))
    if found["gradient"] and found["release_gradient"]:
        for key, label in (("same", "the same model"), ("default", "the default model")):
            ratio = quotient("gradient", "release_gradient", f"{key}_serial_{{}}", f"{key}_{{}}")
            rows.append(row(f"A serial gradient of {label}, against the release's", ratio, "at most 2.5"))
    if found["cheerful"] and found["bambi"]:
        ratio = quotient("cheerful", "bambi", "gain_rate_{}")
        rows.append(row("Effective draws a second of `arm:post`, against Bambi's", ratio, "at least 10"))
    if found["fixed_posterior"] and found["plain_pymc"]:
        ratio = quotient("fixed_posterior", "plain_pymc", "rate_{}")
        rows.append(row("Effective draws a second of the fixed model, against plain PyMC's", ratio, ""))
    return _table(["Ratio", "Wall", "CPU", "Target"], rows)


def _growth(found):
    keys = [f"{stage}_{key}" for stage in ("fit", "sampling") for key in ("cpu", "mb")]
    rows = [
        [label, *(_number(found[case][0][key] / found[base][0][key]) for key in keys)]
        for case, (label, base) in GROWTH.items()
        if found[case] and found[base]
    ]
    return _table(["Change", "Fit, CPU", "Fit, memory", "Sampling, CPU", "Sampling, memory"], rows)


def _others(found):
    rows = [
        [case, ", ".join(f"{k} {_number(v)}" for k, v in runs[0].items() if isinstance(v, float))]
        for case, runs in found.items()
        if runs and case not in (*RUNS, *GROWTH)
    ]
    return _table(["Case", "Figures"], rows)


def as_markdown(results):
    found = defaultdict(list)
    for result in results:
        found[result["case"]].append(result)
    return "\n\n".join(filter(None, [*_runs(found), _ratios(found), _growth(found), _others(found)]))
