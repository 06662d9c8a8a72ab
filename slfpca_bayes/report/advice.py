"""Advice that names Python's arguments, for those who use the command: flags beside them, or in their place.

A message writes an argument as name=value or `name`, and what only Python can do as "(in Python: ...)".
"""

import ast
import re
import shlex
from typing import Any

# Those whose flag spells the argument, in `fit` and then in the other commands.
ARGUMENTS = (
    *("subject", "visit", "time", "position", "method", "mean", "domain", "n_basis", "pve", "n_components"),
    *("smoothing", "beta", "serial", "na_values", "formula", "subject_formula", "visit_formula"),
    *("noise_formula", "slopes", "missing", "family", "bounds", "eigenfunctions", "noise", "draws", "tune"),
    *("chains", "cores", "target_accept", "timestamp", "timezone", "day_start", "before_anchor", "max_hours"),
    *("ambiguous", "nonexistent", "origin", "scale", "at", "window", "period", "exposure", "ratio", "names"),
    *("delimiter", "decimal", "dayfirst", "encoding", "sheet", "categories", "covariates"),
)
_OF_OTHER_COMMANDS = ("prob", "positions", "given", "horizon", "below", "above", "relative", "n_subjects")
_NAMES = "|".join((*ARGUMENTS, *_OF_OTHER_COMMANDS))
_VALUE = r"""'[^']*'|"[^"]*"|\([^()]*\)|\[[^][]*\]|\{[^{}]*\}|\.\.\.|True|False|None|\d+(?:\.\d+)?"""
_MENTION = re.compile(
    rf"""(?<![\w'"(-])(?:(?P<set>{_NAMES})=(?P<value>{_VALUE})|`(?P<named>{_NAMES})`"""
    r"|(?P<bare>n_basis|n_components|before_anchor|max_hours|day_start)\b(?![=`]))"
)
_NESTED = r"(?:[^()]|\((?:[^()]|\([^()]*\))*\))*"
_FOR_PYTHON = re.compile(rf" \((?:--|in Python: ){_NESTED}\)| (?:to|in) sb\.(?:fit|read_table)\b")
_CALLS = {
    "call sb.fit": "run `fit`",
    "before sb.fit": "beforehand",
    "`agreement()`": "agreement.csv",
    "`effects()`": "effects.csv",
    "`residuals()`": "the report's figure of residuals",
    "with model.sample()": "with `fit`",
}


def _flag(name: str, value: Any) -> str:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if value is ...:
        return flag
    if isinstance(value, dict):
        lists = {key: own if isinstance(own, list) else [own] for key, own in value.items()}
        value = [f"{key}={entry}" for key, own in lists.items() for entry in own]
    parts = value if isinstance(value, tuple | list) else [value]
    return " ".join([flag, *("none" if part is None else shlex.quote(str(part)) for part in parts)])


def _name(mention: re.Match[str]) -> str:
    return mention["set"] or mention["named"] or mention["bare"]


def _flag_of(mention: re.Match[str]) -> str:
    try:
        value = ast.literal_eval(mention["value"] or "...")
    except (ValueError, SyntaxError):
        value = ...
    return _flag(_name(mention), value)


def with_flags(text: str) -> str:
    """The first mention of each argument gains its flag, unless the text gives that already.

    >>> with_flags("pass bounds=(0, None), or another `family`")
    'pass bounds=(0, None) (--bounds 0 none), or another `family` (--family)'
    """
    given = {name for name in ARGUMENTS if re.search(rf"{_flag(name, ...)}(?![\w-])", text)}
    given.update(_OF_OTHER_COMMANDS)

    def annotated(mention: re.Match[str]) -> str:
        if _name(mention) in given:
            return mention[0]
        given.add(_name(mention))
        return f"{mention[0]} ({_flag_of(mention)})"

    return _MENTION.sub(annotated, text)


def as_flags(text: str) -> str:
    """The text with flags in place of arguments, and without what only Python can do.

    >>> as_flags("pass na_values={'y': [-9, 99]} to sb.fit, or remove them (in Python: table.dropna())")
    'pass --na-values y=-9 y=99, or remove them'
    """
    text = re.sub(r"\b(\w+) \(--\1\)", r"--\1", text)  # an argument that is named by a plain word
    for call, words in _CALLS.items():
        text = text.replace(call, words)
    return _MENTION.sub(_flag_of, _FOR_PYTHON.sub("", text))
