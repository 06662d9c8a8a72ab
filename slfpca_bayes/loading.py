"""`load`: open a saved decomposition or score model."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from slfpca_bayes.data.errors import DataError
from slfpca_bayes.lfpca import storage
from slfpca_bayes.lfpca.decomposition import Decomposition

if TYPE_CHECKING:
    from slfpca_bayes.bayes.model import ScoreModel


def load(path: str | os.PathLike[str]) -> "Decomposition | ScoreModel":
    """Open a file written by ``fit.save`` or ``model.save``. No code in it is run."""
    if not Path(path).expanduser().is_file():
        raise DataError(f"there is no file {str(path)!r}")
    try:
        content, groups = storage.read(path)
        fit = storage.restore_fit(groups)
        if content == "decomposition":
            return fit
        from slfpca_bayes.bayes.storage import restore_model

        return restore_model(fit, groups)
    except DataError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        raise DataError(
            f"cannot open {str(path)!r}: it is truncated, damaged, or not a file saved by slfpca-bayes "
            f"({error})"
        ) from error
