"""Passes over the rows: the likelihood's quadratic expansion, and its third-order correction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from envepi.common.cores import in_groups
from envepi.core.designs import chunks, side_by_side
from envepi.core.families import Phi
from envepi.inference._latent_gaussian.joint import Joint, by_rows
from envepi.numerics.sparse_cholesky import Entries

# Entries of the local coefficients' covariance, from their rows and columns.
type Lookup = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Links(NamedTuple):
    """A symmetric matrix over the local coefficients, and the same in the pattern's storage."""

    matrix: sparse.csr_array
    entries: Entries


class Covariance(NamedTuple):
    """A covariance in the blocks of an `Expansion`."""

    shared: np.ndarray
    cross: np.ndarray
    own: np.ndarray
    links: Lookup


@dataclass(frozen=True, eq=False)
class Expansion:
    """The log likelihood near ``x``, as ``value + gradientᵀ d − ½ dᵀ H d``.

    ``H`` has the blocks ``shared`` (shared × shared), ``cross`` (local × shared) and ``own``
    (areas × own × own): no row belongs to two areas. If any terms have another index, ``links``
    holds their entries with each other and with the areas' own.
    """

    x: np.ndarray
    eta: np.ndarray
    dispersion: Phi
    value: float
    gradient: np.ndarray
    shared: np.ndarray
    cross: np.ndarray
    own: np.ndarray
    links: Links | None = None

    def times(self, d: np.ndarray) -> np.ndarray:
        """``H d``, for a vector or for each column of a matrix."""
        columns = d.reshape(len(d), -1)
        common = columns[: len(self.shared)]
        local = columns[len(self.shared) :]
        areas, own, _ = self.own.shape
        count = columns.shape[1]

        pull = self.cross @ common
        by_area = self.own @ local[: areas * own].reshape(areas, own, count)
        pull[: areas * own] += by_area.reshape(areas * own, count)
        if self.links is not None:
            pull += self.links.matrix @ local
        return np.vstack([self.shared @ common + self.cross.T @ local, pull]).reshape(d.shape)


class Rows:
    """The design with a column for each shared coefficient and each of the row's area's own.

    The design of all areas side by side is never formed. Terms with another index have a
    sparse one.
    """

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        count = len(joint.offset)
        self.matrix = side_by_side([joint.designs[term] for term in joint.columns], count)
        # Rows are in order of area, so each area's are one run.
        edges = np.searchsorted(joint.area_index, np.arange(joint.areas + 1)).tolist()
        self._runs = [slice(start, stop) for start, stop in pairwise(edges)]
        self._chunks = chunks(count)
        self._own = self.matrix[:, joint.shared :].copy()

    def times(self, x: np.ndarray) -> np.ndarray:
        """The design times a latent vector."""
        shared, own = self.joint.split(x)
        result = self.matrix[:, : len(shared)] @ shared
        if self.joint.by_level:
            result += self.joint.level_design @ x[len(shared) :]
        return result + np.einsum("ij,ij->i", self._own, own[self.joint.area_index])

    def transposed(self, by_row: np.ndarray) -> np.ndarray:
        """The design's transpose times a value for each row."""
        sums = np.array([by_row[rows] @ self.matrix[rows] for rows in self._runs])
        return self._gather(sums, self.joint.level_design if self.joint.by_level else None, by_row)

    def _gather(self, by_area: np.ndarray, levels: Any, by_row: np.ndarray) -> np.ndarray:
        """The designs' transpose times a value for each row, given each area's sums of that."""
        joint = self.joint
        result = np.zeros(joint.size)
        result[: joint.shared] = by_area[:, : joint.shared].sum(axis=0)
        result[joint.shared : joint.first_level] = by_area[:, joint.shared :].ravel()
        if levels is not None:
            result[joint.shared :] += by_row @ levels
        return result

    def _centred(self, eta: np.ndarray) -> tuple[np.ndarray, Any]:
        """The dense design and any sparse one, as the family's curvature applies to them."""
        joint = self.joint
        levels = joint.family.centred(joint.level_design, eta) if joint.by_level else None
        return joint.family.centred(self.matrix, eta), levels

    def _own_design(self, matrix: np.ndarray) -> sparse.csr_array:
        """The areas' own columns of a dense design, as a sparse one."""
        joint = self.joint
        columns = joint.area_index[:, None] * joint.own + np.arange(joint.own)
        return by_rows(matrix[:, joint.shared :], columns, joint.local)

    def expand(self, x: np.ndarray, eta: np.ndarray, dispersion: Phi) -> Expansion:
        """Expand the likelihood at ``x``, whose linear predictor is ``eta``."""
        joint = self.joint
        p = self.joint.shared
        matrix, levels = self._centred(eta)
        value, score = joint.family.value_and_score(eta, dispersion)
        second = joint.family.curvature(eta, dispersion)[0][:, None]

        def products(parts: Sequence[slice]) -> np.ndarray:
            if second.min() < 0:
                return np.asarray(sum(matrix[r, :p].T @ (matrix[r, :p] * second[r]) for r in parts))
            weighted = (matrix[rows, :p] * np.sqrt(second[rows]) for rows in parts)
            return np.asarray(sum(part.T @ part for part in weighted))

        shared = np.sum(in_groups(products, self._chunks, len(eta)), axis=0)
        left = np.column_stack([score, second * matrix[:, p:]])
        sums = np.array([left[rows].T @ matrix[rows] for rows in self._runs])
        cross = np.zeros((joint.local, p))
        cross[: joint.areas * joint.own] = sums[:, 1:, :p].reshape(joint.areas * joint.own, p)

        links = None
        if levels is not None:
            weighted = (sparse.diags_array(second[:, 0]) @ levels).T.tocsr()
            cross += (weighted @ matrix)[:, :p]
            with_areas = weighted @ self._own_design(matrix)
            linked = weighted @ levels + with_areas + with_areas.T
            links = Links(linked, Entries.of(linked, joint.pattern))
        gradient = self._gather(sums[:, 0], levels, score)
        return Expansion(x, eta, dispersion, value, gradient, shared, cross, sums[:, 1:, p:], links)

    def skew(
        self, at: Expansion, shared: np.ndarray, cross: np.ndarray, own: np.ndarray, links: Lookup
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of ``−½ log |H + Q|`` by the latent vector, and each row's variance.

        The covariance comes in the same blocks as ``H``.
        """
        joint = self.joint
        p = self.joint.shared
        matrix, levels = self._centred(at.eta)
        # Each area's rows of the covariance, for its own columns.
        with_shared = cross[: joint.areas * joint.own].reshape(joint.areas, joint.own, p)
        edge = np.concatenate([with_shared, own], axis=2)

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
                result += _row_forms(levels, links, others + self._own_design(right))
                result += _row_forms(others, links, self._own_design(matrix))
            return result

        variances = form(lambda design: design)
        pulls = joint.family.skew(at.eta, at.dispersion, variances, form)
        sums = np.array([pulls[rows] @ matrix[rows] for rows in self._runs])
        return -0.5 * self._gather(sums, levels, pulls), variances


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
