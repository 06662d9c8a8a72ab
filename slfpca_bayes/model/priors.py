"""Priors by parameter name: their defaults, scaled to the data, and the user's replacements."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.errors import DataError

_POSITIVE = {
    "HalfNormal": ("sigma",),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
}
_REAL = {"Normal": ("mu", "sigma"), "StudentT": ("nu", "mu", "sigma"), "Laplace": ("mu", "b")}
_SHARE = {"Beta": ("alpha", "beta")}
_FAMILIES = _POSITIVE | _REAL | _SHARE


class Prior:
    """A PyMC distribution by name, with numbers or arrays in the user's units as its parameters.

    >>> Prior("HalfNormal", sigma=2)
    HalfNormal(sigma=2)
    """

    def __init__(self, family: str, **parameters: Any) -> None:
        if family not in _FAMILIES:
            raise DataError(f"there is no prior family {family!r}; {nearest_hint(family, _FAMILIES)}")
        names = _FAMILIES[family]
        parameters = ({"mu": 0.0} if "mu" in names else {}) | parameters
        if set(parameters) != set(names):
            raise DataError(
                f"a {family} prior takes {' and '.join(names)}, not {', '.join(parameters) or 'nothing'}"
            )
        self.family, self.parameters = (
            family,
            {name: np.array(parameters[name], dtype=float) for name in names},
        )
        for name, value in self.parameters.items():
            if not np.isfinite(value).all() or (name != "mu" and (value <= 0).any()):
                raise DataError(
                    f"{name} of a {family} prior must be finite{' and positive' * (name != 'mu')}"
                )

    def __repr__(self) -> str:
        def text(value: np.ndarray) -> str:
            low, high = value.min(), value.max()
            return f"{low:.3g}" if low == high else f"{low:.3g} to {high:.3g}"

        return (
            f"{self.family}({', '.join(f'{name}={text(value)}' for name, value in self.parameters.items())})"
        )

    def log_density(self, values: np.ndarray) -> np.ndarray:
        from scipy import stats

        given = SimpleNamespace(**self.parameters)
        laws = {
            "HalfNormal": lambda: stats.halfnorm(scale=given.sigma),
            "HalfStudentT": lambda: stats.t(given.nu, scale=given.sigma),
            "HalfCauchy": lambda: stats.halfcauchy(scale=given.beta),
            "Exponential": lambda: stats.expon(scale=1 / given.lam),
            "Gamma": lambda: stats.gamma(given.alpha, scale=1 / given.beta),
            "InverseGamma": lambda: stats.invgamma(given.alpha, scale=given.beta),
            "LogNormal": lambda: stats.lognorm(given.sigma, scale=np.exp(given.mu)),
            "Normal": lambda: stats.norm(given.mu, given.sigma),
            "StudentT": lambda: stats.t(given.nu, given.mu, given.sigma),
            "Laplace": lambda: stats.laplace(given.mu, given.b),
            "Beta": lambda: stats.beta(given.alpha, given.beta),
        }
        return laws[self.family]().logpdf(values) + np.log(2) * (self.family == "HalfStudentT")

    def to_dict(self) -> dict[str, Any]:
        return {"family": self.family} | {name: value.tolist() for name, value in self.parameters.items()}


def _as_prior(name: str, given: Any) -> Prior:
    if isinstance(given, Prior):
        return given
    if isinstance(given, Mapping) and "family" in given:
        return Prior(**given)
    op = getattr(getattr(given, "owner", None), "op", None)
    family = type(op).__name__.removesuffix("RV").replace("InvGamma", "InverseGamma")
    if op is None or family not in _FAMILIES:
        raise DataError(
            f"the prior for {name!r} must be like sb.Prior('HalfNormal', sigma=1) or pm.HalfNormal.dist(1), "
            f"from the families {', '.join(_FAMILIES)}"
        )
    import pytensor

    with pytensor.config.change_flags(cxx=""):  # a C++ compiler may be present and broken
        values = [parameter.eval(mode="FAST_COMPILE") for parameter in op.dist_params(given.owner)]
    if family in ("Gamma", "Exponential"):  # PyTensor keeps the scale, PyMC's arguments the rate
        values[-1] = 1 / values[-1]
    return Prior(family, **dict(zip(reversed(_FAMILIES[family]), reversed(values), strict=False)))


def shape_of(prior: Prior) -> tuple[int, ...]:
    return np.broadcast_shapes(*(value.shape for value in prior.parameters.values()))


def checked_priors(defaults: Mapping[str, Prior], given: Mapping[str, Any] | None) -> dict[str, Prior]:
    """The user's priors, each checked against the default that it replaces."""
    checked = {}
    for name, entry in (given or {}).items():
        if name not in defaults:
            raise DataError(f"this model has no prior called {name!r}; {nearest_hint(name, defaults)}")
        prior, shape = _as_prior(name, entry), shape_of(defaults[name])
        families = next(group for group in (_POSITIVE, _REAL, _SHARE) if defaults[name].family in group)
        if prior.family not in families:
            raise DataError(f"{name!r} cannot have a {prior.family} prior; choose from {', '.join(families)}")
        try:
            for value in prior.parameters.values():
                np.broadcast_to(value, shape)
        except ValueError:
            raise DataError(f"the prior for {name!r} does not fit that parameter's shape, {shape}") from None
        checked[name] = prior
    return checked
