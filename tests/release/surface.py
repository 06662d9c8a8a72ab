"""Everything that a program can rely on, as lines of text: names, arguments, results and flags.

`python -m tests.release.surface` prints them. Run at a release, that gives the file to keep beside this one.
"""

import contextlib
import inspect
import io
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr

import slfpca_bayes as sb
from slfpca_bayes.cli import main
from tests.pinned import EVERY_TERM, TABLE, fit_of, with_both_processes

MEMBERS = {
    "Decomposition": "summary kind n_components converged notes to_dataset curve_table predict marginal_mean "
    "associations save",
    "ScoreModel": "sample sample_prior_predictive sample_posterior_predictive compute_log_likelihood checks "
    "residuals scores predict trajectories bands probability backtest effects term_tests variance_components "
    "effect_curves eigenfunction_bands fit priors pymc_model idata save "
    "average_effects mean_curve contrast visit_correlation var_names",
}
QUICK = {
    "draws": 60,
    "tune": 20,
    "chains": 2,
    "cores": 1,
    "maxdepth": 3,
    "random_seed": 1,
    "progressbar": False,
}


def arguments(name, function):
    """A line for each way of passing an argument, and one for its default."""
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"{name}(**)"
            continue
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"{name}({parameter.name}=)"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name}(#{place} is {parameter.name})"
        if parameter.default is parameter.empty:
            yield f"{name} requires {parameter.name}"
        else:
            yield f"{name}({parameter.name}={parameter.default!r})"


def names():
    for name in sb.__all__:
        found = getattr(sb, name)
        if inspect.isclass(found) and issubclass(found, Exception):
            yield from (f"sb.{name} is a {base.__name__}" for base in found.__mro__)
        elif callable(found) and name != "Decomposition":
            yield from arguments(f"sb.{name}", found)
    for name in sb.plots.__all__:
        yield from arguments(f"sb.plots.{name}", getattr(sb.plots, name))


def members(found):
    owner = type(found).__name__
    for name in filter(lambda name: hasattr(found, name), MEMBERS[owner].split()):
        member = getattr(found, name)
        yield from arguments(f"{owner}.{name}", member) if inspect.ismethod(member) else [f"{owner}.{name}"]


def contents(label, result):
    if isinstance(result, xr.DataTree):
        for name, group in result.children.items():
            yield from contents(f"{label}/{name}", group.to_dataset())
    elif isinstance(result, pd.DataFrame):
        yield from (f"{label}[{name}]" for name in result.columns)
    elif isinstance(result, xr.DataArray):
        yield f"{label} on {result.dims}"
        yield from (f"{label}[{name}] on {array.dims}" for name, array in result.coords.items())
    else:
        yield from (f"{label}[{name}] on {array.dims}" for name, array in result.variables.items())
        yield from (f"{label}.attrs[{name}]" for name in result.attrs)


def results(design, formulas, **options):
    study = sb.simulate(design, n_subjects=50, **{} if design == "single" else {"n_visits": 6}, random_seed=1)
    table, new = study.table.assign(x=study.table["subject"] % 3), study.table.head(4).assign(subject=-1, x=0)
    fit = sb.fit(table, **study.columns, domain=(0, 1), n_components=(2, 2), progressbar=False)
    model = sb.ScoreModel(fit, **formulas, **options)
    model.sample(**QUICK)
    model.sample_prior_predictive(5)
    forecasts = model.backtest(new, progressbar=False)
    found = {
        "table": study.table,
        "truth": study.truth.to_dataset(3),
        "to_dataset": fit.to_dataset(),
        "curve_table": fit.curve_table(),
        "fit.predict": fit.predict(new),
        "marginal_mean": fit.marginal_mean("position"),
        "associations": fit.associations(subject=["x"]),
        "idata": model.sample_posterior_predictive(),
        "checks": model.checks(),
        "residuals": model.residuals(),
        "predict": model.predict(new),
        "trajectories": model.trajectories(new),
        "bands": model.bands(positions=3),
        "probability": model.probability(new, below=0),
        "backtest": forecasts,
        "summarize_backtest": sb.summarize_backtest(forecasts),
        "effects": model.effects(),
        "term_tests": model.term_tests(),
        "variance_components": model.variance_components(),
        "eigenfunction_bands": model.eigenfunction_bands(),
    }
    found |= {f"scores {level}": model.scores(level) for level in fit.levels}
    found |= {f"effect_curves {name}": model.effect_curves(name.split("_")[0]) for name in formulas}
    label = " ".join([design, *options.values()])
    yield from members(fit)
    yield from members(model)
    yield from (f"{label}: priors[{name}]" for name in model.priors)
    yield from (f"{label}: pymc_model[{name}]" for name in model.pymc_model.named_vars)
    for name, result in found.items():
        yield from contents(f"{label}: {name}", result)


def diary_results(label, model):
    """What a model with one formula, a family or correlated visits adds, by the default sampler."""
    model.sample(**{name: value for name, value in QUICK.items() if name != "maxdepth"})
    contrast = model.contrast({"arm": ("therapy", "control")}, positions=3)
    found = {
        "idata": model.idata,
        "average_effects": model.average_effects(),
        "term_tests": model.term_tests(),
        "residuals": model.residuals(),
        "contrast": contrast,
        "mean_curve": model.mean_curve(positions=3),
        "visit_correlation": model.visit_correlation([1, 2]),
        "band": sb.band(contrast),
        "features": sb.features(contrast),
    }
    labels = {
        "average_effects": found["average_effects"][["level", "term"]],
        "features": found["features"][["feature"]],
        "variance_components": model.variance_components()[["quantity", "level"]].drop_duplicates(),
    }
    yield from (f"{label}: priors[{name}]" for name in model.priors)
    yield from (f"{label}: var_names has {name}" for name in model.var_names)
    for name, result in found.items():
        yield from contents(f"{label}: {name}", result)
    for name, table in labels.items():
        yield from (f"{label}: {name} has the row {row}" for row in table.values.tolist())


def diaries():
    options = {"n_components": (2, 2), "serial": False}
    fit = fit_of(**options)
    ratings = fit_of(TABLE.assign(y=(TABLE["y"] / 10).round().clip(2, 6)), **options)
    answers = fit_of(TABLE.assign(y=(TABLE["y"] > 40) * 1), **options)
    floored = fit_of(TABLE.assign(y=TABLE["y"].clip(lower=25)), **options)
    models = {
        "every term": with_both_processes(sb.ScoreModel(fit, **EVERY_TERM)),
        "ordinal": sb.ScoreModel(ratings, "arm", family="ordinal"),
        "binary": sb.ScoreModel(answers, "arm + C(coffee)", family="binary"),
        "bounded student": sb.ScoreModel(floored, "arm", family="student", bounds=(25, None)),
    }
    for label, model in models.items():
        yield from diary_results(label, model)


def printed(*command):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        assert main([*map(str, command)]) == 0
    return output.getvalue()


def flags():
    from slfpca_bayes.cli import app

    for command in ("fit", "demo", "contrast", "predict", "study"):
        for argument in app[command].assemble_argument_collection():
            yield from (f"{command} {flag}" for flag in argument.names if re.fullmatch(r"--[a-z-]+", flag))


def written_files():
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder)
        printed("demo", "--out", out, "--n-subjects", 20, "--draws", 60, "--tune", 20, "--chains", 2)
        new = pd.read_csv(out / "simulated_typing.csv").head(3).assign(id=-1)
        new.to_csv(out / "new.csv", index=False)
        for alert in ((), ("--below", 4)):
            printed("predict", out / "model.nc", out / "new.csv", "--out", out, *alert)
        for path in out.iterdir():
            yield f"file {path.name}"
            if path.suffix == ".csv":
                yield from contents(f"file {path.name}", pd.read_csv(path))


def surface():
    both = {"subject_formula": "x", "visit_formula": "z"}
    with warnings.catch_warnings(action="ignore"):
        return {
            *names(),
            *flags(),
            *written_files(),
            *diaries(),
            *results("covariates", both),
            *results("covariates", both, eigenfunctions="fixed", noise="shared"),
            *results("sim2", {}),
            *results("single", {"subject_formula": "x"}),
        }


if __name__ == "__main__":
    # The sampler's coordinates are no part of the promise.
    print("\n".join(sorted(line for line in surface() if "_offset" not in line)))
