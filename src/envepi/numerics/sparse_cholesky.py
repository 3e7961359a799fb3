"""Cholesky factors of sparse precision matrices, by the multifrontal method (Duff and Reid 1983).

The factor, solves, draws and the entries of the inverse that traces need are all products of small
dense blocks, factorised by LAPACK. Its band routines (`banded_cholesky`) do not give those entries
of the inverse, and a sum of terms over several indices has no narrow band.

A linear constraint is one more unknown, its Lagrange multiplier, with a negative pivot. It is
eliminated as soon as all that it constrains has been. That is conditioning by kriging (Rue and Held
2005, section 2.3.3), but a constraint on a few unknowns costs only as much as they do.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from envepi.numerics.dense_cholesky import inverse_root
from envepi.numerics.elimination import Supernode, plan_elimination


@dataclass(frozen=True, eq=False)
class _Front:
    """A supernode's unknowns and the later ones coupled to them, by their rank in the order.

    The first ``free`` of its own are no multipliers. Each child comes with the places that the
    child's later unknowns have among this front's.
    """

    span: slice
    free: int
    later: np.ndarray
    storage: slice
    children: list[tuple[int, np.ndarray]] = field(default_factory=list)

    @property
    def width(self) -> int:
        return self.span.stop - self.span.start

    @property
    def ranks(self) -> np.ndarray:
        return np.concatenate([np.arange(self.span.start, self.span.stop), self.later])

    def panel(self, flat: np.ndarray) -> np.ndarray:
        """A view of a matrix's entries in the columns of the supernode."""
        return flat[self.storage].reshape(-1, self.width)


class Pattern:
    """Storage for symmetric matrices with ``widths`` unknowns at the nodes of a graph.

    Unknowns are numbered node by node, and are restricted to ``constraints @ x = 0`` if any are
    given. A matrix is one flat array, with a place for each entry of its Cholesky factor.
    """

    def __init__(
        self,
        graph: sparse.csr_array,
        widths: int | np.ndarray = 1,
        constraints: sparse.csr_array | None = None,
    ) -> None:
        widths = np.full(graph.shape[0], widths)
        self.unknowns = int(widths.sum())
        graph = sparse.csr_array(abs(graph) + abs(graph.T))

        sums = None
        if constraints is not None:
            nodes = np.repeat(np.arange(len(widths)), widths)
            sums = sparse.csr_array(
                abs(constraints) @ sparse.eye_array(len(widths), format="csr")[nodes]
            )
        found = plan_elimination(graph, widths, sums)
        self._arrange(found, np.append(widths, np.ones(0 if sums is None else sums.shape[0], int)))

        self.constraints = None
        if constraints is not None:
            bordered = sparse.block_array([[None, constraints.T], [constraints, None]])
            self.constraints = Entries.of(bordered, self)

    def _arrange(self, found: list[Supernode], widths: np.ndarray) -> None:
        """Lay out a front for each supernode."""
        firsts = np.cumsum(widths) - widths

        def unknowns_at(places: np.ndarray) -> np.ndarray:
            counts = widths[places]
            starts = firsts[places] - (np.cumsum(counts) - counts)
            return np.repeat(starts, counts) + np.arange(counts.sum())

        # Multipliers have the highest numbers, so sorting puts them last in their supernode.
        pivots = [np.sort(unknowns_at(supernode.nodes)) for supernode in found]
        self.order = np.concatenate(pivots)
        self.rank = np.argsort(self.order)
        self._widths = np.array([len(own) for own in pivots])
        self._cuts = np.cumsum([0, *self._widths])
        self._owner = np.repeat(np.arange(len(pivots)), self._widths)

        self.fronts: list[_Front] = []
        self.size = 0
        for k, (own, supernode) in enumerate(zip(pivots, found, strict=True)):
            later = np.sort(self.rank[unknowns_at(supernode.later)])
            storage = slice(self.size, self.size + (len(own) + len(later)) * len(own))
            span = slice(int(self._cuts[k]), int(self._cuts[k + 1]))
            self.fronts.append(_Front(span, int((own < self.unknowns).sum()), later, storage))
            self.size = storage.stop

        for k, front in enumerate(self.fronts):
            if front.later.size:
                parent = self.fronts[self._owner[front.later[0]]]
                parent.children.append((k, np.searchsorted(parent.ranks, front.later)))

        # A sorted key for each row of each front, and the place at which that row starts.
        self._keys = np.concatenate(
            [k * len(self.order) + f.ranks for k, f in enumerate(self.fronts)]
        )
        self._row_starts = np.concatenate(
            [np.arange(f.storage.start, f.storage.stop, f.width) for f in self.fronts]
        )

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries are stored. One that joins two supernodes shares its mirror's place."""
        i = self.rank[rows]
        j = self.rank[columns]
        above = self._owner[i] < self._owner[j]
        i, j = np.where(above, j, i), np.where(above, i, j)
        front = self._owner[j]
        row = np.searchsorted(self._keys, front * len(self.order) + i)
        return self._row_starts[row] + j - self._cuts[front]

    def mirrored(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Whether entries share their place with their mirrors."""
        return self._owner[self.rank[rows]] != self._owner[self.rank[columns]]

    def ordered(self, values: np.ndarray) -> np.ndarray:
        """Rows for the unknowns, in the order of elimination and with zeros for the multipliers."""
        result = np.zeros((len(self.order), *values.shape[1:]))
        result[self.rank[: self.unknowns]] = values
        return result

    def add_outer(self, flat: np.ndarray, factor: np.ndarray) -> None:
        """Add the stored entries of ``factor @ factor.T`` in place."""
        factor = self.ordered(factor)
        for front in self.fronts:
            front.panel(flat)[...] += factor[front.ranks] @ factor[front.span].T


@dataclass(frozen=True)
class Entries:
    """A symmetric sparse matrix placed in a :class:`Pattern`.

    ``parts`` is what each entry adds to its place: half its value, if its mirror adds the rest.
    """

    places: np.ndarray
    values: np.ndarray
    parts: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray, pattern: Pattern) -> "Entries":
        entries = sparse.coo_array(matrix)
        parts = entries.data / (1 + pattern.mirrored(entries.row, entries.col))
        return cls(pattern.locate(entries.row, entries.col), entries.data, parts)

    def add_to(self, flat: np.ndarray, weight: float | np.ndarray = 1.0) -> None:
        np.add.at(flat, self.places, weight * self.parts)

    def trace(self, flat: np.ndarray) -> float:
        """The trace of this matrix times a stored one."""
        return float(flat[self.places] @ self.values)


class Factor:
    """A factorised precision matrix, restricted by its pattern's constraints.

    The matrix, which is overwritten, must be positive definite even without them. The log
    determinant is that of the restricted matrix if their rows are orthonormal, and is otherwise off
    by a constant.
    """

    def __init__(self, pattern: Pattern, flat: np.ndarray) -> None:
        self._pattern = pattern
        if pattern.constraints is not None:
            pattern.constraints.add_to(flat)
        # For each front, the inverse of the factor's block on the diagonal, and the block below.
        self._roots: list[np.ndarray] = []
        self._below: list[np.ndarray] = []

        updates: dict[int, np.ndarray] = {}
        for k, front in enumerate(pattern.fronts):
            width = front.width
            panel = front.panel(flat)
            if front.children:
                gathered = np.zeros((len(panel), len(panel)))
                for child, places in front.children:
                    _add_at(gathered, places, updates.pop(child))
                panel -= gathered[:, :width]

            root = _signed_inverse_root(panel[:width], front.free)
            below = panel[width:]
            below[...] = below @ root.T
            update = below[:, : front.free] @ below[:, : front.free].T
            if front.free < width:
                below[:, front.free :] *= -1
                update -= below[:, front.free :] @ below[:, front.free :].T
            if front.children:
                update += gathered[width:, width:]

            updates[k] = update
            self._roots.append(root)
            self._below.append(below)

        pivots = np.concatenate([root.diagonal() for root in self._roots])
        self.log_determinant = -2 * float(np.log(pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector or matrix."""
        return self.back_substitute(self.substitute(right))

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Turn columns of standard normal noise into draws."""
        pattern = self._pattern
        x = pattern.ordered(noise)
        if pattern.constraints is None:
            return self.back_substitute(x)

        # A multiplier's part is how far the noise before it would break its constraint.
        for front, root, below in zip(pattern.fronts, self._roots, self._below, strict=True):
            own = x[front.span]
            if (free := front.free) < front.width:
                own[free:] = root[free:, free:] @ own[free:] + _through(root, free) @ own[:free]
            multipliers = pattern.order[front.later] >= pattern.unknowns
            x[front.later[multipliers]] -= below[multipliers] @ own
        return self.back_substitute(x)

    def colour_transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `colour`, which takes a gradient by the draws to one by the noise."""
        pattern = self._pattern
        x = self.substitute(values)
        if pattern.constraints is not None:
            x[pattern.rank[pattern.unknowns :]] *= -1
            for k, front in reversed(list(enumerate(pattern.fronts))):
                own = x[front.span]
                multipliers = pattern.order[front.later] >= pattern.unknowns
                own -= self._below[k][multipliers].T @ x[front.later[multipliers]]
                if (free := front.free) < front.width:
                    own[:free] += _through(self._roots[k], free).T @ own[free:]
                    own[free:] = self._roots[k][free:, free:].T @ own[free:]
        return x[pattern.rank[: pattern.unknowns]]

    def substitute(self, right: np.ndarray) -> np.ndarray:
        """The first half of `solve`, for `back_substitute` or `form`."""
        x = self._pattern.ordered(right)
        for front, root, below in zip(self._pattern.fronts, self._roots, self._below, strict=True):
            x[front.span] = own = root @ x[front.span]
            x[front.later] -= below @ own
        return x

    def form(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``aᵀ Σ b``, from what `substitute` makes of each."""
        multipliers = self._pattern.rank[self._pattern.unknowns :]
        return left.T @ right - 2 * left[multipliers].T @ right[multipliers]

    def back_substitute(self, x: np.ndarray) -> np.ndarray:
        """The second half of `solve`. It overwrites ``x``."""
        pattern = self._pattern
        for k, front in reversed(list(enumerate(pattern.fronts))):
            own = x[front.span]
            own[front.free :] *= -1
            own[...] = self._roots[k].T @ (own - self._below[k].T @ x[front.later])
        return x[pattern.rank[: pattern.unknowns]]

    def covariance(self) -> np.ndarray:
        """The entries of the covariance that the pattern stores (Takahashi's recursion)."""
        flat = np.empty(self._pattern.size)
        of_later: dict[int, np.ndarray] = {}
        for k, front in reversed(list(enumerate(self._pattern.fronts))):
            width = front.width
            root = self._roots[k]
            later = of_later.pop(k, np.empty((0, 0)))
            signed = root.copy()
            signed[front.free :] *= -1

            panel = front.panel(flat)
            step = self._below[k] @ root
            panel[width:] = -(later @ step)
            panel[:width] = root.T @ signed - step.T @ panel[width:]

            if front.children:
                whole = np.empty((len(panel), len(panel)))
                whole[:, :width] = panel
                whole[:width, width:] = panel[width:].T
                whole[width:, width:] = later
                for child, places in front.children:
                    of_later[child] = whole.take(places, axis=0).take(places, axis=1)
        return flat


def _through(root: np.ndarray, free: int) -> np.ndarray:
    """How a front's own noise reaches its multipliers."""
    return solve_triangular(root[:free, :free], root[free:, :free].T, lower=True, trans="T").T


def _add_at(matrix: np.ndarray, places: np.ndarray, block: np.ndarray) -> None:
    """Add a block at some rows and the same columns."""
    np.add.at(matrix.ravel(), np.add.outer(places * len(matrix), places).ravel(), block.ravel())


def _signed_inverse_root(block: np.ndarray, free: int) -> np.ndarray:
    """A lower triangle ``R`` with ``R block Rᵀ`` diagonal: ``free`` ones, and then minus ones."""
    if free == len(block):
        return inverse_root(block)
    root = np.zeros(block.shape)
    root[:free, :free] = first = inverse_root(block[:free, :free])
    coupling = block[free:, :free] @ first.T
    root[free:, free:] = second = inverse_root(coupling @ coupling.T - block[free:, free:])
    root[free:, :free] = -second @ coupling @ first
    return root
