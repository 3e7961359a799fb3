"""Fields of unit scale over points or over areas, each with one parameter of dependence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from envepi.core.precisions import Precision, proper_car

# Keeps the correlation matrix invertible where two monitors stand together.
NUGGET = 1e-6


@dataclass(frozen=True, eq=False)
class Points:
    """Correlation ``exp(−distance / range)``."""

    coordinates: np.ndarray

    @property
    def size(self) -> int:
        return len(self.coordinates)

    @cached_property
    def distances(self) -> np.ndarray:
        return cdist(self.coordinates, self.coordinates)

    @cached_property
    def typical_distance(self) -> float:
        """The median distance between points that differ."""
        apart = self.distances[self.distances > 0]
        return float(np.median(apart)) if apart.size else 1.0

    def root(self, value: float) -> np.ndarray:
        """The lower Cholesky factor of the correlation matrix."""
        matrix = np.exp(self.distances * (-1 / value))
        matrix.flat[:: self.size + 1] += NUGGET
        return lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0]

    def precision(self, value: float) -> tuple[np.ndarray, float]:
        """The precision matrix, and its log determinant."""
        root = self.root(value)
        inverse = lapack.dtrtri(root, lower=True)[0]
        return inverse.T @ inverse, -2 * float(np.log(root.diagonal()).sum())

    def forms(self, value: float, fields: np.ndarray) -> tuple[np.ndarray, float]:
        """Each row's quadratic form in the precision, and that matrix's log determinant."""
        root = self.root(value)
        white = lapack.dtrtrs(root, fields.T, lower=True)[0]
        return (white**2).sum(axis=0), -2 * float(np.log(root.diagonal()).sum())

    def colour(self, value: float, white: np.ndarray) -> np.ndarray:
        return self.root(value) @ white

    def graph(self, values: Any, fields: Any) -> tuple[Any, Any]:
        """`forms` for tensors, with any axes before the places'."""
        matrix = pt.exp(-self.distances / values[..., None, None]) + NUGGET * np.eye(self.size)
        root = pt.linalg.cholesky(matrix)
        white = pt.linalg.solve_triangular(root, fields, lower=True, b_ndim=1)
        diagonal = (root * np.eye(self.size)).sum(axis=-1)
        return (white**2).sum(axis=-1), -2 * pt.log(diagonal).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Areas:
    """The proper CAR prior of `precisions.proper_car`, as a function of its ``ρ``."""

    adjacency: sparse.csr_array

    @property
    def size(self) -> int:
        return self.adjacency.shape[0]

    @cached_property
    def _structure(self) -> Precision:
        return proper_car(self.adjacency)

    def precision(self, value: float) -> tuple[np.ndarray, float]:
        intrinsic, degrees = self._structure.dense
        matrix = value * intrinsic + (1 - value) * degrees
        return matrix, self._log_determinant(np.asarray(value), np)

    def forms(self, value: float, fields: np.ndarray) -> tuple[np.ndarray, float]:
        return self.graph(np.asarray(value), fields, np)

    def colour(self, value: float, white: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.linalg.cholesky(self.precision(value)[0]).T, white)

    def graph(self, values: Any, fields: Any, xp: Any = pt) -> tuple[Any, Any]:
        intrinsic, degrees = self._structure.dense
        rho = values[..., None]
        pulled = rho * (fields @ intrinsic) + (1 - rho) * fields * degrees.diagonal()
        return (fields * pulled).sum(axis=-1), self._log_determinant(values, xp)

    def _log_determinant(self, values: Any, xp: Any) -> Any:
        intrinsic, degrees = self._structure.spectrum[1]
        rho = values[..., None]
        spectrum = rho * intrinsic + (1 - rho) * degrees
        return xp.log(spectrum).sum(axis=-1) - self._volume

    @cached_property
    def _volume(self) -> float:
        return 2 * self._structure.log_volume
