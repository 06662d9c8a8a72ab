"""What the model knows of the data: a few sums for each visit."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, subject_runs
from slfpca_bayes.gaussian.lanes import ENTRY, aligned
from slfpca_bayes.gaussian.membership import Membership
from slfpca_bayes.splines.basis import Basis

_BY_VISIT = ("gram", "cross", "squares", "count", "time", "design", "multipliers", "clock", "noise_design")


class Packed(NamedTuple):
    """Visits laid out for the kernel. Subjects with about as many visits share a group, one in each lane."""

    sums: Floats  # (1, steps, E + c + 2, lanes)
    context: Floats  # (steps, 1 + r + d + g, lanes)
    edges: Ints  # each group's steps; the longest group is first
    step: Ints  # (J,): where each visit stands
    lane: Ints
    seat: Ints  # (I,): each subject's group × lanes + lane
    effect_place: Ints  # (steps, n, lanes): as in `Membership`
    effect_design: Floats


@dataclass(frozen=True)
class Visits:
    """Sufficient statistics, with each subject's visits together, in any order. A visit may be empty."""

    basis: Basis  # the first of the c functions; any others are row covariates
    gram: Floats  # (J, E): BᵀB at `pairs`
    cross: Floats  # (J, c): Bᵀy
    squares: Floats  # (J,): yᵀy
    count: Floats  # (J,)
    time: Floats  # (J,)
    design: Floats  # (J, d): x
    multipliers: Floats  # (J, r): m
    clock: Floats  # (J,): the time on which visits are correlated
    noise_design: Floats  # (J, g)
    starts: Ints  # (I + 1,): subject i has visits starts[i]:starts[i + 1]
    level: Floats  # (c,): takes a curve's coefficients to its average over the fitted rows
    groups: Membership

    @classmethod
    def from_sums(
        cls,
        basis: Basis,
        sums: Floats,
        time: Floats,
        design: Floats,
        starts: Ints,
        slope: bool,
        clock: Floats | None = None,
    ) -> Self:
        """The paper's model, from the output of `visit_sums`.

        With ``slope``, subjects have trends in time.
        """
        size = basis.size
        n = len(time)
        multipliers = time[:, None] ** np.arange(1 + slope)
        clock = np.zeros(n) if clock is None else clock
        context = (time, design, multipliers, clock, np.zeros((n, 0)))
        visits = cls(basis, *_split(sums, size), *context, starts, np.zeros(size), Membership.none(n))
        return replace(visits, level=visits.basis_sums().sum(0) / max(visits.count.sum(), 1))

    def with_sums(self, sums: Floats, size: int | None = None) -> Self:
        """Other rows for the same visits, in a basis of ``size`` that begins with the same splines."""
        size = size or self.size
        level = np.append(self.level[: self.splines], np.zeros(size - self.splines))
        gram, cross, squares, count = _split(sums, size)
        return replace(self, gram=gram, cross=cross, squares=squares, count=count, level=level)

    def sums(self) -> Floats:
        return np.column_stack([self.gram, self.cross, self.squares, self.count])

    @property
    def splines(self) -> int:
        return self.basis.size

    @property
    def size(self) -> int:
        return self.cross.shape[1]

    @property
    def n_subjects(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def pairs(self) -> Ints:
        """Where the entries of `gram` stand in the symmetric BᵀB: (E, 2)."""
        return self.basis.pairs(self.size - self.splines)

    @cached_property
    def subject(self) -> Ints:
        """Each visit's subject, (J,)."""
        return np.repeat(np.arange(self.n_subjects), np.diff(self.starts))

    @cached_property
    def order(self) -> Ints:
        """The visits by subject, and then by the clock."""
        return np.lexsort((self.clock, self.subject))

    @cached_property
    def gaps(self) -> Floats:
        """The time since the subject's visit before, (J,); 0 for the first."""
        gaps = np.zeros(len(self.clock))
        gaps[self.order[1:]] = np.diff(self.clock[self.order])
        gaps[self.order[self.starts[:-1]]] = 0.0
        return gaps

    def dense_gram(self) -> Floats:
        """BᵀB in full, (J, c, c)."""
        where = np.full((self.size, self.size), len(self.pairs))
        where[self.pairs[:, 0], self.pairs[:, 1]] = np.arange(len(self.pairs))
        where[self.pairs[:, 1], self.pairs[:, 0]] = np.arange(len(self.pairs))
        return np.take(np.pad(self.gram, ((0, 0), (0, 1))), where, axis=1)

    def metric(self, multipliers: Floats | None = None) -> Floats:
        """The average of bbᵀ over the rows, (c, c); or with ``multipliers`` m, (J, r), that of mmᵀ ⊗ bbᵀ."""
        m = np.ones((len(self.time), 1)) if multipliers is None else multipliers
        rows, columns = self.pairs.T
        blocks = np.zeros((m.shape[1], m.shape[1], self.size, self.size))
        blocks[..., rows, columns] = blocks[..., columns, rows] = (
            (m.T[:, None] * m.T) @ self.gram / self.count.sum()
        )
        return blocks.swapaxes(1, 2).reshape(m.shape[1] * self.size, -1)

    def times_gram(self, vectors: Floats) -> Floats:
        """BᵀB v for one vector a visit, (J, c)."""
        gram = self._gram_by_entry
        columns = np.ascontiguousarray(vectors.T)
        product = np.zeros_like(columns)
        for entry, (a, b) in zip(gram, self.pairs, strict=True):
            product[a] += entry * columns[b]
            if a != b:
                product[b] += entry * columns[a]
        return product.T

    def basis_sums(self) -> Floats:
        """The basis summed over each visit's rows, (J, c). B-splines sum to one, so BᵀB holds it."""
        return self.times_gram(np.ones(self.cross.shape) * (np.arange(self.size) < self.splines))

    @cached_property
    def _gram_by_entry(self) -> Floats:
        return np.ascontiguousarray(self.gram.T)

    def less(self, coefficients: Floats) -> Self:
        """The statistics of y − B m, for one coefficient vector m a visit. No design is left."""
        cross = self.cross - self.times_gram(coefficients)
        squares = self.squares - np.einsum("jc,jc->j", coefficients, self.cross + cross)
        return replace(self, cross=cross, squares=squares, design=self.design[:, :0])

    def between(self, first: int, end: int) -> Self:
        """Subjects ``first`` to ``end``, sharing this object's memory."""
        if (first, end) == (0, self.n_subjects):
            return self
        rows = slice(self.starts[first], self.starts[end])
        return self.take(rows, self.starts[first : end + 1] - self.starts[first])

    def take(self, rows: slice | Ints, starts: Ints) -> Self:
        """The visits ``rows``, grouped into subjects by ``starts``."""
        own = {name: getattr(self, name)[rows] for name in _BY_VISIT}
        return replace(self, starts=starts, groups=self.groups.take(rows), **own)

    def runs(self, most: int) -> list[tuple[int, int]]:
        """Ranges of whole subjects with about ``most`` visits each."""
        bounds = subject_runs(self.starts, most).tolist()
        return list(pairwise(bounds))

    @cached_property
    def packed(self) -> Packed:
        return self._packed(np.float64)

    @cached_property
    def packed_singles(self) -> Packed:
        """In single precision, which has twice the lanes."""
        return self._packed(np.float32)

    def _packed(self, dtype: type) -> Packed:
        counts = np.diff(self.starts)
        lanes = ENTRY // np.dtype(dtype).itemsize
        by_length = np.argsort(-counts, kind="stable")
        seat = np.argsort(by_length)
        edges = np.append(0, counts[by_length[::lanes]].cumsum())
        group, lane = np.divmod(seat[self.subject], lanes)
        step = edges[group] + np.argsort(self.order) - self.starts[self.subject]

        def laid_out(*fields: Floats) -> Floats:
            columns = np.column_stack(fields)
            out = aligned(edges[-1], columns.shape[1], dtype=dtype)
            out.fill(0.0)
            out[step, :, lane] = columns
            return out

        sums = laid_out(self.gram, self.cross, self.squares, self.count)
        context = laid_out(self.gaps, self.multipliers, self.design, self.noise_design)
        place = np.zeros((edges[-1], self.groups.n_parts, lanes), np.int64)
        place[step, :, lane] = self.groups.place
        return Packed(sums[None], context, edges, step, lane, seat, place, laid_out(self.groups.design))


def _split(sums: Floats, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    return sums[:, : -size - 2], sums[:, -size - 2 : -2], sums[:, -2], sums[:, -1]
