"""What is added to the sampled parameters: eigenvalues, variance shares, scores and log-likelihoods."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import stats

from slfpca_bayes.arrays import Floats, n_threads, serial_blas, slices, sum_by_subject, thread_map
from slfpca_bayes.errors import DataError
from slfpca_bayes.estimators.components import average_metric
from slfpca_bayes.gaussian import conditional
from slfpca_bayes.gaussian.likelihood import Parameters, log_likelihood
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.limits import check_memory
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.splines import basis

VALUE = "value"  # the variable's name in ArviZ's observed, predictive and log-likelihood groups
_BATCH_FLOATS = 500_000


def variance_summaries(draws: Draws) -> dict[str, xr.DataArray]:
    """Each draw's eigenvalues and variance shares."""
    structure, found, variances = draws.structure, {}, {}
    fit = structure.fit
    for level in fit.levels:
        variances[level] = np.zeros(len(draws))
        if level in draws.parts.roots:
            name, dim, vectors = f"{level}_eigenvalue", f"{level}_component", draws.parts.vectors[level]
            values = draws.eigen(level)[0] * fit.schema.value_unit**2
            found[name] = draws.labelled(values, (dim,), {dim: structure.coords[dim]}, name)
            metric = vectors.mT @ average_metric(vectors.shape[-2], fit.visits) @ vectors
            variances[level] = (metric * draws.score_covariance(level)).sum((1, 2))
    variances["noise"] = draws.parts.noise.mean(1)
    shares = np.column_stack(list(variances.values()))
    shares /= shares.sum(1, keepdims=True)
    return found | {
        "variance_share": draws.labelled(shares, ("level",), {"level": list(variances)}, "variance_share")
    }


def _fill(
    draws: Draws, out: np.ndarray, work: Callable[[Visits, Parameters, slice], Floats], floats: int = 0
) -> None:
    """``out[part] = work(visits, parameters, part)`` for batches of draws that fit in the cache."""
    visits, anchor, slope = draws.structure.compact
    parameters = draws.core(anchor, slope)[1]
    floats = floats or len(visits.time) * (sum(parameters.ranks) + 2) ** 2 // 2

    def fill(part: slice) -> None:
        out[part] = work(visits, parameters.select(part), part)

    thread_map(fill, slices(len(draws), min(_BATCH_FLOATS // floats, -(-len(draws) // n_threads()))))


def _as_scores(draws: Draws, level: str, standard: Floats, part: slice) -> Floats:
    """Γᵀx + Lξ in the value's unit, (draws, units, k), from ξ as (draws, k, units)."""
    scores = (draws.parts.roots[level][part] @ standard).mT
    if level in draws.parts.effects:
        scores = scores + draws.structure.regressors.designs[level].matrix @ draws.parts.effects[level][part]
    return scores * draws.structure.fit.schema.value_unit


def subject_scores(draws: Draws, rng: np.random.Generator) -> xr.DataArray:
    structure, dims = draws.structure, ("subject", "subject_component")
    n, p = len(structure.fit.curves.subjects), structure.fit.n_components[0]
    out = rng.standard_normal((len(draws), n, p))

    def work(visits: Visits, parameters: Parameters, part: slice) -> Floats:
        standard = conditional.condition_subjects(visits, parameters).transform(out[part].mT)
        return _as_scores(draws, "subject", standard, part)

    if p:
        _fill(draws, out, work, n * (p + 1) ** 2)
    coords = {"subject": structure.coords["subject"], "subject_component": np.arange(1, p + 1)}
    return draws.labelled(out, dims, coords, "subject_score")


@serial_blas()
def visit_scores(draws: Draws, subject: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """Visit scores given each draw's ``subject`` scores, so that the two levels are joint."""
    fit, parts = draws.structure.fit, draws.parts
    shape = (len(draws), len(fit.curves), fit.n_components[1])
    check_memory(shape, "thin the draws with model.idata = model.idata.isel(draw=slice(None, None, 10))")
    given = subject.values.reshape(len(draws), *subject.shape[2:])
    out, standard = rng.standard_normal(shape), given / fit.schema.value_unit
    if "subject" in parts.effects:
        standard = standard - draws.structure.designs[0] @ parts.effects["subject"]
    standard = (
        np.linalg.solve(parts.roots["subject"], standard.mT) if "subject" in parts.roots else standard.mT
    )

    def work(visits: Visits, parameters: Parameters, part: slice) -> Floats:
        scores = conditional.condition(visits, parameters)[1]
        return _as_scores(draws, "visit", scores.transform(standard[part], out[part].mT), part)

    if shape[2]:
        _fill(draws, out, work)
    coords = fit.curves.coords(fit.schema) | {"visit_component": np.arange(1, shape[2] + 1)}
    return draws.labelled(out, ("curve", "visit_component"), coords, "visit_score")


def default_unit(draws: Draws) -> str:
    """The largest unit that can be left out reliably, if its terms fit in memory."""
    fit = draws.structure.fit
    unit, size = ("row", fit.intake.n_used) if fit.kind == "single-level" else ("visit", len(fit.curves))
    return unit if size * len(draws) <= 2.5e8 and (unit == "visit" or fit.rows is not None) else "subject"


def check_unit(fit: Fitted, unit: str, n_draws: int) -> None:
    if unit == "visit" and "visit" not in fit.levels:
        raise DataError("the single-level model has no visits to leave out; leave out a 'row' or a 'subject'")
    if unit in ("visit", "row"):
        size = len(fit.curves) if unit == "visit" else len(fit.require_rows("leaving out one row").value)
        check_memory((n_draws, size), "leave out a larger unit, or use fewer draws", item_bytes=4)


@serial_blas()
def pointwise_log_likelihood(draws: Draws, unit: str) -> xr.Dataset:
    """log p(a unit's values | the subject's other values, parameters), in the value's own unit."""
    structure, fit = draws.structure, draws.structure.fit
    if unit == "subject":
        dim, coords, counts = (
            "subject",
            {"subject": structure.coords["subject"]},
            sum_by_subject(fit.visits.count, fit.visits.starts),
        )
    elif unit == "visit":
        dim, coords, counts = "curve", {"curve": np.arange(len(fit.curves))}, fit.visits.count
    else:
        rows = fit.require_rows("leaving out one row")
        dim, coords, counts = "row", {"row": np.arange(len(rows.value))}, np.ones(len(rows.value))
    # Single precision halves the largest array of a run, and is far finer than Monte Carlo error.
    out = np.empty((len(draws), len(counts)), np.float64 if unit == "subject" else np.float32)
    jacobian = counts * np.log(fit.schema.value_unit)
    if unit == "row":
        at = basis.evaluate(rows.position, fit.visits.size)
        for part in slices(len(draws), 4 * _BATCH_FLOATS // (len(at) * (sum(fit.n_components) + 1) ** 2)):
            parameters = draws.parameters.select(part)
            mean, variance = conditional.leave_row_out(
                structure.visits, parameters, rows.curve, at, rows.value
            )
            out[part] = stats.norm.logpdf(rows.value, mean, np.sqrt(variance)) - jacobian
    else:
        terms = log_likelihood if unit == "subject" else conditional.leave_visit_out
        _fill(draws, out, lambda visits, parameters, _: terms(visits, parameters) - jacobian)
    return draws.labelled(out, (dim,), coords, VALUE).to_dataset().assign_attrs(left_out=unit)


def completed(draws: Draws, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """The sampled parameters, with eigenvalues, variance shares and subject scores added."""
    found = {} if "variance_share" in posterior else variance_summaries(draws)
    if "subject" in draws.parts.roots:
        found["subject_score"] = subject_scores(draws, rng)
    return posterior.assign(found)
