"""The joint density of a latent Gaussian model, on plain arrays.

The latent vector holds the coefficients shared by all areas, then each area's own in turn.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from envepi.core.designs import Design
from envepi.core.hyperparameter_space import HyperSpace
from envepi.core.latent import LatentModel
from envepi.core.terms import AREA, SHARED, GaussianTerm
from envepi.numerics.dense_cholesky import inverse_root, log_determinant
from envepi.numerics.sparse_cholesky import Pattern

# An intrinsic prior is singular where a part of the map has no data. The constraints remove that
# direction, but only after factorising, which this much on the diagonal makes possible.
_JITTER = 1e-10


class Joint:
    """Where each term and weight lies in the flat vectors, and the prior's algebra on them."""

    def __init__(self, latent: LatentModel) -> None:
        data = latent.data
        self.common = latent.indexed_by(SHARED)
        self.by_area = latent.indexed_by(AREA)
        self.family = data._family
        self.offset = latent.offset[data._order]
        self.area_index = data.area_index[data._order]
        self.areas = len(data.panel.areas)
        self.columns = _spans([(t, t.width) for t in self.common]) | _spans(
            [(t, t.width) for t in self.by_area]
        )
        self.shared = sum(term.width for term in self.common)
        self.own = sum(term.width for term in self.by_area)
        self.size = self.shared + self.areas * self.own

        rows = slice(None) if data.observed.all() and data.strata is None else data._order
        self.designs: dict[GaussianTerm, Design] = {
            t: t.design_over(len(data.rows)).take(rows) for t in self.columns
        }

        counts = {t: t.width if t.index else 1 for t in self.columns}
        self.weight_places = _spans([(t, len(t.weights) * n) for t, n in counts.items()])
        weights = [(weight, n) for term, n in counts.items() for weight in term.weights]
        # The likelihood's own parameter comes last.
        self.hypers = HyperSpace(latent.hypers, [*weights, (latent.dispersion, 1)])
        self.dispersion_is_free = bool(latent.dispersion.powers)

        rest = np.zeros(self.size - self.shared)
        self.prior_mean = np.concatenate([*(term.mean for term in self.common), rest])
        self.start = np.concatenate([*(term.start for term in self.common), rest])

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the shared coefficients and of the areas' (areas × own), for any batch."""
        return x[..., : self.shared], x[..., self.shared :].reshape(
            *x.shape[:-1], self.areas, self.own
        )

    def coefficients(self, x: np.ndarray, term: GaussianTerm) -> np.ndarray:
        """A view of one term's part of latent vectors."""
        return self.split(x)[term.index == AREA][..., self.columns[term]]

    def weights_of(self, weights: np.ndarray, term: GaussianTerm) -> np.ndarray:
        """A view of a term's weights: matrices × columns, with one column for a shared term."""
        count = term.width if term.index else 1
        return weights[self.weight_places[term]].reshape(-1, count)

    def _pieces(self, x: np.ndarray) -> Iterator[tuple[GaussianTerm, int, np.ndarray]]:
        """Each of the prior's matrices times its part of ``x``."""
        for term in self.columns:
            for j, matrix in enumerate(term.matrices):
                yield term, j, matrix @ self.coefficients(x, term)

    def prior_times(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The prior precision times ``x``."""
        result = np.zeros(self.size)
        for term, j, product in self._pieces(x):
            self.coefficients(result, term)[...] += self.weights_of(weights, term)[j] * product
        return result

    def prior_forms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``leftᵀ S right`` for the matrix ``S`` of each weight."""
        forms = np.zeros(max((s.stop for s in self.weight_places.values()), default=0) + 1)
        for term, j, product in self._pieces(right):
            self.weights_of(forms, term)[j] = (self.coefficients(left, term) * product).sum(axis=0)
        return forms

    def shared_precision(self, weights: np.ndarray) -> np.ndarray:
        """The prior precision of the shared coefficients."""
        precision = np.zeros((self.shared, self.shared))
        for term, stack in self._stacks.items():
            span = self.columns[term]
            precision[span, span] = (weights[self.weight_places[term]] @ stack).reshape(
                -1, term.width
            )
        return precision

    @cached_property
    def _stacks(self) -> dict[GaussianTerm, np.ndarray]:
        return {t: np.reshape(t.matrices, (len(t.matrices), -1)) for t in self.common if t.matrices}

    @cached_property
    def smoothed(self) -> list[GaussianTerm]:
        """The shared terms whose precision depends on hyperparameters."""
        return [term for term in self.common if any(weight.powers for weight in term.weights)]

    def shared_traces(self, term: GaussianTerm, matrix: np.ndarray) -> np.ndarray:
        """``tr(S matrix)`` for each matrix ``S`` of a shared term."""
        return self._stacks[term] @ matrix.ravel()

    def prior_log_determinant(self, weights: np.ndarray, slope: bool) -> tuple[float, np.ndarray]:
        """Up to a constant; with ``slope``, also its gradient by the log weights."""
        total = 0.0
        slopes = np.zeros(len(weights))
        precision = self.shared_precision(weights)
        for term in self.common:
            if term.penalised:
                span = self.columns[term]
                place = self.weight_places[term]
                root = inverse_root(precision[span, span])
                total += log_determinant(root)
                slopes[place] = weights[place] * self.shared_traces(term, root.T @ root)
        for field in self.by_area:
            value, gradient = field.structure.log_determinant(
                self.weights_of(weights, field), slope
            )
            total += value
            self.weights_of(slopes, field)[...] = gradient
        return total, slopes

    @cached_property
    def pattern(self) -> Pattern:
        """Storage for precisions and covariances of the areas' coefficients."""
        return Pattern(sum(abs(term.structure.matrices[0]) for term in self.by_area), self.own)

    def _indices(self, term: GaussianTerm, areas: np.ndarray) -> np.ndarray:
        return areas * self.own + np.arange(self.own)[self.columns[term], None]

    @cached_property
    def block_places(self) -> np.ndarray:
        """Where the pattern stores each area's own block: areas × own × own."""
        index = np.arange(self.areas * self.own).reshape(self.areas, self.own)
        return self.pattern.locate(*np.broadcast_arrays(index[:, :, None], index[:, None, :]))

    @cached_property
    def area_entries(self) -> list[tuple[GaussianTerm, int, np.ndarray, np.ndarray]]:
        """For each area term's matrices: places in the pattern (columns × entries), and values."""
        found = []
        for term in self.by_area:
            jitter = 0.0 if term.structure.constraints is None else _JITTER
            for j, matrix in enumerate(term.structure.matrices):
                m = sparse.coo_array(matrix)
                places = self.pattern.locate(self._indices(term, m.row), self._indices(term, m.col))
                found.append((term, j, places, m.data * (1 + jitter * (m.row == m.col))))
        return found

    @cached_property
    def constraints(self) -> sparse.csr_array | None:
        """The terms' sum-to-zero constraints, on the areas' coefficients."""
        blocks = [
            sparse.kron(term.structure.constraints, np.eye(self.own)[self.columns[term]])
            for term in self.by_area
            if term.structure.constraints is not None
        ]
        return sparse.csr_array(sparse.vstack(blocks)) if blocks else None


def _spans(widths: list[tuple[GaussianTerm, int]]) -> dict[GaussianTerm, slice]:
    edges = np.cumsum([0, *(width for _, width in widths)]).tolist()
    return {t: slice(a, b) for (t, _), a, b in zip(widths, edges, edges[1:], strict=False)}


def by_name(joint: Joint, hypers: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each variable's part of those draws."""
    flat = {name: hypers[..., place] for name, place in joint.hypers.places.items()}
    return flat | {term.name: joint.coefficients(x, term) for term in joint.columns}
