"""Advice that names a Python argument, with the command's flag beside it."""

import ast
import re
import shlex
from typing import Any

# Those whose flag spells the argument.
ARGUMENTS = (
    *("visit", "time", "position", "method", "mean", "domain", "n_basis", "pve", "n_components", "smoothing"),
    *("serial", "na_values", "formula", "subject_formula", "visit_formula", "noise_formula", "slopes"),
    *("missing", "family", "bounds", "eigenfunctions", "noise", "draws", "tune", "chains", "target_accept"),
    *("timezone", "day_start", "before_anchor", "max_hours", "ambiguous", "nonexistent", "origin"),
    *("scale", "at", "window"),
)
_NAMES = "|".join(ARGUMENTS)
_VALUE = r"""'[^']*'|"[^"]*"|\([^()]*\)|\{[^{}]*\}|\.\.\.|True|False|None|\d+(?:\.\d+)?"""
_MENTION = re.compile(
    rf"""(?<![\w'"(-])(?:(?P<set>{_NAMES})=(?P<value>{_VALUE})|`(?P<named>{_NAMES})`"""
    r"|(?P<bare>n_basis|n_components|before_anchor|max_hours|day_start)\b(?![=`]))"
)


def _flag(name: str, value: Any) -> str:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if value is ... or isinstance(value, dict):
        return flag
    parts = value if isinstance(value, tuple) else [value]
    return " ".join([flag, *("none" if part is None else shlex.quote(str(part)) for part in parts)])


def with_flags(text: str) -> str:
    """The first mention of each argument gains its flag, unless the text gives that already.

    >>> with_flags("pass bounds=(0, None), or another `family`")
    'pass bounds=(0, None) (--bounds 0 none), or another `family` (--family)'
    """
    given = {name for name in ARGUMENTS if re.search(rf"{_flag(name, ...)}(?![\w-])", text)}

    def annotated(found: re.Match[str]) -> str:
        name = found["set"] or found["named"] or found["bare"]
        if name in given:
            return found[0]
        given.add(name)
        try:
            value = ast.literal_eval(found["value"] or "...")
        except (ValueError, SyntaxError):
            value = ...
        return f"{found[0]} ({_flag(name, value)})"

    return _MENTION.sub(annotated, text)
