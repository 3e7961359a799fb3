"""Passes over the rows: the likelihood's quadratic expansion, and its third-order correction."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from envepi.components._designs import side_by_side
from envepi.inference._joint import Joint

_LONGEST_RUN = 2048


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
        common, local = d[: len(self.shared)], d[len(self.shared) :]
        within = self.own @ local.reshape(*self.own.shape[:2], 1)
        return np.concatenate(
            [self.shared @ common + local @ self.cross, self.cross @ common + within.ravel()]
        )


class Rows:
    """The design with a column for each shared coefficient and each of the row's area's own.

    The design of all areas side by side is never formed.
    """

    def __init__(self, joint: Joint) -> None:
        self.joint, count = joint, len(joint.offset)
        self.matrix = side_by_side([joint.designs[term] for term in joint.columns], count)
        # Rows are in order of area, so each run of them has one set of coefficients.
        changes = np.flatnonzero(np.diff(joint.area_index)) + 1 if joint.own else np.empty(0, int)
        cuts = np.unique([*changes, *range(0, count, _LONGEST_RUN), count])
        self._runs = [(joint.area_index[a], slice(a, b)) for a, b in pairwise(cuts)]

    def times(self, x: np.ndarray) -> np.ndarray:
        """The design times a latent vector."""
        joint = self.joint
        shared, own = joint.split(x)
        result = self.matrix[:, : joint.shared] @ shared
        if joint.own:
            result += np.einsum("ij,ij->i", self.matrix[:, joint.shared :], own[joint.area_index])
        return result

    def _gather(self, by_area: np.ndarray) -> np.ndarray:
        """A latent vector from each area's sums over the columns."""
        shared = self.joint.shared
        return np.concatenate([by_area[:, :shared].sum(axis=0), by_area[:, shared:].ravel()])

    def expand(self, x: np.ndarray, eta: np.ndarray, dispersion: float) -> Expansion:
        """Expand the likelihood at ``x``, whose linear predictor is ``eta``."""
        joint, p = self.joint, self.joint.shared
        value, score = joint.family.value_and_score(eta, dispersion)
        root = np.sqrt(joint.family.curvature(eta, dispersion)[0])[:, None]
        width = p + joint.own
        total, sums = np.zeros((width, width)), np.zeros((joint.areas, width))
        local = np.zeros((joint.areas, joint.own, width))
        for area, rows in self._runs:
            weighted = self.matrix[rows] * root[rows]
            products = weighted.T @ weighted
            total += products
            local[area] += products[p:]
            sums[area] += score[rows] @ self.matrix[rows]
        cross = np.ascontiguousarray(local[:, :, :p]).reshape(joint.areas * joint.own, p)
        gradient = self._gather(sums)
        return Expansion(x, eta, dispersion, value, gradient, total[:p, :p], cross, local[:, :, p:])

    def skew(
        self, at: Expansion, shared: np.ndarray, cross: np.ndarray, own: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of ``−½ log |H + Q|`` by the latent vector, and each row's variance.

        The covariance comes in the same three blocks as ``H``.
        """
        joint, p = self.joint, self.joint.shared
        third = joint.family.curvature(at.eta, at.dispersion)[1]
        cross = cross.reshape(joint.areas, joint.own, p)
        covariance = np.zeros((p + joint.own, p + joint.own))
        covariance[:p, :p] = shared
        variances, sums = np.empty(len(third)), np.zeros((joint.areas, len(covariance)))
        for area, rows in self._runs:
            # A quadratic form needs only one of the two corners, doubled.
            covariance[p:, :p], covariance[p:, p:] = 2 * cross[area], own[area]
            part = self.matrix[rows]
            variances[rows] = np.einsum("ij,ij->i", part @ covariance, part)
            sums[area] += (third[rows] * variances[rows]) @ part
        return -0.5 * self._gather(sums), variances
