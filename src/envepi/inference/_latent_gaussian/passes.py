"""Passes over the rows: the likelihood's expansion, and its third-order correction.

The dense design is formed a piece at a time. Pieces are kept between passes only while memory is
plentiful, which changes the time taken and not the result.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from envepi.common.cores import in_groups
from envepi.common.memory import available_memory
from envepi.core.designs import chunks, product, side_by_side
from envepi.core.families import Phi
from envepi.inference._latent_gaussian.expansion import Covariance, Expansion, Links, Lookup
from envepi.inference._latent_gaussian.joint import Joint, by_rows
from envepi.numerics.sparse_cholesky import Entries

# Numbers in a piece of the design.
_PIECE = 2**23
# The whole design is kept if it has no more bytes than this, or this share of the memory left.
_MOST_KEPT = 3 * 2**29
_KEPT_SHARE = 0.25


class Piece:
    """Some whole units' rows, with a column for each shared coefficient and each of their area's.

    The design of all areas side by side is never formed. Terms with another index have a sparse
    one, ``levels``. ``areas`` is the range of areas that the rows lie in.
    """

    def __init__(self, joint: Joint, rows: slice) -> None:
        self.joint = joint
        self.rows = rows
        self.family = joint.family.take(rows)
        designs = [joint.designs[term].take(rows) for term in joint.columns]
        self.matrix = side_by_side(designs, rows.stop - rows.start)
        self.levels = joint.level_design[rows] if joint.by_level else None

        # Rows are in order of area, so each area's are one run.
        self._area_index = index = joint.area_index[rows]
        self.areas = slice(index[0], index[-1] + 1)
        edges = np.searchsorted(index, np.arange(index[0], index[-1] + 2)).tolist()
        self._runs = [slice(start, stop) for start, stop in pairwise(edges)]
        self._chunks = chunks(len(index))

    def centred(self, eta: np.ndarray) -> tuple[np.ndarray, Any]:
        """The dense design and any sparse one, as the family's curvature applies to them."""
        levels = None if self.levels is None else self.family.centred(self.levels, eta)
        return self.family.centred(self.matrix, eta), levels

    def by_area(self, left: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """``leftᵀ matrix`` on the rows of each of ``areas``."""
        return np.array([left[rows].T @ matrix[rows] for rows in self._runs])

    def add_transposed(
        self, total: np.ndarray, sums: np.ndarray, levels: Any, by_row: np.ndarray
    ) -> None:
        """Add the designs' transpose times a value for each row, given each area's sums of that."""
        shared, own = self.joint.split(total)
        shared += sums[:, : len(shared)].sum(axis=0)
        own[self.areas] += sums[:, len(shared) :]
        if levels is not None:
            total[len(shared) :] += by_row @ levels

    def shared_products(self, matrix: np.ndarray, second: np.ndarray) -> np.ndarray:
        """``Xᵀ diag(second) X`` for the shared columns."""
        shared = matrix[:, : self.joint.shared]
        weights = second[:, None]

        def products(parts: Sequence[slice]) -> np.ndarray:
            if second.min() < 0:
                return np.asarray(sum(shared[r].T @ (shared[r] * weights[r]) for r in parts))
            weighted = (shared[rows] * np.sqrt(weights[rows]) for rows in parts)
            return np.asarray(sum(part.T @ part for part in weighted))

        return np.sum(in_groups(products, self._chunks, len(matrix)), axis=0)

    def own_design(self, matrix: np.ndarray) -> sparse.csr_array:
        """The areas' own columns of a dense design, as a sparse one."""
        joint = self.joint
        columns = self._area_index[:, None] * joint.own + np.arange(joint.own)
        return by_rows(matrix[:, joint.shared :], columns, joint.local)

    def add_skew(
        self, total: np.ndarray, eta: np.ndarray, dispersion: Phi, covariance: Covariance
    ) -> np.ndarray:
        """Add the gradient of ``tr(Σ H)`` by the latent vector, and return each row's variance."""
        joint = self.joint
        p = joint.shared
        shared, cross, own, links = covariance
        matrix, levels = self.centred(eta)
        # Each area's rows of the covariance, for its own columns.
        with_shared = cross[: joint.areas * joint.own].reshape(joint.areas, joint.own, p)
        edge = np.concatenate([with_shared[self.areas], own[self.areas]], axis=2)

        def form(mixed: Callable[[Any], Any]) -> np.ndarray:
            """Each row of the design times the covariance times that row of ``mixed(design)``."""
            right = mixed(matrix)
            result = np.empty(len(matrix))

            def shared_part(parts: Sequence[slice]) -> None:
                for rows in parts:
                    result[rows] = np.vecdot(matrix[rows, :p] @ shared, right[rows, :p])

            in_groups(shared_part, self._chunks, len(matrix))
            for area, rows in enumerate(self._runs if joint.own else ()):
                result[rows] += np.vecdot(matrix[rows] @ edge[area].T, right[rows, p:])
                result[rows] += np.vecdot(right[rows, :p] @ edge[area, :, :p].T, matrix[rows, p:])

            if levels is not None:
                others = mixed(levels)
                result += np.vecdot(levels @ cross, right[:, :p])
                result += np.vecdot(others @ cross, matrix[:, :p])
                result += _row_forms(levels, links, others + self.own_design(right))
                result += _row_forms(others, links, self.own_design(matrix))
            return result

        variances = form(lambda design: design)
        pulls = self.family.skew(eta, dispersion, variances, form)
        self.add_transposed(total, self.by_area(pulls, matrix), levels, pulls)
        return variances


class Rows:
    """All the rows of the likelihood."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        columns = max(joint.shared + joint.own, 1)
        self._parts = joint.family.blocks(_PIECE // columns)
        size = 8 * columns * len(joint.offset)
        keep = len(self._parts) == 1 or size < min(_MOST_KEPT, _KEPT_SHARE * available_memory())
        self._kept = [Piece(joint, rows) for rows in self._parts] if keep else None

    def pieces(self) -> Iterator[Piece]:
        if self._kept is not None:
            return iter(self._kept)
        return (Piece(self.joint, rows) for rows in self._parts)

    def times(self, x: np.ndarray) -> np.ndarray:
        """The design times a latent vector."""
        joint = self.joint
        result = np.zeros(len(joint.offset))
        for term in joint.common:
            result += product(joint.designs[term], joint.coefficients(x, term))
        for term in joint.by_area:
            own = joint.coefficients(x, term)
            for rows in self._parts:
                columns = joint.designs[term].take(rows).matrix()
                result[rows] += np.einsum("ij,ij->i", columns, own[joint.area_index[rows]])
        if joint.by_level:
            result += joint.level_design @ x[joint.shared :]
        return result

    def transposed(self, by_row: np.ndarray) -> np.ndarray:
        """The design's transpose times a value for each row."""
        total = np.zeros(self.joint.size)
        for piece in self.pieces():
            values = by_row[piece.rows]
            piece.add_transposed(total, piece.by_area(values, piece.matrix), piece.levels, values)
        return total

    def expand(self, x: np.ndarray, eta: np.ndarray, dispersion: Phi) -> Expansion:
        """Expand the likelihood at ``x``, whose linear predictor is ``eta``."""
        joint = self.joint
        p = joint.shared
        value, score = joint.family.value_and_score(eta, dispersion)

        gradient = np.zeros(joint.size)
        shared = np.zeros((p, p))
        cross = np.zeros((joint.local, p))
        with_shared = cross[: joint.areas * joint.own].reshape(joint.areas, joint.own, p)
        own = np.zeros((joint.areas, joint.own, joint.own))
        linked = sparse.csr_array((joint.local, joint.local))
        for piece in self.pieces():
            matrix, levels = piece.centred(eta[piece.rows])
            second = piece.family.curvature(eta[piece.rows], dispersion)[0]
            shared += piece.shared_products(matrix, second)

            left = np.column_stack([score[piece.rows], second[:, None] * matrix[:, p:]])
            sums = piece.by_area(left, matrix)
            piece.add_transposed(gradient, sums[:, 0], levels, score[piece.rows])
            with_shared[piece.areas] += sums[:, 1:, :p]
            own[piece.areas] += sums[:, 1:, p:]

            if levels is not None:
                weighted = (sparse.diags_array(second) @ levels).T.tocsr()
                cross += (weighted @ matrix)[:, :p]
                with_areas = weighted @ piece.own_design(matrix)
                linked = linked + weighted @ levels + with_areas + with_areas.T

        links = Links(linked, Entries.of(linked, joint.pattern)) if joint.by_level else None
        return Expansion(x, eta, dispersion, value, gradient, shared, cross, own, links)

    def skew(self, at: Expansion, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of ``−½ log |H + Q|`` by the latent vector, and each row's variance."""
        total = np.zeros(self.joint.size)
        variances = np.empty(len(at.eta))
        for piece in self.pieces():
            eta = at.eta[piece.rows]
            variances[piece.rows] = piece.add_skew(total, eta, at.dispersion, covariance)
        return -0.5 * total, variances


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
