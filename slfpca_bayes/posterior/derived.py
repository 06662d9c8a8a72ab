"""What is added to the sampled parameters: eigenvalues, variance shares, scores and pointwise densities."""

import numpy as np
import xarray as xr

from slfpca_bayes.arrays import Floats, serial_blas
from slfpca_bayes.errors import DataError
from slfpca_bayes.families.family import Unknowns
from slfpca_bayes.gaussian.conditional import SubjectScores, condition_subjects, draw_coefficients
from slfpca_bayes.lfpca.record import Fitted
from slfpca_bayes.likelihood.observed import Observed
from slfpca_bayes.limits import check_memory
from slfpca_bayes.model.parameters import coordinates, free_parameters, prior_groups
from slfpca_bayes.posterior import variation
from slfpca_bayes.posterior.draws import Draws
from slfpca_bayes.posterior.groups import lasting_curves

VALUE = "value"  # the variable's name in ArviZ's observed, predictive and log-likelihood groups
_GRAIN = 2.0**-9  # of a pointwise log-likelihood's sd: far finer than Monte Carlo error, and halves the file


def variance_summaries(draws: Draws) -> dict[str, xr.DataArray]:
    """Each draw's eigenvalues and variance shares."""
    structure = draws.structure
    found = {}
    for level in filter(structure.rank, structure.fit.levels):
        name, dim = f"{level}_eigenvalue", f"{level}_component"
        values = variation.eigen(draws, level)[0] * structure.family.unit**2
        found[name] = draws.labelled(values, (dim,), {dim: np.arange(1, values.shape[1] + 1)}, name)
    variances = variation.variances(draws)
    shares = np.column_stack(list(variances.values()))
    shares /= shares.sum(1, keepdims=True)
    return found | {
        "variance_share": draws.labelled(shares, ("level",), {"level": list(variances)}, "variance_share")
    }


def subject_regression(draws: Draws) -> tuple[Floats, Floats]:
    """Γ (D, columns, k) and L (D, k, p), for the working scores Γᵀx + Lξ."""
    duals = draws.structure.effects.duals("subject").T
    effects = duals @ variation.level_effects(draws, "subject")
    return effects.mT, duals @ variation.own_loadings(draws, "subject")


def _explained_scores(draws: Draws, effects: Floats) -> Floats:
    """What each fitted subject's covariates and groups add to their working scores, (D, I, k)."""
    structure = draws.structure
    found = variation.centred_columns(draws, "subject") @ effects
    return (
        found + lasting_curves(draws, structure.effects.duals("subject"))
        if structure.groups and found.size
        else found
    )


class _ScoreDraws:
    """``values`` holds standard normals, until `draw` turns a part of them into subject scores."""

    def __init__(self, draws: Draws, rng: np.random.Generator) -> None:
        self._draws = draws
        effects, self._roots = subject_regression(draws)
        self._explained = _explained_scores(draws, effects)
        self.values = rng.standard_normal(self._explained.shape)
        self.floats = (
            3 * self.values.shape[1] * (draws.parameters.ranks[0] + 1) ** 2
        )  # a draw's working memory

    def draw(self, law: SubjectScores, part: slice) -> Floats:
        own = law.times(self._roots[part]).transform(self.values[part])
        self.values[part] = (self._explained[part] + own) * self._draws.structure.family.unit
        return self.values[part]

    def labelled(self) -> xr.DataArray:
        subjects = coordinates(self._draws.structure)["subject"]
        k = self.values.shape[2]
        coords = {"subject": subjects, "subject_component": np.arange(1, k + 1)}
        return self._draws.labelled(self.values, tuple(coords), coords, "subject_score")


def subject_scores(draws: Draws, rng: np.random.Generator) -> xr.DataArray:
    """Each subject's curve, with its covariates and groups, as coordinates along the fit's eigenfunctions."""
    scores = _ScoreDraws(draws, rng)

    def work(observed: Observed, at: Unknowns, part: slice) -> Floats:
        return scores.draw(condition_subjects(observed.eliminate(at)), part)

    if scores.values.size:
        draws.fill(scores.values, work, scores.floats)
    return scores.labelled()


@serial_blas()
def visit_scores(draws: Draws, subject: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """Visit scores given each draw's ``subject`` scores, so that the two levels are joint."""
    structure, fit, design = draws.structure, draws.structure.fit, draws.structure.design
    shape = (len(draws), len(fit.curves), structure.rank("visit"))
    check_memory(
        shape, "use fewer `draws` (in Python: model.idata = model.idata.isel(draw=slice(None, None, 10)))"
    )
    (effects, roots), out = subject_regression(draws), np.empty(shape)
    given = subject.values.reshape(len(draws), *subject.shape[2:]) / structure.family.unit
    known = given - _explained_scores(draws, effects)
    duals, seeds = (
        structure.effects.duals("visit") * structure.family.unit,
        rng.integers(2**62, size=len(draws)),
    )

    def work(observed: Observed, at: Unknowns, part: slice) -> Floats:
        own = np.random.default_rng(seeds[part])
        drawn = draw_coefficients(
            observed.eliminate(at), np.arange(shape[1]), own, known=(roots[part], known[part])
        )
        return drawn.part(*design.parts["deviation"])[:, : design.splines].mT @ duals

    if shape[2]:
        draws.fill(out, work, shape[1] * (sum(draws.parameters.ranks) + 2) ** 2)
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


def in_table_order(fit: Fitted) -> np.ndarray:
    """Where each fitted row stands among the model's, which are in the order of their visits."""
    return np.argsort(fit.require_rows("a result for each row").of_curves(0, len(fit.curves)))


def row_floats(draws: Draws) -> int:
    """The working memory for one draw's rows."""
    return 20 * draws.structure.fit.intake.n_used + draws.structure.visits.packed.sums.size


@serial_blas()
def pointwise_log_likelihood(draws: Draws, unit: str, scores: _ScoreDraws | None = None) -> xr.Dataset:
    """log p(a unit's values | the subject's other values, parameters), in the value's own unit.

    The pass that leaves out visits finds the subjects' laws on its way, and draws any ``scores`` from them.
    """
    fit = draws.structure.fit
    if unit == "subject":
        subjects = coordinates(draws.structure)["subject"]
        out = np.empty((len(draws), len(subjects)))
        draws.fill(out, lambda observed, at, _: observed.log_likelihood(at))
        return (
            draws.labelled(out, ("subject",), {"subject": subjects}, VALUE)
            .to_dataset()
            .assign_attrs(left_out=unit)
        )

    order = in_table_order(fit) if unit == "row" else np.arange(len(fit.curves))

    def work(observed: Observed, at: Unknowns, part: slice) -> Floats:
        if unit == "row":
            return observed.leave_row_out(at).log_mass(observed.rows.value)[:, order]
        terms, law = observed.leave_visit_out(at)
        if scores:
            scores.draw(law, part)
        return terms

    dim = "row" if unit == "row" else "curve"
    out = np.empty((len(draws), len(order)), np.float32)
    draws.fill(
        out, work, row_floats(draws) if unit == "row" else 4 * len(order) + (scores.floats if scores else 0)
    )
    grain = np.exp2(np.floor(np.log2(_GRAIN * out[:200].std(0) + 1e-20)))
    out /= grain
    np.multiply(out.round(out=out), grain, out=out)
    return (
        draws.labelled(out, (dim,), {dim: np.arange(len(order))}, VALUE)
        .to_dataset()
        .assign_attrs(left_out=unit)
    )


def log_prior(draws: Draws) -> xr.Dataset:
    """The log density of each prior that has a name, summed over its entries."""
    structure = draws.structure
    found = {}
    priors = {name: own.prior for name, own in free_parameters(structure).items()} | structure.own_priors
    for group, names in prior_groups(structure).items():
        total = np.zeros(len(draws))
        for name in names:
            total += priors[name].log_density(draws.values[name]).reshape(len(draws), -1).sum(1)
        found[group] = draws.labelled(total, (), {}, group)
    return xr.Dataset(found)


def completed(
    draws: Draws, posterior: xr.Dataset, rng: np.random.Generator, unit: str | None = None
) -> dict[str, xr.Dataset]:
    """The posterior with eigenvalues, variance shares and subject scores; and any log-likelihood."""
    found = {} if "variance_share" in posterior else variance_summaries(draws)
    rank = draws.structure.rank("subject")
    scores = _ScoreDraws(draws, rng) if rank and unit == "visit" else None
    pointwise = {"log_likelihood": pointwise_log_likelihood(draws, unit, scores)} if unit else {}
    if rank:
        found["subject_score"] = scores.labelled() if scores else subject_scores(draws, rng)
    return {"posterior": posterior.assign(found)} | pointwise
