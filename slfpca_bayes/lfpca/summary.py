"""A decomposition in words."""

import html

import numpy as np

from slfpca_bayes.estimators.estimate import DEFAULT_PVE
from slfpca_bayes.gaussian.serial import visit_correlation
from slfpca_bayes.lfpca.dataset import variance_by_level
from slfpca_bayes.lfpca.record import Fitted


class Text(str):
    """Text that a prompt or a notebook shows as it is, with no quotes."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def why_kept(fit: Fitted) -> str:
    settings = fit.settings
    if settings.n_components is not None:
        return "set by n_components"
    if settings.pve is None and settings.method == "likelihood":
        return "all that the data support: one more gains too little likelihood"
    return f"the fewest that hold {settings.pve or DEFAULT_PVE:.4g} of the level's variance (pve)"


def _correlation(fit: Fitted) -> list[str]:
    at = fit.parameters.as_draws()
    pace = fit.problem.pace
    if not (pace and fit.estimate.serial and fit.n_components[1]):
        return []
    value = visit_correlation(fit.visits, at.visit, at.serial, np.array([pace.gap])).item()
    slow = ", part of it from a slower process on the level" * (len(fit.estimate.serial) > 2)
    return [f"  visits {pace.gap:.3g} apart have a correlation of {value:.2f}{slow}"]


def summarise(fit: Fitted) -> Text:
    schema, columns, estimate = fit.schema, fit.schema.columns, fit.estimate
    visits = f"{len(fit.curves):,} visits, " if columns.visit_key else ""
    lines = [
        f"{fit.kind.capitalize()} FPCA of {columns.value!r} by {columns.position!r} on "
        f"[{schema.domain[0]:.4g}, {schema.domain[1]:.4g}]"
        + ", with its ends joined" * schema.is_periodic
        + " (simulated data)" * schema.simulated,
        f"  data    {len(fit.curves.subjects):,} subjects, {visits}{fit.intake.n_used:,} rows",
        *(f"          dropped {count:,} rows where {reason}" for reason, count in fit.intake.dropped.items()),
        f"  method  {fit.settings.method}, {fit.settings.n_basis} basis functions, mean "
        f"{fit.problem.mean.form!r}" + ("" if estimate.converged else ", NOT CONVERGED"),
    ]
    if schema.link:
        rate = f", for one unit of {columns.exposure!r}" * bool(columns.exposure)
        lines.append(f"  family  {schema.link.family}: curves and variances are on the log scale{rate}")
    variances = variance_by_level(fit)
    squared = schema.value_unit**2
    total = sum(variances.values())
    for level, rank in zip(fit.levels, fit.n_components, strict=False):
        components = getattr(estimate, level)
        lines.append(f"{level.capitalize()} level: {variances[level] / total:.1%} of the variance")
        lines.append(f"  kept {rank} component{'s' * (rank != 1)}, {why_kept(fit)}")
        for k in range(rank):
            value = components.values[k] * squared
            share = components.shares[k]
            lines.append(f"  {k + 1:>4}  eigenvalue {value:<10.4g} {share:>6.1%} of the level")
    lines.extend(_correlation(fit))
    noise = variances["noise"]
    lines.append(f"Noise: {noise / total:.1%} of the variance, sd {(noise * squared) ** 0.5:.4g}")
    notes = [note for note in fit.notes if not note.startswith("dropped ")]  # those are counted above
    return Text("\n".join(lines + [f"Note: {note}" for note in notes]))
