"""The command `slfpca-bayes`. Heavy imports wait until a command runs, so that --help is quick."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import App, Parameter

from slfpca_bayes.cli.flags import (
    Posterior,
    Predicting,
    Reading,
    Regression,
    Reporting,
    Scale,
    Switch,
    Timestamps,
    Words,
    parse_pairs,
    parse_smoothing,
)
from slfpca_bayes.cli.folder import claim
from slfpca_bayes.errors import DataError, SlfpcaWarning
from slfpca_bayes.report.advice import with_flags
from slfpca_bayes.version import __version__

app = App(
    name="slfpca-bayes",
    help="Sparse longitudinal functional PCA with posterior intervals.",
    version=__version__,
    default_parameter=Parameter(negative_iterable=()),
    result_action="return_value",
)
_warnings: list[str] = []  # shown so far, for the report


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
    out: Path = Path("slfpca-results"),
    overwrite: Switch = False,
    method: Literal["likelihood", "ols", "wls"] = "likelihood",
    mean: Literal["auto", "surface", "linear", "curve", "zero"] = "auto",
    domain: tuple[float, float] | None = None,
    n_basis: int = 10,
    pve: float | None = None,
    n_components: Annotated[tuple[int, ...], Parameter(consume_multiple=True, show_default=False)] = (),
    smoothing: Words = (),
    time_scale: Literal["standardize", "none"] = "standardize",
    beta: float = 0.05,
    covariates: Annotated[tuple[Path, ...], Parameter(show_default=False)] = (),
    progressbar: bool = True,
    posterior: Posterior | None = None,
    reporting: Reporting | None = None,
    reading: Reading | None = None,
    timestamps: Timestamps | None = None,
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
    out
        The folder for results.
    overwrite
        Replace earlier results.
    method
        The refinement, or the paper's unweighted or weighted fit.
    mean
        The form of the mean.
    domain
        The lowest and highest position.
    n_basis
        The number of B-splines, 4 to 40.
    pve
        The share of variance to keep at each level.
    n_components
        The subject and the visit rank.
    smoothing
        One number for all covariances, or pairs such as K0=10 KW=100.
    time_scale
        Whether time is standardised.
    beta
        The diagonal's share in the weights of wls.
    covariates
        A further table, keyed by subject or by subject and visit. May be repeated.
    progressbar
        Show progress.
    """
    from slfpca_bayes.cli import analysis, intake

    posterior, timestamps = posterior or Posterior(), timestamps or Timestamps()
    plan = analysis.Plan.of(posterior, reporting or Reporting(), progressbar)
    options: dict[str, Any] = {
        "method": method,
        "mean": mean,
        "domain": domain,
        "n_basis": n_basis,
        "pve": pve,
        "beta": beta,
        "n_components": n_components or None,
        "smoothing": parse_smoothing(smoothing),
        "time_scale": time_scale,
        "serial": posterior.serial_of_fit(method),
    }
    claim(out, analysis.FILES, overwrite, [file, *covariates, *filter(None, [timestamps.anchors])])
    roles = {"value": value, "position": position, "subject": subject, "visit": visit, "time": time}
    study = intake.read_study(file, covariates, roles, plan.variables, reading or Reading(), timestamps)
    analysis.analyse(study, out, options, plan, _warnings)


@app.command
def demo(
    design: Literal["typing", "trial"] = "typing",
    /,
    *,
    out: Path = Path("slfpca-demo"),
    overwrite: Switch = False,
    n_subjects: int | None = None,
    progressbar: bool = True,
    posterior: Posterior | None = None,
    reporting: Reporting | None = None,
) -> None:
    """Run the whole job on a simulated study, from the table to the findings and a contrast.

    Parameters
    ----------
    design
        Typing speed, with runs of good and bad days and the effects of age, sex, sleep and weekends; or a
        randomised trial with answers from 1 to 7.
    out
        The folder for results.
    overwrite
        Replace earlier results.
    n_subjects
        The number of simulated people; the paper's typing study had 365.
    progressbar
        Show progress.
    """
    from slfpca_bayes.cli.demonstration import demonstrate

    flags = posterior or Posterior(), reporting or Reporting()
    demonstrate(design, n_subjects, out, overwrite, *flags, progressbar, _warnings)


@app.command
def contrast(
    model: Path,
    /,
    *,
    out: Path = Path("slfpca-contrast"),
    overwrite: Switch = False,
    reporting: Reporting | None = None,
) -> None:
    """Write a contrast of a saved model, as tables and a figure, without sampling again.

    Parameters
    ----------
    model
        A saved model, such as the model.nc of a fit.
    out
        The folder for results.
    overwrite
        Replace earlier results.
    """
    from slfpca_bayes.cli import analysis

    if reporting is None or not reporting.contrast:
        raise DataError("say what to compare, as in --contrast arm=therapy,control")
    claim(out, analysis.CONTRAST_FILES, overwrite, [model])
    analysis.contrast_saved(model, out, reporting)


@app.command
def predict(
    model: Path,
    file: Path,
    /,
    *,
    out: Path = Path("slfpca-predictions"),
    overwrite: Switch = False,
    below: float | None = None,
    above: float | None = None,
    window: tuple[float, float] | None = None,
    relative: Switch = False,
    positions: int = 101,
    prob: float = 0.95,
    level: Literal["visit", "subject", "population"] = "visit",
    simultaneous: Switch = False,
    noise: Switch = False,
    scale: Scale = "response",
    at: Words = (),
    anchors: Path | None = None,
    random_seed: int | None = None,
    reading: Reading | None = None,
) -> None:
    """Write bands.csv for each visit in a table of new observations; or, with a threshold, probabilities.csv.

    Parameters
    ----------
    model
        A saved model, such as the model.nc of a fit.
    file
        New observations, with the fitted table's columns. A row with no value asks for its visit's curve.
        Raw timestamps are read as they were for the fit.
    out
        The folder for results.
    overwrite
        Replace earlier results.
    below
        Give the chance that each curve drops below this.
    above
        Give the chance that each curve rises above this.
    window
        The first and last position at which the threshold counts.
    relative
        Put the threshold on the visit's deviation from the subject's own curve.
    positions
        The number of grid points.
    prob
        The bands' probability.
    level
        The curve that the bands are for.
    simultaneous
        Make bands that hold whole curves.
    noise
        Make bands for new answers, not for the noise-free curve; or give the chance that one answer in the
        window passes the threshold.
    scale
        The scale of the answers, or that of the effects.
    at
        Covariates that change from row to row, set as in stress=2; by default at the subject's mean.
    anchors
        The table of events for the new rows, if the fit had one.
    random_seed
        Makes the run repeatable.
    """
    from slfpca_bayes.cli.forecasting import forecast

    options: dict[str, Any] = {
        "positions": positions,
        "noise": noise,
        "scale": scale,
        "random_seed": random_seed,
    }
    options["at"] = parse_pairs("--at", at, "stress=2") or None
    alert: dict[str, Any] | None = {"below": below, "above": above, "window": window, "relative": relative}
    if below is None and above is None:
        if window or relative:
            raise DataError("--window and --relative belong to a threshold; add --below or --above")
        alert, options = None, options | {"prob": prob, "level": level, "simultaneous": simultaneous}
    elif simultaneous or level != "visit":
        raise DataError("--level and --simultaneous belong to bands; a threshold is on the visit's curve")
    target = out / ("bands.csv" if alert is None else "probabilities.csv")
    claim(out, [target.name], overwrite, [model, file, *filter(None, [anchors])])
    forecast(model, file, anchors, target, reading or Reading(), alert, options)


@app.command
def traits(
    model: Path,
    /,
    *names: str,
    out: Path = Path("slfpca-traits"),
    overwrite: Switch = False,
    given: Path | None = None,
    anchors: Path | None = None,
    prob: float = 0.95,
    random_seed: int | None = None,
    reading: Reading | None = None,
) -> None:
    """Write each subject's traits with their intervals, as a table and a figure.

    Parameters
    ----------
    model
        A saved model, such as the model.nc of a fit.
    names
        Any of "level()", "level(8, 12)", "trend()", "variability()", "slope(stress)" and "score(1)"; by
        default the first.
    out
        The folder for results.
    overwrite
        Replace earlier results.
    given
        The diaries of new people, or further rows of fitted ones. Only these people are then written.
    anchors
        The table of events for those rows, if the fit had one.
    prob
        The intervals' probability.
    random_seed
        Makes the run repeatable.
    """
    from slfpca_bayes.cli import intake, outcomes

    if anchors and given is None:
        raise DataError("--anchors belongs to new rows; add --given")
    claim(out, outcomes.TRAIT_FILES, overwrite, [model, *filter(None, [given, anchors])])
    diary = intake.sampled_model(model)
    rows = None if given is None else intake.read_later(diary, given, anchors, reading or Reading())
    outcomes.write_traits(diary, names or ["level()"], rows, prob, random_seed, out)


@app.command
def outcome(
    model: Path,
    file: Path | None = None,
    /,
    *,
    out: Path = Path("slfpca-outcome"),
    overwrite: Switch = False,
    prob: float = 0.95,
    positions: int = 101,
    labels: Words = (),
    progressbar: bool = True,
    regression: Regression | None = None,
    predicting: Predicting | None = None,
    reading: Reading | None = None,
) -> None:
    """Regress an outcome on people's traits, and write a report, tables and the saved model.

    Parameters
    ----------
    model
        A saved model of the diaries, such as the model.nc of a fit; or the outcome.nc of an earlier run.
    file
        The outcome and its covariates, one row a subject or a visit. Leave it out to --predict from an
        outcome.nc without sampling again.
    out
        The folder for results.
    overwrite
        Replace earlier results.
    prob
        The probability of the tables' intervals. The report's are 95%.
    positions
        The number of grid points of the weight curve.
    labels
        The text for columns and traits in sentences and figures, as in "level(8, 12)=morning mood".
    progressbar
        Show progress.
    """
    from slfpca_bayes.cli import outcomes
    from slfpca_bayes.report.material import Material

    regression = regression or Regression()
    predicting = predicting or Predicting()
    reading = reading or Reading()
    names = Reporting(labels=labels).names()
    inputs = [model, *filter(None, [file, predicting.predict, predicting.given, predicting.anchors])]
    if file is None and predicting.predict and regression == Regression():
        claim(out, [outcomes.PREDICTIONS], overwrite, inputs)
        outcomes.predict_saved(model, predicting, reading, prob, out)
        return
    if file is None or regression.formula is None:
        raise DataError(
            'pass a table of outcomes and a formula, as in people.csv --formula "relapse ~ level()"; or an '
            "outcome.nc with only --predict"
        )
    claim(out, outcomes.FILES, overwrite, inputs)
    built = outcomes.build(model, file, regression, reading)
    request = outcomes.Request.of(built, predicting, reading)
    material = Material(built.diary, _warnings, None, names, built)
    outcomes.analyse(built, request, regression.settings(progressbar), prob, positions, material, out)


@app.command
def study(
    *studies: str,
    out: Path = Path("slfpca-study"),
    overwrite: Switch = False,
    replicates: int = 30,
    methods: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    scenarios: Annotated[list[str] | None, Parameter(consume_multiple=True)] = None,
    workers: int | None = None,
    scheduler: str | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> None:
    """Run simulation studies. Run the same command again to resume, or to add replicates.

    Parameters
    ----------
    studies
        Any of sim1, sim2, sim3, uneven and calibration; by default the paper's three.
    out
        The folder for results.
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
    progressbar
        Show progress.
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


def _show_warning(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
    if str(message) not in _warnings:
        print(f"warning: {with_flags(str(message))}", file=sys.stderr)
        if issubclass(category, SlfpcaWarning):
            _warnings.append(str(message))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. A user's mistake gives one line and a non-zero exit code, with no traceback."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    _warnings.clear()
    try:
        with warnings.catch_warnings(action="always", category=SlfpcaWarning):
            warnings.showwarning = _show_warning
            app(arguments)
    except (DataError, OSError) as error:
        print(f"error: {with_flags(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0
