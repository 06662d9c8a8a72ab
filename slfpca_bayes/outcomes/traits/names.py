"""Traits as they are written, and whether a diary's model has them."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from slfpca_bayes.arguments import nearest_hint
from slfpca_bayes.data.circle import window_ends
from slfpca_bayes.errors import DataError
from slfpca_bayes.model.structure import Structure
from slfpca_bayes.posterior.trend import why_no_trend

KINDS = ("level", "trend", "variability", "slope", "score", "curve")
_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)


@dataclass(frozen=True)
class Trait:
    name: str
    kind: str
    argument: Any = None  # a level's window, a slope's column, or a score's place


def _numbers(text: str) -> tuple[float, ...] | None:
    try:
        found = ast.literal_eval(f"[{text}]")
    except (ValueError, SyntaxError):
        return None
    return tuple(found) if all(isinstance(each, int | float) for each in found) else None


def _level(structure: Structure, inside: str) -> Trait:
    window, (low, high) = _numbers(inside), structure.fit.schema.domain
    if window == ():
        return Trait("level()", "level")
    if window and len(window) == 2 and (period := structure.fit.schema.period):
        return Trait(f"level({window[0]:g}, {window[1]:g})", "level", window_ends(window, period))
    if window is None or len(window) != 2 or not window[0] < window[1]:
        raise DataError(f"level({inside}) must be level(), or level(8, 12) with a window's two ends in order")
    name, slack = f"level({window[0]:g}, {window[1]:g})", 1e-9 * (high - low)
    if window[0] < low - slack or window[1] > high + slack:
        raise DataError(
            f"the window of {name} must lie within the fitted positions, {low:g} to {high:g}; narrow it, or "
            "refit with a wider `domain`"
        )
    return Trait(name, "level", window)


def _slope(structure: Structure, inside: str) -> Trait:
    def bare(text: str) -> str:
        return re.sub(r"""[\s`'"]""", "", text)

    design, columns = structure.design, structure.regressors.columns
    sloped = [columns[level][k] for level, places in design.sloped.items() for k in places]
    found = [own for own in sloped if bare(own.name) == bare(inside)]
    found = found or [own for own in sloped if bare(own.term) == bare(inside)]
    if len(found) == 1:
        return Trait(f"slope({inside.strip().replace('`', '')})", "slope", found[0].name)
    if found:
        raise DataError(f"slope({inside}) has several columns; name one, as in slope({found[0].name})")
    hint = nearest_hint(inside, design.slope_names) if sloped else "it has none"
    raise DataError(
        f"slope({inside}) needs a term of the diary's formula that changes within subjects and is among its "
        f"`slopes`; {hint}"
    )


def _score(structure: Structure, inside: str) -> Trait:
    numbers, rank = _numbers(inside), structure.rank("subject")
    if not numbers or len(numbers) > 1 or numbers[0] not in range(1, rank + 1):
        raise DataError(
            f"score({inside}) must name a subject component by its number, and the fit has {rank}"
        )
    return Trait(f"score({numbers[0]:g})", "score", int(numbers[0]) - 1)


def _why_no_variability(structure: Structure) -> str | None:
    if structure.noise == "subject":
        return None
    if structure.family.fixed_noise is not None:
        return "these answers cannot show a noise level apart from the mean; use another trait"
    return "under noise='shared' all have the same; use noise='subject' in the diary's model"


def checked_trait(structure: Structure, text: Any) -> Trait:
    call = _CALL.fullmatch(text) if isinstance(text, str) else None
    if call is None or call[1] not in KINDS:
        hint = nearest_hint(str(text), [f"{kind}()" for kind in KINDS])
        raise DataError(f"there is no trait {text!r}; {hint}")
    kind, inside = call.groups()
    if reader := {"level": _level, "slope": _slope, "score": _score}.get(kind):
        return reader(structure, inside)
    if inside.strip():
        raise DataError(f"{kind}() takes no argument, and has {inside!r}")
    if kind == "trend" and (reason := why_no_trend(structure)):
        raise DataError(reason)
    if kind == "variability" and (reason := _why_no_variability(structure)):
        raise DataError(f"subjects have no variability() of their own: {reason}")
    return Trait(f"{kind}()", kind)
