"""Figures for a `Decomposition`, a `ScoreModel` or an `OutcomeModel`.

Each function returns its Matplotlib figure and can draw on existing ``axes``. ``labels`` maps column
names to the text for their axes, such as ``{"speed": "Speed (characters/s)"}``. For model comparison,
use ArviZ's plots on ``model.idata``.
"""

from slfpca_bayes.plots.checks import (
    answer_shares,
    lag_correlation,
    residuals,
    subject_coverage,
    visit_correlation,
)
from slfpca_bayes.plots.covariates import average_effects, effect_curves, effects
from slfpca_bayes.plots.groups import contrast, mean_curves
from slfpca_bayes.plots.outcomes import outcome, traits, weight_curve
from slfpca_bayes.plots.people import curves, forecast
from slfpca_bayes.plots.population import marginal_means, mean_surface, observations
from slfpca_bayes.plots.sampling import chains
from slfpca_bayes.plots.variation import components, covariances, eigenfunctions, scree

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
    "lag_correlation",
    "marginal_means",
    "mean_curves",
    "mean_surface",
    "observations",
    "outcome",
    "residuals",
    "scree",
    "subject_coverage",
    "traits",
    "visit_correlation",
    "weight_curve",
]
