"""`load`: open a saved decomposition or score model."""

import os
from pathlib import Path

from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError, FitWarning, warn
from slfpca_bayes.saving.file import read
from slfpca_bayes.saving.fit import restore_fit
from slfpca_bayes.saving.model import restore_model
from slfpca_bayes.score_model import ScoreModel


def load(path: str | os.PathLike[str]) -> Decomposition | ScoreModel:
    """Open a file written by ``fit.save`` or ``model.save``. No code in it is run."""
    if not Path(path).expanduser().is_file():
        raise DataError(f"there is no file {str(path)!r}")
    try:
        content, groups = read(path, unread=["decomposition"])
        fit = Decomposition(*restore_fit(groups).state())
        if content == "decomposition":
            return fit
        structure, idata = restore_model(fit, groups)
        model = ScoreModel._from_structure(structure)
        model.idata = idata
        if structure.confined and structure.has_terms:
            warn(
                f"the effect curves in {str(path)!r} were confined to the span of the eigenfunctions, which "
                "can "
                "hide an effect; its figures are as saved, and it should be sampled again, with "
                "model.sample()",
                FitWarning,
            )
        return model
    except DataError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise DataError(
            f"cannot open {str(path)!r}: it is truncated, damaged, or not a file saved by slfpca-bayes "
            f"({error})"
        ) from error
