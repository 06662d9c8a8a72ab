"""Where results go. They are made in a folder of their own, and replace earlier ones only when whole."""

import json
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from slfpca_bayes.errors import DataError

_UNFINISHED = "unfinished-"
_EARLIER = "earlier"  # inside it: the earlier results, for the instant in which the new ones move in
_MOVES = "moves.json"


def claim(folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path | None] = ()) -> None:
    """Make sure that ``folder`` can take the files ``names``, and that no result or input would be lost."""
    taken = [folder / name for name in names if (folder / name).exists()]
    for path in taken:
        if any(source and source.exists() and path.samefile(source) for source in inputs):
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


@contextmanager
def results_in(
    folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path | None] = ()
) -> Iterator[Path]:
    """Yield a place to write. When the block ends well, its files replace all of ``names`` in ``folder``.

    The folder itself is not swapped, since it may hold the inputs and other commands' results.
    """
    for moves in folder.glob(f"{_UNFINISHED}*/{_MOVES}"):
        _undo(moves.parent)
    claim(folder, names, overwrite, inputs)
    stage = folder / f"{_UNFINISHED}{uuid.uuid4().hex[:8]}"
    stage.mkdir()
    try:
        yield stage
    except BaseException:
        _keep_models(stage, has_earlier=any((folder / name).exists() for name in names))
        raise
    made = sorted(path.name for path in stage.iterdir())
    try:
        _move_in(stage, made, [name for name in {*names, *made} if (folder / name).exists()])
    except BaseException:
        print(f"The earlier results could not be replaced. The new ones are in {stage}.", file=sys.stderr)
        raise
    start = f"; start with {folder / 'report.html'}" if "report.html" in made else f": {', '.join(made)}"
    print(f"Results are in {folder}{start}.")


def _move_in(stage: Path, made: Sequence[str], earlier: Sequence[str]) -> None:
    """All the earlier files go before any new one comes, so that the folder never mixes two runs."""
    folder = stage.parent
    for name in set(made) & set(earlier):
        shutil.copymode(folder / name, stage / name)  # a file kept private stays private
    moves = [(name, f"{stage.name}/{_EARLIER}/{name}") for name in earlier]
    moves += [(f"{stage.name}/{name}", name) for name in made]
    (stage / _EARLIER).mkdir()
    (stage / _EARLIER / _MOVES).write_text(json.dumps(moves), "utf-8")
    (stage / _EARLIER / _MOVES).replace(stage / _MOVES)
    try:
        for source, target in moves:
            (folder / source).replace(folder / target)
    except BaseException:  # as when Windows holds a table open in a spreadsheet
        _undo(stage)
        raise
    (stage / _MOVES).unlink()
    shutil.rmtree(stage, ignore_errors=True)


def _undo(stage: Path) -> None:
    """Take back the moves that were made, by this process or by one that was killed among them."""
    folder = stage.parent
    for source, target in reversed(json.loads((stage / _MOVES).read_text("utf-8"))):
        if (folder / target).exists() and not (folder / source).exists():
            (folder / target).replace(folder / source)
    (stage / _MOVES).unlink()


def _keep_models(stage: Path, has_earlier: bool) -> None:
    """Of a run that stopped, keep what took long to make. Beside earlier results it would mislead."""
    models = sorted(stage.glob("[!.]*.nc"))
    if not has_earlier:
        models = [path.replace(stage.parent / path.name) for path in models]
    if not (has_earlier and models):
        shutil.rmtree(stage, ignore_errors=True)
    if models:
        kept = " and ".join(map(str, models))
        untouched = " The earlier results are as they were." * has_earlier
        print(f"The run stopped early. Its finished work is kept in {kept}.{untouched}", file=sys.stderr)
