"""The code in the README and the manual runs, and their links lead somewhere."""

import re
import shlex
import warnings
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import slfpca_bayes as sb
from slfpca_bayes.cli import main
from tests.real_data import shared

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
QUICK_PAGES = ("README.md", "files.md")


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def anchors(page):
    """As GitHub makes them: each heading in lower case, without punctuation, with hyphens for spaces."""
    headings = re.findall("^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def pages_with_python():
    for page in PAGES:
        if blocks(page, "python"):
            yield pytest.param(page, id=page.name, marks=() if page.name in QUICK_PAGES else pytest.mark.slow)


@pytest.fixture
def quickly(monkeypatch, tmp_path):
    """An empty folder, short chains, and reports without figures: this tests the calls, not the results."""
    sample, short = sb.ScoreModel.sample, {"draws": 40, "tune": 20, "chains": 2, "maxdepth": 3}
    monkeypatch.setattr(sb.ScoreModel, "sample", lambda model, **options: sample(model, **options | short))
    monkeypatch.setattr("slfpca_bayes.report.page.pictures", lambda material: defaultdict(list))
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="ignore", category=sb.SamplingWarning):
        yield short
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("page", list(pages_with_python()))
def test_python_blocks_run(page, quickly):
    if page.name == "mood.md":
        for name in ("mood.csv", "trial.csv"):
            pd.read_csv(shared(f"data/{name}")).query("subject % 4 == 0").to_csv(name, index=False)
        warnings.filterwarnings("ignore", ".*(almost no rows|for lack of a covariate)")  # both are true
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {})


@pytest.mark.slow
def test_the_documented_commands_run(quickly):
    smaller = {"demo": ["--n-subjects", "15"], "study": ["--workers", "1"]}
    for line in blocks(ROOT / "docs/commands.md", "sh")[0].replace("\\\n", " ").splitlines():
        arguments = shlex.split(line)[1:]
        assert main(arguments + smaller.get(arguments[0], [])) == 0


def test_ci_runs_the_readmes_test_command_and_then_the_slow_tests():
    lines = "".join(blocks(ROOT / "README.md", "sh")).splitlines()
    command = next(line for line in lines if "pytest" in line)
    quick, slow = (line for line in (ROOT / ".ci/run").read_text("utf-8").splitlines() if "pytest" in line)
    assert quick == command
    assert slow.endswith("--slow -m slow")


def test_powershell_gets_the_same_commands():
    (posix,), (powershell,) = (blocks(ROOT / "README.md", language) for language in ("sh", "powershell"))
    assert powershell == posix.replace("python3", "python").replace(" &&", ";").replace(
        "/bin/", "\\Scripts\\"
    )


def test_the_calls_that_the_prose_names_exist():
    owners = {"sb.plots": sb.plots, "sb": sb, "model": sb.ScoreModel, "outcome": sb.OutcomeModel}
    prose = re.sub("```.*?```", "", "".join(page.read_text("utf-8") for page in PAGES), flags=re.DOTALL)
    named = set(re.findall(r"`(sb\.plots|sb|model|outcome)\.(?!nc\b)(\w+)", prose))
    assert named
    assert [f"{owner}.{name}" for owner, name in named if not hasattr(owners[owner], name)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!https?:|#slfpca_bayes)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            assert anchor in anchors(target)
