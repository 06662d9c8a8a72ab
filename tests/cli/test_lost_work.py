"""Earlier results stay whole until the new ones are."""

import subprocess
import sys
from pathlib import Path

import pytest

import slfpca_bayes as sb
from slfpca_bayes.cli import analysis, main
from slfpca_bayes.cli.folder import results_in
from tests.data.diary import COLUMNS, diary

EARLIER = {"fit.nc": "old", "model.nc": "old", "report.html": "old", "notes.txt": "mine"}
NAMES = ["fit.nc", "model.nc", "report.html", "trend.csv"]
KILLED = f"""
import itertools, os, sys
from pathlib import Path
from slfpca_bayes.cli.folder import results_in
replace, count = Path.replace, itertools.count()
Path.replace = lambda *paths: os._exit(9) if next(count) == int(sys.argv[2]) else replace(*paths)
with results_in(Path(sys.argv[1]), {NAMES}, True) as stage:
    for name in ("fit.nc", "trend.csv"):
        (stage / name).write_text("new")
"""


def contents(folder):
    return {path.name: path.read_text("latin-1") for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def out(tmp_path):
    (folder := tmp_path / "out").mkdir()
    for name, text in EARLIER.items():
        (folder / name).write_text(text)
    return folder


@pytest.fixture
def run(tmp_path, out):
    diary(people=12, days=4).to_csv(tmp_path / "diary.csv", index=False)
    command = ["fit", str(tmp_path / "diary.csv"), "--method=ols", "--overwrite", f"--out={out}"]
    return lambda *more: main([*command, *(f"--{role}={name}" for role, name in COLUMNS.items()), *more])


def test_a_typo_changes_nothing(run, out):
    assert run("--formula", "T", "--contrast", "TT=1,0") == 1
    assert contents(out) == EARLIER and len(list(out.iterdir())) == len(EARLIER)


@pytest.mark.parametrize(("failure", "code"), [(KeyboardInterrupt(), 130), (OSError(28, "No space", "x"), 1)])
def test_a_run_that_stops_keeps_its_fit_apart(run, out, monkeypatch, capsys, failure, code):
    def stop(*_):
        raise failure

    monkeypatch.setattr(analysis, "save_figure", stop)
    assert run("--no-sample") == code and contents(out) == EARLIER
    (kept,) = out.glob("unfinished-*/fit.nc")
    said = capsys.readouterr().err
    assert sb.load(kept).intake.n_used == 240 and f"kept in {kept}" in said and "ampling" not in said


def test_a_file_that_cannot_be_moved_leaves_both_runs_whole(out, monkeypatch):
    replace = Path.replace

    def locked(source, target):
        if source == out / "report.html":
            raise PermissionError(13, "in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(PermissionError), results_in(out, NAMES, True) as stage:
        (stage / "fit.nc").write_text("new")
    assert contents(out) == EARLIER and contents(stage) == {"fit.nc": "new"}


@pytest.mark.parametrize("moment", [0, 2, 5, 6])
def test_a_kill_among_the_moves_never_mixes_runs_and_is_undone_by_the_next(out, moment):
    code = subprocess.run([sys.executable, "-c", KILLED, out, str(moment)], check=False).returncode
    if moment == 6:  # after the last move
        assert code == 0 and contents(out) == {"fit.nc": "new", "trend.csv": "new", "notes.txt": "mine"}
        assert len(list(out.iterdir())) == 3
        return
    assert code == 9 and not {"old", "new"} <= set(contents(out).values())
    with pytest.raises(sb.DataError, match="--overwrite"), results_in(out, NAMES, False):
        pass
    assert contents(out) == EARLIER
