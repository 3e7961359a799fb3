"""The precisions of random walks and first-order autoregressions (Rue and Held 2005)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from envepi.core.hyperparameters import Weight
from envepi.core.precisions import Precision

# The correlation at which an autoregression's basis makes its precision exactly diagonal. Near 1
# the eigenvalues lie far apart, and the basis matters most.
_HIGH_CORRELATION = 0.999


@dataclass(frozen=True, eq=False)
class Walk(Precision):
    """The precision ``Δᵀ Δ`` of a walk with standardised increments ``Δ x``, less its null space.

    Across a gap of ``g`` steps, an increment of first order has ``g`` times the variance. A cyclic
    walk has one more gap, from its last level to its first.
    """

    gaps: np.ndarray | None = None
    order: int = 1

    @classmethod
    def over(cls, steps: np.ndarray, order: int = 1, period: float | None = None) -> "Walk":
        """A walk at rising steps, which comes round again after ``period`` if that is given."""
        cyclic = period is not None
        gaps = np.diff(steps if period is None else [*steps, steps[0] + period]).astype(float)
        increments = _increments(len(steps), gaps, order)
        free = np.vander(steps - steps.mean(), 1 if cyclic else order, True)
        matrix = sparse.csr_array(increments.T @ increments)
        return cls((matrix,), sparse.csr_array(np.linalg.qr(free)[0].T), gaps, order)

    @property
    def cyclic(self) -> bool:
        assert self.gaps is not None
        return len(self.gaps) == self.size

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.gaps is not None
        if self.order > 1 or self.cyclic:
            # The smallest eigenvalues are lost to rounding, and their square roots are not.
            increments = _increments(self.size, self.gaps, self.order).toarray()
            _, roots, vectors = scipy.linalg.svd(increments, False)
            return vectors[: self.rank][::-1].T, roots[None, : self.rank][:, ::-1] ** 2
        if (self.gaps == 1).all():
            angles = np.pi * np.arange(1, self.size) / self.size
            cosines = np.cos(np.outer(np.arange(self.size) + 0.5, angles))
            return np.sqrt(2 / self.size) * cosines, 4 * np.sin(angles[None] / 2) ** 2
        matrix = self.matrices[0]
        values, vectors = scipy.linalg.eigh_tridiagonal(matrix.diagonal(), matrix.diagonal(1))
        return vectors[:, 1:], values[None, 1:]

    @property
    def spread(self) -> float:
        """The root mean square of the walk over its times, for increments of unit variance."""
        assert self.gaps is not None
        if self.cyclic:
            # That of a walk at every step of the cycle, whose eigenvectors are waves.
            period = round(self.gaps.sum())
            values = (2 * np.sin(np.pi * np.arange(1, period) / period)) ** (2 * self.order)
            return float(np.sqrt((1 / values).sum() / period))
        if self.order > 1:
            return float(np.sqrt((self.size**2 - 4) * (self.size**2 + 5) / (420 * self.size)))
        before = np.arange(1, self.size) / self.size
        return float(np.sqrt(self.gaps @ (before * (1 - before))))


def _increments(size: int, gaps: np.ndarray, order: int) -> sparse.csr_array:
    matrix = sparse.eye_array(size, format="csr")
    for _ in range(order):
        if len(gaps) == size:
            matrix = matrix[np.roll(np.arange(size), -1)] - matrix
        else:
            matrix = matrix[1:] - matrix[:-1]
    return sparse.diags_array(gaps**-0.5) @ matrix if order == 1 else matrix


@dataclass(frozen=True, eq=False)
class FirstOrderAutoregression(Precision):
    """The precision of an AR(1) with correlation ``ρ^g`` across a gap of ``g`` steps.

    Its quadratic form is ``x₁²`` plus, over the gaps, ``(x − ρ^g x_before)²`` over its variance. So
    after the first matrix there are three for each length of gap, whose weights are one over that
    variance times 1, ``ρ^2g`` and ``ρ^g``. No basis makes them all diagonal.
    """

    lengths: tuple[int, ...] = ()
    stationary: bool = True

    diagonalised = False

    @classmethod
    def over(cls, steps: np.ndarray, stationary: bool) -> "FirstOrderAutoregression":
        """An autoregression at rising whole steps."""
        gaps = np.diff(steps)
        lengths = tuple(map(int, np.unique(gaps)))
        identity = sparse.eye_array(len(steps), format="csr")
        matrices = [identity[:1].T @ identity[:1]]
        for length in lengths:
            now = identity[1:][gaps == length]
            before = identity[:-1][gaps == length]
            matrices += [now.T @ now, before.T @ before, -(now.T @ before + before.T @ now)]
        return cls(tuple(map(sparse.csr_array, matrices)), None, lengths, stationary)

    def weights(self, rho: Weight) -> tuple[Weight, ...]:
        """For a variance of 1 at every step or, unless ``stationary``, in each innovation.

        The first value has a variance of 1 either way.
        """
        weights = [Weight()]
        for length in self.lengths:
            scale = rho.complement(2 * length) ** -1
            if not self.stationary:
                scale *= rho.complement(2)
            weights += [scale, scale * rho ** (2 * length), scale * rho**length]
        return tuple(weights)

    @cached_property
    def pivots(self) -> np.ndarray:
        """Matrices × steps: 1 where a matrix's weight is the precision of a step's innovation."""
        marks = self.bands[0].copy()
        marks[2::3] = 0
        return marks

    @cached_property
    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        """Each matrix's diagonal, and the entries beside that."""
        on, beside = (np.array([m.diagonal(k) for m in self.matrices]) for k in (0, 1))
        return on, beside

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        weights = np.array([weight.constant for weight in self.weights(Weight(_HIGH_CORRELATION))])
        vectors = scipy.linalg.eigh_tridiagonal(*(weights @ band for band in self.bands))[1]
        return vectors, np.array([(vectors * (m @ vectors)).sum(axis=0) for m in self.matrices])

    def log_determinant(self, weights: np.ndarray, slope: bool) -> tuple[float, np.ndarray]:
        counts = self.pivots.sum(axis=1, keepdims=True)
        return float(np.log(self.pivots.T @ weights).sum()), counts * np.ones(weights.shape)
