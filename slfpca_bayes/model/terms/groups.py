"""Groups above the subject or across the visits: the parts of their effects, and how those are drawn.

A grouping's *parts* are its level, its terms' effects, and a few further shapes of its curve. They are
normal, each with a scale that may be zero, and correlated. Each group's effects are L·e for standard scores
e.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from slfpca_bayes.arrays import Floats, Ints
from slfpca_bayes.formulas.records import Grouping
from slfpca_bayes.gaussian.membership import Membership
from slfpca_bayes.gaussian.visits import Visits
from slfpca_bayes.model.terms.correlations import correlation_root

UNSEEN = "unseen_group_effect"  # among a draw's values: the working effects of groups that were not fitted
_RESERVED = ("subject", "visit", "row", "noise")


class Block(NamedTuple):
    """Where a grouping stands among the parts, their pairs and the effects."""

    grouping: Grouping
    names: list[str]  # of its K parts
    parts: slice
    pairs: slice
    effects: slice  # (G, K), row by row

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.grouping.labels), len(self.names)

    @property
    def level(self) -> str:
        """Its name among the levels of the variance."""
        return self.grouping.name + " (group)" * (self.grouping.name in _RESERVED)

    @property
    def places(self) -> Ints:
        return np.arange(self.effects.start, self.effects.stop).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Groups:
    """By default there are none."""

    groupings: tuple[Grouping, ...] = ()
    names: list[list[str]] = field(default_factory=list)  # of each grouping's parts
    shapes: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (n, c)
    # (n, 2 + d): what multiplies each shape, as a sum of 1, the working time and the mean's columns
    multipliers: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    is_lasting: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))  # as in `Membership`
    prior_sd: Floats = field(default_factory=lambda: np.zeros(0))  # of each part's working sd

    def __bool__(self) -> bool:
        return bool(self.groupings)

    @cached_property
    def blocks(self) -> list[Block]:
        found = []
        starts = np.zeros(3, dtype=np.int64)
        for grouping, names in zip(self.groupings, self.names, strict=True):
            k = len(names)
            ends = starts + np.array([k, k * (k - 1) // 2, k * len(grouping.labels)])
            found.append(Block(grouping, names, *map(slice, starts.tolist(), ends.tolist())))
            starts = ends
        return found

    @property
    def n_parts(self) -> int:
        return len(self.shapes)

    @property
    def n_effects(self) -> int:
        return self.blocks[-1].effects.stop if self else 0

    @property
    def part_of_effect(self) -> Ints:
        parts = np.arange(self.n_parts)
        return np.concatenate([np.tile(parts[block.parts], block.shape[0]) for block in self.blocks])

    @property
    def is_nesting(self) -> np.ndarray:
        """Which parts belong to groups in which subjects nest."""
        return np.array([block.grouping.is_nesting for block in self.blocks for _ in block.names], dtype=bool)

    @property
    def is_in_curve(self) -> np.ndarray:
        """Which parts make up the groups' own curves, as against their effects of covariates or the time."""
        return ~self.multipliers[:, 1:].any(1)

    def places(self, codes: Ints) -> Ints:
        """Of each visit's effects, (J, n), from its groups.

        The effects of unseen groups follow the fitted ones, in rows that have room for every part.
        """
        found = np.zeros((len(codes), self.n_parts), dtype=np.int64)
        for block, code in zip(self.blocks, codes.T, strict=True):
            count, k = block.shape
            unseen = self.n_effects + (code - count) * self.n_parts + block.parts.start
            first = np.where(code < count, block.effects.start + code * k, unseen)
            found[:, block.parts] = first[:, None] + np.arange(k)
        return found

    def design(self, time: Floats, columns: Floats) -> Floats:
        """What multiplies each part, (J, n), at visits with these times and ``columns`` of the mean."""
        if not self:
            return np.zeros((len(time), 0))
        return np.column_stack([np.ones(len(time)), time, columns]) @ self.multipliers.T

    def joined(self, visits: Visits, codes: Ints) -> Visits:
        """``visits`` as members of the groups ``codes``, (J, groupings)."""
        if not self:
            return visits
        design = self.design(visits.time, visits.design)
        return replace(visits, groups=Membership(self.places(codes), design, self.shapes, self.is_lasting))

    def _root(self, block: Block, values: Mapping[str, Any], lead: tuple[int, ...], xp: Any) -> Any:
        """L, (*lead, K, K), in the user's unit."""
        count = len(block.names)
        links = values["group_link"][..., block.pairs] if count > 1 else None
        return values["group_sd"][..., block.parts, None] * correlation_root(links, count, lead, xp)

    def effects(self, values: Mapping[str, Any], unit: float, lead: tuple[int, ...], xp: Any) -> Any:
        """u on the working scale, (*lead, N)."""
        parts = []
        for block in self.blocks:
            scores = values["group_score"][..., block.effects].reshape((*lead, *block.shape))
            root = self._root(block, values, lead, xp) / np.float64(unit)
            parts.append((scores @ root.mT).reshape((*lead, block.places.size)))
        parts += [values[UNSEEN]] if UNSEEN in values else []
        return xp.concatenate(parts, axis=-1) if parts else np.zeros(0)

    def roots(self, values: Mapping[str, Floats], unit: float) -> Floats:
        """The groupings' L along one diagonal, (..., n, n), on the working scale."""
        lead = values["group_sd"].shape[:-1]
        found = np.zeros((*lead, self.n_parts, self.n_parts))
        for block in self.blocks:
            found[..., block.parts, block.parts] = self._root(block, values, lead, np) / unit
        return found

    def precision(self, covariance: Floats) -> sparse.csc_array:
        """Of the N effects a priori, from the parts' ``covariance``."""
        blocks = [
            sparse.kron(sparse.eye_array(block.shape[0]), linalg.inv(covariance[block.parts, block.parts]))
            for block in self.blocks
        ]
        return sparse.csc_array(sparse.block_diag(blocks))

    def coordinates(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {"group_part": [], "group_pair": [], "group_entry": []}
        for grouping, names, *_ in self.blocks:
            pairs = zip(*np.tril_indices(len(names), -1), strict=True)
            found["group_part"] += [f"{grouping.name}: {name}" for name in names]
            found["group_pair"] += [f"{grouping.name}: {names[a]} with {names[b]}" for a, b in pairs]
            found["group_entry"] += [
                f"{grouping.name} {label}: {name}" for label in grouping.labels for name in names
            ]
        return found
