"""Sparse longitudinal functional PCA with posterior intervals.

Names are imported on first use, so that importing the package is quick and PyMC loads only if needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from slfpca_bayes.version import __version__ as __version__

if TYPE_CHECKING:
    from slfpca_bayes import plots
    from slfpca_bayes.decomposition import Decomposition, fit
    from slfpca_bayes.errors import DataError, DataWarning, FitWarning, SamplingWarning
    from slfpca_bayes.loading import load
    from slfpca_bayes.model.priors import Prior
    from slfpca_bayes.outcome_model import OutcomeModel
    from slfpca_bayes.posterior.features import band, features
    from slfpca_bayes.prediction.backtest import summarize_backtest
    from slfpca_bayes.report.page import report_tables, write_report
    from slfpca_bayes.score_model import ScoreModel
    from slfpca_bayes.simulation.simulate import simulate
    from slfpca_bayes.tables.files import read_table
    from slfpca_bayes.tables.timestamps import from_timestamps
    from slfpca_bayes.tables.wide import from_wide

__all__ = [
    "DataError",
    "DataWarning",
    "Decomposition",
    "FitWarning",
    "OutcomeModel",
    "Prior",
    "SamplingWarning",
    "ScoreModel",
    "band",
    "features",
    "fit",
    "from_timestamps",
    "from_wide",
    "load",
    "plots",
    "read_table",
    "report_tables",
    "simulate",
    "summarize_backtest",
    "write_report",
]

_HOMES = {
    "DataError": "errors",
    "DataWarning": "errors",
    "Decomposition": "decomposition",
    "FitWarning": "errors",
    "OutcomeModel": "outcome_model",
    "Prior": "model.priors",
    "SamplingWarning": "errors",
    "ScoreModel": "score_model",
    "band": "posterior.features",
    "features": "posterior.features",
    "fit": "decomposition",
    "from_timestamps": "tables.timestamps",
    "from_wide": "tables.wide",
    "load": "loading",
    "read_table": "tables.files",
    "report_tables": "report.page",
    "simulate": "simulation.simulate",
    "summarize_backtest": "prediction.backtest",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("slfpca_bayes.plots")
    if name in _HOMES:
        return getattr(import_module(f"slfpca_bayes.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'slfpca_bayes' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
