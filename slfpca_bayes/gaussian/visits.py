"""What the model knows of the data: a few sums for each visit."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from slfpca_bayes.arrays import Floats, Ints, subject_runs
from slfpca_bayes.splines.basis import band_pairs

_BLOCK = 256  # visits worked on at once: enough for SIMD and GEMM, few enough for the L2 cache
_PAD = 16


class Packed(NamedTuple):
    """Visits laid out for the kernel: blocks of whole subjects, with visits along the fast axis."""

    data: Floats  # each block is (E + c + 3 + d, padded visits): gram, cross, squares, count, time, design
    blocks: Ints  # (blocks, 4): first subject, end subject, offset into data, padded width
    starts: Ints
    pairs: Ints


@dataclass(frozen=True)
class Visits:
    """Sufficient statistics, with each subject's visits together. A visit may be empty."""

    pairs: Ints  # (E, 2): where the entries of `gram` stand in the symmetric BᵀB
    gram: Floats  # (J, E)
    cross: Floats  # (J, c): Bᵀy
    squares: Floats  # (J,): yᵀy
    count: Floats  # (J,)
    time: Floats  # (J,)
    design: Floats  # (J, d): x
    starts: Ints  # (I + 1,): subject i has visits starts[i]:starts[i + 1]

    @classmethod
    def from_sums(cls, sums: Floats, time: Floats, design: Floats, starts: Ints) -> Self:
        """From the output of `visit_sums`."""
        size = (sums.shape[1] + 4) // 5
        pairs = band_pairs(size)
        gram, cross = sums[:, : len(pairs)], sums[:, len(pairs) : -2]
        return cls(pairs, gram, cross, sums[:, -2], sums[:, -1], time, design, starts)

    def sums(self) -> Floats:
        """The inverse of `from_sums`."""
        return np.column_stack([self.gram, self.cross, self.squares, self.count])

    @property
    def size(self) -> int:
        return self.cross.shape[1]

    @property
    def n_subjects(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def subject(self) -> Ints:
        """Each visit's subject, (J,)."""
        return np.repeat(np.arange(self.n_subjects), np.diff(self.starts))

    def dense_gram(self) -> Floats:
        """BᵀB in full, (J, c, c)."""
        where = np.full((self.size, self.size), len(self.pairs))
        where[self.pairs[:, 0], self.pairs[:, 1]] = np.arange(len(self.pairs))
        where[self.pairs[:, 1], self.pairs[:, 0]] = np.arange(len(self.pairs))
        return np.take(np.pad(self.gram, ((0, 0), (0, 1))), where, axis=1)

    def times_gram(self, vectors: Floats) -> Floats:
        """BᵀB v for one vector a visit, (J, c)."""
        gram, columns = self._gram_by_entry, np.ascontiguousarray(vectors.T)
        product = np.zeros_like(columns)
        for entry, (a, b) in zip(gram, self.pairs, strict=True):
            product[a] += entry * columns[b]
            if a != b:
                product[b] += entry * columns[a]
        return product.T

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
        names = ("gram", "cross", "squares", "count", "time", "design")
        return replace(self, starts=starts, **{name: getattr(self, name)[rows] for name in names})

    def runs(self, most: int) -> list[tuple[int, int]]:
        """Ranges of whole subjects with about ``most`` visits each."""
        bounds = subject_runs(self.starts, most).tolist()
        return list(pairwise(bounds))

    def in_basis(self, subject: Floats, visit: Floats) -> Self:
        """The statistics in the basis [Φ₀ + TΦ₁, Ψ], given by spline coefficients. Time is folded in."""
        blocks = subject.reshape(len(subject) // self.size, self.size, subject.shape[1])
        columns = [block[0] + self.time[:, None] * block[1:].sum(0) for block in blocks.transpose(2, 0, 1)]
        columns += [np.broadcast_to(column, self.cross.shape) for column in visit.T]
        pairs = np.ascontiguousarray(np.transpose(np.triu_indices(len(columns))))
        products = [self.times_gram(column) for column in columns]
        gram, cross = np.empty((len(self.time), len(pairs))), np.empty((len(self.time), len(columns)))
        for entry, (a, b) in enumerate(pairs):
            gram[:, entry] = np.einsum("jc,jc->j", columns[a], products[b])
        for a, column in enumerate(columns):
            cross[:, a] = np.einsum("jc,jc->j", column, self.cross)
        return replace(self, pairs=pairs, gram=gram, cross=cross)

    @cached_property
    def packed(self) -> Packed:
        bounds = subject_runs(self.starts, _BLOCK)
        edges = self.starts[bounds]
        widths = -(-np.diff(edges) // _PAD) * _PAD
        fields = (self.gram, self.cross, self.squares, self.count, self.time, self.design)
        height = len(self.pairs) + self.size + 3 + self.design.shape[1]
        offsets = np.concatenate([[0], np.cumsum(widths * height)])
        data = np.zeros(offsets[-1])
        for block, width in enumerate(widths):
            rows = slice(edges[block], edges[block + 1])
            target = data[offsets[block] : offsets[block + 1]].reshape(height, width)
            target[:, : rows.stop - rows.start] = np.column_stack([field[rows] for field in fields]).T
        blocks = np.column_stack([bounds[:-1], bounds[1:], offsets[:-1], widths])
        return Packed(data, blocks, np.ascontiguousarray(self.starts), self.pairs)
