"""The command `slfpca-bayes`. Heavy imports wait until a command runs, so that --help is quick."""

# ruff: noqa: B008 (the groups of flags are frozen, so they can be defaults)

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Parameter

from slfpca_bayes.cli.console import complain, console
from slfpca_bayes.cli.flags import (
    Anchors,
    Decomposing,
    Forecast,
    Given,
    Labels,
    Out,
    Overwrite,
    Positions,
    Posterior,
    Predicting,
    Prob,
    Progressbar,
    Reading,
    Regression,
    Reporting,
    Saved,
    Seed,
    Switch,
    Timestamps,
    Words,
)
from slfpca_bayes.cli.folder import results_in
from slfpca_bayes.errors import DataError
from slfpca_bayes.version import __version__

app = App(
    name="slfpca-bayes",
    help="Sparse longitudinal functional PCA with posterior intervals.",
    version=__version__,
    default_parameter=Parameter(negative_iterable=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)


@app.command
def fit(
    file: Path,
    /,
    *,
    value: str,
    subject: str,
    position: str | None = None,
    visit: str | None = None,
    time: str | None = None,
    categories: Words = (),
    covariates: Annotated[tuple[Path, ...], Parameter(show_default=False)] = (),
    out: Out = Path("slfpca-results"),
    overwrite: Overwrite = False,
    progressbar: Progressbar = True,
    decomposing: Decomposing = Decomposing(),
    posterior: Posterior = Posterior(),
    reporting: Reporting = Reporting(),
    reading: Reading = Reading(),
    timestamps: Timestamps = Timestamps(),
) -> None:
    """Fit a table, sample the score model, and write a report, tables and the saved model.

    Parameters
    ----------
    file
        A long table, one row an observation: CSV, TSV, Excel, Parquet, SPSS, Stata or SAS.
    value
        The column of measurements.
    subject
        The column that names people.
    position
        The column of places within a visit, such as the hour. With --timestamp, this flag, --visit and
        --time only name the columns that are made.
    visit
        The column that names a subject's visits, such as the day.
    time
        The column of visit times or dates; it gives each subject a slope.
    categories
        The labels of a value that is text, from the lowest.
    covariates
        A further table, keyed by subject or by subject and visit. May be repeated.
    """
    from slfpca_bayes.cli import analysis, intake

    plan = analysis.Plan.of(decomposing, posterior, reporting, progressbar)
    roles = {"value": value, "position": position, "subject": subject, "visit": visit, "time": time}
    roles["exposure"] = plan.exposure
    with results_in(out, analysis.FILES, overwrite, [file, *covariates, timestamps.anchors]) as stage:
        study = intake.read_study(file, covariates, roles, categories, plan.formulas, reading, timestamps)
        analysis.analyse(study, plan, stage)


@app.command
def demo(
    design: Literal["typing", "trial"] = "typing",
    /,
    *,
    out: Out = Path("slfpca-demo"),
    overwrite: Overwrite = False,
    n_subjects: int | None = None,
    progressbar: Progressbar = True,
    posterior: Posterior = Posterior(),
    reporting: Reporting = Reporting(),
) -> None:
    """Run the whole job on a simulated study, from the table to the findings and a contrast.

    Parameters
    ----------
    design
        Typing speed, with runs of good and bad days and the effects of age, sex, sleep and weekends; or a
        randomised trial with answers from 1 to 7.
    n_subjects
        The number of simulated people; the paper's typing study had 365.
    """
    from slfpca_bayes.cli.demonstration import demonstrate

    demonstrate(design, n_subjects, out, overwrite, posterior, reporting, progressbar)


@app.command
def contrast(
    model: Saved,
    /,
    *,
    out: Out = Path("slfpca-contrast"),
    overwrite: Overwrite = False,
    reporting: Reporting = Reporting(),
) -> None:
    """Write a contrast of a saved model, as tables and a figure, without sampling again."""
    from slfpca_bayes.cli import analysis

    with results_in(out, analysis.CONTRAST_FILES, overwrite, [model]) as stage:
        analysis.contrast_saved(model, reporting, stage)


@app.command
def predict(
    model: Saved,
    file: Path,
    /,
    *,
    out: Out = Path("slfpca-predictions"),
    overwrite: Overwrite = False,
    anchors: Anchors = None,
    forecast: Forecast = Forecast(),
    reading: Reading = Reading(),
) -> None:
    """Write bands.csv for each visit in a table of new observations; or, with a threshold, probabilities.csv.

    Parameters
    ----------
    file
        New observations, with the fitted table's columns. A row with no value asks for its visit's curve.
        Raw timestamps are read as they were for the fit.
    """
    from slfpca_bayes.cli.forecasting import write_forecast

    name = "probabilities.csv" if forecast.is_alert else "bands.csv"
    with results_in(out, [name], overwrite, [model, file, anchors]) as stage:
        write_forecast(model, file, anchors, reading, forecast, stage / name)


@app.command
def traits(
    model: Saved,
    /,
    *names: str,
    out: Out = Path("slfpca-traits"),
    overwrite: Overwrite = False,
    given: Given = None,
    anchors: Anchors = None,
    prob: Prob = 0.95,
    random_seed: Seed = None,
    reading: Reading = Reading(),
) -> None:
    """Write each subject's traits with their intervals, as a table and a figure; with --given, only theirs.

    Parameters
    ----------
    names
        Any of "level()", "level(8, 12)", "trend()", "variability()", "slope(stress)" and "score(1)"; by
        default the first.
    """
    from slfpca_bayes.cli import intake, outcomes

    if anchors and given is None:
        raise DataError("--anchors belongs to new rows; add --given")
    with results_in(out, outcomes.TRAIT_FILES, overwrite, [model, given, anchors]) as stage:
        diary = intake.sampled_model(model)
        rows = None if given is None else intake.read_later(diary, given, anchors, reading)
        outcomes.write_traits(diary, names or ["level()"], rows, prob, random_seed, stage)


@app.command
def outcome(
    model: Saved,
    file: Path | None = None,
    /,
    *,
    out: Out = Path("slfpca-outcome"),
    overwrite: Overwrite = False,
    prob: Prob = 0.95,
    positions: Positions = 101,
    labels: Labels = (),
    progressbar: Progressbar = True,
    regression: Regression = Regression(),
    predicting: Predicting = Predicting(),
    reading: Reading = Reading(),
) -> None:
    """Regress an outcome on people's traits, and write a report, tables and the saved model.

    Parameters
    ----------
    file
        The outcome and its covariates, one row a subject or a visit. Leave it out to --predict from the
        outcome.nc of an earlier run, without sampling again.
    """
    from slfpca_bayes.cli import outcomes

    names = Reporting(labels=labels).names()
    inputs = [model, file, predicting.predict, predicting.given, predicting.anchors]
    if file is None and predicting.predict and regression == Regression():
        with results_in(out, [outcomes.PREDICTIONS], overwrite, inputs) as stage:
            outcomes.predict_saved(model, predicting, reading, prob, stage)
        return
    if file is None or regression.formula is None:
        raise DataError(
            'pass a table of outcomes and a formula, as in people.csv --formula "relapse ~ level()"; or an '
            "outcome.nc with only --predict"
        )
    with results_in(out, outcomes.FILES, overwrite, inputs) as stage:
        built = outcomes.build(model, file, regression, reading)
        request = outcomes.Request.of(built, predicting, reading)
        outcomes.analyse(built, request, regression.settings(progressbar), prob, positions, names, stage)


@app.command
def study(
    *studies: str,
    out: Out = Path("slfpca-study"),
    overwrite: Switch = False,
    replicates: int = 30,
    methods: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    scenarios: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    workers: int | None = None,
    scheduler: str | None = None,
    random_seed: int = 0,
    progressbar: Progressbar = True,
) -> None:
    """Run simulation studies. Run the same command again to resume, or to add replicates.

    Parameters
    ----------
    studies
        Any of sim1, sim2, sim3, uneven and calibration; by default the paper's three.
    overwrite
        Start afresh.
    replicates
        Replicates a scenario; the paper uses 300.
    methods
        Any of ols, wls and likelihood (by default not wls); for calibration, default, fixed, two-stage
        and independent.
    scenarios
        Only these, such as baseline or J=3, or the calibration groups paper, effects, serial and families.
    workers
        Local processes; by default one a core.
    scheduler
        The address of a Dask scheduler to run on instead.
    random_seed
        The seed of the simulated data.
    """
    from slfpca_bayes.arrays import n_threads
    from slfpca_bayes.cli.experiments import run_studies

    running = {
        "workers": n_threads() if workers is None else workers,
        "scheduler": scheduler,
        "progressbar": progressbar,
    }
    run_studies(
        studies or ("sim1", "sim2", "sim3"),
        out,
        replicates,
        methods,
        scenarios,
        random_seed,
        overwrite,
        **running,
    )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one line and a non-zero exit code, with no traceback."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    with console():
        try:
            app(arguments)
        except DataError as error:
            complain("error", error)
            return 1
        except OSError as error:
            complain("error", f"{error.strerror}: {error.filename}" if error.filename else error)
            return 1
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            return 130
    return 0
