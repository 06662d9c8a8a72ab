"""Families are reached through their protocol alone."""

import re
from pathlib import Path

import slfpca_bayes as sb


def test_nothing_outside_the_families_asks_which_it_has():
    package = Path(sb.__file__).parent
    asks = re.compile(
        r"families\.(binary|ordinal|student|mixture|poisson|negative_binomial|gamma|lognormal|log_link)"
        r"|family\.name (==|!=|in)|\([\w.]*family, Gaussian"
    )
    files = [file for file in package.rglob("*.py") if "families" not in file.relative_to(package).parts]
    assert len(files) > 100
    assert [file.name for file in files if asks.search(file.read_text("utf-8"))] == []
