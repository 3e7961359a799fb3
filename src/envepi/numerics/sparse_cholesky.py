"""Cholesky factors of matrices that are sparse in the way a map is.

Ordered by reverse Cuthill-McKee, a map's precision matrix is block tridiagonal with blocks about
the square root of the number of areas wide. The factor, solves, draws and the entries of the
inverse that traces need are then all products of small dense blocks, factorised by LAPACK. Its
band routines (`banded_cholesky`) do not give those entries of the inverse: finding them by band
solves would add a quarter to a Laplace fit of London's 983 areas.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from envepi.numerics.dense_cholesky import inverse_root, log_determinant

# Narrower blocks save fewer operations than their extra calls cost.
_NARROWEST = 40


class Pattern:
    """Storage for symmetric matrices with ``width`` unknowns per node of a graph.

    Unknown ``c`` of node ``i`` has index ``i * width + c``. A matrix is one flat array that holds
    the diagonal blocks and those just below them.
    """

    def __init__(self, graph: sparse.csr_array, width: int = 1) -> None:
        nodes = graph.shape[0]
        graph = sparse.csr_array(abs(graph) + sparse.eye_array(nodes))
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        ordered = graph[order][:, order]
        reach = np.maximum.accumulate(np.maximum.reduceat(ordered.indices, ordered.indptr[:-1])) + 1
        cuts = [0]
        least = max(1, _NARROWEST // width)
        while cuts[-1] < nodes:
            needed = reach[cuts[-1] - 1] if cuts[-1] else 0
            cuts.append(min(nodes, max(int(needed), cuts[-1] + least)))

        self.order = (order[:, None] * width + np.arange(width)).ravel()
        self.rank = np.argsort(self.order)
        self.cuts = np.array(cuts) * width
        self.spans = [slice(a, b) for a, b in pairwise(self.cuts)]
        self._sizes = sizes = np.diff(self.cuts)
        self._starts = np.cumsum([0, *sizes**2, *(sizes[1:] * sizes[:-1])])
        self.size = int(self._starts[-1])

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries are stored. One above the diagonal blocks shares its mirror's place."""
        i = self.rank[rows]
        j = self.rank[columns]
        bi, bj = (np.searchsorted(self.cuts, k, side="right") - 1 for k in (i, j))
        i, j = np.where(bi < bj, j, i), np.where(bi < bj, i, j)
        bi, bj = np.maximum(bi, bj), np.minimum(bi, bj)
        start = self._starts[np.where(bi == bj, bj, len(self.spans) + bj)]
        return start + (i - self.cuts[bi]) * self._sizes[bj] + j - self.cuts[bj]

    def blocks(self, flat: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Views of the diagonal blocks, and of the blocks below them."""
        count = len(self.spans)
        views = [
            flat[a:b].reshape(-1, self._sizes[k % count])
            for k, (a, b) in enumerate(pairwise(self._starts))
        ]
        return views[:count], views[count:]

    def add_outer(self, flat: np.ndarray, factor: np.ndarray, sign: float = 1.0) -> None:
        """Add the stored entries of ``sign * factor @ factor.T`` in place."""
        factor = factor[self.order]
        diagonal, below = self.blocks(flat)
        for k, span in enumerate(self.spans):
            right = sign * factor[span].T
            diagonal[k] += factor[span] @ right
            if k < len(below):
                below[k] += factor[self.spans[k + 1]] @ right


@dataclass(frozen=True)
class Entries:
    """A symmetric sparse matrix placed in a :class:`Pattern`."""

    places: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray, pattern: Pattern) -> "Entries":
        entries = sparse.coo_array(matrix)
        return cls(pattern.locate(entries.row, entries.col), entries.data)

    def add_to(self, flat: np.ndarray, weight: float = 1.0) -> None:
        # An entry and its mirror may share a place: buffered indexing then adds it once.
        flat[self.places] += weight * self.values

    def trace(self, flat: np.ndarray) -> float:
        """The trace of this matrix times a stored one."""
        return float(flat[self.places] @ self.values)


class Factor:
    """A factorised precision matrix, restricted to ``constraints @ x = 0`` if any are given.

    The rows of ``constraints`` must be orthonormal, and the matrix positive definite.
    """

    def __init__(
        self, pattern: Pattern, flat: np.ndarray, constraints: sparse.csr_array | None = None
    ) -> None:
        self._pattern = pattern
        diagonal, below = pattern.blocks(flat)
        self._roots = [inverse_root(diagonal[0])]
        self._below = []
        for block, coupling in zip(diagonal[1:], below, strict=True):
            self._below.append(coupling @ self._roots[-1].T)
            self._roots.append(inverse_root(block - self._below[-1] @ self._below[-1].T))
        self.log_determinant = -2 * float(
            np.log(np.concatenate([root.diagonal() for root in self._roots])).sum()
        )

        # Conditioning by kriging (Rue and Held 2005, section 2.3.3).
        self._kriging: np.ndarray | None = None
        if constraints is not None:
            solved = self.solve(constraints.T.toarray())
            root = inverse_root(constraints @ solved)
            self._kriging = solved @ root.T
            self._violation = root @ constraints
            self.log_determinant += log_determinant(root)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector or matrix."""
        x = right[self._pattern.order]
        spans = self._pattern.spans
        for k, span in enumerate(spans):
            if k:
                x[span] -= self._below[k - 1] @ x[spans[k - 1]]
            x[span] = self._roots[k] @ x[span]
        return self.colour(x)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn columns of standard normal noise, which are overwritten, into draws."""
        x = noise
        spans = self._pattern.spans
        for k in reversed(range(len(spans))):
            if k < len(self._below):
                x[spans[k]] -= self._below[k].T @ x[spans[k + 1]]
            x[spans[k]] = self._roots[k].T @ x[spans[k]]
        x = x[self._pattern.rank]
        if self._kriging is not None:
            x -= self._kriging @ (self._violation @ x)
        return x

    def covariance(self) -> np.ndarray:
        """The entries of the covariance that the pattern stores (Takahashi's recursion)."""
        flat = np.empty(self._pattern.size)
        diagonal, below = self._pattern.blocks(flat)
        for k in reversed(range(len(diagonal))):
            diagonal[k][:] = self._roots[k].T @ self._roots[k]
            if k < len(below):
                step = self._below[k] @ self._roots[k]
                below[k][:] = -diagonal[k + 1] @ step
                diagonal[k] -= step.T @ below[k]
        if self._kriging is not None:
            self._pattern.add_outer(flat, self._kriging, -1.0)
        return flat
