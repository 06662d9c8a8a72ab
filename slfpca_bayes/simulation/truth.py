"""A generating model given by functions, and what follows from it exactly."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arguments import check_choice
from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.simulation.answers import Answers

type Shape = Callable[[Floats], Floats]  # of the position, mapped to [0, 1]

EIGENFUNCTIONS = {"subject": ("phi0", "phi1"), "visit": ("psi",)}
SURFACES = {"K0": ("phi0", "phi0"), "K01": ("phi0", "phi1"), "K1": ("phi1", "phi1"), "KW": ("psi", "psi")}


def _no_mean(s: Floats, time: Floats) -> Floats:
    return np.zeros(np.broadcast(s, time).shape)


def _stack(shapes: Sequence[Shape], s: Floats) -> Floats:
    return np.stack([shape(s) + 0 * s for shape in shapes], -1) if shapes else np.zeros((*s.shape, 0))


def term_column(term: str, table: pd.DataFrame, subject: str) -> Floats:
    """A term's value in each row: the product of factors ``x``, ``within(x)`` and ``x[T.level]``."""

    def factor(name: str) -> pd.Series:
        if within := re.fullmatch(r"within\((.+)\)", name):
            return table[within[1]] - table.groupby(subject)[within[1]].transform("mean")
        if category := re.fullmatch(r"(.+)\[T\.(.+)\]", name):
            return table[category[1]] == category[2]
        return table[name]

    return np.prod([factor(name).to_numpy(float) for name in term.split(":")], axis=0)


@dataclass(frozen=True)
class Effect:
    """What one unit of a term adds: curve(s) + Σ u_k personal_k(s), with each subject's own u ~ N(0, I)."""

    level: str  # "subject", "visit" or "row"
    curve: Shape = np.zeros_like
    personal: Sequence[Shape] = ()

    @property
    def is_null(self) -> bool:
        return not self.curve(np.linspace(0, 1, 101)).any()

    def personal_shapes(self, s: Floats) -> Floats:
        return _stack(self.personal, s)


@dataclass(frozen=True)
class Process:
    """y = mean(s, T) + Σ x·effect(s) + Σ ξ_k (intercept_k(s) + T·slope_k(s)) + Σ ζ_l visit_l(s) + noise.

    T is the generating time, (time − time_center)/time_unit. The shapes need not be orthogonal.
    """

    intercepts: Sequence[Shape]
    slopes: Sequence[Shape]  # empty where time has no effect
    visits: Sequence[Shape]
    subject_variances: Sequence[float]  # of the scores, apart from covariate effects
    visit_variances: Sequence[float]
    mean: Callable[[Floats, Floats], Floats] = _no_mean
    domain: tuple[float, float] = (0.0, 1.0)
    time_center: float = 0.0
    time_unit: float = 1.0
    subject_effects: dict[str, Sequence[float]] = field(default_factory=dict)  # on the scores, by column
    visit_effects: dict[str, Sequence[float]] = field(default_factory=dict)
    effects: dict[str, Effect] = field(default_factory=dict)  # free of the components' shapes, by term
    noise_effects: dict[str, float] = field(default_factory=dict)  # on the log noise sd, by subject covariate

    def unit(self, positions: Floats) -> Floats:
        return (np.asarray(positions, dtype=float) - self.domain[0]) / (self.domain[1] - self.domain[0])

    def working(self, time: Floats) -> Floats:
        return (np.asarray(time, dtype=float) - self.time_center) / self.time_unit

    def shapes(self, positions: Floats) -> tuple[Floats, Floats, Floats]:
        """Intercept, slope and visit shapes, each (*positions.shape, components)."""
        s = self.unit(positions)
        intercepts = _stack(self.intercepts, s)
        return intercepts, _stack(self.slopes, s) if self.slopes else 0 * intercepts, _stack(self.visits, s)


@dataclass(frozen=True)
class SimulatedRows:
    """A simulated table's rows, as arrays."""

    curve: Ints  # (n,)
    position: Floats  # (n,)
    terms: dict[str, Floats]  # the column of each of the process's `effects`, (n,)
    noise: Floats  # (n,)


@dataclass(frozen=True)
class Truth:
    """What generated a simulated table. Curves are in the order of a fit's dimension ``curve``."""

    process: Process
    curves: pd.DataFrame  # subject, visit, time and covariates, under the table's column names
    subject: np.ndarray  # (J,): each curve's subject, from 0
    time: Floats  # (J,)
    subject_scores: Floats  # (I, p)
    visit_scores: Floats  # (J, q)
    subject_covariance: Floats  # of the scores in the population, covariate effects included
    visit_covariance: Floats
    noise_variance: float  # the typical subject's
    noise_sd: Floats  # (I,); for Student noise, its scale
    noise_spread: float
    slope_scores: dict[str, Floats]  # by term, (I, personal shapes)
    held: dict[str, dict[str, Floats]]  # by level and term: the term's value in that level's curves, (J,)
    steps: Floats  # (J,): each curve's time, in typical steps between visits
    visit_correlation: float  # of visit scores one step apart
    answers: Answers
    rows: SimulatedRows

    def at(
        self, curve: np.ndarray, positions: Floats, level: str = "visit", scale: str = "response"
    ) -> Floats:
        """The noise-free curves ``curve`` at ``positions``; the two broadcast together.

        Row terms are at the subject's mean, and terms below ``level`` at their means in the table.
        The ``"response"`` is the expected answer, averaged over the variation below ``level``.
        """
        check_choice("level", level, ("visit", "subject", "population"))
        check_choice("scale", scale, ("response", "latent"))
        terms = {term: values[curve] for term, values in self.held[level].items()}
        latent = self._latent(curve, positions, level, terms)
        if scale == "latent" or self.answers.are_latent:
            return latent
        variance = self._variance_below(curve, positions, level)
        if level != "population":
            return self.answers.expected(latent, variance, self.noise_sd[self.subject[curve]])
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        sds = np.sqrt(self.noise_variance) * np.exp(self.noise_spread * nodes)
        return np.average([self.answers.expected(latent, variance, sd) for sd in sds], 0, weights)

    def values(self, positions: Floats, level: str = "visit", scale: str = "response") -> Floats:
        """Every noise-free curve on a grid, (curves, positions)."""
        return self.at(np.arange(len(self.time))[:, None], np.asarray(positions)[None], level, scale)

    def latent_values(self) -> Floats:
        """Each row's value with its noise, before any threshold or bound."""
        return self._latent(self.rows.curve, self.rows.position, "visit", self.rows.terms) + self.rows.noise

    def _latent(self, curve: np.ndarray, positions: Floats, level: str, terms: dict[str, Floats]) -> Floats:
        process = self.process
        time = self.process.working(self.time[curve])
        subject = self.subject[curve]
        s = process.unit(positions)
        intercepts, slopes, visits = process.shapes(positions)
        values = process.mean(s, time)
        for term, effect in process.effects.items():
            values = values + terms[term] * effect.curve(s)
        if level == "population":
            return values
        scores = self.subject_scores[subject]
        values = values + (intercepts * scores).sum(-1) + time * (slopes * scores).sum(-1)
        for term, effect in process.effects.items():
            personal = (effect.personal_shapes(s) * self.slope_scores[term][subject]).sum(-1)
            values = values + terms[term] * personal
        return values + (visits * self.visit_scores[curve]).sum(-1) if level == "visit" else values

    def _variance_below(self, curve: np.ndarray, positions: Floats, level: str) -> Floats:
        """The variance of the latent visit curves around the curve of ``level``."""
        if level == "visit":
            return np.zeros(())
        process = self.process
        intercepts, slopes, visits = self.process.shapes(positions)
        variance = (visits @ self.visit_covariance * visits).sum(-1)
        if level == "subject":
            return variance
        shapes = intercepts + process.working(self.time[curve])[..., None] * slopes
        for term, effect in process.effects.items():
            personal = (effect.personal_shapes(process.unit(positions)) ** 2).sum(-1)
            variance = variance + self.held[level][term][curve] ** 2 * personal
        return variance + (shapes @ self.subject_covariance * shapes).sum(-1)

    def effect_curves(self, level: str, positions: Floats, time: float = 0.0) -> dict[str, Floats]:
        """The latent effect of each term of ``level``; that of a covariate of subject scores at ``time``."""
        check_choice("level", level, ("subject", "visit", "row"))
        process = self.process
        intercepts, slopes, visits = self.process.shapes(positions)
        shapes = visits if level == "visit" else intercepts + process.working(np.array(time)) * slopes
        on_scores = {"subject": process.subject_effects, "visit": process.visit_effects}.get(level, {})
        curves = {term: shapes @ effect for term, effect in on_scores.items()}
        s = process.unit(positions)
        return curves | {term: own.curve(s) for term, own in process.effects.items() if own.level == level}

    def to_dataset(
        self, positions: int | Floats = 101, working: tuple[float, float] | None = None
    ) -> xr.Dataset:
        """The true covariances and *their* eigenfunctions, named as in `Decomposition.to_dataset`.

        They are latent, and leave out the process's free `effects` and their personal slopes.
        ``working`` is the (center, unit) of the time that slopes are in; by default the generating one.
        """
        process = self.process
        if isinstance(positions, int):
            positions = np.linspace(*process.domain, positions)
        grid = np.asarray(positions)
        center, unit = working or (process.time_center, process.time_unit)
        nodes, weights = np.polynomial.legendre.leggauss(200)

        def shapes(where: Floats) -> dict[str, Floats]:
            intercepts, slopes, visits = process.shapes(where)
            at_center = intercepts + process.working(np.array(center)) * slopes
            return {"phi0": at_center, "phi1": slopes * unit / process.time_unit, "psi": visits}

        on_grid = shapes(grid)
        at_nodes = shapes(process.domain[0] + (nodes + 1) / 2 * np.ptp(process.domain))
        out: dict[str, object] = {"noise_variance": self.noise_variance}
        loadings = {}
        for level, names in EIGENFUNCTIONS.items():
            root = np.linalg.cholesky(getattr(self, f"{level}_covariance"))
            gram = sum(at_nodes[name].T @ (at_nodes[name] * weights[:, None] / 2) for name in names)
            values, vectors = (a[..., ::-1] for a in np.linalg.eigh(root.T @ gram @ root))
            out[f"{level}_eigenvalue"] = (f"{level}_component", values)
            for name in names:
                loadings[name] = on_grid[name] @ root @ vectors
                out[name] = ((f"{level}_component", "position"), (loadings[name] / np.sqrt(values)).T)
        for name, (left, right) in SURFACES.items():
            out[name] = (("position", "position_2"), loadings[left] @ loadings[right].T)
        return xr.Dataset(out, {"position": grid, "position_2": grid}, {"source": "simulated"})
