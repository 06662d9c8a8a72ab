"""Figures for a `Decomposition` or a `ScoreModel`.

Each function returns its Matplotlib figure and can draw on existing ``axes``. ``labels`` maps column
names to the text for their axes, such as ``{"speed": "Speed (characters/s)"}``. For traces, ranks and
model comparison, use ArviZ's plots on ``model.idata``.
"""

from slfpca_bayes.plots.checks import lag_correlation, residuals, subject_coverage
from slfpca_bayes.plots.covariates import effect_curves, effects
from slfpca_bayes.plots.people import curves, forecast
from slfpca_bayes.plots.population import marginal_means, mean_surface, observations
from slfpca_bayes.plots.variation import components, covariances, eigenfunctions, scree

__all__ = [
    "components",
    "covariances",
    "curves",
    "effect_curves",
    "effects",
    "eigenfunctions",
    "forecast",
    "lag_correlation",
    "marginal_means",
    "mean_surface",
    "observations",
    "residuals",
    "scree",
    "subject_coverage",
]
