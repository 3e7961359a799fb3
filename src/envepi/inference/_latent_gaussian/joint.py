"""The joint density of a latent Gaussian model, on plain arrays.

The latent vector holds the coefficients shared by all areas, and then the local ones: each area's
own in turn, and then those of each term with another index.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from envepi.core.designs import Design
from envepi.core.hyperparameter_space import HyperSpace
from envepi.core.latent import LatentModel, levels_of
from envepi.core.terms import AREA, SHARED, GaussianTerm
from envepi.inference._latent_gaussian.local_prior import LocalPrior, weights_per_matrix
from envepi.numerics.dense_cholesky import inverse_root, log_determinant
from envepi.numerics.sparse_cholesky import Entries, Pattern


class Joint:
    """Where each term and weight lies in the flat vectors, and the prior's algebra on them."""

    def __init__(self, latent: LatentModel) -> None:
        self.data = data = latent.data
        self.common = latent.indexed_by(SHARED)
        self.by_area = latent.indexed_by(AREA)
        self.by_level = latent.by_level
        self.family = data._family
        rows = slice(None) if data.observed.all() and data.strata is None else data._order
        self.offset = latent.offset[rows]
        self.area_index = data.area_index[rows]
        self.areas = len(data.panel.areas)

        self.columns = _spans({t: t.width for t in self.common})
        self.columns |= _spans({t: t.width for t in self.by_area})
        self.shared = sum(term.width for term in self.common)
        self.own = sum(term.width for term in self.by_area)
        self.first_level = self.shared + self.areas * self.own
        sizes = {term: math.prod(term.levels) * term.width for term in self.by_level}
        self.spans = _spans(sizes, self.first_level)
        self.size = self.first_level + sum(sizes.values())
        self.local = self.size - self.shared

        self.terms = (*self.common, *self.by_area, *self.by_level)
        self.designs: dict[GaussianTerm, Design] = {
            t: t.design_over(len(data.rows)).take(rows) for t in self.terms
        }

        counts = {term: weights_per_matrix(term) for term in self.terms}
        self.weight_places = _spans({t: len(t.kronecker_weights) * n for t, n in counts.items()})
        weights = [(weight, n) for term, n in counts.items() for weight in term.kronecker_weights]
        # The family's own parameters come last: ``weights[phi_place]`` is its ``phi``.
        of_family = latent.family_parameters
        self.hypers = HyperSpace(latent.hypers, [*weights, *((weight, 1) for weight in of_family)])
        self.phi_place = -1 if len(of_family) == 1 else slice(-len(of_family), None)
        self.free_phi = [k for k, weight in enumerate(of_family) if weight.powers]
        self.weight_count = len(self.hypers.tables[1])

        rest = np.zeros(self.local)
        self.prior_mean = np.concatenate([*(term.mean for term in self.common), rest])
        self.start = np.concatenate([*(term.start for term in self.common), rest])

        # Their places count from the first local coefficient.
        places = np.arange(self.size) - self.shared
        slots = np.arange(self.weight_count)
        self.local_priors = {
            t: LocalPrior(t, self.coefficients(places, t), slots[self.weight_places[t]], self.local)
            for t in (*self.by_area, *self.by_level)
        }

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the shared coefficients and of the areas' (areas × own), for any batch."""
        own = x[..., self.shared : self.first_level]
        return x[..., : self.shared], own.reshape(*x.shape[:-1], self.areas, self.own)

    def coefficients(self, x: np.ndarray, term: GaussianTerm) -> np.ndarray:
        """A view of one term's part of latent vectors: columns, or else levels × columns."""
        if term in self.spans:
            return x[..., self.spans[term]].reshape(*x.shape[:-1], -1, term.width)
        return self.split(x)[term.index == AREA][..., self.columns[term]]

    def weights_of(self, weights: np.ndarray, term: GaussianTerm) -> np.ndarray:
        """A view of a term's weights: matrices × columns, with one column for a shared term."""
        return weights[self.weight_places[term]].reshape(-1, weights_per_matrix(term))

    def prior_times(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The prior precision times ``x``."""
        result = np.zeros(self.size)
        for term in self._stacks:
            # One matrix at a time: in their sum, a vast penalty would round the others away.
            span = self.columns[term]
            for weight, matrix in zip(
                weights[self.weight_places[term]], term.matrices, strict=True
            ):
                result[span] += weight * (matrix @ x[span])
        for prior in self.local_priors.values():
            result[self.shared :] += prior.times(weights, x[self.shared :])
        return result

    def prior_forms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``leftᵀ S right`` for the matrix ``S`` of each weight."""
        forms = np.zeros(self.weight_count)
        for term in self._stacks:
            span = self.columns[term]
            forms[self.weight_places[term]] = [
                left[span] @ (m @ right[span]) for m in term.matrices
            ]
        for prior in self.local_priors.values():
            forms += prior.forms(left[self.shared :], right[self.shared :], len(forms))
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
        for prior in self.local_priors.values():
            value, slopes[prior.slots] = prior.log_determinant(weights, slope)
            total += value
        return total, slopes

    @cached_property
    def level_design(self) -> sparse.csr_array:
        """The likelihood's rows × the local coefficients. The areas' own columns are left empty."""
        columns = []
        values = []
        for term in self.by_level:
            levels = np.ravel_multi_index(levels_of(self.data, term.index), term.levels)
            columns.append(self.local_priors[term].places[levels[self.data._order]])
            values.append(self.designs[term].matrix())
        return by_rows(np.hstack(values), np.hstack(columns), self.local)

    @cached_property
    def pattern(self) -> Pattern:
        """Storage for precisions and covariances of the local coefficients.

        An area's own coefficients are one node of its graph, and any other is a node by itself.
        """
        widths = np.full(self.areas if self.own else 0, self.own)
        widths = np.append(widths, np.ones(self.size - self.first_level, dtype=int))
        node = np.repeat(np.arange(len(widths)), widths)
        members = by_rows(np.ones((self.local, 1)), node[:, None], len(widths))
        links = sum(_marks(prior.matrix) for prior in self.local_priors.values())
        graph = members.T @ links @ members

        if self.by_level:
            touched = _marks(self.level_design) @ members
            if self.own:
                touched += members[self.area_index * self.own]
            # Rows that the likelihood takes together tie all their coefficients.
            rows = len(self.offset)
            units = sparse.csr_array((np.ones(rows), np.arange(rows), self.family.edges)) @ touched
            graph += units.T @ units
        return Pattern(sparse.csr_array(graph), widths, self.constraints)

    @cached_property
    def block_places(self) -> np.ndarray:
        """Where the pattern stores each area's own block: areas × own × own."""
        index = np.arange(self.areas * self.own).reshape(self.areas, self.own)
        return self.pattern.locate(*np.broadcast_arrays(index[:, :, None], index[:, None, :]))

    @cached_property
    def prior_entries(self) -> list[tuple[Entries, np.ndarray]]:
        """Each local term's entries in the pattern, and the slots of their weights."""
        priors = self.local_priors.values()
        return [(Entries.of(prior.definite(), self.pattern), prior.entry_slots) for prior in priors]

    @cached_property
    def constraints(self) -> sparse.csr_array | None:
        """The terms' sum-to-zero constraints, on the local coefficients."""
        blocks = [p.constraints for p in self.local_priors.values() if p.constraints is not None]
        return sparse.csr_array(sparse.vstack(blocks)) if blocks else None

    @cached_property
    def constrained_places(self) -> np.ndarray:
        """Where the pattern stores the diagonal entries of the coefficients with constraints."""
        index = (
            np.empty(0, int) if self.constraints is None else np.unique(self.constraints.indices)
        )
        return self.pattern.locate(index, index)


def by_rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A sparse matrix with the same number of entries in each row."""
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))


def _marks(matrix: sparse.sparray) -> sparse.csr_array:
    """A positive number wherever a matrix has an entry, even one that is zero."""
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((np.ones(entries.nnz), entries.coords), shape=matrix.shape)


def _spans(widths: dict[GaussianTerm, int], start: int = 0) -> dict[GaussianTerm, slice]:
    edges = np.cumsum([start, *widths.values()]).tolist()
    return {t: slice(a, b) for t, a, b in zip(widths, edges, edges[1:], strict=False)}


def by_name(joint: Joint, hypers: np.ndarray, x: np.ndarray) -> dict[str, np.ndarray]:
    """Each variable's part of those draws."""
    flat = {name: hypers[..., place] for name, place in joint.hypers.places.items()}
    return flat | {term.name: joint.coefficients(x, term) for term in joint.terms}
