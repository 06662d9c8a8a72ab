"""A model in words."""

from slfpca_bayes.model.parameters import parameters
from slfpca_bayes.model.structure import Structure


def describe(structure: Structure, size: tuple[int, int] | None) -> str:
    """``size`` is the number of chains and of draws in each."""
    fit, family = structure.fit, structure.family
    ranks = " and ".join(f"{k} {level}" for level, k in zip(fit.levels, fit.n_components, strict=False))
    settings = [
        f"eigenfunctions={structure.eigenfunctions!r}, noise={structure.noise!r}, {family.describe()}"
    ]
    if "visit" in fit.levels:
        kinds = (
            "independent",
            "correlated in time",
            "correlated in time, with a slower process on their level",
        )
        settings.append(f"visits are {kinds[len(structure.serial) // 2]}")
    if structure.noise_floor[-1] > 0.05 * fit.estimate.noise**0.5:
        settings.append(f"a subject's noise sd is at least {family.unit * structure.noise_floor[-1]:.3g}")
    if structure.confined and structure.has_terms:
        settings.append("effects are confined to the span of the eigenfunctions, as saved")
    table = parameters(structure)
    own = structure.own_priors
    width = max(17, *map(len, table))
    lines = [
        f"Score model for {fit.schema.columns.value!r}, with {ranks} components",
        *(f"  {line}" for line in (*settings, *structure.regressors.describe())),
        *(f"Note: {note}" for note in structure.notes),
        "Priors",
        *(
            f"  {name:<{width}} {own.get(name, entry.prior)}"
            + ", roughly, by way of the others" * (entry.is_implied and name not in own)
            for name, entry in table.items()
        ),
        "Not sampled yet" if size is None else "Sampled: {} chains of {} draws".format(*size),
    ]
    return "\n".join(lines)
