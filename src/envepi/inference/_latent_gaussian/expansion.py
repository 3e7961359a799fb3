"""The likelihood's quadratic expansion, and the blocks of its Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from envepi.core.families import Phi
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
