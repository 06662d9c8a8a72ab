"""Priors by parameter name: their defaults, scaled to the data, and the user's replacements."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.errors import DataError
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.model.anchor import Anchor
from slfpca_bayes.model.regressors import Regressors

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
_FAMILIES = _POSITIVE | _REAL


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
    values = [parameter.eval(mode="FAST_COMPILE") for parameter in op.dist_params(given.owner)]
    if family in ("Gamma", "Exponential"):  # PyTensor keeps the scale, PyMC's arguments the rate
        values[-1] = 1 / values[-1]
    return Prior(family, **dict(zip(reversed(_FAMILIES[family]), reversed(values), strict=False)))


def default_priors(fit: Fitted, anchor: Anchor, regressors: Regressors, noise: str) -> dict[str, Prior]:
    """Weak priors. Every parameter's arrays have the parameter's own shape."""
    unit = fit.schema.value_unit
    priors = {"noise_sd": Prior("LogNormal", mu=np.log(unit * np.sqrt(fit.estimate.noise)), sigma=1)}
    if noise == "subject":
        priors["noise_spread"] = Prior("Gamma", alpha=2, beta=6)
    for level, components in anchor.components.items():
        sd = unit * np.sqrt(components.values)
        if len(sd):
            priors[f"{level}_sd"] = Prior("Gamma", alpha=2, beta=1 / sd)
        if len(sd) > 1:
            priors[f"{level}_coupling"] = Prior(
                "Normal", sigma=np.sqrt(np.outer(sd, sd))[np.tril_indices(len(sd), -1)]
            )
        if design := regressors.designs.get(level):
            priors[f"{level}_effect"] = Prior("Normal", sigma=2.5 * np.outer(1 / design.matrix.std(0), sd))
    for name, freedom in anchor.freedom.items():
        priors[f"{name}_shape"] = Prior("Normal", mu=freedom.prior_mean, sigma=freedom.prior_sd)
    return priors


def shape_of(prior: Prior) -> tuple[int, ...]:
    return np.broadcast_shapes(*(value.shape for value in prior.parameters.values()))


def checked_priors(defaults: Mapping[str, Prior], given: Mapping[str, Any] | None) -> dict[str, Prior]:
    """The user's priors, each checked against the default that it replaces."""
    checked = {}
    for name, entry in (given or {}).items():
        if name not in defaults:
            raise DataError(f"this model has no prior called {name!r}; {nearest_hint(name, defaults)}")
        prior, shape = _as_prior(name, entry), shape_of(defaults[name])
        families = _POSITIVE if defaults[name].family in _POSITIVE else _REAL
        if prior.family not in families:
            raise DataError(f"{name!r} cannot have a {prior.family} prior; choose from {', '.join(families)}")
        try:
            for value in prior.parameters.values():
                np.broadcast_to(value, shape)
        except ValueError:
            raise DataError(f"the prior for {name!r} does not fit that parameter's shape, {shape}") from None
        checked[name] = prior
    return checked
