"""On the command line, advice names flags, and prints in any encoding."""

import ast
import io
import re
import sys
from pathlib import Path

import pytest

import slfpca_bayes
from slfpca_bayes.cli.console import console
from slfpca_bayes.report.advice import as_flags, with_flags

# Files whose messages only a Python call can meet.
ONLY_IN_PYTHON = {"frames.py", "wide.py", "partitioned.py", "observations.py", "priors.py", "score_model.py"}


@pytest.mark.parametrize(
    ("advice", "beside", "instead"),
    [
        ("pass family='ordinal'", "pass family='ordinal' (--family ordinal)", "pass --family ordinal"),
        ("pass serial=False", "pass serial=False (--no-serial)", "pass --no-serial"),
        ("n_basis; see n_basis", "n_basis (--n-basis); see n_basis", "--n-basis; see --n-basis"),
        ("try n_basis=30 (--n-basis on the command line)", None, "try --n-basis 30"),
        ("name a `time` in sb.fit", "name a `time` (--time) in sb.fit", "name a --time"),
        ("leave out sheet (--sheet)", None, "leave out --sheet"),
        ("pass na_values={'y': ['<no>', -9]} (--na-values)", None, "pass --na-values 'y=<no>' y=-9"),
        ("'n_basis' is missing", None, "'n_basis' is missing"),  # a user's column
    ],
)
def test_advice_gets_its_flag_beside_it_or_instead(advice, beside, instead):
    assert with_flags(advice) == (beside or advice)
    assert as_flags(advice) == as_flags(with_flags(advice)) == instead


def texts_in(node):
    """The text of each string under a node, with x for its fields."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "x" for part in node.values)
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def test_no_message_gives_the_command_a_pandas_call():
    paths = [
        path for path in Path(slfpca_bayes.__file__).parent.rglob("*.py") if path.name not in ONLY_IN_PYTHON
    ]
    texts = [text for path in paths for text in texts_in(ast.parse(path.read_text("utf-8")))]
    call = re.compile(r"\bpd\.\w|\btable\.\w+\(|\.dt\.|\.map\(|\.isel\(")
    assert any(map(call.search, texts))
    assert [text for text in map(as_flags, texts) if call.search(text)] == []


def test_output_in_a_code_page_keeps_its_signs(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    with console():
        print("−0.5 ≥ é ř 語", end="", flush=True)
    assert written.getvalue().decode("cp1252") == "-0.5 >= é r \\u8a9e"
