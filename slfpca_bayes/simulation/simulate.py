"""Simulated tables with their truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats, Ints, Seed
from slfpca_bayes.errors import DataError
from slfpca_bayes.simulation.answers import Bounds, choose_answers
from slfpca_bayes.simulation.designs import DESIGNS, Design, Rng, correlated
from slfpca_bayes.simulation.truth import SimulatedRows, Truth, term_column

_RANGES = {  # from the first, and below the second
    "n_subjects": (1, np.inf),
    "n_visits": (1, np.inf),
    "n_points": (1, np.inf),
    "noise_variance": (0, np.inf),
    "noise_spread": (0, np.inf),
    "visit_correlation": (0, 1),
    "skipped": (0, 1),
}


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated study: ``sb.fit(study.table, **study.columns)`` fits it."""

    table: pd.DataFrame
    columns: dict[str, Any]
    truth: Truth

    def __repr__(self) -> str:
        sizes = len(self.truth.noise_sd), len(self.truth.time), len(self.table)
        return "Simulated study: {:,} subjects, {:,} curves, {:,} rows".format(*sizes)


def _named(design: str | int | Design) -> Design:
    if isinstance(design, Design):
        return design
    name = f"sim{design}" if isinstance(design, Integral) else design
    if name not in DESIGNS:
        raise DataError(f"there is no design {design!r}; {nearest_hint(name, DESIGNS)}")
    return DESIGNS[str(name)]


def _check(design: Design) -> None:
    for name, (low, high) in _RANGES.items():
        value = getattr(design, name)
        if not (isinstance(value, Real) and low <= float(value) < high):
            limit = f" and below {high}" if high < np.inf else ""
            raise DataError(f"`{name}` must be at least {low}{limit}, not {value!r}")
    if not design.process.visits and (design.visit_correlation or design.skipped):
        raise DataError("this design has one curve a subject; leave out `visit_correlation` and `skipped`")


def _schedule(design: Design, rng: Rng) -> tuple[Ints, Ints, Floats, Floats]:
    """Each visit's subject, number, time, and time in typical steps. Everyone keeps the first visit."""
    counts = design.visit_counts(rng, design.n_visits, int(design.n_subjects))
    subject = np.repeat(np.arange(len(counts)), counts)
    first = np.cumsum(counts) - counts
    time = design.times(rng, counts)
    time = time[np.lexsort((time, subject))]
    number = np.arange(len(subject)) - first[subject] + 1
    clock = time if design.roles == 5 else number  # a table without times has only its visits' numbers
    gaps = np.diff(clock)[np.diff(subject) == 0]
    steps = clock / (np.median(gaps[gaps > 0]) if gaps.any() else 1.0)
    kept = (number == 1) | (rng.uniform(size=len(number)) >= design.skipped if design.skipped else True)
    return subject[kept], number[kept], time[kept], steps[kept]


def _innovations(variances: Sequence[float], n: int, rng: Rng) -> Floats:
    return rng.normal(0, np.sqrt(np.array(variances, dtype=float)), (n, len(variances)))


def _scores(design: Design, level: str, covariates: pd.DataFrame, own: Floats) -> tuple[Floats, Floats]:
    """A level's ``own`` scores with its covariates' effects, and their covariance in the population."""
    scores = own
    covariance = np.diag(np.array(getattr(design.process, f"{level}_variances"), dtype=float))
    for name, effect in getattr(design.process, f"{level}_effects").items():
        _, mean, variance = design.covariates[name]
        scores = scores + np.outer(covariates[name] - mean, effect)
        covariance += variance * np.outer(effect, effect)
    return scores, covariance


def _noise_sd(design: Design, subjects: pd.DataFrame, rng: Rng) -> Floats:
    log_ratio = design.noise_spread * rng.normal(size=len(subjects))
    for name, effect in design.process.noise_effects.items():
        log_ratio += effect * (subjects[name].to_numpy() - design.covariates[name][1])
    return np.sqrt(design.noise_variance) * np.exp(log_ratio)


def _positions(design: Design, subject: Ints, rng: Rng) -> tuple[Ints, Floats]:
    """Each row's curve and position, from each curve's subject."""
    points = design.point_counts(rng, design.n_points, len(subject))
    curve = np.repeat(np.arange(len(subject)), points)
    positions = design.positions(rng, points)
    if design.seen < 1:
        low, high = design.process.domain
        spare = 1 - design.seen
        start = spare * rng.uniform(-0.3, 1.3, subject.max() + 1).clip(0, 1)  # some reach each end
        positions = low + (high - low) * start[subject[curve]] + design.seen * (positions - low)
    return curve, positions[np.lexsort((positions, curve))]


def _held(
    design: Design, table: pd.DataFrame, rows: SimulatedRows, subject: Ints
) -> dict[str, dict[str, Floats]]:
    """The value that each term has in the visit, subject and population curves: see `Truth.at`."""
    held: dict[str, dict[str, Floats]] = {"visit": {}, "subject": {}, "population": {}}
    first = np.searchsorted(rows.curve, np.arange(len(subject)))
    owner = subject[rows.curve]
    subject_name, time_name = design.names[2], design.names[4]
    for term, effect in design.process.effects.items():
        column = rows.terms[term]
        if effect.level == "row":
            visit = usual = (np.bincount(owner, column) / np.bincount(owner))[subject]
            population = np.full(len(subject), column.mean())
        elif effect.level == "visit":
            visit = column[first]
            usual = population = np.full(len(subject), visit.mean())
        else:
            visit = usual = column[first]
            people = table.drop_duplicates(subject_name).assign(**{time_name: 1})
            time = table[time_name].to_numpy()[first] if time_name in term.split(":") else np.ones(len(first))
            population = term_column(term, people, subject_name).mean() * time
        held["visit"][term] = visit
        held["subject"][term] = usual
        held["population"][term] = population
    return held


def _draw(design: Design, rng: Rng) -> Simulation:
    """The order of the draws is part of what a seed means. A feature that is off draws nothing."""
    process = design.process
    value_name, position_name, *keys = design.names
    subject, number, time, steps = _schedule(design, rng)
    curves = pd.DataFrame(dict(zip(keys[: design.roles - 2], (subject + 1, number, time), strict=False)))
    for name, (draw, _, _) in design.covariates.items():
        curves[name] = draw(rng, subject, time)
    subjects = curves.drop_duplicates(keys[0])

    own = _innovations(process.subject_variances, len(subjects), rng)
    subject_scores, subject_covariance = _scores(design, "subject", subjects, own)
    own = _innovations(process.visit_variances, len(curves), rng)
    own = correlated(own, subject, steps, design.visit_correlation)
    visit_scores, visit_covariance = _scores(design, "visit", curves, own)
    noise_sd = _noise_sd(design, subjects, rng)
    slope_scores = {
        term: rng.normal(size=(len(subjects), len(effect.personal)))
        for term, effect in process.effects.items()
    }

    curve, positions = _positions(design, subject, rng)
    table = curves.iloc[curve].reset_index(drop=True)
    table[position_name] = positions
    for name, draw in design.row_covariates.items():
        table[name] = draw(rng, subject[curve], time[curve])
    terms = {term: term_column(term, table, keys[0]) for term in process.effects}
    rows = SimulatedRows(curve, positions, terms, design.answers.noise(noise_sd[subject[curve]], rng))
    truth = Truth(
        process=process,
        curves=curves,
        subject=subject,
        time=time,
        subject_scores=subject_scores,
        visit_scores=visit_scores,
        subject_covariance=subject_covariance,
        visit_covariance=visit_covariance,
        noise_variance=design.noise_variance,
        noise_sd=noise_sd,
        noise_spread=design.noise_spread,
        slope_scores=slope_scores,
        held=_held(design, table, rows, subject),
        steps=steps,
        visit_correlation=design.visit_correlation,
        answers=design.answers,
        rows=rows,
    )
    latent = truth.latent_values()
    if design.answers.exposure:
        exposures = table["exposure"] = rng.uniform(*design.answers.exposure, len(table))
        latent = latent + np.log(exposures)
    table[value_name] = design.answers.record(latent, noise_sd[subject[curve]], rng)
    table.attrs["source"] = "simulated"
    roles = ("value", "position", "subject", "visit", "time")[: design.roles]
    return Simulation(table, dict(zip(roles, design.names, strict=False)), truth)


def simulate(
    design: str | int | Design = "typing",
    *,
    n_subjects: int | None = None,
    n_visits: float | None = None,
    n_points: float | None = None,
    noise_variance: float | None = None,
    noise_spread: float | None = None,
    visit_correlation: float | None = None,
    skipped: float | None = None,
    family: str | None = None,
    thresholds: Sequence[float] | None = None,
    bounds: Bounds | None = None,
    degrees_of_freedom: float | None = None,
    dispersion_power: float | None = None,
    exposure: Sequence[float] | None = None,
    random_seed: Seed = None,
) -> Simulation:
    """Simulate a study.

    Parameters
    ----------
    design
        ``"sim1"``, ``"sim2"`` or ``"sim3"`` (or 1, 2, 3) for the paper's simulations; ``"typing"`` for a
        simulated study like its application; ``"single"`` for one curve a subject; ``"uneven"`` for other
        shapes at bunched, rounded positions; ``"covariates"`` for Simulation 1 with covariate effects;
        ``"diary"`` for 21 days of four prompts; ``"trial"`` for a randomised trial with 1-to-7 answers and
        correlated days, whose terms are ``"arm * post + within(pleasantness) + age"``; ``"steps"`` for
        hourly counts around the clock, with a later morning at the ``weekend``.
    n_subjects, n_visits, n_points
        Subjects, mean visits a subject and mean points a visit. The defaults are the design's.
    noise_variance, noise_spread
        The typical subject's noise variance, and the sd of the subjects' log noise sd.
    visit_correlation
        The correlation of visit scores one typical step apart: the median gap between planned visits, which
        in a diary is a day. At ``d`` steps it is ``visit_correlation ** d``.
    skipped
        The chance that each visit after a subject's first is missed.
    family
        ``"gaussian"``, ``"student"``, ``"ordinal"`` (answers from 1) or ``"binary"`` (0 or 1). Under
        ``"poisson"``, ``"negative_binomial"``, ``"gamma"`` and ``"lognormal"`` the design's curves are on the
        log scale, and ``noise_variance`` is the square of `ScoreModel`'s ``noise_sd``. Pass the family to
        `fit` too.
    thresholds
        The latent values that divide ordinal or binary answers. By default they are the design's, or else
        six a unit apart (one, if binary) around its typical value. `truth` keeps the design's latent scale.
    bounds
        ``(low, high)``, either of which may be None. A Gaussian, Student or lognormal value beyond one is
        put at it.
    degrees_of_freedom
        Of Student noise, by default 4. ``noise_variance`` is then the square of its scale.
    dispersion_power
        Of negative binomial counts, from 0 for a variance in proportion to the mean to 1, the default, for
        the textbook's.
    exposure
        ``(low, high)``, under a log link. The column ``exposure`` is then drawn evenly from that range, and
        multiplies each row's mean. `truth` stays for one unit of it.
    random_seed
        The same seed gives the same table.

    Returns
    -------
    Simulation
        Its ``table`` has one row an observation, and ``sb.fit(study.table, **study.columns)`` fits it. Its
        ``truth`` has each curve's ``values(positions)``, the ``effect_curves(level, positions)``, and the
        ``subject_scores``, ``visit_scores`` and ``noise_sd``.

    Examples
    --------
    >>> import slfpca_bayes as sb
    >>> sb.simulate("typing", n_subjects=20, random_seed=1).columns["position"]
    'hours_awake'
    """
    usual = _named(design)
    given: dict[str, Any] = {
        "n_subjects": n_subjects,
        "n_visits": n_visits,
        "n_points": n_points,
        "noise_variance": noise_variance,
        "noise_spread": noise_spread,
        "visit_correlation": visit_correlation,
        "skipped": skipped,
    }
    answers = choose_answers(
        usual.answers,
        usual.middle,
        family,
        thresholds,
        bounds,
        degrees_of_freedom,
        dispersion_power,
        exposure,
    )
    changes = {name: value for name, value in given.items() if value is not None}
    chosen = replace(usual, answers=answers, **changes)
    _check(chosen)
    return _draw(chosen, np.random.default_rng(random_seed))
