"""Where results go, checked before any long work."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from slfpca_bayes.errors import DataError


def claim(folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path] = ()) -> None:
    """Make sure that ``folder`` can take the files ``names``, and that no result or input would be lost."""
    taken = [folder / name for name in names if (folder / name).exists()]
    for path in taken:
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise DataError(f"the results would replace the input {str(path)!r}; choose another --out")
        if path.is_dir():
            raise DataError(f"{str(path)!r} is a folder, and a result needs its name; choose another --out")
    if taken and not overwrite:
        raise DataError(
            f"{str(taken[0])!r} exists; choose another --out, or pass --overwrite to replace the results"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(
            f"cannot write to the folder {str(folder)!r} ({error.strerror}); choose another --out"
        ) from None
