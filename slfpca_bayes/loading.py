"""`load`: open a saved decomposition, score model or outcome model."""

import os
from pathlib import Path
from typing import cast

import xarray as xr

from slfpca_bayes.decomposition import Decomposition
from slfpca_bayes.errors import DataError, FitWarning, warn
from slfpca_bayes.outcome_model import OutcomeModel
from slfpca_bayes.saving.file import State, read
from slfpca_bayes.saving.fit import read_fit
from slfpca_bayes.saving.migrations import migrate_fit, migrate_model
from slfpca_bayes.saving.model import read_idata, read_structure
from slfpca_bayes.saving.outcome import OF_DIARY, OUTCOME_STATE, read_outcome
from slfpca_bayes.score_model import ScoreModel


def _open(path: str | os.PathLike[str]) -> Decomposition | ScoreModel | OutcomeModel:
    version, groups = read(path, unread=["decomposition", OF_DIARY + "decomposition"])
    if OUTCOME_STATE not in groups:
        return _fit_or_model(groups, version, path)
    of_diary = {
        name.removeprefix(OF_DIARY): groups.pop(name) for name in [*groups] if name.startswith(OF_DIARY)
    }
    diary = cast(ScoreModel, _fit_or_model(of_diary, version, path))
    structure = read_outcome(State.from_group(groups.pop(OUTCOME_STATE)), diary.draws)
    outcome = OutcomeModel._from_structure(diary, structure)
    outcome.idata = read_idata(groups)
    return outcome


def _fit_or_model(
    groups: dict[str, xr.Dataset], version: int, path: str | os.PathLike[str]
) -> Decomposition | ScoreModel:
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


def load(path: str | os.PathLike[str]) -> Decomposition | ScoreModel | OutcomeModel:
    """Open a file written by the ``save`` of any of the three. No code in it is run."""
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
