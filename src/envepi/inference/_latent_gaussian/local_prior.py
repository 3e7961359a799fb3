"""The prior of a term with an index, as entries of the latent vector's sparse precision."""

import math
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse

from envepi.core.terms import GaussianTerm
from envepi.core.walks import Walk

# An intrinsic prior is singular, and the data need not mend that. The constraints do, but only
# after its pivots have been found, which this share of the diagonal makes possible. It must stay
# far below the least eigenvalue, and that of a walk of second order is tiny.
_JITTER = 1e-10
_SECOND_ORDER_JITTER = 1e-13
# At this many levels, that jitter is a tenth of the least eigenvalue.
_LONGEST_SECOND_ORDER = 3000


def _is_second_order(term: GaussianTerm) -> bool:
    return isinstance(term.structure, Walk) and term.structure.order == 2


def is_ill_conditioned(term: GaussianTerm) -> bool:
    """Whether the term's precision cannot be factorised accurately enough for Laplace's method."""
    return _is_second_order(term) and term.structure.size > _LONGEST_SECOND_ORDER


def weights_per_matrix(term: GaussianTerm) -> int:
    """One for each column or, with several axes, perhaps for each level of the first."""
    if not term.factors:
        return term.width if term.index else 1
    return max(weight.size for weight in term.weights)


class LocalPrior:
    """A term's coefficients lie at ``places`` (levels × columns), and its weights at ``slots``.

    Its precision is the sum of the entries of ``matrix``, each times the weight at its slot.
    """

    def __init__(
        self, term: GaussianTerm, places: np.ndarray, slots: np.ndarray, size: int
    ) -> None:
        self.term = term
        self.places = places
        self.slots = slots.reshape(-1, weights_per_matrix(term))
        self._size = size

        rows, columns, values, entry_slots = [], [], [], []
        for j, factors in enumerate(product(*(axis.structure.matrices for axis in term.axes))):
            entries = sparse.coo_array(_kronecker(factors))
            rows.append(places[entries.row].ravel())
            columns.append(places[entries.col].ravel())
            values.append(np.repeat(entries.data, term.width))
            entry_slots.append(self.slots_at(j, len(places))[entries.row].ravel())
        where = np.concatenate(rows), np.concatenate(columns)
        self.matrix = sparse.coo_array((np.concatenate(values), where), shape=(size, size))
        self.entry_slots = np.concatenate(entry_slots)

    def slots_at(self, j: int, levels: int) -> np.ndarray:
        """The slot of matrix ``j``'s weight for each of the levels, or of the modes, × columns."""
        if self.term.factors:
            return np.repeat(self.slots[j], levels // self.slots.shape[1])[:, None]
        return np.broadcast_to(self.slots[j], (levels, self.term.width))

    def times(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The precision times ``x``."""
        products = weights[self.entry_slots] * self.matrix.data * x[self.matrix.col]
        return np.bincount(self.matrix.row, products, self._size)

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The precision's diagonal."""
        on = self.matrix.row == self.matrix.col
        entries = weights[self.entry_slots[on]] * self.matrix.data[on]
        return np.bincount(self.matrix.row[on], entries, self._size)

    def forms(self, left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
        """``leftᵀ S right`` for the matrix ``S`` of each of ``count`` weights."""
        products = left[self.matrix.row] * self.matrix.data * right[self.matrix.col]
        return np.bincount(self.entry_slots, products, count)

    def log_determinant(self, weights: np.ndarray, slope: bool) -> tuple[float, np.ndarray]:
        """Up to a constant; with ``slope``, also its gradient by the logs of those at ``slots``."""
        structures = [axis.structure for axis in self.term.axes]
        own = weights[self.slots]
        if self.term.factors and own.shape[1] > 1:
            # Independent levels with weights of their own are as columns are.
            structures = structures[1:]
        own = own.reshape(*(len(structure.matrices) for structure in structures), -1)

        # The weights are an outer product, so any line through them is one axis's, but for a scale.
        corner = np.unravel_index(own[..., 0].argmax(), own.shape[:-1])
        modes = math.prod(structure.rank for structure in structures)
        surplus = (len(structures) - 1) * modes
        total = -surplus * float(np.log(own[corner]).sum())
        slopes = np.zeros(own.shape)
        slopes[corner] = -surplus
        for k, structure in enumerate(structures):
            line = (*corner[:k], slice(None), *corner[k + 1 :])
            value, gradient = structure.log_determinant(own[line], slope)
            total += modes / structure.rank * value
            slopes[line] += modes / structure.rank * gradient
        return total, slopes.reshape(self.slots.shape)

    @cached_property
    def constraints(self) -> sparse.csr_array | None:
        """The sums that are zero along each axis, less any that the others imply."""
        blocks = []
        factors = [
            sparse.eye_array(size, format="csr") for size in (*self.term.levels, self.term.width)
        ]
        for k, axis in enumerate(self.term.axes):
            if (sums := axis.structure.constraints) is not None:
                blocks.append(_kronecker((*factors[:k], sums, *factors[k + 1 :])))
                # Each sum settles its first level, so later axes need no constraint there.
                settled = np.minimum.reduceat(sums.indices, sums.indptr[:-1])
                factors[k] = factors[k][np.delete(np.arange(sums.shape[1]), settled)]
        if not blocks:
            return None
        entries = sparse.coo_array(sparse.vstack(blocks))
        where = entries.row, self.places.ravel()[entries.col]
        return sparse.csr_array((entries.data, where), shape=(entries.shape[0], self._size))

    def definite(self) -> sparse.coo_array:
        """``matrix``, with the jitter that an intrinsic prior needs."""
        if self.constraints is None:
            return self.matrix
        jitter = _SECOND_ORDER_JITTER if _is_second_order(self.term) else _JITTER
        values = self.matrix.data * (1 + jitter * (self.matrix.row == self.matrix.col))
        return sparse.coo_array((values, self.matrix.coords), shape=self.matrix.shape)


def _kronecker(factors: tuple[sparse.csr_array, ...]) -> sparse.sparray:
    return reduce(lambda left, right: sparse.kron(left, right, format="coo"), factors)
