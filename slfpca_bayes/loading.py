"""`load`: open a saved decomposition or score model."""

import os
from pathlib import Path

from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError, FitWarning, warn
from slfpca_bayes.saving.file import State, read
from slfpca_bayes.saving.fit import read_fit
from slfpca_bayes.saving.migrations import migrate_fit, migrate_model
from slfpca_bayes.saving.model import read_idata, read_structure
from slfpca_bayes.score_model import ScoreModel


def _open(path: str | os.PathLike[str]) -> Decomposition | ScoreModel:
    version, groups = read(path, unread=["decomposition"])
    state = migrate_fit(State.from_group(groups["fit_state"]), version)
    fit = Decomposition(*read_fit(state, groups.get("fit_rows")).state())
    if "model_state" not in groups:
        return fit
    state = migrate_model(State.from_group(groups["model_state"]), version, fit)
    model = ScoreModel._from_structure(read_structure(state, fit))
    model.idata = read_idata(groups)
    if model.structure.confined and model.structure.has_terms:
        warn(
            f"the effect curves in {str(path)!r} were confined to the span of the eigenfunctions, which can "
            "hide an effect; its figures are as saved, and it should be sampled again, with model.sample()",
            FitWarning,
        )
    return model


def load(path: str | os.PathLike[str]) -> Decomposition | ScoreModel:
    """Open a file written by ``fit.save`` or ``model.save``. No code in it is run."""
    if not Path(path).expanduser().is_file():
        raise DataError(f"there is no file {str(path)!r}")
    try:
        return _open(path)
    except DataError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise DataError(
            f"cannot open {str(path)!r}: it is truncated, damaged, or not a file saved by slfpca-bayes "
            f"({error})"
        ) from error
