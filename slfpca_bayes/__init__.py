"""Sparse longitudinal functional PCA with posterior intervals.

Names are imported on first use, so that importing the package is quick and PyMC loads only if needed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from slfpca_bayes import plots
    from slfpca_bayes.bayes.backtest import summarize_backtest
    from slfpca_bayes.bayes.model import ScoreModel
    from slfpca_bayes.bayes.priors import Prior
    from slfpca_bayes.data.errors import DataError, DataWarning, FitWarning, SamplingWarning
    from slfpca_bayes.data.files import read_table
    from slfpca_bayes.data.timestamps import from_timestamps
    from slfpca_bayes.data.wide import from_wide
    from slfpca_bayes.lfpca.decomposition import Decomposition
    from slfpca_bayes.lfpca.fitting import fit
    from slfpca_bayes.loading import load
    from slfpca_bayes.report.page import write_report
    from slfpca_bayes.studies.simulate import simulate

__version__ = "0.1.0"
__all__ = [
    "DataError",
    "DataWarning",
    "Decomposition",
    "FitWarning",
    "Prior",
    "SamplingWarning",
    "ScoreModel",
    "fit",
    "from_timestamps",
    "from_wide",
    "load",
    "plots",
    "read_table",
    "simulate",
    "summarize_backtest",
    "write_report",
]

_HOMES = {
    "DataError": "data.errors",
    "DataWarning": "data.errors",
    "Decomposition": "lfpca.decomposition",
    "FitWarning": "data.errors",
    "Prior": "bayes.priors",
    "SamplingWarning": "data.errors",
    "ScoreModel": "bayes.model",
    "fit": "lfpca.fitting",
    "from_timestamps": "data.timestamps",
    "from_wide": "data.wide",
    "load": "loading",
    "read_table": "data.files",
    "simulate": "studies.simulate",
    "summarize_backtest": "bayes.backtest",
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
