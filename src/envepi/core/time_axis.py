"""The times that a temporal prior runs over, and the precision of a random walk on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import sparse

from envepi.core.precisions import Precision
from envepi.data import Panel


@dataclass(frozen=True, eq=False)
class Timeline:
    """Distinct times in order, and the calendar's steps from the panel's first time to each."""

    labels: pd.Index
    steps: np.ndarray

    @classmethod
    def of(cls, panel: Panel, first: float = 0, last: float = np.inf) -> "Timeline":
        steps, rows = np.unique(panel.step_index, return_index=True)
        within = (steps >= first) & (steps <= last)
        return cls(pd.Index(panel.frame[panel.time])[rows[within]].rename("time"), steps[within])

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def gaps(self) -> np.ndarray:
        """The steps from each time to the next."""
        return np.diff(self.steps).astype(float)


@dataclass(frozen=True, eq=False)
class Walk(Precision):
    """The precision ``Δᵀ Δ`` of a walk with standardised increments ``Δ x``, less its null space.

    Across a gap of ``g`` steps, an increment of first order has ``g`` times the variance.
    """

    gaps: np.ndarray | None = None
    order: int = 1

    @classmethod
    def over(cls, timeline: Timeline, order: int = 1) -> "Walk":
        increments = _increments(timeline.gaps, order)
        null = np.linalg.qr(np.vander(timeline.steps - timeline.steps.mean(), order, True))[0]
        matrix = sparse.csr_array(increments.T @ increments)
        return cls((matrix,), sparse.csr_array(null.T), timeline.gaps, order)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.gaps is not None
        if self.order > 1:
            # The smallest eigenvalues are lost to rounding, and their square roots are not.
            _, roots, vectors = scipy.linalg.svd(_increments(self.gaps, 2).toarray(), False)
            return vectors[::-1].T, roots[None, ::-1] ** 2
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
        if self.order > 1:
            return float(np.sqrt((self.size**2 - 4) * (self.size**2 + 5) / (420 * self.size)))
        before = np.arange(1, self.size) / self.size
        return float(np.sqrt(self.gaps @ (before * (1 - before))))


def _increments(gaps: np.ndarray, order: int) -> sparse.csr_array:
    matrix = sparse.eye_array(len(gaps) + 1, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return sparse.diags_array(gaps**-0.5) @ matrix if order == 1 else matrix
