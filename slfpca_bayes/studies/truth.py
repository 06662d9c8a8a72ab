"""A generating model given by functions, and what follows from it exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from slfpca_bayes.arrays import Floats

type Shape = Callable[[Floats], Floats]  # of the position, mapped to [0, 1]


def _no_mean(s: Floats, time: Floats) -> Floats:
    return np.zeros(np.broadcast(s, time).shape)


@dataclass(frozen=True)
class Process:
    """y = mean(s, T) + Σ ξ_k (intercept_k(s) + T·slope_k(s)) + Σ ζ_l visit_l(s) + noise.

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

    def unit(self, positions: Floats) -> Floats:
        return (np.asarray(positions, dtype=float) - self.domain[0]) / (self.domain[1] - self.domain[0])

    def working(self, time: Floats) -> Floats:
        return (np.asarray(time, dtype=float) - self.time_center) / self.time_unit

    def shapes(self, positions: Floats) -> tuple[Floats, Floats, Floats]:
        """Intercept, slope and visit shapes, each (*positions.shape, components)."""
        s = self.unit(positions)

        def stack(shapes: Sequence[Shape]) -> Floats:
            return np.stack([shape(s) + 0 * s for shape in shapes], -1) if shapes else np.zeros((*s.shape, 0))

        intercepts = stack(self.intercepts)
        return intercepts, stack(self.slopes) if self.slopes else 0 * intercepts, stack(self.visits)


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
    noise_sd: Floats  # (I,)

    def at(self, curve: np.ndarray, positions: Floats, level: str = "visit") -> Floats:
        """The noise-free curves ``curve`` at ``positions``; the two broadcast together."""
        process, time = self.process, self.process.working(self.time[curve])
        intercepts, slopes, visits = process.shapes(positions)
        values = process.mean(process.unit(positions), time)
        if level != "population":
            scores = self.subject_scores[self.subject[curve]]
            values = values + (intercepts * scores).sum(-1) + time * (slopes * scores).sum(-1)
        return values + (visits * self.visit_scores[curve]).sum(-1) if level == "visit" else values

    def values(self, positions: Floats, level: str = "visit") -> Floats:
        """Every noise-free curve on a grid, (curves, positions)."""
        return self.at(np.arange(len(self.time))[:, None], np.asarray(positions)[None], level)

    def effect_curves(self, level: str, positions: Floats, time: float = 0.0) -> dict[str, Floats]:
        """Each covariate's effect in the value's unit; a subject covariate's at ``time``."""
        intercepts, slopes, visits = self.process.shapes(positions)
        shapes = visits if level == "visit" else intercepts + self.process.working(np.array(time)) * slopes
        return {term: shapes @ effect for term, effect in getattr(self.process, f"{level}_effects").items()}

    def to_dataset(
        self, positions: int | Floats = 101, working: tuple[float, float] | None = None
    ) -> xr.Dataset:
        """The true covariances and *their* eigenfunctions, named as in `Decomposition.to_dataset`.

        ``working`` is the (center, unit) of the time that slopes are in; by default the generating one.
        """
        process = self.process
        grid = (
            np.linspace(*process.domain, positions) if isinstance(positions, int) else np.asarray(positions)
        )
        center, unit = working or (process.time_center, process.time_unit)
        nodes, weights = np.polynomial.legendre.leggauss(200)

        def parts(where: Floats) -> tuple[list[Floats], list[Floats]]:
            intercepts, slopes, visits = process.shapes(where)
            return [
                intercepts + process.working(np.array(center)) * slopes,
                slopes * unit / process.time_unit,
            ], [visits]

        out: dict[str, object] = {"noise_variance": self.noise_variance}
        fine = parts(process.domain[0] + (nodes + 1) / 2 * np.ptp(process.domain))
        names = (("subject", ("phi0", "phi1")), ("visit", ("psi",)))
        surfaces = {
            "K0": ("phi0", "phi0"),
            "K01": ("phi0", "phi1"),
            "K1": ("phi1", "phi1"),
            "KW": ("psi", "psi"),
        }
        loadings = {}
        for (level, labels), shapes, quadrature in zip(names, parts(grid), fine, strict=True):
            root = np.linalg.cholesky(getattr(self, f"{level}_covariance"))
            gram = np.sum([part.T @ (part * weights[:, None] / 2) for part in quadrature], axis=0)
            values, vectors = (a[..., ::-1] for a in np.linalg.eigh(root.T @ gram @ root))
            out[f"{level}_eigenvalue"] = (f"{level}_component", values)
            for label, shape in zip(labels, shapes, strict=True):
                loadings[label] = shape @ root @ vectors
                out[label] = ((f"{level}_component", "position"), (loadings[label] / np.sqrt(values)).T)
        for name, (left, right) in surfaces.items():
            out[name] = (("position", "position_2"), loadings[left] @ loadings[right].T)
        return xr.Dataset(out, {"position": grid, "position_2": grid}, {"source": "simulated"})
