"""A heap of answers at one value inside the scale, as where a slider was left at its start."""

import numpy as np

from slfpca_bayes.arrays import Floats
from slfpca_bayes.checks.sampling import Check
from slfpca_bayes.tables.parsing import missing_advice

_MOST = 0.02  # of the answers; effects shrink by about the heap's share


def heap_check(values: Floats, column: str) -> Check:
    """People favour round numbers, so a heap is only what a value has beyond twice any other's count."""
    distinct, counts = np.unique(values, return_counts=True)
    top = 1 + int(counts[1:-1].argmax()) if len(counts) > 2 else 0
    # A pile at an end has its own check, but an end still shows how common a neighbour may be.
    others = np.delete(counts, [0, top, len(counts) - 1])
    beside = counts[[top - 1, top + 1]] if top else counts
    usual = max(others.max(initial=0), beside.max())
    excess = max(counts[top] - 2 * usual - 3 * np.sqrt(counts[top] + usual), 0) / len(values)
    value = f"{distinct[top]:.15g}"
    advice = (
        f"{counts[top] / len(values):.0%} of {column!r} is exactly {value}, as when a slider is left where "
        f"it started, which shrinks effects; {missing_advice(column, [value])}, and otherwise see whether "
        "the findings hold without those rows"
    )
    name = "Share of values heaped at one inner value"
    return Check(name, excess, f"at most {_MOST}", excess <= _MOST, advice)
