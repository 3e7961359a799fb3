"""All but the interaction as one vector, in coordinates where the margins' priors are diagonal.

The vector holds the shared coefficients, then each margin's modes: over areas, eigenvectors of
the map; over times, sine waves in the walk's standardised increments.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import fft

from envepi.core.designs import side_by_side
from envepi.core.hyperparameter_space import HyperSpace
from envepi.core.hyperparameters import Weight
from envepi.core.terms import AREA, SHARED, TIME, GaussianTerm
from envepi.models.sdglmc_model._hmc import kernels as kernels
from envepi.models.sdglmc_model._hmc.cells import Cells
from envepi.models.sdglmc_model.lattice import Lattice

# The data may say much of a jump across more steps than this, so it is a mode of its own.
_LONG_GAP = 7


@dataclass(frozen=True, eq=False)
class _Maps:
    vectors: np.ndarray
    spectra: np.ndarray

    def values(self, modes: np.ndarray) -> np.ndarray:
        return self.vectors @ modes

    def transposed(self, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self.vectors

    def information(self, weights: np.ndarray) -> np.ndarray:
        return weights @ self.vectors**2


class _Waves:
    def __init__(self, gaps: np.ndarray) -> None:
        self._roots = np.sqrt(gaps)
        self._short = np.flatnonzero(gaps <= _LONG_GAP)
        self.spectra = np.ones((1, len(gaps)))

    def _sines(self, x: np.ndarray) -> np.ndarray:
        if len(self._short):
            x[self._short] = fft.dst(x[self._short], 1, norm="ortho")
        return x

    def values(self, modes: np.ndarray) -> np.ndarray:
        walk = np.zeros(len(modes) + 1)
        np.cumsum(self._roots * self._sines(modes.copy()), out=walk[1:])
        return walk - walk.sum() / len(walk)

    def transposed(self, gradient: np.ndarray) -> np.ndarray:
        return self._sines(self._roots * np.cumsum(gradient.sum() / len(gradient) - gradient)[:-1])

    def information(self, weights: np.ndarray) -> np.ndarray:
        """Roughly, as if each time had the same."""
        count = len(weights)
        short = self._short
        before = np.arange(1, count) / count
        lengths = count * before * (1 - before) * self._roots**2
        angles = np.pi * np.arange(1, len(short) + 1) / (2 * len(short) + 2)
        lengths[short] = (
            (self._roots[short] ** 2).sum() / max(len(short), 1) / 4 / np.sin(angles) ** 2
        )
        return weights.mean() * lengths


@dataclass(frozen=True, eq=False)
class Block:
    """A margin, its basis, and its places in the vector and among the weights."""

    term: GaussianTerm
    basis: _Maps | _Waves
    span: slice
    weights: slice

    @property
    def over_time(self) -> bool:
        return self.term.index == TIME

    @property
    def on_slope(self) -> bool:
        return self.term.design is not None


class Modes:
    """The map from the vector to the cells' linear predictor, its transpose, and its prior."""

    def __init__(self, lattice: Lattice, cells: Cells) -> None:
        latent = lattice.latent
        data = latent.data
        self.common = latent.indexed_by(SHARED)
        self.exposure = cells.of_rows(lattice.exposure)
        self.shared = size = sum(term.width for term in self.common)
        self.blocks: list[Block] = []
        weights: list[tuple[Weight, int]] = []
        for term in latent.indexed_by(AREA, TIME):
            first = len(weights)
            basis = (
                _Waves(data._timeline.gaps)
                if term.index == TIME
                else _Maps(*term.structure.spectrum)
            )
            weights += [(weight, 1) for weight in term.weights]
            span = slice(size, size := size + term.structure.rank)
            self.blocks.append(Block(term, basis, span, slice(first, len(weights))))
        self.size = size
        self.spectra = np.zeros((len(weights), size))
        for block in self.blocks:
            self.spectra[block.weights, block.span] = block.basis.spectra
        if lattice.interaction is not None:
            (weight,) = lattice.interaction.weights
            weights.append((weight, max([power.hyper.size for power in weight.powers] or [1])))
        # The margins' weights, then the interaction's, and last the likelihood's.
        self.hypers = HyperSpace(latent.hypers, [*weights, (latent.dispersion, 1)])

        rest = np.zeros(size - self.shared)
        self.start = np.concatenate([*(term.start for term in self.common), rest])
        self.mean = np.concatenate([*(term.mean for term in self.common), rest])[: self.shared]
        precisions = [t.matrices[0] if t.matrices else np.zeros([t.width] * 2) for t in self.common]
        self.precision = scipy.linalg.block_diag(np.zeros((0, 0)), *precisions)

        # A covariate of time alone is held once for all areas.
        rows = len(data.rows)
        design = side_by_side([term.design_over(rows) for term in self.common], rows)
        table = np.zeros((cells.shape[0], self.shared))
        table[data.time_index] = design
        self._of_time = (table[data.time_index] == design).all(axis=0)
        self._table = table[:, self._of_time]
        columns = [cells.of_rows(column) for column in design.T[~self._of_time]]
        self._columns = np.reshape(columns, (len(columns), self.exposure.size))

    def times(self, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill ``out`` with the linear predictor of a vector."""
        beta = x[: self.shared]
        (times, areas) = out.shape
        sums = np.zeros((2, areas)), np.zeros((2, times))
        sums[1][0] = self._table @ beta[self._of_time]
        for b in self.blocks:
            sums[b.over_time][int(b.on_slope)] += b.basis.values(x[b.span])
        np.dot(beta[~self._of_time], self._columns, out=out.reshape(-1))
        kernels.spread(out, self.exposure, sums[1], sums[0])
        return out

    def transposed(self, score: np.ndarray) -> np.ndarray:
        """From a gradient by the cells to one by the vector."""
        sums = kernels.gather(score, self.exposure)[::-1]
        gradient = np.empty(self.size)
        gradient[: self.shared][self._of_time] = sums[1][0] @ self._table
        gradient[: self.shared][~self._of_time] = self._columns @ score.reshape(-1)
        for b in self.blocks:
            gradient[b.span] = b.basis.transposed(sums[b.over_time][int(b.on_slope)])
        return gradient

    def information(self, weights: np.ndarray) -> np.ndarray:
        """Roughly what cells of these weights say of each element, were all the others known."""
        found = np.empty(self.size)
        found[: self.shared][self._of_time] = weights.sum(axis=1) @ self._table**2
        found[: self.shared][~self._of_time] = [c**2 @ weights.reshape(-1) for c in self._columns]
        for b in self.blocks:
            own = weights * self.exposure**2 if b.on_slope else weights
            found[b.span] = b.basis.information(own.sum(axis=int(b.over_time)))
        return found

    def precisions(self, weights: np.ndarray) -> np.ndarray:
        """Each mode's prior precision, and zero for the shared coefficients."""
        return weights[: len(self.spectra)] @ self.spectra

    def prior(self, precisions: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The prior's exponent, and its gradient."""
        gradient = -precisions * x
        deviation = x[: self.shared] - self.mean
        pull = self.precision @ deviation
        value = 0.5 * (gradient @ x - pull @ deviation)
        gradient[: self.shared] = -pull
        return value, gradient
