"""Simulated tables with their truth."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.arrays import Floats, Seed
from slfpca_bayes.errors import DataError
from slfpca_bayes.studies.designs import DESIGNS, Design
from slfpca_bayes.studies.truth import Truth


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated study: ``sb.fit(study.table, **study.columns)`` fits it."""

    table: pd.DataFrame
    columns: dict[str, Any]
    truth: Truth

    def __repr__(self) -> str:
        sizes = len(self.truth.noise_sd), len(self.truth.time), len(self.table)
        return "Simulated study: {:,} subjects, {:,} curves, {:,} rows".format(*sizes)


def _scores(
    design: Design, level: str, covariates: pd.DataFrame, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A level's scores, and their covariance in the population."""
    variances = np.array(getattr(design.process, f"{level}_variances"), dtype=float)
    scores, covariance = (
        rng.normal(0, np.sqrt(variances), (len(covariates), len(variances))),
        np.diag(variances),
    )
    for name, effect in getattr(design.process, f"{level}_effects").items():
        _, mean, variance = design.covariates[name]
        scores += np.outer(covariates[name] - mean, effect)
        covariance += variance * np.outer(effect, effect)
    return scores, covariance


def simulate(
    design: str | int | Design = "typing",
    *,
    n_subjects: int | None = None,
    n_visits: float | None = None,
    n_points: float | None = None,
    noise_variance: float | None = None,
    noise_spread: float | None = None,
    random_seed: Seed = None,
) -> Simulation:
    """Simulate a study.

    Parameters
    ----------
    design
        ``"sim1"``, ``"sim2"`` or ``"sim3"`` (or 1, 2, 3) for the paper's simulations; ``"typing"`` for a
        simulated study like its application; ``"single"`` for one curve a subject; ``"uneven"`` for other
        shapes at bunched, rounded positions; ``"covariates"`` for Simulation 1 with covariate effects.
    n_subjects, n_visits, n_points
        Subjects, mean visits a subject and mean points a visit. The defaults are the design's.
    noise_variance, noise_spread
        The typical subject's noise variance, and the sd of the subjects' log noise sd.

    Examples
    --------
    >>> import slfpca_bayes as sb
    >>> sb.simulate("typing", n_subjects=20, random_seed=1).columns["position"]
    'hours_awake'
    """
    if not isinstance(design, Design):
        name = f"sim{design}" if isinstance(design, Integral) else design
        if name not in DESIGNS:
            raise DataError(f"there is no design {design!r}; {nearest_hint(name, DESIGNS)}")
        design = DESIGNS[str(name)]
    sizes = {"n_subjects": n_subjects, "n_visits": n_visits, "n_points": n_points}
    noise = {"noise_variance": noise_variance, "noise_spread": noise_spread}
    chosen = {
        name: getattr(design, name) if value is None else value for name, value in (sizes | noise).items()
    }
    for name, value in chosen.items():
        if not (1 if name in sizes else 0) <= value < np.inf:
            raise DataError(f"`{name}` must be at least {1 if name in sizes else 0}, not {value!r}")

    rng, n = np.random.default_rng(random_seed), int(chosen["n_subjects"])
    counts = design.visit_counts(rng, chosen["n_visits"], n)
    subject, first = np.repeat(np.arange(n), counts), np.cumsum(counts) - counts
    time = design.times(rng, counts)
    time = time[np.lexsort((time, subject))]
    value_name, position_name, *keys = design.names
    labels = (subject + 1, np.arange(len(subject)) - first[subject] + 1, time)
    curves = pd.DataFrame(dict(zip(keys[: design.roles - 2], labels, strict=False)))
    for name, (draw, _, _) in design.covariates.items():
        curves[name] = draw(rng, subject, time)

    subject_scores, subject_covariance = _scores(design, "subject", curves.iloc[first], rng)
    visit_scores, visit_covariance = _scores(design, "visit", curves, rng)
    noise_sd = np.sqrt(chosen["noise_variance"]) * np.exp(chosen["noise_spread"] * rng.normal(size=n))
    truth = Truth(
        *(design.process, curves, subject, time, subject_scores, visit_scores),
        *(subject_covariance, visit_covariance, chosen["noise_variance"], noise_sd),
    )

    points = design.point_counts(rng, chosen["n_points"], len(subject))
    curve, positions = np.repeat(np.arange(len(subject)), points), design.positions(rng, points)
    positions = positions[np.lexsort((positions, curve))]
    table = curves.iloc[curve].reset_index(drop=True)
    table[position_name] = positions
    table[value_name] = truth.at(curve, positions) + rng.normal(0, noise_sd[subject[curve]])
    table.attrs["source"] = "simulated"
    roles = ("value", "position", "subject", "visit", "time")[: design.roles]
    return Simulation(table, dict(zip(roles, design.names, strict=False)), truth)
