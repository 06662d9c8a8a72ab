"""A program written against a release keeps working. The files of lines are never to be rewritten."""

from pathlib import Path

from tests.release.surface import surface


def test_nothing_that_a_release_offered_is_lost():
    now, releases = surface(), sorted(Path(__file__).parent.glob("surface_*.txt"))
    assert releases
    for path in releases:
        then = set(path.read_text("utf-8").splitlines())
        # An argument may become optional, but a call that was whole may not come to need more.
        needs = {line for line in then if " requires " in line}
        assert sorted(then - needs - now) == []
        assert [line for line in now - needs if " requires " in line and line.split()[0] in then] == []
