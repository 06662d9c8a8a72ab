"""The commands' flags, in groups. One that several commands share is described once."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from slfpca_bayes.errors import DataError

Switch = Annotated[bool, Parameter(negative=())]
Words = Annotated[tuple[str, ...], Parameter(consume_multiple=True, show_default=False)]
Scale = Literal["response", "latent"]
Family = Literal[
    "gaussian", "student", "ordinal", "binary", "poisson", "negative_binomial", "gamma", "lognormal"
]

Saved = Annotated[Path, Parameter(help="A saved model, such as the model.nc of a fit.")]
Out = Annotated[Path, Parameter(help="The folder for results.")]
Overwrite = Annotated[Switch, Parameter(help="Replace earlier results, once the new ones are whole.")]
Progressbar = Annotated[bool, Parameter(help="Show progress.")]
Prob = Annotated[float, Parameter(help="The probability of the tables' intervals.")]
Positions = Annotated[int, Parameter(help="The number of grid points along a curve.")]
Seed = Annotated[int | None, Parameter(help="Makes the run repeatable.")]
Given = Annotated[Path | None, Parameter(help="The diaries of new people, or further rows of fitted ones.")]
Anchors = Annotated[Path | None, Parameter(help="The table of events for the new rows, if the fit had one.")]
Labels = Annotated[
    Words,
    Parameter(help='The text for a column or a trait in the report, as in "speed=speed (characters/s)".'),
]


@Parameter(name="*", group="Reading")
@dataclass(frozen=True)
class Reading:
    delimiter: str | None = None
    """The character between fields, if it is not found."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where 1,234 is ambiguous."""
    dayfirst: bool | None = None
    """Whether 03/04/2023 is in April."""
    encoding: str | None = None
    """A code page other than UTF-8, UTF-16 or Windows-1252."""
    sheet: str | None = None
    """The sheet of a workbook."""
    na_values: Words = ()
    """Codes that mean "missing": 999 -99 for all columns but labels, or mood=999 for one."""

    def options(self) -> dict[str, Any]:
        """The arguments of `read_table`."""
        codes: dict[str, list[str]] = {}
        for entry in self.na_values:
            name, _, code = entry.rpartition("=")
            codes.setdefault(name or "*", []).append(code)
        return vars(self) | {"na_values": codes}


@Parameter(name="*", group="Timestamps")
@dataclass(frozen=True)
class Timestamps:
    timestamp: str | None = None
    """A column of raw timestamps, from which the position (hours), the visit and the time (days) are made."""
    day_start: str = "0"
    """The clock time at which a day starts. With 4 or 04:00, 01:30 is hour 25.5 of the day before."""
    timezone: str | None = None
    """A zone such as Europe/Paris, or a column with each row's zone."""
    anchors: Path | None = None
    """A table of events, such as wakings. Each starts a visit, and the position is the hours since."""
    anchor: str | None = None
    """The anchors' timestamp column; or, without --anchors, a column that gives or marks each row's event."""
    before_anchor: Literal["missing", "negative", "raise"] = "missing"
    """For a row before any event: leave it out, give it a negative position, or refuse it."""
    max_hours: float = 24
    """A row further than this from its event is left out; inf sets no limit."""
    ambiguous: Literal["raise", "earlier", "later", "missing"] = "raise"
    """For a local time that occurs twice as clocks go back."""
    nonexistent: Literal["raise", "shift", "missing"] = "raise"
    """For a local time that is skipped as clocks go forward."""
    origin: str = "subject"
    """Time zero: each subject's first visit, the study's (study), or a date."""

    def __post_init__(self) -> None:
        if self.timestamp is None and (given := _given(self)):
            raise DataError(f"{given[0]} is for raw timestamps; name them with --timestamp")


@Parameter(name="*", group="Decomposition")
@dataclass(frozen=True)
class Decomposing:
    method: Literal["likelihood", "ols", "wls"] = "likelihood"
    """The refinement, or the paper's unweighted or weighted fit."""
    mean: Literal["auto", "surface", "linear", "curve", "zero"] = "auto"
    """The form of the mean."""
    domain: tuple[float, float] | None = None
    """The lowest and highest position; with --period, where a cycle starts and ends."""
    period: float | None = None
    """The length of a cycle, such as 24 for hours of the day. The curves' ends then join."""
    n_basis: int = 10
    """The number of B-splines, 4 to 40."""
    pve: float | None = None
    """The share of variance to keep at each level."""
    n_components: Annotated[tuple[int, ...], Parameter(consume_multiple=True, show_default=False)] = ()
    """The subject and the visit rank."""
    smoothing: Words = ()
    """One number for all covariances, or pairs such as K0=10 KW=100."""
    time_scale: Literal["standardize", "none"] = "standardize"
    """Whether time is standardised."""
    beta: float = 0.05
    """The diagonal's share in the weights of wls."""

    def options(self) -> dict[str, Any]:
        """The arguments of `fit`."""
        return vars(self) | {
            "n_components": self.n_components or None,
            "smoothing": _smoothing(self.smoothing),
        }


@dataclass(frozen=True)
class Sampling:
    draws: int | None = None
    """Draws a chain; by default 250, and up to 2,000 if the checks ask for more."""
    tune: int = 100
    """Tuning steps a chain."""
    chains: int = 4
    """Chains."""
    cores: int | None = None
    """Chains run at once."""
    target_accept: float | None = None
    """Raise it from about 0.9 if there are divergences."""
    random_seed: Seed = None

    def settings(self, progressbar: bool) -> dict[str, Any]:
        """The arguments of `sample`."""
        return {name: getattr(self, name) for name in _SAMPLING} | {"progressbar": progressbar}


_SAMPLING = [own.name for own in fields(Sampling)]


@Parameter(name="*", group="Score model")
@dataclass(frozen=True)
class Posterior(Sampling):
    formula: str | None = None
    """All covariates and groups, such as "arm * post + within(sleep) + (1 | site)"."""
    subject_formula: str | None = None
    """In its place, the subjects' covariates, such as "age + sex". With a time, each has a trend too."""
    visit_formula: str | None = None
    """In its place, the visits' covariates, such as "within(sleep) + weekend"."""
    slopes: Annotated[tuple[str, ...], Parameter(consume_multiple=True, show_default=False)] = ("auto",)
    """The terms whose effect differs between subjects, or none; by default (auto) all that can."""
    missing: Literal["raise", "drop"] = "raise"
    """Whether what lacks a covariate is refused, or left out and counted."""
    serial: bool | None = None
    """Whether a subject's visits are correlated in time; by default, where the data support it."""
    family: Family | None = None
    """The law of an answer: normal (the default), heavy-tailed, a rating or one of two values; or, with a
    log link, a count or a positive amount."""
    exposure: str | None = None
    """Under a log link, a column such as minutes worn. Curves are then for one unit of it."""
    bounds: tuple[str, str] | None = None
    """The lowest and highest possible value, either of which may be none, as in 0 100 or 0 none."""
    noise_formula: str | None = None
    """Subject and visit covariates of the log noise sd."""
    eigenfunctions: Literal["uncertain", "fixed"] = "uncertain"
    """Whether the eigenfunctions' error reaches the intervals."""
    noise: Literal["subject", "shared"] = "subject"
    """A noise sd for each subject, or one for all."""
    sample: bool = True
    """With --no-sample, stop after the decomposition."""

    def model(self) -> dict[str, Any]:
        """The arguments of `ScoreModel`."""
        found = {name: value for name, value in vars(self).items() if name not in (*_SAMPLING, "sample")}
        if not self.slopes:
            raise DataError("--slopes takes terms of the formula, or none, or auto")
        slopes = {"auto": "auto", "none": None}.get(" ".join(self.slopes).casefold(), list(self.slopes))
        bounds = self.bounds and tuple(map(_bound, self.bounds))
        return found | {"slopes": slopes, "family": self.family or "gaussian", "bounds": bounds}

    def serial_of_fit(self, method: str) -> bool | str:
        """The paper's estimators take visits as independent, and leave --serial to the score model."""
        is_left = self.serial is None or (self.sample and method != "likelihood")
        return "auto" if is_left else bool(self.serial)

    def sampling(self, progressbar: bool) -> dict[str, Any] | None:
        return self.settings(progressbar) if self.sample else None


@Parameter(name="*", group="Outcome model")
@dataclass(frozen=True)
class Regression(Sampling):
    formula: str | None = None
    """Such as "relapse ~ age + level() + variability()", or "Surv(years, died) ~ trend()"."""
    family: Literal["gaussian", "binary", "ordinal", "negative_binomial", "survival"] = "gaussian"
    """The law of the outcome."""
    missing: Literal["raise", "drop"] = "raise"
    """Whether those who lack a covariate are refused, or left out and counted."""
    categories: Words = ()
    """The categories of an ordinal or binary outcome that is text, from the lowest."""

    def __post_init__(self) -> None:
        if self.categories and self.family not in ("binary", "ordinal"):
            raise DataError("--categories is for --family ordinal or binary")


@Parameter(name="*", group="Predictions")
@dataclass(frozen=True)
class Predicting:
    predict: Path | None = None
    """A table of whom to predict, with their covariates."""
    given: Given = None
    anchors: Anchors = None
    horizon: float | None = None
    """For survival, the time by which the risk is given."""

    def __post_init__(self) -> None:
        if self.predict is None and (self.given or self.horizon is not None):
            raise DataError("--given and --horizon belong to predictions; say whom to predict with --predict")
        if self.anchors and self.given is None:
            raise DataError("--anchors belongs to new rows; add --given")


@Parameter(name="*", group="Results")
@dataclass(frozen=True)
class Reporting:
    contrast: Words = ()
    """Each as column=this,that for this less that. Two, as in arm=therapy,control post=1,0, give the
    difference in differences."""
    at: Words = ()
    """Columns that the contrast holds fixed, as in age=40."""
    window: tuple[float, float] | None = None
    """The first and last position over which the contrast is averaged. With a period, 22 6 crosses
    midnight."""
    scale: Scale = "response"
    """The contrast's scale: that of the answers, or that of the effects."""
    ratio: Switch = False
    """Give the contrast as this over that."""
    features: Annotated[Words, Parameter(name=("--features", "--names"))] = ()
    """The contrast's features to tabulate, such as average area slope amplitude highest_at."""
    labels: Labels = ()

    def question(self) -> dict[str, Any] | None:
        if not self.contrast:
            if given := _given(replace(self, labels=())):
                raise DataError(f"{given[0]} belongs to a contrast; add --contrast")
            return None
        pairs = parse_pairs("--contrast", self.contrast, "arm=therapy,control")
        change = {
            name: tuple(next(csv.reader([text], skipinitialspace=True))) for name, text in pairs.items()
        }
        for name, sides in change.items():
            if len(sides) != 2 or sides[0] == sides[1]:
                raise DataError(
                    f"--contrast takes two different values of {name!r} with a comma between them, not "
                    f"{pairs[name]!r}; put double quotes around a value that holds a comma"
                )
        at = parse_pairs("--at", self.at, "age=40")
        asked = {"change": change, "at": at or None, "names": list(self.features) or None}
        return asked | {"window": self.window, "scale": self.scale, "ratio": self.ratio}

    def names(self) -> dict[str, str]:
        return parse_pairs("--labels", self.labels, '"speed=speed (characters/s)"')


@Parameter(name="*", group="Forecast")
@dataclass(frozen=True)
class Forecast:
    below: float | None = None
    """Give the chance that each curve drops below this."""
    above: float | None = None
    """Give the chance that each curve rises above this."""
    window: tuple[float, float] | None = None
    """The first and last position at which the threshold counts."""
    relative: Switch = False
    """Put the threshold on the visit's deviation from the subject's own curve."""
    prob: Prob = 0.95
    level: Literal["visit", "subject", "population"] = "visit"
    """The curve that the bands are for."""
    simultaneous: Switch = False
    """Make bands that hold whole curves."""
    positions: Positions = 101
    noise: Switch = False
    """Make bands for new answers, not for the noise-free curve; or give the chance that one answer in the
    window passes the threshold."""
    scale: Scale = "response"
    """The scale of the answers, or that of the effects."""
    at: Words = ()
    """Covariates that change from row to row, set as in stress=2; by default at the subject's mean."""
    random_seed: Seed = None

    def __post_init__(self) -> None:
        if self.is_alert and (self.simultaneous or self.level != "visit"):
            raise DataError("--level and --simultaneous belong to bands; a threshold is on the visit's curve")
        if not self.is_alert and (self.window or self.relative):
            raise DataError("--window and --relative belong to a threshold; add --below or --above")

    @property
    def is_alert(self) -> bool:
        return self.below is not None or self.above is not None

    def options(self) -> dict[str, Any]:
        """The arguments of `probability` for an alert, and otherwise of `bands`."""
        unused = (
            ("prob", "level", "simultaneous") if self.is_alert else ("below", "above", "window", "relative")
        )
        found = {name: value for name, value in vars(self).items() if name not in unused}
        return found | {"at": parse_pairs("--at", self.at, "stress=2") or None}


def _given(group: Any) -> list[str]:
    """The flags of a group that are not at their defaults."""
    names = [own.name for own in fields(group) if getattr(group, own.name) != own.default]
    return ["--" + name.replace("_", "-") for name in names]


def _bound(text: str) -> float | None:
    try:
        return None if text.casefold() == "none" else float(text)
    except ValueError:
        raise DataError(f"--bounds takes two numbers, either of which may be none, not {text!r}") from None


def parse_pairs(flag: str, entries: Sequence[str], example: str) -> dict[str, str]:
    """Entries of the form column=text. The text may hold more signs, as a category such as >=65 does."""
    found = {}
    for entry in entries:
        rest, _, text = entry[1:].partition("=")
        if not text or entry[0] + rest in found:
            raise DataError(f"{flag} takes each column once, as in {example}, not {entry!r}")
        found[entry[0] + rest] = text
    return found


def _smoothing(entries: Sequence[str]) -> float | dict[str, float] | None:
    try:
        if len(entries) == 1 and "=" not in entries[0]:
            return float(entries[0])
        return {name: float(value) for name, value in (entry.split("=") for entry in entries)} or None
    except ValueError:
        raise DataError("--smoothing takes one number, or pairs such as K0=10 KW=100") from None
