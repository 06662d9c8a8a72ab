"""A program written against a release keeps working. The files of lines are never to be rewritten."""

import re
from pathlib import Path

import pytest

from tests.release.surface import flags, names, surface

RELEASES = sorted(Path(__file__).parent.glob("surface_*.txt"))
# The family is now by default the fit's, and that is Gaussian in every call that a release could make.
SAME_AS = {"sb.ScoreModel(family='gaussian')": "sb.ScoreModel(family=None)"}


def assert_kept(now, beginning=""):
    assert RELEASES
    for path in RELEASES:
        lines = path.read_text("utf-8").splitlines()
        then = {SAME_AS.get(line, line) for line in lines if re.match(beginning, line)}
        assert then
        # An argument may become optional, but a call that was whole may not come to need more.
        needs = {line for line in then if " requires " in line}
        assert sorted(then - needs - now) == []
        assert [line for line in now - needs if " requires " in line and line.split()[0] in then] == []


def test_no_function_argument_or_flag_is_lost():
    assert_kept({*names(), *flags()}, r"sb\.|[a-z]+ --")


@pytest.mark.slow
def test_nothing_that_a_release_offered_is_lost():
    assert_kept(surface())
