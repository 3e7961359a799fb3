"""The sampler's coordinates for terms that are indexed otherwise than by area alone.

Each is drawn given all that comes before it, in the products of its axes' eigenvectors. There its
prior is diagonal, or nearly so, and the likelihood's information is taken to be. The mean follows
the pilot's regression on the earlier coefficients, and shrinks as the prior's precision grows.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from envepi.core.designs import gram
from envepi.core.terms import GaussianTerm
from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.level_kernels import AXES, Entries, LevelStage, along_axes

# Following the earlier terms doubles a stage's cost. Below this inflation it saves less than that.
_SLIGHT = 0.5
_POWER_STEPS = 8


def level_stages(pilot: Conditional, centre: np.ndarray) -> list[LevelStage]:
    """A stage for each term. The smallest go first, as the data say most about them."""
    terms = sorted(pilot.joint.by_level, key=lambda t: (math.prod(t.levels), _is_independent(t)))
    return [_stage(pilot, centre, t, terms[:k], terms[k + 1 :]) for k, t in enumerate(terms)]


def _is_independent(term: GaussianTerm) -> bool:
    return all(axis.structure.diagonal for axis in term.axes)


def _column_rotation(term: GaussianTerm) -> np.ndarray | None:
    """The rotation that makes a design's columns uncorrelated, if they all have the same prior."""
    if term.design is None or term.width == 1 or any(weight.size > 1 for weight in term.weights):
        return None
    return np.linalg.eigh(gram([term.design], term.design.shape[0]))[1]


class _Kronecker:
    """The product of a matrix for each of a term's axes and its columns. None is an identity."""

    def __init__(self, term: GaussianTerm, matrices: Sequence[np.ndarray | None]) -> None:
        padding = AXES - len(matrices)
        self.sizes = np.array([*term.levels, term.width, *[1] * padding])
        given = [*matrices, *[None] * padding]
        self.matrices = tuple(
            np.empty((0, 0)) if m is None else np.array(m, order="C") for m in given
        )

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        if x.ndim == 2:
            return np.column_stack([self @ column for column in x.T])
        return along_axes(self.matrices, self.sizes, np.array(x, order="C"))


def _stage(
    pilot: Conditional,
    centre: np.ndarray,
    term: GaussianTerm,
    earlier: Sequence[GaussianTerm],
    later: Sequence[GaussianTerm],
) -> LevelStage:
    joint = pilot.joint
    p = joint.shared
    prior = joint.local_priors[term]
    places = prior.places.ravel()
    structures = [axis.structure for axis in term.axes]

    turn = _column_rotation(term)
    vectors = [*(None if s.diagonal else s.spectrum[0] for s in structures), turn]
    transposes = [None if v is None else v.T for v in vectors]
    to_levels = _Kronecker(term, vectors)
    to_modes = _Kronecker(term, transposes)

    # Matrices × modes.
    diagonals = _products([s.diagonals for s in structures], term.width)
    count = diagonals.shape[1] // term.width
    slots = np.array([prior.slots_at(j, count).ravel() for j in range(len(diagonals))])

    assert pilot.at.links is not None
    rows = pilot.at.links.matrix[places]
    own = rows[:, places]
    if turn is not None:
        turned = sparse.kron(sparse.eye_array(len(prior.places)), turn, format="csr")
        own = turned.T @ own @ turned
    by_level = own.diagonal().clip(0)
    share = _share_left(pilot, term, later, by_level)
    squares = [None if v is None else v**2 for v in transposes[:-1]]
    information = _Kronecker(term, [*squares, None]) @ (by_level * share)
    precision = information + (pilot.weights[slots] * diagonals).sum(axis=0)

    before = np.arange(joint.local) < joint.first_level - p
    for other in earlier:
        before[joint.local_priors[other].places] = True
    coupling = sparse.csr_array(sparse.diags_array(share) @ rows @ sparse.diags_array(1.0 * before))
    if _inflation(pilot, coupling, precision**-0.5, to_levels, to_modes) < _SLIGHT:
        coupling = sparse.csr_array(coupling.shape)

    # At the pilot's weights, the mean is the pilot's own regression on the shared coefficients.
    coordinates = [*(None if s.diagonal else s.coordinates() for s in structures), transposes[-1]]
    both = np.column_stack([centre[p:], pilot.lean])
    pulls = precision[:, None] * (_Kronecker(term, coordinates) @ both[places])
    pulls += to_modes @ (coupling @ both)
    # Any slopes give a valid map, and single precision halves the time that reading them takes.
    slopes = pulls[:, 1:].T.astype(np.float32, order="C")

    exact = np.full(prior.matrix.nnz, not all(s.diagonalised for s in structures))
    coupled = coupling.tocoo()
    return LevelStage(
        start=joint.spans[term].start,
        stop=joint.spans[term].stop,
        sizes=to_levels.sizes,
        vectors=to_levels.matrices,
        transposes=to_modes.matrices,
        slots=slots.astype(np.uint32),
        diagonals=diagonals,
        pivots=_products([s.pivots for s in structures], term.width),
        information=information,
        linear=pulls[:, 0] + centre[:p] @ slopes,
        slopes=slopes,
        coupling=_entries(coupled.row, coupled.col + p, coupled.data),
        prior=_entries(
            prior.matrix.row[exact] - places[0],
            prior.matrix.col[exact] + p,
            prior.matrix.data[exact],
        ),
        prior_slots=prior.entry_slots[exact].astype(np.uint32),
    )


def _products(diagonals: Sequence[np.ndarray], width: int) -> np.ndarray:
    """The Kronecker product of each choice of one row for each axis, repeated for each column."""
    return np.repeat([reduce(np.kron, rows) for rows in product(*diagonals)], width, axis=1)


def _entries(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> Entries:
    return Entries(rows.astype(np.uint32), columns.astype(np.uint32), values.astype(float))


def _inflation(
    pilot: Conditional,
    coupling: sparse.csr_array,
    scale: np.ndarray,
    to_levels: _Kronecker,
    to_modes: _Kronecker,
) -> float:
    """The most that earlier terms add to any direction's variance, as a share of its own."""
    direction = np.cos(np.arange(len(scale)) ** 2.0)
    size = 0.0
    for _ in range(_POWER_STEPS):
        moved = pilot.solve_local((to_levels @ (scale * direction)) @ coupling)
        direction = scale * (to_modes @ (coupling @ moved))
        if not (size := float(np.linalg.norm(direction))):
            break
        direction /= size
    return size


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
