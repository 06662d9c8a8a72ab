"""Figures for a `Decomposition`, a `ScoreModel` or an `OutcomeModel`.

Each function returns its Matplotlib figure and can draw on existing ``axes``. ``labels`` maps column
names to the text for their axes, such as ``{"speed": "Speed (characters/s)"}``, and may name one
value, as in ``{"post[1]": "after therapy"}``. Where the rows have at most twelve distinct positions, curves
are drawn at those alone. For model comparison, use ArviZ's plots on ``model.idata``.
"""

from slfpca_bayes.plots.checks import (
    answer_shares,
    lag_correlation,
    residuals,
    subject_coverage,
    visit_correlation,
)
from slfpca_bayes.plots.course import over_time, subject_lines
from slfpca_bayes.plots.covariates import average_effects, effect_curves, effects
from slfpca_bayes.plots.groups import contrast, group_curves, mean_curves
from slfpca_bayes.plots.interactions import simple_slopes
from slfpca_bayes.plots.outcomes import outcome, outcome_effects, traits, weight_curve
from slfpca_bayes.plots.people import curves, forecast
from slfpca_bayes.plots.population import marginal_means, mean_surface, observations
from slfpca_bayes.plots.sampling import chains
from slfpca_bayes.plots.variation import components, covariances, eigenfunctions, scree, variance_shares

__all__ = [
    "answer_shares",
    "average_effects",
    "chains",
    "components",
    "contrast",
    "covariances",
    "curves",
    "effect_curves",
    "effects",
    "eigenfunctions",
    "forecast",
    "group_curves",
    "lag_correlation",
    "marginal_means",
    "mean_curves",
    "mean_surface",
    "observations",
    "outcome",
    "outcome_effects",
    "over_time",
    "residuals",
    "scree",
    "simple_slopes",
    "subject_coverage",
    "subject_lines",
    "traits",
    "variance_shares",
    "visit_correlation",
    "weight_curve",
]
