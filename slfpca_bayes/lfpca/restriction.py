"""A fit's estimates with only some of its rows."""

from dataclasses import replace

from slfpca_bayes.formulas.records import Kept
from slfpca_bayes.lfpca.latent import answered
from slfpca_bayes.lfpca.record import Fitted, problem_of
from slfpca_bayes.splines.statistics import visit_sums


def restricted[F: Fitted](fit: F, kept: Kept) -> F:
    data = kept.restrict(fit.fitted_data)
    curves, rows = data.matcher.curves, data.rows
    sums = (
        fit.visits.sums()[kept.curves]
        if rows is None
        else rows.total(visit_sums, None, shared=(fit.visits.basis,))
    )
    lost = fit.intake.n_used - round(data.counts.sum())
    intake = replace(fit.intake, dropped=fit.intake.dropped | {kept.reason: lost})
    problem = problem_of(fit.schema, curves, sums, fit.problem.mean, fit.settings)
    sites = fit.sites and fit.sites._replace(sums=fit.sites.sums[kept.curves])
    fit = replace(fit, curves=curves, rows=rows, intake=intake, problem=problem, table=None, sites=sites)
    if sites is None or rows is None:
        return fit
    return replace(fit, sites=sites.settled(fit.visits, answered(fit.schema, rows), fit.parameters))
