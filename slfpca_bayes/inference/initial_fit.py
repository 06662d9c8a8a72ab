"""An initial fit of the whole model by coordinate ascent, which chooses the sampler's coordinates and start.

A poor result slows the sampler but cannot bias it. Under a family it also settles the sites, and the
likelihood is then the more exact the nearer this point lies to the posterior.
"""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, optimize, special

from slfpca_bayes.arrays import Floats, limited_threads, serial_blas
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.groups import group_information
from slfpca_bayes.gaussian.information import information
from slfpca_bayes.gaussian.likelihood import Parameters, log_likelihood, value_and_gradient
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.inference.group_scales import drawn_scores, fitted_sds, grouping_evidence
from slfpca_bayes.model.assembly import above_floor, assemble
from slfpca_bayes.model.graph.initial import Evidence, GroupEvidence, InitialFit, Wiggles
from slfpca_bayes.model.group_fit import GroupFit
from slfpca_bayes.model.linear import WIGGLES, Linear
from slfpca_bayes.model.noise import noise_evidence
from slfpca_bayes.model.parameters import SCALES, parameters
from slfpca_bayes.model.structure import Structure

_FAMILY_ROUNDS = 3
_GROUP_ROUNDS = 4
_NOISE_STEPS = 3
_LONGEST_NOISE_STEP = 0.7  # in a log sd; Newton's method overshoots from further off
_LEAST_PRECISION = 1e-3  # of a wiggle's weight; below it the data say nothing
_SCALE_GRID = np.geomspace(0.01, 1.0, 8)  # in sds of the values
_DIFFERENCE = 1e-6
# The first stage saw the answers, and so says little of these on a family's latent scale.
_LATENT = ("subject_sd", "visit_sd", "noise_sd", "degrees_of_freedom", "threshold_gaps")

_FOUND = WeakKeyDictionary[Structure, InitialFit]()


@serial_blas()
@limited_threads(1)  # it is brief, and runs before `sample` can set its `cores`
def initial_fit(structure: Structure) -> InitialFit:
    if structure not in _FOUND:
        structure.require_answers("sampling")
        _FOUND[structure] = _Ascent(structure).run()
    return _FOUND[structure]


class _Ascent:
    """Improves one block of parameters at a time."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.observed = structure.observed
        self.table = parameters(structure)
        self.linear = Linear.of(structure, self.table)
        self.unit = structure.family.unit
        self.floor = structure.noise_floor[:-1] if len(structure.noise_floor) > 1 else structure.noise_floor
        self.theta = np.zeros(len(self.linear.prior_sd))
        self.noise_offsets = np.zeros(structure.visits.n_subjects)  # of each subject's log sd
        self.values = {name: parameter.starts for name, parameter in self.table.items()}
        if not structure.confined:
            self.values |= self.linear.values(self.theta)

    def run(self) -> InitialFit:
        for _ in range(0 if self.structure.family.is_exact else _FAMILY_ROUNDS):
            self.settle_sites()
            self.fit_linear()
            self.settle_sites()
            self.fit_latent(_LATENT)
            self.settle_sites()
            self.fit_noise()
        errors = self.share_with_groups() if self.structure.groups else None
        self.settle_sites()
        wiggles = self.fit_linear()
        noise = self.fit_noise()
        self.settle_sites()
        errors = self.fit_scales() if errors is None else errors
        self.settle_sites()
        groups = self.group_evidence()
        return InitialFit(self.observed, self.with_subject_noise(self.values), noise, wiggles, errors, groups)

    def share_with_groups(self) -> dict[str, Floats]:
        """The first stage gave the groups' variance to subjects and visits. Stochastic EM takes it back.

        Returns what `fit_scales` does.
        """
        rng = np.random.default_rng(0)
        for _ in range(_GROUP_ROUNDS):
            self.settle_sites()
            self.fit_linear()
            evidence = self.group_evidence()
            self.values["group_sd"] = self.unit * fitted_sds(self.structure.groups, evidence)
            self.values["group_score"] = drawn_scores(
                self.structure.groups, evidence, self.values["group_sd"] / self.unit, rng
            )
            self.settle_sites()
            errors = self.fit_scales()
            self.fit_latent(("subject_sd", "visit_sd", "noise_sd", *SCALES))
        return errors

    def group_fit(self, visits: Visits, at: Parameters) -> GroupFit:
        covariance = np.diag(self.values["group_sd"] / self.unit) ** 2
        return GroupFit(group_information(visits, at), self.structure.groups.precision(covariance))

    def group_evidence(self) -> list[GroupEvidence]:
        if not self.structure.groups:
            return []
        visits, at = self.observed.as_gaussian(self.point())
        gradient = value_and_gradient(visits, at)[1].groups
        return grouping_evidence(self.structure.groups, self.group_fit(visits, at), at.groups, gradient)

    def point(self) -> Unknowns:
        return assemble(self.structure, self.with_subject_noise(self.values))

    def trials(self, changed: dict[str, Floats]) -> Unknowns:
        """The present point as draws, one for each row of the ``changed`` values."""
        count = len(next(iter(changed.values())))
        held = {name: np.broadcast_to(v, (count, *np.shape(v))) for name, v in self.values.items()}
        return assemble(self.structure, self.with_subject_noise(held | changed), count)

    def with_subject_noise(self, values: dict[str, Floats]) -> dict[str, Floats]:
        if self.structure.noise != "subject":
            return values
        sd = values["noise_sd"][..., None] * np.exp(self.noise_offsets)
        return values | {"subject_noise_sd": above_floor(sd, self.unit * self.floor)}

    def settle_sites(self) -> None:
        self.observed = self.observed.settled(self.point())

    def fit_linear(self) -> Wiggles | None:
        """The mean, the effects and the groups' effects, by one step of generalised least squares."""
        if self.structure.confined or not len(self.theta):
            return None
        linear = self.linear
        visits, at = self.observed.as_gaussian(self.point())
        gradient = value_and_gradient(visits, at)[1]
        by_mean = gradient.mean.ravel()
        known = information(visits, at).mean
        if groups := self.structure.groups:
            fitted = self.group_fit(visits, at)
            by_groups = gradient.groups - fitted.prior @ at.groups
            by_mean = by_mean - by_groups @ fitted.following
            known = known - fitted.taken
        prior_precision = linear.precision(self.values.get("effect_wiggle_sd"))
        covariance = linear.covariance(known, prior_precision)
        step = covariance @ (by_mean @ linear.directions - prior_precision * (self.theta - linear.prior_mean))
        self.theta = self.theta + step
        self.values |= linear.values(self.theta)
        if groups:
            effects = at.groups + fitted.solve(by_groups) - fitted.following @ (linear.directions @ step)
            self.values["group_score"] = effects * self.unit / self.values["group_sd"][groups.part_of_effect]
        return _wiggles(linear, self.theta, covariance, prior_precision) if WIGGLES in linear.shapes else None

    def fit_noise(self) -> Evidence | None:
        """Newton's method for each subject, and the moments of the results for their population."""
        if self.structure.noise != "subject":
            return None
        for _ in range(_NOISE_STEPS):
            typical = np.log(self.values["noise_sd"] / self.unit)
            spread = self.values["noise_spread"]
            offsets = self.noise_offsets
            slope, precision = noise_evidence(self.observed, self.point(), typical + offsets, self.floor)
            evidence = Evidence(np.log(self.unit) + typical + offsets + slope / precision, precision)

            curvature = precision + spread**-2
            step = (slope - offsets / spread**2) / curvature
            moved = offsets + np.clip(step, -_LONGEST_NOISE_STEP, _LONGEST_NOISE_STEP)
            self.noise_offsets = moved - moved.mean()
            self.values["noise_sd"] = self.values["noise_sd"] * np.exp(moved.mean())
            self.values["noise_spread"] = np.sqrt(np.mean(self.noise_offsets**2 + 1 / curvature))
        return evidence

    def fit_scales(self) -> dict[str, Floats]:
        """Each scale's posterior on a grid, with the rest held. Returns the variances' errors."""
        visits = self.observed.as_gaussian(self.point())[0]
        grid = self.unit * _SCALE_GRID
        names = [name for name in SCALES if name in self.table and not self.table[name].is_implied]
        errors = {name: np.empty(len(self.values[name])) for name in names}
        for name in names:
            for k, prior_sd in enumerate(self.table[name].prior.parameters["sigma"]):
                scales = np.tile(self.values[name], (len(grid), 1))
                scales[:, k] = grid
                at = self.observed.as_gaussian(self.trials({name: scales}))[1]
                log_prior = np.log(grid) - 0.5 * (grid / prior_sd) ** 2  # half-normal, on a grid of logs
                weights = special.softmax(log_likelihood(visits, at).sum(1) + log_prior)
                variance = weights @ grid**2
                error = np.sqrt(weights @ (grid**2 - variance) ** 2)
                self.values[name][k] = np.sqrt(variance)
                errors[name][k] = max(error, variance / 4)  # so coarse a grid can show no less
        return errors

    def fit_latent(self, wanted: tuple[str, ...]) -> None:
        """The ``wanted``, by a few steps of L-BFGS in their logarithms, with a weak pull to the start."""
        names = [name for name in wanted if name in self.table and not self.table[name].is_implied]
        if not names:
            return
        start = np.log(np.concatenate([self.values[name] for name in names], axis=None))
        edges = np.cumsum([self.values[name].size for name in names])[:-1]
        scale = np.sqrt(self.structure.visits.n_subjects)  # a unit of x is then about a standard error

        def named(logs: Floats) -> dict[str, Floats]:
            parts = zip(names, np.split(np.exp(logs), edges, axis=-1), strict=True)
            return {name: part.reshape(logs.shape[:-1] + self.values[name].shape) for name, part in parts}

        def loss(x: Floats) -> tuple[float, Floats]:
            # A small move in each parameter, and last the point itself, give the unknowns' Jacobian.
            near = self.trials(named(start + x / scale + _DIFFERENCE * np.eye(len(x) + 1, len(x))))
            with np.errstate(all="ignore"):
                terms, gradient = self.observed.value_and_gradient(near.select(-1))
            flat = near.flat()
            slope = (flat[:-1] - flat[-1]) @ gradient.flat() / _DIFFERENCE / scale
            if not np.isfinite(terms.sum() + slope.sum()):
                return 1e300, 0 * x
            return x @ x / scale**2 - terms.sum(), 2 * x / scale**2 - slope

        bounds = [(-scale, scale)] * len(start)
        options = {"maxiter": 12, "maxfun": 16, "gtol": 0.3}
        best = optimize.minimize(loss, 0 * start, jac=True, bounds=bounds, options=options)
        self.values |= named(start + best.x / scale)


def _wiggles(linear: Linear, theta: Floats, covariance: Floats, prior_precision: Floats) -> Wiggles:
    """What the data say of each curve's wiggle, with all else free, and all else's regression on them."""
    places = linear.split(np.arange(len(theta)))[WIGGLES]
    estimates, precisions, rotations = [], [], []
    for own in places:
        total = _inverse(covariance[np.ix_(own, own)])
        precision, rotation = linalg.eigh(total - np.diag(prior_precision[own]))
        is_seen = precision > _LEAST_PRECISION
        precision = precision.clip(_LEAST_PRECISION)
        estimates.append(total @ theta[own] @ rotation * is_seen / precision)
        precisions.append(precision)
        rotations.append(rotation)
    every = places.ravel()
    slopes = linalg.block_diag(*rotations).T @ _inverse(covariance[np.ix_(every, every)]) @ covariance[every]
    return Wiggles(
        evidence=Evidence(np.array(estimates), np.array(precisions)),
        shapes=np.array(rotations).mT @ linear.structure.effects.curve_wiggles,
        weights=np.einsum("ka,kab->kb", theta[places], np.array(rotations)),
        regressions={name: part for name, part in linear.split(slopes).items() if name != WIGGLES},
    )


def _inverse(covariance: Floats) -> Floats:
    """By way of the correlations, since the parameters' scales are far apart."""
    inverse_sd = np.diag(covariance) ** -0.5
    scale = np.outer(inverse_sd, inverse_sd)
    return scale * linalg.pinvh(covariance * scale)
