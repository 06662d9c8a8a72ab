"""A rough fit of the whole model, which chooses the sampler's coordinates and its start.

A poor result slows the sampler but cannot bias it. Under a family it also settles the sites, and the
likelihood is then the more exact the nearer this point lies to the posterior.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, optimize, special

from slfpca_bayes.arrays import Floats, limited_threads, serial_blas
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import log_likelihood, value_and_gradient
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.model.assembly import above_floor, assemble
from slfpca_bayes.model.linear import WIGGLES, Linear
from slfpca_bayes.model.noise import noise_evidence
from slfpca_bayes.model.parameters import SCALES, parameters
from slfpca_bayes.model.structure import Structure

_FAMILY_ROUNDS, _NOISE_STEPS = 3, 3
_SCALE_GRID = np.geomspace(0.01, 1.0, 8)
_STRETCHED = ("subject_sd", "visit_sd", "noise_sd", "degrees_of_freedom", "threshold_gaps")


class Evidence(NamedTuple):
    """A normal approximation to the likelihood of each of some parameters."""

    estimate: Floats
    precision: Floats


class Wiggles(NamedTuple):
    """The effect curves' wiggles, turned so that the evidence on their weights is independent."""

    evidence: Evidence  # (curves, s − 2)
    shapes: Floats  # (curves, s − 2, s)
    weights: Floats  # at the rough fit
    followers: dict[str, Floats]  # how the other linear parameters move with each weight: (weights, ...)


@dataclass(frozen=True)
class InitialFit:
    observed: Observed
    values: dict[str, Floats]  # by name, in the user's units
    noise: Evidence | None  # for each subject's log sd, in the user's unit
    wiggles: Wiggles | None
    knees: dict[str, Floats]  # for each of `SCALES`, the size below which it is hard to tell from zero


def _inverse(covariance: Floats) -> Floats:
    scale = np.outer(*[np.diag(covariance) ** -0.5] * 2)
    return scale * linalg.pinvh(covariance * scale)


class _RoughFit:
    """Improves one block of parameters at a time."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.observed, self.table = structure, structure.observed, parameters(structure)
        self.linear, self.unit = Linear.of(structure, self.table), structure.family.unit
        self.values = {name: parameter.starts for name, parameter in self.table.items()}
        self.theta = np.zeros(len(self.linear.prior_sd))
        self.values |= {} if structure.confined else self.linear.values(self.theta)
        self.offsets = np.zeros(structure.visits.n_subjects)  # of each subject's log noise sd
        self.floor = structure.noise_floor[:-1] if len(structure.noise_floor) > 1 else structure.noise_floor
        self.found = InitialFit(self.observed, {}, None, None, {})

    def at(self, **changed: Floats) -> Unknowns:
        """The present point; or, with some values ``changed``, as many draws as they have."""
        count = len(next(iter(changed.values()))) if changed else None
        values = {
            name: np.broadcast_to(v, (count, *np.shape(v))) if count else v for name, v in self.values.items()
        }
        return assemble(self.structure, self.completed(values | changed), count)

    def completed(self, values: dict[str, Floats]) -> dict[str, Floats]:
        if self.structure.noise != "subject":
            return values
        sd = values["noise_sd"][..., None] * np.exp(self.offsets)
        return values | {"subject_noise_sd": above_floor(sd, self.unit * self.floor)}

    def settle(self) -> None:
        self.observed = self.observed.settled(self.at())

    def fit_linear(self) -> None:
        """One step of generalised least squares."""
        if self.structure.confined or not len(self.theta):
            return
        linear, (visits, at) = self.linear, self.observed.as_gaussian(self.at())
        gradient = value_and_gradient(visits, at)[1].mean.ravel() @ linear.directions
        precision = linear.precision(self.values.get("effect_wiggle_sd"))
        covariance = linear.covariance(information(visits, at).mean, precision)
        self.theta = self.theta + covariance @ (gradient - precision * (self.theta - linear.prior_mean))
        self.values |= linear.values(self.theta)
        if WIGGLES in linear.shapes:
            self._weigh_wiggles(covariance, precision)

    def _weigh_wiggles(self, covariance: Floats, precision: Floats) -> None:
        """What the data say of each curve's wiggle, with all else free; and how all else follows them."""
        places, found = self.linear.split(np.arange(len(self.theta)))[WIGGLES], []
        for own in places:
            total = _inverse(covariance[np.ix_(own, own)])
            strength, turn = linalg.eigh(total - np.diag(precision[own]))
            is_seen = strength > 1e-3
            found.append(
                (total @ self.theta[own] @ turn * is_seen / strength.clip(1e-3), strength.clip(1e-3), turn)
            )
        estimate, strength, turns = map(np.array, zip(*found, strict=True))
        every = places.ravel()
        follow = linalg.block_diag(*turns).T @ _inverse(covariance[np.ix_(every, every)]) @ covariance[every]
        weights = np.einsum("ka,kab->kb", self.theta[places], turns)
        shapes = turns.mT @ self.structure.effects.wiggles
        followers = {name: part for name, part in self.linear.split(follow).items() if name != WIGGLES}
        self.found = replace(
            self.found, wiggles=Wiggles(Evidence(estimate, strength), shapes, weights, followers)
        )

    def fit_noise(self) -> None:
        """Newton's method for each subject, and the moments of the results for their population."""
        if self.structure.noise != "subject":
            return
        for _ in range(_NOISE_STEPS):
            typical, spread = np.log(self.values["noise_sd"] / self.unit), self.values["noise_spread"]
            slope, precision = noise_evidence(self.observed, self.at(), typical + self.offsets, self.floor)
            evidence = Evidence(np.log(self.unit) + typical + self.offsets + slope / precision, precision)
            moved = self.offsets + np.clip(
                (slope - self.offsets / spread**2) / (precision + spread**-2), -0.7, 0.7
            )
            self.offsets = moved - moved.mean()
            self.values["noise_sd"] = self.values["noise_sd"] * np.exp(moved.mean())
            self.values["noise_spread"] = np.sqrt(np.mean(self.offsets**2 + 1 / (precision + spread**-2)))
        self.found = replace(self.found, noise=evidence)

    def fit_scales(self) -> None:
        """Each one's posterior on a grid, with the rest held."""
        visits, grid = self.observed.as_gaussian(self.at())[0], self.unit * _SCALE_GRID
        for name in (name for name in SCALES if name in self.table and not self.table[name].is_implied):
            self.found.knees[name] = np.empty(len(self.values[name]))
            for k in range(len(self.values[name])):
                trials = np.tile(self.values[name], (len(grid), 1))
                trials[:, k] = grid
                at = self.observed.as_gaussian(self.at(**{name: trials}))[1]
                log_prior = np.log(grid) - 0.5 * (grid / self.table[name].prior.parameters["sigma"][k]) ** 2
                weights = special.softmax(log_likelihood(visits, at).sum(1) + log_prior)
                variance = weights @ grid**2
                self.values[name][k] = np.sqrt(variance)
                self.found.knees[name][k] = (
                    max(np.sqrt(weights @ (grid**2 - variance) ** 2), variance / 4) ** 0.5
                )

    def stretch(self) -> None:
        """A family's own parameters, and the sds, which are not those of the answers."""
        names = [name for name in _STRETCHED if name in self.values]
        start = np.log(np.concatenate([[], *(self.values[name] for name in names)], axis=None))
        edges, scale = (
            np.cumsum([self.values[name].size for name in names]),
            np.sqrt(self.structure.visits.n_subjects),
        )

        def named(logs: Floats) -> dict[str, Floats]:
            parts = zip(names, np.split(np.exp(logs), edges, axis=-1), strict=False)
            return {name: part.reshape(logs.shape[:-1] + self.values[name].shape) for name, part in parts}

        def loss(x: Floats) -> tuple[float, Floats]:
            near = self.at(**named(start + x / scale + 1e-6 * np.eye(len(x) + 1, len(x))))
            with np.errstate(all="ignore"):
                terms, by = self.observed.value_and_gradient(near.select(-1))
            flat = near.flat()
            slope = (flat[:-1] - flat[-1]) @ by.flat() / 1e-6 / scale
            is_sound = np.isfinite(terms.sum() + slope.sum())
            return (x @ x / scale**2 - terms.sum(), 2 * x / scale**2 - slope) if is_sound else (1e300, 0 * x)

        if names:
            options = {"maxiter": 12, "maxfun": 16, "gtol": 0.3}
            best = optimize.minimize(
                loss, 0 * start, jac=True, bounds=[(-scale, scale)] * len(start), options=options
            )
            self.values |= named(start + best.x / scale)


_FOUND = WeakKeyDictionary[Structure, InitialFit]()


@serial_blas()
@limited_threads(1)  # it is brief, and runs before `sample` can set its `cores`
def initial_fit(structure: Structure) -> InitialFit:
    if structure not in _FOUND:
        structure.require_answers("sampling")
        rough = _RoughFit(structure)
        for _ in range(0 if structure.family.is_exact else _FAMILY_ROUNDS):
            for step in (
                rough.settle,
                rough.fit_linear,
                rough.settle,
                rough.stretch,
                rough.settle,
                rough.fit_noise,
            ):
                step()
        for step in (
            rough.settle,
            rough.fit_linear,
            rough.fit_noise,
            rough.settle,
            rough.fit_scales,
            rough.settle,
        ):
            step()
        _FOUND[structure] = replace(
            rough.found, observed=rough.observed, values=rough.completed(rough.values)
        )
    return _FOUND[structure]
