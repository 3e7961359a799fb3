"""A piece of the likelihood's rows, and its part in each pass over them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy import sparse

from envepi.core.designs import chunks, side_by_side
from envepi.core.families import Phi
from envepi.inference._latent_gaussian.expansion import Covariance, Lookup
from envepi.inference._latent_gaussian.joint import Joint, by_rows
from envepi.inference._latent_gaussian.tabled import Tabled


class Layout:
    """Which terms have dense columns: the shared ones at ``places``, and then the areas' own."""

    def __init__(self, joint: Joint, tabled: Tabled | None) -> None:
        self.joint = joint
        self.tabled = tabled
        self.terms = [t for t in joint.columns if tabled is None or t not in tabled.terms]
        self.places = np.setdiff1d(np.arange(joint.shared), [] if tabled is None else tabled.places)
        self.shared = len(self.places)


@dataclass(eq=False)
class Sums:
    """The gradient and the Hessian's blocks, as in an `Expansion`, over some of the rows.

    For each row of a table, ``table_weights`` sums the curvature, and ``by_table`` sums that times
    each dense column.
    """

    gradient: np.ndarray
    shared: np.ndarray
    cross: np.ndarray
    own: np.ndarray
    linked: sparse.csr_array
    table_weights: np.ndarray
    by_table: np.ndarray

    @classmethod
    def zero(cls, layout: Layout) -> Self:
        joint = layout.joint
        tabled = 0 if layout.tabled is None else len(layout.tabled.design.table)
        return cls(
            np.zeros(joint.size),
            np.zeros((layout.shared, layout.shared)),
            np.zeros((joint.local, joint.shared)),
            np.zeros((joint.areas, joint.own, joint.own)),
            sparse.csr_array((joint.local, joint.local)),
            np.zeros(tabled),
            np.zeros((tabled, layout.shared + joint.own)),
        )

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(mine + theirs for mine, theirs in pairs))


class Piece:
    """Some whole units' rows, with the dense columns of a `Layout`.

    The design of all areas side by side is never formed. Terms with another index have a sparse
    one, ``levels``. ``areas`` is the range of areas that the rows lie in.
    """

    def __init__(self, layout: Layout, rows: slice) -> None:
        self.layout = layout
        self.joint = joint = layout.joint
        self.rows = rows
        self.family = joint.family.take(rows)
        designs = [joint.designs[term].take(rows) for term in layout.terms]
        self.matrix = side_by_side(designs, rows.stop - rows.start)
        self.levels = joint.level_design[rows] if joint.by_level else None
        self.tabled = None if layout.tabled is None else layout.tabled.take(rows)

        # Rows are in order of area, so each area's are one run.
        self._area_index = index = joint.area_index[rows]
        self.areas = slice(index[0], index[-1] + 1)
        self._edges = np.searchsorted(index, np.arange(index[0], index[-1] + 2))
        self._runs = [slice(start, stop) for start, stop in pairwise(self._edges.tolist())]

    def _centred(self, eta: np.ndarray) -> tuple[np.ndarray, Any]:
        """The dense design and any sparse one, as the family's curvature applies to them."""
        levels = None if self.levels is None else self.family.centred(self.levels, eta)
        return self.family.centred(self.matrix, eta), levels

    def _own_design(self, matrix: np.ndarray) -> sparse.csr_array:
        """The areas' own columns of a dense design, as a sparse one."""
        joint = self.joint
        columns = self._area_index[:, None] * joint.own + np.arange(joint.own)
        return by_rows(matrix[:, self.layout.shared :], columns, joint.local)

    def _of_areas(self, local: np.ndarray) -> np.ndarray:
        """A view of these areas' rows of a local × shared matrix: areas × own × shared."""
        joint = self.joint
        shape = joint.areas, joint.own, joint.shared
        return local[: joint.areas * joint.own].reshape(shape)[self.areas]

    def add_transposed(
        self, total: np.ndarray, by_row: np.ndarray, designs: tuple[np.ndarray, Any] | None = None
    ) -> None:
        """Add the transpose of the designs, or of centred ones, times a value for each row."""
        matrix, levels = designs or (self.matrix, self.levels)
        p = self.layout.shared
        total[self.layout.places] += by_row @ matrix[:, :p]
        if self.joint.own:
            rows = np.arange(len(by_row))
            own = sparse.csr_array((by_row, rows, self._edges)) @ matrix[:, p:]
            self.joint.split(total)[1][self.areas] += own
        if levels is not None:
            total[self.joint.shared :] += by_row @ levels
        if self.tabled is not None:
            table = self.tabled.design.table
            sums = np.bincount(self.tabled.design.index, by_row, len(table))
            total[self.tabled.places] += sums @ table

    def add_expansion(
        self, sums: Sums, eta: np.ndarray, dispersion: Phi, score: np.ndarray
    ) -> None:
        """Add these rows' part of the gradient and the Hessian."""
        p = self.layout.shared
        matrix, levels = designs = self._centred(eta)
        second = self.family.curvature(eta, dispersion)[0]
        self.add_transposed(sums.gradient, score, designs)

        for rows in chunks(len(matrix)):
            shared = matrix[rows, :p]
            if second[rows].min() < 0:
                sums.shared += shared.T @ (shared * second[rows, None])
            else:
                weighted = shared * np.sqrt(second[rows, None])
                sums.shared += weighted.T @ weighted

        if self.joint.own:
            left = second[:, None] * matrix[:, p:]
            products = np.array([left[rows].T @ matrix[rows] for rows in self._runs])
            sums.own[self.areas] += products[:, :, p:]
            with_shared = self._of_areas(sums.cross)
            with_shared[:, :, self.layout.places] += products[:, :, :p]
            if self.tabled is not None:
                with_shared[:, :, self.tabled.places] += self.tabled.by_area(left, self._edges)

        if self.tabled is not None:
            sums.table_weights += np.bincount(self.tabled.design.index, second, len(sums.by_table))
            sums.by_table += self.tabled.sums(matrix, second)
        if levels is not None:
            weighted = (sparse.diags_array(second) @ levels).T.tocsr()
            sums.cross += (weighted @ matrix)[:, :p]
            with_areas = weighted @ self._own_design(matrix)
            sums.linked = sums.linked + weighted @ levels + with_areas + with_areas.T

    def add_skew(
        self,
        total: np.ndarray,
        eta: np.ndarray,
        dispersion: Phi,
        covariance: Covariance,
        by_table: tuple[np.ndarray, np.ndarray] | None,
    ) -> np.ndarray:
        """Add the gradient of ``tr(Σ H)`` by the latent vector, and return each row's variance.

        ``by_table`` has each row of a table's variance, and its covariance with the dense columns.
        """
        p = self.layout.shared
        places = self.layout.places
        _, cross, own, links = covariance
        shared = covariance.shared[np.ix_(places, places)]
        matrix, levels = designs = self._centred(eta)
        # Each area's rows of the covariance, for its own columns.
        with_shared = self._of_areas(cross)
        edge = np.concatenate([with_shared[:, :, places], own[self.areas]], axis=2)

        def form(mixed: Callable[[Any], Any]) -> np.ndarray:
            """Each row of the design times the covariance times that row of ``mixed(design)``."""
            right = mixed(matrix)
            result = np.empty(len(matrix))
            for rows in chunks(len(matrix)):
                result[rows] = np.vecdot(matrix[rows, :p] @ shared, right[rows, :p])
            for area, rows in enumerate(self._runs if self.joint.own else ()):
                result[rows] += np.vecdot(matrix[rows] @ edge[area].T, right[rows, p:])
                result[rows] += np.vecdot(right[rows, :p] @ edge[area, :, :p].T, matrix[rows, p:])

            if levels is not None:
                others = mixed(levels)
                result += np.vecdot(levels @ cross, right[:, :p])
                result += np.vecdot(others @ cross, matrix[:, :p])
                result += _row_forms(levels, links, others + self._own_design(right))
                result += _row_forms(others, links, self._own_design(matrix))
            return result

        variances = form(lambda design: design)
        if self.tabled is not None and by_table is not None:
            variances += self._tabled_variances(self.tabled, *by_table, with_shared)
        pulls = self.family.skew(eta, dispersion, variances, form)
        self.add_transposed(total, pulls, designs)
        return variances

    def _tabled_variances(
        self, tabled: Tabled, variances: np.ndarray, with_dense: np.ndarray, of_areas: np.ndarray
    ) -> np.ndarray:
        """What the tabled columns add to each row's variance."""
        p = self.layout.shared
        index = tabled.design.index
        between = np.vecdot(with_dense[index], self.matrix[:, :p])
        with_own = of_areas[:, :, tabled.places]
        for area, rows in enumerate(self._runs if self.joint.own else ()):
            columns = tabled.design.take(rows).matrix()
            between[rows] += np.vecdot(columns @ with_own[area].T, self.matrix[rows, p:])
        return variances[index] + 2 * between


def _row_forms(left: sparse.csr_array, lookup: Lookup, right: sparse.csr_array) -> np.ndarray:
    """The diagonal of ``left Σ rightᵀ``, from only those entries of ``Σ`` that it needs."""
    result = np.empty(left.shape[0])
    for part in chunks(len(result), 8192):
        entries = left[part].tocoo()
        # A row of this for each entry on the left, so an entry of it for each pair.
        pairs = right[part][entries.row].tocoo()
        products = entries.data[pairs.row] * lookup(entries.col[pairs.row], pairs.col) * pairs.data
        result[part] = np.bincount(entries.row[pairs.row], products, entries.shape[0])
    return result
