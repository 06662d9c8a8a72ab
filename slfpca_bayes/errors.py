"""The package's error and its warnings."""

import contextlib
import warnings
from pathlib import Path

# The package's decorators put a frame of contextlib between it and the user.
_NOT_THE_USERS = (str(Path(__file__).parent), contextlib.__file__.removesuffix(".py"))


class DataError(ValueError):
    """The input cannot be used as it is. The message names the cause and the remedy."""


class SlfpcaWarning(UserWarning):
    """The base of every warning that the package raises."""


class DataWarning(SlfpcaWarning):
    """Rows were dropped, repeated or lie beyond what was fitted."""


class FitWarning(SlfpcaWarning):
    """The decomposition did not converge, or is not quite what was asked for."""


class SamplingWarning(SlfpcaWarning):
    """The posterior draws failed a check."""


def warn(message: str, category: type[SlfpcaWarning] = DataWarning) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    warnings.warn(message, category, stacklevel=2, skip_file_prefixes=_NOT_THE_USERS)
