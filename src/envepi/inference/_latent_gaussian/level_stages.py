"""The sampler's coordinates for terms that are indexed otherwise than by area alone.

Each is drawn given all that comes before it, in the products of its axes' eigenvectors. There its
prior is diagonal, or nearly so, and the likelihood's information is taken to be. The mean follows
the pilot's regression on the earlier coefficients, and shrinks as the prior's precision grows.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from envepi.core.designs import gram
from envepi.core.terms import GaussianTerm
from envepi.inference._latent_gaussian.conditional import Conditional

# Following the earlier terms doubles a stage's cost. Below this inflation it saves less than that.
_SLIGHT = 0.5
_POWER_STEPS = 8


class LevelState(NamedTuple):
    """For each mode: the prior's precision, the conditional's scale and mean, and the value."""

    prior: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    modes: np.ndarray


def level_stages(pilot: Conditional, centre: np.ndarray) -> list["LevelStage"]:
    """A stage for each term. The smallest go first, as the data say most about them."""
    joint = pilot.joint
    terms = sorted(joint.by_level, key=lambda t: (math.prod(t.levels), _is_independent(t)))
    return [LevelStage(pilot, centre, t, terms[:k], terms[k + 1 :]) for k, t in enumerate(terms)]


def _is_independent(term: GaussianTerm) -> bool:
    return all(axis.structure.diagonal for axis in term.axes)


def _column_rotation(term: GaussianTerm) -> np.ndarray | None:
    """The rotation that makes a design's columns uncorrelated, if they all have the same prior."""
    if term.design is None or term.width == 1 or any(weight.size > 1 for weight in term.weights):
        return None
    return np.linalg.eigh(gram([term.design], term.design.shape[0]))[1]


def _along_axes(
    matrices: Sequence[np.ndarray | None], sizes: Sequence[int], x: np.ndarray
) -> np.ndarray:
    """A Kronecker product times a vector or matrix. None stands for an identity of that size."""
    batch = x.shape[1:]
    before = 1
    for matrix, size in zip(matrices, sizes, strict=True):
        if matrix is not None:
            x = x.reshape(before, matrix.shape[1], -1)
            x = x[..., 0] @ matrix.T if x.shape[2] == 1 else matrix @ x
        before *= size if matrix is None else len(matrix)
    return x.reshape(-1, *batch)


class LevelStage:
    """One term's part of the map from noise ``z`` to ``x``, as in `stage_kernels`."""

    def __init__(
        self,
        pilot: Conditional,
        centre: np.ndarray,
        term: GaussianTerm,
        earlier: Sequence[GaussianTerm],
        later: Sequence[GaussianTerm],
    ) -> None:
        joint = pilot.joint
        self._shared = p = joint.shared
        self._prior = joint.local_priors[term]
        self._span = joint.spans[term]
        self._sizes = *term.levels, term.width
        structures = [axis.structure for axis in term.axes]
        self._diagonalised = all(structure.diagonalised for structure in structures)
        self._vectors = [None if s.diagonal else s.spectrum[0].copy() for s in structures]
        turn = _column_rotation(term)
        self._vectors.append(turn)
        self._transposes = [None if v is None else v.T for v in self._vectors]

        # Matrices × modes. The noise for which a constraint leaves no mode moves nothing.
        diagonals = [reduce(np.kron, each) for each in product(*(s.diagonals for s in structures))]
        self._diagonals = np.repeat(diagonals, term.width, axis=1)
        self._slots = np.array(
            [self._prior.slots_at(j, len(d)).ravel() for j, d in enumerate(diagonals)]
        )
        self._used = slice(self._span.start, self._span.start + self._slots.shape[1])
        self._idle = slice(self._used.stop, self._span.stop)

        places = self._prior.places.ravel()
        assert pilot.at.links is not None
        rows = pilot.at.links.matrix[places]
        own = rows[:, places]
        if turn is not None:
            turned = sparse.kron(sparse.eye_array(math.prod(term.levels)), turn, format="csr")
            own = turned.T @ own @ turned
        information = own.diagonal().clip(0)
        share = _share_left(pilot, term, later, information)
        squares = [None if v is None else v**2 for v in self._transposes[:-1]]
        self._information = _along_axes([*squares, None], self._sizes, information * share)

        before = np.arange(joint.local) < joint.first_level - p
        for other in earlier:
            before[joint.local_priors[other].places] = True
        coupling = sparse.csr_array(
            sparse.diags_array(share) @ rows @ sparse.diags_array(1.0 * before)
        )
        precision = self._information + self._prior_precision(pilot.weights)
        if self._inflation(pilot, coupling, precision**-0.5) < _SLIGHT:
            coupling = sparse.csr_array(coupling.shape)
        self._coupling = coupling if coupling.nnz else None
        self._coupling_transposed = coupling.T.tocsr()

        # At the pilot's weights, the mean is the pilot's own regression on the shared coefficients.
        coordinates = [None if s.diagonal else s.coordinates() for s in structures]
        coordinates.append(self._transposes[-1])
        both = np.column_stack([centre[p:], pilot.lean])
        pulls = precision[:, None] * _along_axes(coordinates, self._sizes, both[places])
        pulls += self._to_modes(coupling @ both)
        self._slopes = pulls[:, 1:].copy()
        self._linear = pulls[:, 0] + self._slopes @ centre[:p]

    def _inflation(
        self, pilot: Conditional, coupling: sparse.csr_array, scale: np.ndarray
    ) -> float:
        """The most that earlier terms add to any direction's variance, as a share of its own."""
        direction = np.cos(np.arange(len(scale)) ** 2.0)
        size = 0.0
        for _ in range(_POWER_STEPS):
            moved = pilot.solve_local(self._to_levels(scale * direction) @ coupling)
            direction = scale * self._to_modes(coupling @ moved)
            if not (size := float(np.linalg.norm(direction))):
                break
            direction /= size
        return size

    def _to_modes(self, x: np.ndarray) -> np.ndarray:
        """The transpose of `_to_levels`."""
        return _along_axes(self._transposes, self._sizes, x)

    def _to_levels(self, modes: np.ndarray) -> np.ndarray:
        return _along_axes(self._vectors, self._sizes, modes)

    def _prior_precision(self, weights: np.ndarray) -> np.ndarray:
        return (weights.take(self._slots) * self._diagonals).sum(axis=0)

    def forward(self, weights: np.ndarray, z: np.ndarray, x: np.ndarray) -> LevelState:
        linear = self._linear - self._slopes @ x[: self._shared]
        if self._coupling is not None:
            linear -= self._to_modes(self._coupling @ x[self._shared :])

        prior = self._prior_precision(weights)
        variance = 1 / (prior + self._information)
        scale = np.sqrt(variance)
        mean = linear * variance
        modes = mean + scale * z[self._used]
        x[self._span] = self._to_levels(modes)
        return LevelState(prior, scale, mean, modes)

    def backward(
        self,
        state: LevelState,
        weights: np.ndarray,
        z: np.ndarray,
        x: np.ndarray,
        by_x: np.ndarray,
        by_z: np.ndarray,
        by_weight: np.ndarray,
    ) -> float:
        prior, scale, mean, modes = state
        local = x[self._shared :]
        determinant, slopes = self._prior.log_determinant(weights, slope=True, spectral=True)
        own = weights[self._prior.slots]
        by_weight[self._prior.slots] += 0.5 * slopes / np.where(own > 0, own, 1.0)

        if self._diagonalised:
            pull = prior * modes
            squares = pull @ modes
            by_modes = self._to_modes(by_x[self._span]) - pull
            by_prior = -0.5 * modes**2
        else:
            pull = self._prior.times(weights, local)
            squares = pull @ local
            by_modes = self._to_modes(by_x[self._span] - pull[self._prior.places.ravel()])
            by_prior = np.zeros(len(modes))
            by_weight -= 0.5 * self._prior.forms(local, local, len(weights))

        by_z[self._used] = by_modes * scale
        by_z[self._idle] = -z[self._idle]
        by_linear = by_z[self._used] * scale
        by_prior -= 0.5 * (by_linear * (mean + modes) + scale**2)
        by_weight += np.bincount(
            self._slots.ravel(), (self._diagonals * by_prior).ravel(), len(weights)
        )

        by_x[: self._shared] -= by_linear @ self._slopes
        if self._coupling is not None:
            by_x[self._shared :] -= self._coupling_transposed @ self._to_levels(by_linear)
        return float(
            0.5 * (determinant - squares - z[self._idle] @ z[self._idle]) + np.log(scale).sum()
        )


def _share_left(
    pilot: Conditional, term: GaussianTerm, later: Sequence[GaussianTerm], information: np.ndarray
) -> np.ndarray:
    """What remains of each level's information beside a layer of independent noise, as in BYM."""
    share = np.ones(len(information))
    for other in later:
        if (
            other.index == term.index
            and other.design is term.design is None
            and _is_independent(other)
        ):
            prior = pilot.joint.local_priors[other]
            precision = prior.times(pilot.weights, np.ones(pilot.joint.local))[prior.places.ravel()]
            share *= precision / (precision + share * information)
    return share
