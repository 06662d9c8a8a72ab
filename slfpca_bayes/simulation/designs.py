"""The designs that `simulate` offers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.simulation.answers import Answers
from slfpca_bayes.simulation.truth import Effect, Process, Shape

type Rng = np.random.Generator
type Covariate = Callable[[Rng, Ints, Floats], Floats]  # from each curve's (or row's) subject and time


def _poisson(rng: Rng, mean: float, n: int) -> Ints:
    return np.maximum(rng.poisson(mean, n), 1)  # the paper's counts could be 0


def _uniform(rng: Rng, counts: Ints) -> Floats:
    return rng.uniform(size=counts.sum())


@dataclass(frozen=True)
class Design:
    """A process, its default sizes, and how it is observed."""

    process: Process
    n_subjects: int
    n_visits: float
    n_points: float
    noise_variance: float
    noise_spread: float = 0.0
    names: tuple[str, str, str, str, str] = ("y", "s", "subject", "visit", "T")
    roles: int = 5  # how many of value, position, subject, visit and time the model uses
    visit_counts: Callable[[Rng, float, int], Ints] = _poisson
    point_counts: Callable[[Rng, float, int], Ints] = _poisson
    times: Callable[[Rng, Ints], Floats] = _uniform  # from each subject's number of visits
    positions: Callable[[Rng, Ints], Floats] = _uniform  # from each visit's number of points
    # Each with its mean and variance in the population.
    covariates: dict[str, tuple[Covariate, float, float]] = field(default_factory=dict)
    row_covariates: dict[str, Covariate] = field(default_factory=dict)
    visit_correlation: float = 0.0
    skipped: float = 0.0
    seen: float = 1.0  # the share of the domain in which each subject is observed
    answers: Answers = field(default_factory=Answers)
    middle: float = 0.0  # a typical latent value, around which default thresholds lie


def correlated(draws: Floats, subject: Ints, steps: Floats, correlation: float) -> Floats:
    """Independent ``draws`` as an Ornstein–Uhlenbeck process within each subject, with the same variance.

    Draws are in order of subject and time, and those ``d`` steps apart correlate at ``correlation ** d``.
    """
    if not correlation:
        return draws
    values = draws.copy()
    for j in np.flatnonzero(np.diff(subject) == 0) + 1:
        kept = correlation ** (steps[j] - steps[j - 1])
        values[j] = kept * values[j - 1] + np.sqrt(1 - kept**2) * draws[j]
    return values


def _fixed(rng: Rng, count: float, n: int) -> Ints:
    return np.full(n, int(count))


def _grid(rng: Rng, counts: Ints) -> Floats:
    return np.tile(np.linspace(0, 1, counts[0]), len(counts))


def normal(rng: Rng, subject: Ints, time: Floats) -> Floats:
    return rng.normal(size=len(time))


def by_subject(draw: Callable[[Rng, int], np.ndarray]) -> Covariate:
    return lambda rng, subject, time: draw(rng, int(subject.max()) + 1)[subject]


def bump(s: Floats, center: float, width: float) -> Floats:
    return np.exp(-0.5 * ((s - center) / width) ** 2)


_SIM1 = Process(
    intercepts=[lambda s: np.sqrt(2 / 3) * np.sin(np.pi * s), lambda s: np.cos(np.pi * s)],
    slopes=[lambda s: np.full_like(s, np.sqrt(2 / 3)), lambda s: np.sin(3 * np.pi * s)],
    visits=[np.ones_like, lambda s: np.sqrt(3) * (2 * s - 1)],
    subject_variances=(1.0, 0.5),
    visit_variances=(1.0, 0.5),
)
_SIM2 = replace(
    _SIM1,
    intercepts=[lambda s: np.sqrt(2) * np.sin(np.pi * s), lambda s: np.sqrt(2) * np.cos(np.pi * s)],
    slopes=[],
)

# Unlike the paper's: bumps and steps, ranks 1 + 3, a mean curved both ways, bunched and rounded positions.
_UNEVEN = Process(
    intercepts=[lambda s: 0.4 + 1.1 / (1 + np.exp(-12 * (s - 0.45)))],
    slopes=[lambda s: 0.7 * bump(s, 0.3, 0.18)],
    visits=[
        lambda s: 1.5 * np.exp(-1.2 * s),
        lambda s: 2.1 * bump(s, 0.7, 0.13),
        lambda s: 2.0 * bump(s, 0.3, 0.12) - 0.6,
    ],
    subject_variances=(1.2,),
    visit_variances=(0.9, 0.5, 0.3),
    mean=lambda s, t: 3 + 2 * bump(s, 0.35, 0.2) - 1.5 * s**3 + (1 + s) * np.exp(-2 * t),
    domain=(0.0, 24.0),
    time_unit=60.0,
)


def _uneven_positions(rng: Rng, counts: Ints) -> Floats:
    n = counts.sum()
    bunched = np.where(rng.uniform(size=n) < 0.5, rng.beta(3, 7, n), rng.beta(8, 3, n))
    return np.round(48 * np.where(rng.uniform(size=n) < 0.3, rng.uniform(size=n), bunched)) / 2


def _typing_mean(s: Floats, time: Floats) -> Floats:
    hours = 17 * s
    day = 0.22 * (1 - np.exp(-hours / 1.5)) - 0.012 * hours - 0.2 / (1 + np.exp(-(hours - 16) / 0.9))
    return 4.6 + day + 0.15 * np.exp(-(time + 1.5) / 0.9)


_TYPING = Process(
    intercepts=[lambda s: 1 + 0.06 * np.sin(np.pi * s), lambda s: 1.4 * np.cos(np.pi * s)],
    slopes=[lambda s: np.full_like(s, 0.02), lambda s: np.full_like(s, 0.3)],
    visits=[np.ones_like, lambda s: 3.2 * np.exp(-s / 0.16) - 0.5, lambda s: 0.6 - 2.4 * bump(s, 0.7, 0.11)],
    subject_variances=(0.62, 0.016),
    visit_variances=(0.05, 0.012, 0.009),
    mean=_typing_mean,
    domain=(0.0, 17.0),
    time_center=26.0,
    time_unit=17.0,
    subject_effects={"age": (-0.04, 0.0)},
    visit_effects={"sleep": (0.01, 0.035, 0.0), "weekend": (-0.03, -0.09, 0.0)},
)


def _typing_visits(rng: Rng, mean: float, n: int) -> Ints:
    return np.clip(1 + rng.negative_binomial(3, 3 / (3 + max(mean - 1, 0.01)), n), 1, 74)


def _typing_days(rng: Rng, counts: Ints) -> Floats:
    days = [rng.choice(min(74, int(1.4 * n) + 14), n, replace=False) for n in counts]
    return np.concatenate(days).astype(float)


def _typing_points(rng: Rng, mean: float, n: int) -> Ints:
    return 1 + rng.negative_binomial(1.4, 1.4 / (1.4 + max(mean - 1, 0.01)), n)


def _sleep(rng: Rng, subject: Ints, time: Floats) -> Floats:
    return (6.94 + rng.normal(0, 0.4, subject.max() + 1)[subject] + rng.normal(0, 1.1, len(time))).round(1)


def weekend(rng: Rng, subject: Ints, time: Floats) -> Floats:
    return ((time + rng.integers(7, size=subject.max() + 1)[subject]) % 7 >= 5).astype(float)


NORMAL_BY_SUBJECT = by_subject(lambda rng, n: rng.normal(size=n)), 0.0, 1.0
NORMAL_BY_VISIT = normal, 0.0, 1.0


def flat(height: float) -> Shape:
    return lambda s: np.full_like(s, height)


def _days(rng: Rng, counts: Ints) -> Floats:
    return np.concatenate([np.arange(1, n + 1) for n in counts])


def _prompts(rng: Rng, counts: Ints) -> Floats:
    """Hours from 8 to 22: one at random in each of a day's equal blocks."""
    block = np.concatenate([np.arange(n) for n in counts])
    return np.round(8 + 14 * (block + rng.uniform(size=len(block))) / np.repeat(counts, counts), 2)


def _diary_mean(s: Floats, time: Floats) -> Floats:
    return 3.7 + 0.5 * np.sin(np.pi * s**1.3) + 0.1 * time


# People and days each differ in their level and in their tilt from morning to evening.
_DIARY = Design(
    Process(
        intercepts=[np.ones_like, lambda s: np.sqrt(2) * np.cos(np.pi * s)],
        slopes=[],
        visits=[np.ones_like, lambda s: np.sqrt(3) * (2 * s - 1)],
        subject_variances=(0.6, 0.12),
        visit_variances=(0.25, 0.1),
        mean=_diary_mean,
        domain=(8.0, 22.0),
        time_center=11.0,
        time_unit=20.0,
    ),
    n_subjects=100,
    n_visits=21,
    n_points=4,
    noise_variance=0.5,
    names=("mood", "hour", "id", "day", "day"),
    visit_counts=_fixed,
    point_counts=_fixed,
    times=_days,
    positions=_prompts,
    middle=4.0,
)


def arms(share: float) -> Covariate:
    """1 for a random ``share`` of the subjects, and 0 for the rest."""
    return by_subject(lambda rng, n: (rng.permutation(n) < share * n).astype(float))


def _answered(rng: Rng, mean: float, n: int) -> Ints:
    prompts = int(np.ceil(mean / 0.8))
    return np.maximum(rng.binomial(prompts, mean / prompts, n), 1)


def _post(rng: Rng, subject: Ints, time: Floats) -> Floats:
    """Each person's baseline lasts from 6 to 10 days."""
    return (time > rng.integers(6, 11, subject.max() + 1)[subject]).astype(int)


def _pleasantness(rng: Rng, subject: Ints, time: Floats) -> Floats:
    usual = rng.normal(1, 0.6, subject.max() + 1)[subject]
    return np.clip(np.round(rng.normal(usual, 1.4)), -3, 3).astype(int)


_TRIAL = replace(
    _DIARY,
    process=replace(
        _DIARY.process,
        mean=lambda s, time: _diary_mean(s, time) - 0.6,  # the effect of age gives this back at 40
        effects={
            "age": Effect("subject", flat(0.015)),
            "arm[T.therapy]": Effect("subject"),
            "post": Effect("visit", flat(0.1), [flat(0.3)]),
            "arm[T.therapy]:post": Effect("visit", lambda s: 0.15 + 0.6 * bump(s, 0.1, 0.22)),
            "within(pleasantness)": Effect("row", flat(0.2), [flat(0.08)]),
        },
    ),
    n_subjects=120,
    n_points=4.8,
    noise_spread=0.3,
    names=("cheerful", "hour", "id", "day", "day"),
    point_counts=_answered,
    covariates={
        "arm": (lambda *given: np.where(arms(0.5)(*given), "therapy", "control"), 0.0, 0.0),
        "age": (by_subject(lambda rng, n: rng.integers(20, 61, n)), 40.0, 140.0),
        "post": (_post, 0.0, 0.0),
    },
    row_covariates={"pleasantness": _pleasantness},
    visit_correlation=0.4,
    skipped=0.1,
    answers=Answers("ordinal", (1.5, 2.3, 3.2, 4.2, 5.3, 6.5)),
)


def _awake(s: Floats) -> Floats:
    """From 0 at 3:30 to near 1 by day, around the clock."""
    return 1 - np.exp(2.5 * (np.cos(2 * np.pi * (s - 3.5 / 24)) - 1))


def _lie_in(s: Floats) -> Floats:
    """What a later day adds: less in the morning, and more at night."""
    return -np.sin(2 * np.pi * (s - 3.5 / 24)) * (1 - _awake(s)) * 2.8


# People differ in how much they walk and in how late they live.
_STEPS = Design(
    Process(
        intercepts=[np.ones_like, _lie_in],
        slopes=[],
        visits=[np.ones_like, lambda s: np.sqrt(3) * (2 * s - 1)],
        subject_variances=(0.2, 0.3),
        visit_variances=(0.08, 0.04),
        mean=lambda s, time: 2.5 + 3.6 * _awake(s) + 0 * time,
        domain=(0.0, 24.0),
        effects={"weekend": Effect("visit", lambda s: 0.6 * _lie_in(s))},
    ),
    n_subjects=40,
    n_visits=7,
    n_points=24,
    noise_variance=0.8,
    noise_spread=0.2,
    names=("steps", "hour", "id", "day", "day"),
    roles=4,
    visit_counts=_fixed,
    point_counts=_fixed,
    times=_days,
    positions=lambda rng, counts: np.concatenate([24 * np.arange(n) / n for n in counts]),
    covariates={"weekend": (weekend, 2 / 7, 10 / 49)},
    answers=Answers("negative_binomial", dispersion_power=0.2),
    middle=5.0,
)

_PAPER = Design(_SIM1, n_subjects=350, n_visits=30, n_points=5, noise_variance=0.85)

DESIGNS = {
    "sim1": _PAPER,
    "sim2": replace(_PAPER, process=_SIM2, roles=4),
    "sim3": replace(_PAPER, n_subjects=80, n_visits=5, n_points=100, point_counts=_fixed, positions=_grid),
    "single": replace(
        _PAPER,
        process=replace(_SIM2, visits=[], visit_variances=()),
        n_visits=1,
        n_points=8,
        roles=3,
        visit_counts=_fixed,
    ),
    "uneven": Design(
        _UNEVEN,
        n_subjects=200,
        n_visits=12,
        n_points=5,
        noise_variance=0.5,
        times=lambda rng, counts: 60 * rng.beta(1.2, 1.8, counts.sum()),
        positions=_uneven_positions,
        middle=4.0,
    ),
    # Simulation 1 with one real and one null covariate at each level.
    "covariates": replace(
        _PAPER,
        process=replace(
            _SIM1,
            subject_effects={"x": (0.5, 0.25), "x_null": (0.0, 0.0)},
            visit_effects={"z": (0.4, -0.25), "z_null": (0.0, 0.0)},
        ),
        covariates={
            "x": NORMAL_BY_SUBJECT,
            "x_null": NORMAL_BY_SUBJECT,
            "z": NORMAL_BY_VISIT,
            "z_null": NORMAL_BY_VISIT,
        },
    ),
    "typing": Design(
        _TYPING,
        n_subjects=365,
        n_visits=30,
        n_points=4.2,
        noise_variance=0.06,
        noise_spread=0.25,
        names=("speed", "hours_awake", "id", "day", "T"),
        visit_counts=_typing_visits,
        point_counts=_typing_points,
        times=_typing_days,
        positions=lambda rng, counts: np.round(34 * rng.beta(1.05, 1.25, counts.sum())) / 2,
        covariates={
            "age": (by_subject(lambda rng, n: rng.integers(20, 51, n) * 1.0), 35.0, 80.0),
            "sex": (by_subject(lambda rng, n: rng.choice(["female", "male"], n)), 0.0, 0.0),
            "sleep": (_sleep, 6.94, 1.37),
            "weekend": (weekend, 2 / 7, 10 / 49),
        },
        middle=4.6,
    ),
    "diary": _DIARY,
    "trial": _TRIAL,
    "steps": _STEPS,
}
