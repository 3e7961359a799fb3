"""The precision matrices of Gaussian priors, as weighted sums of fixed sparse matrices."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.linalg
from numpy.polynomial import Chebyshev
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from envepi.numerics.sparse_cholesky import Entries, Factor, Pattern

# Up to this size, all the eigenvalues cost less than the factors that one fit would need.
_MOST_EIGENVALUES = 1200
# Beyond it the log determinant is interpolated, over spans of the log of its weights' ratio. It is
# a sum of softplus functions of that, so this degree is good to about 10⁻⁹ for each area.
_SPAN = 4
_DEGREE = 16
_MOST_LOG_RATIO = 700


@dataclass(frozen=True, eq=False)
class Precision:
    """A precision ``Σ_j w_j matrices[j]``, on the space where ``constraints @ x = 0``.

    Over areas or times there is one matrix, or two of which the second is diagonal and positive;
    either way one basis makes them all diagonal. That basis is dense, and only samplers ask for it.
    """

    matrices: tuple[sparse.csr_array, ...]
    constraints: sparse.csr_array | None = None

    # Whether the basis of `spectrum` makes the matrices diagonal, and not just nearly so.
    diagonalised: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.matrices[0].shape[0]

    @property
    def rank(self) -> int:
        return self.size - (0 if self.constraints is None else self.constraints.shape[0])

    @cached_property
    def dense(self) -> tuple[np.ndarray, ...]:
        return tuple(matrix.toarray() for matrix in self.matrices)

    @cached_property
    def diagonal(self) -> bool:
        """Whether areas are independent."""
        return all(m.count_nonzero() == np.count_nonzero(m.diagonal()) for m in self.matrices)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Vectors (areas × rank), and each matrix's diagonal in their basis (matrices × rank)."""
        if self.diagonal:
            return np.eye(self.size), self.diagonals
        root = self._metric**-0.5
        scaled = root[:, None] * self.matrices[0].toarray() * root
        values, vectors = scipy.linalg.eigh(scaled, driver="evd")
        # Among the flat modes, one per component, let the first be the constant: the intercept
        # absorbs that one, so samplers must be able to treat it apart.
        flat = values < 1e-10
        if flat.any():
            vectors[:, flat] = vectors[:, flat] @ reflection(vectors[:, flat].T @ (1 / root))
        kept = slice(self.size - self.rank, None)
        diagonals = np.array([values[kept].clip(0), np.ones(self.rank)])
        return root[:, None] * vectors[:, kept], diagonals[: len(self.matrices)]

    @cached_property
    def diagonals(self) -> np.ndarray:
        """The second part of `spectrum`, without the first where levels are independent."""
        if self.diagonal:
            return np.array([matrix.diagonal() for matrix in self.matrices])
        return self.spectrum[1]

    @property
    def pivots(self) -> np.ndarray:
        """Matrices × rank. Their weighted sums multiply to the determinant, but for a constant."""
        return self.diagonals

    @property
    def log_volume(self) -> float:
        """The log Jacobian of the map from spectral coordinates to areas."""
        return 0.0 if self.diagonal else -0.5 * float(np.log(self._metric).sum())

    @property
    def _metric(self) -> np.ndarray:
        return self.matrices[1].diagonal() if len(self.matrices) == 2 else np.ones(self.size)

    def coordinates(self) -> np.ndarray:
        """The matrix that takes values over areas to spectral coordinates."""
        return self.spectrum[0].T * self._metric

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """Of the first matrix, relative to the second."""
        root = self._metric**-0.5
        values = scipy.linalg.eigvalsh(root[:, None] * self.matrices[0].toarray() * root)
        return np.where(values < 1e-10, 0.0, values)

    @cached_property
    def _storage(self) -> tuple[Pattern, list[Entries]]:
        pattern = Pattern(self.matrices[0])
        return pattern, [Entries.of(matrix, pattern) for matrix in self.matrices]

    def log_determinant(self, weights: np.ndarray, slope: bool) -> tuple[float, np.ndarray]:
        """Up to a constant, summed over the columns of ``weights`` (matrices × columns).

        With ``slope``, also its derivative by the log of each weight.
        """
        if len(self.matrices) == 1:
            return self.rank * float(np.log(weights).sum()), np.full(weights.shape, self.rank)
        if self.size <= _MOST_EIGENVALUES:
            first = np.outer(self._eigenvalues, weights[0])
            pivots = first + weights[1]
            share = (first / pivots).sum(axis=0)
            total = np.log(pivots).sum() + weights.shape[1] * np.log(self._metric).sum()
            return float(total), np.array([share, self.size - share])

        log_ratios = np.log(weights[0] / weights[1])
        pieces = [self._interpolant(log_ratio) for log_ratio in log_ratios]
        total = self.size * np.log(weights[1]).sum()
        total += sum(value(t) for (value, _), t in zip(pieces, log_ratios, strict=True))
        share = np.array([rise(t) for (_, rise), t in zip(pieces, log_ratios, strict=True)])
        return float(total), np.array([share, self.size - share])

    @cached_property
    def _interpolants(self) -> dict[int, tuple[Chebyshev, Chebyshev]]:
        return {}

    def _interpolant(self, log_ratio: float) -> tuple[Chebyshev, Chebyshev]:
        """The log determinant and its slope, near a log of the first weight over the second."""
        if not abs(log_ratio) < _MOST_LOG_RATIO:
            raise np.linalg.LinAlgError("One weight of a precision has vanished beside the other.")
        k = math.floor(log_ratio / _SPAN)
        if k not in self._interpolants:
            exact = np.vectorize(self._factorised_log_determinant, otypes=[float])
            value = Chebyshev.interpolate(exact, _DEGREE, [k * _SPAN, (k + 1) * _SPAN])
            self._interpolants[k] = value, value.deriv()
        return self._interpolants[k]

    def _factorised_log_determinant(self, log_ratio: float) -> float:
        pattern, (first, second) = self._storage
        flat = np.zeros(pattern.size)
        first.add_to(flat, math.exp(log_ratio))
        second.add_to(flat)
        return Factor(pattern, flat).log_determinant


def reflection(direction: np.ndarray) -> np.ndarray:
    """An orthogonal matrix whose first column lies along a direction, and is otherwise near I."""
    normal = direction / np.linalg.norm(direction)
    normal[0] += np.copysign(1.0, normal[0])
    return np.eye(len(normal)) - np.outer(normal, normal) / abs(normal[0])


def _diagonal(values: np.ndarray) -> sparse.csr_array:
    return sparse.diags_array(np.asarray(values, float), format="csr")


def _laplacian(adjacency: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(_diagonal(adjacency.sum(axis=1)) - adjacency)


def independent(size: int) -> Precision:
    """``I``."""
    return Precision((_diagonal(np.ones(size)),))


def leroux(adjacency: sparse.csr_array) -> Precision:
    """``ρ (D − W) + (1 − ρ) I``."""
    return Precision((_laplacian(adjacency), _diagonal(np.ones(adjacency.shape[0]))))


def proper_car(adjacency: sparse.csr_array) -> Precision:
    """``D − ρ W``, as ``ρ (D − W) + (1 − ρ) D``; an island counts one neighbour in ``D``."""
    degree = _diagonal(np.maximum(adjacency.sum(axis=1), 1))
    return Precision((sparse.csr_array(degree - adjacency), degree))


def intrinsic_car(adjacency: sparse.csr_array, scale: bool) -> Precision:
    """``D − W``, summing to zero in each component; an island is standard normal.

    With ``scale``, each component's variances have a geometric mean of one
    (Freni-Sterrantino, Ventrucci and Rue 2018).
    """
    _, component = connected_components(adjacency, directed=False)
    sizes = np.bincount(component)
    island = sizes[component] == 1
    matrix = sparse.csr_array(_laplacian(adjacency) + _diagonal(island))
    if island.all():
        return Precision((matrix,))
    areas = np.arange(len(component))
    members = sparse.csr_array((np.ones(len(areas)), (component, areas)))
    if scale:
        log_variance = np.log(np.where(island, 1.0, _centred_variances(matrix, component)))
        matrix = _diagonal(np.exp(members @ log_variance / sizes)[component]) @ matrix
    return Precision((matrix,), (_diagonal(sizes**-0.5) @ members)[sizes > 1])


def _centred_variances(laplacian: sparse.csr_array, component: np.ndarray) -> np.ndarray:
    """The diagonal of the pseudo-inverse: tie down an area in each component, then centre."""
    areas = np.arange(len(component))
    sizes = np.bincount(component)
    tied = np.isin(areas, np.unique(component, return_index=True)[1])
    pattern = Pattern(laplacian)
    flat = np.zeros(pattern.size)
    Entries.of(laplacian + _diagonal(tied), pattern).add_to(flat)
    factor = Factor(pattern, flat)
    with_mean = factor.solve(1.0 / sizes[component])
    of_mean = np.bincount(component, with_mean) / sizes
    return factor.covariance()[pattern.locate(areas, areas)] - 2 * with_mean + of_mean[component]
