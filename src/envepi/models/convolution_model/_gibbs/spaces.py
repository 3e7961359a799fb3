"""The priors as the sampler sees them: of hyperparameters, and of blocks of coefficients."""

from collections.abc import Sequence

import numpy as np

from envepi.components.convolution.declared import Block
from envepi.core.hyperparameter_kernels import evaluate_hypers
from envepi.core.hyperparameter_space import HyperSpace
from envepi.core.hyperparameters import Weight, hypers_of


class Space(HyperSpace):
    """The free hyperparameters behind some scalar weights, as one real vector."""

    def __init__(self, weights: Sequence[Weight]) -> None:
        super().__init__(hypers_of(weights), [(weight, 1) for weight in weights])

    def read(self, u: np.ndarray) -> tuple[np.ndarray, float]:
        """The weights, and the log prior of ``u``."""
        point = evaluate_hypers(u, *self.tables)
        return point[0], point[2]

    def named(self, u: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.labels, self.values(u), strict=True))


class Coefficients:
    """Blocks side by side. ``start`` has the fixed ones at their values; the rest are ``free``."""

    def __init__(self, blocks: Sequence[Block], widths: Sequence[int]) -> None:
        edges = np.cumsum([0, *widths])
        self.places = {
            b.name: slice(i, j) for b, i, j in zip(blocks, edges, edges[1:], strict=False)
        }
        self._terms = [block.term for block in blocks if block.term is not None]
        self.weights = [weight for term in self._terms for weight in term.weights]
        self.start, self.mean, free = np.zeros((3, edges[-1]))
        for block in blocks:
            place = self.places[block.name]
            self.start[place] = block.value if block.term is None else block.term.start
            if block.term is not None:
                self.mean[place] = block.term.mean
                free[place] = 1
        self.free = np.flatnonzero(free)

    def precision(self, weights: Sequence[float] | np.ndarray) -> tuple[np.ndarray, float]:
        """That of the free ones, and half its log determinant up to a constant."""
        whole = np.zeros((len(self.start),) * 2)
        half = 0.0
        values = iter(weights)
        for term in self._terms:
            place = self.places[term.name]
            whole[place, place] = sum(next(values) * matrix for matrix in term.matrices)
            if term.penalised:
                half += 0.5 * np.linalg.slogdet(whole[place, place])[1]
        return whole[np.ix_(self.free, self.free)], half

    def named(self, values: np.ndarray) -> dict[str, np.ndarray]:
        return {term.name: values[self.places[term.name]] for term in self._terms}
