"""Passes over the rows: the likelihood's quadratic expansion, and its third-order correction."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from envepi.common.cores import in_groups
from envepi.core.designs import chunks, side_by_side
from envepi.inference._latent_gaussian.joint import Joint


@dataclass(frozen=True, eq=False)
class Expansion:
    """The log likelihood near ``x``, as ``value + gradientᵀ d − ½ dᵀ H d``.

    ``H`` has the blocks ``shared`` (shared × shared), ``cross`` (areas·own × shared) and ``own``
    (areas × own × own): no row belongs to two areas.
    """

    x: np.ndarray
    eta: np.ndarray
    dispersion: float
    value: float
    gradient: np.ndarray
    shared: np.ndarray
    cross: np.ndarray
    own: np.ndarray

    def times(self, d: np.ndarray) -> np.ndarray:
        """``H d``."""
        common = d[: len(self.shared)]
        local = d[len(self.shared) :]
        within = self.own @ local.reshape(*self.own.shape[:2], 1)
        return np.concatenate(
            [self.shared @ common + local @ self.cross, self.cross @ common + within.ravel()]
        )


class Rows:
    """The design with a column for each shared coefficient and each of the row's area's own.

    The design of all areas side by side is never formed.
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
        return result + np.einsum("ij,ij->i", self._own, own[self.joint.area_index])

    def _gather(self, by_area: np.ndarray) -> np.ndarray:
        """A latent vector from each area's sums over the columns."""
        shared = self.joint.shared
        return np.concatenate([by_area[:, :shared].sum(axis=0), by_area[:, shared:].ravel()])

    def expand(self, x: np.ndarray, eta: np.ndarray, dispersion: float) -> Expansion:
        """Expand the likelihood at ``x``, whose linear predictor is ``eta``."""
        joint = self.joint
        p = self.joint.shared
        matrix = joint.family.centred(self.matrix, eta)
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
        cross = sums[:, 1:, :p].reshape(joint.areas * joint.own, p).copy()
        return Expansion(
            x, eta, dispersion, value, self._gather(sums[:, 0]), shared, cross, sums[:, 1:, p:]
        )

    def skew(
        self, at: Expansion, shared: np.ndarray, cross: np.ndarray, own: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of ``−½ log |H + Q|`` by the latent vector, and each row's variance.

        The covariance comes in the same three blocks as ``H``.
        """
        joint = self.joint
        p = self.joint.shared
        matrix = joint.family.centred(self.matrix, at.eta)
        # Each area's rows of the covariance, for its own columns.
        edge = np.concatenate([cross.reshape(joint.areas, joint.own, p), own], axis=2)

        def form(right: np.ndarray) -> np.ndarray:
            """Each row of the design times the covariance times that row of ``right``."""
            result = np.empty(len(matrix))

            def shared_part(parts: Sequence[slice]) -> None:
                for rows in parts:
                    result[rows] = np.vecdot(matrix[rows, :p] @ shared, right[rows, :p])

            in_groups(shared_part, self._chunks, len(matrix))
            for area, rows in enumerate(self._runs if joint.own else ()):
                result[rows] += np.vecdot(matrix[rows] @ edge[area].T, right[rows, p:])
                result[rows] += np.vecdot(right[rows, :p] @ edge[area, :, :p].T, matrix[rows, p:])
            return result

        variances = form(matrix)
        pulls = joint.family.skew(at.eta, at.dispersion, matrix, variances, form)
        sums = np.array([pulls[rows] @ matrix[rows] for rows in self._runs])
        return -0.5 * self._gather(sums), variances
