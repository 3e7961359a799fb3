"""Fields of unit scale over points or over areas, each with one parameter of dependence."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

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
    """A proper CAR: precision ``diag(neighbours) − ρ W``. An island is independent of the rest."""

    adjacency: np.ndarray

    @property
    def size(self) -> int:
        return len(self.adjacency)

    @cached_property
    def degrees(self) -> np.ndarray:
        return self.adjacency.sum(axis=1).clip(1)

    @cached_property
    def spectrum(self) -> np.ndarray:
        return np.linalg.eigvalsh(self.adjacency / np.sqrt(np.outer(self.degrees, self.degrees)))

    def precision(self, value: float) -> tuple[np.ndarray, float]:
        matrix = np.diag(self.degrees) - value * self.adjacency
        return matrix, self.forms(value, np.zeros((0, self.size)))[1]

    def forms(self, value: float, fields: np.ndarray) -> tuple[np.ndarray, float]:
        return self.graph(np.asarray(value), fields, np)

    def colour(self, value: float, white: np.ndarray) -> np.ndarray:
        return np.linalg.solve(np.linalg.cholesky(self.precision(value)[0]).T, white)

    def graph(self, values: Any, fields: Any, xp: Any = pt) -> tuple[Any, Any]:
        rho = values[..., None]
        forms = (fields * (fields * self.degrees - rho * (fields @ self.adjacency))).sum(axis=-1)
        return forms, np.log(self.degrees).sum() + xp.log1p(-rho * self.spectrum).sum(axis=-1)
