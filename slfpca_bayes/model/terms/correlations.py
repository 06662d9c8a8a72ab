"""Correlations from unconstrained parameters."""

from typing import Any

import numpy as np


def correlation_root(links: Any, count: int, lead: tuple[int, ...], xp: Any) -> Any:
    """A Cholesky factor (*lead, count, count): ``links`` below a unit diagonal, in rows scaled to norm 1."""
    if count == 1:
        return np.eye(1)
    below = np.eye(count**2)[np.flatnonzero(np.tri(count, k=-1))]
    rows = (links @ below).reshape((*lead, count, count)) + np.eye(count)
    return rows / xp.sqrt((rows**2).sum(axis=-1, keepdims=True))
