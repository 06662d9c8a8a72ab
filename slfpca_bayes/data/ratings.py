"""A value stored as labels, such as "never" to "always", and the codes that stand for them."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from slfpca_bayes.arrays import Floats
from slfpca_bayes.data.labels import encode, label_key
from slfpca_bayes.errors import DataError
from slfpca_bayes.tables.parsing import MISSING, parse_numbers, stored_codes
from slfpca_bayes.tables.spelling import plain_spelling

# In English, and the commonest in Dutch, German, French and Spanish.
_NO_RATING = re.compile(
    r"\b(do ?n.?o?t (know|remember|want to)|can.?(no)?t (say|tell|remember)|not (applicable|sure|relevant)"
    r"|does ?n.?o?t apply|(prefer|rather) not|no.(answer|response|opinion)|not.(answered|shown|asked)"
    r"|refused?|declined?|skipped|unsure|unknown|missing|weet (ik |het )?niet|niet van toepassing"
    r"|wei(ß|ss) (ich )?nicht|keine angabe|ne sais? pas|no sé|no sabe)\b|^(dk|n\.?v\.?t\.?)$",
    re.IGNORECASE,
)


def non_ratings(labels: Sequence[str]) -> list[str]:
    """The labels such as "Don't know" at either end of a scale. In its middle, one is a step of it."""
    rated = [place for place, label in enumerate(labels) if not _NO_RATING.search(label)]
    return [*labels[: rated[0]], *labels[rated[-1] + 1 :]] if rated else []


def _are_numbers(labels: list[object]) -> bool:
    try:
        return not np.isnan(parse_numbers(pd.Series(labels, dtype=object))).all()
    except DataError:
        return False


def scale_of(column: pd.Series) -> dict[str, float] | None:
    """Each label's code, in order: 1, 2, ... for an ordered Categorical, or those of an SPSS or Stata file.

    None for any other column, and for categories that are themselves numbers.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype) or _are_numbers(column.cat.categories.tolist()):
        return None
    labels = [
        label
        for label in (plain_spelling(label_key(c)) for c in column.cat.categories)
        if label not in MISSING
    ]
    if column.cat.ordered:
        return {label: float(code) for code, label in enumerate(dict.fromkeys(labels), 1)} or None
    stored = {plain_spelling(label): code for label, code in stored_codes(column).items()}
    if not labels or not set(labels) <= set(stored):
        return None
    return {label: stored[label] for label in sorted(labels, key=stored.__getitem__)}


def coded(column: pd.Series, scale: Mapping[str, float]) -> Floats:
    """The codes of a column of labels, NaN where missing. A code may stand for its label."""
    known = dict.fromkeys(MISSING, np.nan) | dict(scale)
    if not any(_are_numbers([label]) for label in scale):
        known |= {label_key(code): code for code in scale.values()}
    places, distinct = encode(column)
    labels = [plain_spelling(label_key(label)) for label in distinct]
    for place, label in enumerate(labels):
        if label not in known:
            raise DataError(
                f"column {column.name!r} has {label!r} in row {column.index[np.argmax(places == place)]}, "
                f"which is not one of the fitted labels {list(scale)}; write it as one of them, or leave the "
                "cell empty if it is missing"
            )
    return np.array([*(known[label] for label in labels), np.nan])[places]
