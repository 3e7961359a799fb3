"""Setting up the sampler's coordinates from a pilot Laplace fit.

The latent vector is built in three stages, each the pilot's normal given the hyperparameters and
the stages before it, with the stages after it integrated out:

1. Area terms with free hyperparameters. In the map's eigenbasis their prior is diagonal; the
   likelihood's information is not, but its blocks on that diagonal are most of it.
2. The shared coefficients.
3. Area terms with fixed, independent priors.

Terms with any other index follow, in `level_stages`. Where a map or a walk is too long for its
eigenvectors, the shared coefficients come first, and all the others in one `sparse_stage`.

The map is triangular and its Jacobian is included, so a poor pilot costs speed and nothing else.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from envepi.core.precisions import reflection
from envepi.core.terms import GaussianTerm
from envepi.inference._latent_gaussian.area_kernels import AreaStage
from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.joint import Joint
from envepi.inference._latent_gaussian.level_kernels import LevelStage
from envepi.inference._latent_gaussian.level_stages import level_stages
from envepi.inference._latent_gaussian.mode import Mode
from envepi.inference._latent_gaussian.sparse_stage import SparseStage
from envepi.inference._latent_gaussian.stage_kernels import Plain, Shared
from envepi.numerics.dense_cholesky import inverse_root

# Eigenvectors for so many levels take 0.1 GB, and about five times that to find.
_MOST_DENSE = 4000


@dataclass(frozen=True)
class _Pilot:
    """The pilot's mean and weights, and the information that earlier stages are left with."""

    joint: Joint
    centre: np.ndarray
    weights: np.ndarray
    shared: np.ndarray
    cross: np.ndarray
    own: np.ndarray

    def places(self, columns: np.ndarray) -> np.ndarray:
        return self.joint.split(np.arange(self.joint.size))[1][:, columns]


def stages(mode: Mode) -> tuple[list[AreaStage], Shared, Plain | None, list[LevelStage]]:
    """The constants of the stages."""
    joint = mode.marginal.joint
    normal = mode.conditional
    pilot = _pilot(mode)
    fixed = [
        t for t in joint.by_area if t.structure.diagonal and not any(w.powers for w in t.weights)
    ]
    varied = [term for term in joint.by_area if term not in fixed]
    plain = None
    if fixed:
        plain, pilot = _plain(pilot, fixed, _columns(joint, varied))
    shared = _shared(pilot, _columns(joint, varied))
    fields = [_field(pilot, terms, shared.upper) for terms in _grouped(varied)]
    if joint.by_level:
        columns = _columns(joint, varied)
        shared = _shared(_given_areas(pilot, normal, columns), columns)
    return fields, shared, plain, level_stages(normal, pilot.centre)


def sparse_stages(mode: Mode) -> tuple[Shared, SparseStage]:
    """The stages that need no eigenvectors."""
    normal = mode.conditional
    pilot = _pilot(mode)
    integrated = replace(pilot, shared=pilot.shared - normal.at.cross.T @ normal.lean)
    return _shared(integrated, np.empty(0, int)), SparseStage(normal, pilot.centre)


def is_too_long_for_eigenvectors(joint: Joint) -> bool:
    """Whether `stages` would hold a dense matrix of very many areas or times."""
    structures = [term.structure for term in joint.by_area]
    structures += [a.structure for t in joint.by_level for a in t.axes if not a.structure.diagonal]
    return any(structure.size > _MOST_DENSE for structure in structures)


def _pilot(mode: Mode) -> _Pilot:
    joint = mode.marginal.joint
    normal = mode.conditional
    centre = normal.mean + normal.solve(mode.marginal.tilt)
    cross = _by_area(joint, normal.at.cross)
    return _Pilot(joint, centre, normal.weights, normal.at.shared, cross, normal.at.own)


def _by_area(joint: Joint, local: np.ndarray) -> np.ndarray:
    """The areas' rows of a matrix of local × shared coefficients."""
    return local[: joint.areas * joint.own].reshape(joint.areas, joint.own, joint.shared)


def _given_areas(pilot: _Pilot, normal: Conditional, varied: np.ndarray) -> _Pilot:
    """The shared coefficients' information, with all local ones but ``varied`` integrated out.

    A vast precision holds those still, and their slight lean times it is their coupling.
    """
    at = normal.at
    vast = 1e12 * (1 + np.abs(at.own).max(initial=0))
    own = at.own.copy()
    own[:, varied, varied] += vast
    lean = Conditional(pilot.joint, replace(at, own=own), normal.weights).lean
    cross = vast * _by_area(pilot.joint, lean)
    return replace(pilot, shared=at.shared - at.cross.T @ lean, cross=cross)


def _columns(joint: Joint, terms: list[GaussianTerm]) -> np.ndarray:
    return np.array([c for term in terms for c in range(joint.own)[joint.columns[term]]], dtype=int)


def _packed[T](kind: type[T], *arrays: Any) -> T:
    """One memory layout for all, so that each kernel is compiled once."""
    return kind(
        *(np.array(a, np.uint32 if a.dtype.kind in "iu" else float, order="C") for a in arrays)
    )


def _plain(pilot: _Pilot, terms: list[GaussianTerm], varied: np.ndarray) -> tuple[Plain, _Pilot]:
    joint = pilot.joint
    columns = _columns(pilot.joint, terms)
    precision = np.hstack(
        [
            np.array([m.diagonal() for m in t.structure.matrices]).T
            @ joint.weights_of(pilot.weights, t)
            for t in terms
        ]
    )
    blocks = pilot.own[:, columns][:, :, columns] + precision[:, :, None] * np.eye(len(columns))
    roots = np.linalg.inv(np.linalg.cholesky(blocks))
    with_shared = roots @ pilot.cross[:, columns]
    with_own = roots @ pilot.own[:, columns]
    leans = roots.mT @ np.concatenate([with_shared, with_own[:, :, varied]], axis=2)
    places = pilot.places(columns)
    earlier = np.hstack([np.tile(np.arange(joint.shared), (joint.areas, 1)), pilot.places(varied)])
    centre = pilot.centre[places] + np.matvec(leans, pilot.centre[earlier])
    stage = _packed(
        Plain, places, earlier, centre, np.concatenate([roots.mT, -leans], axis=2), precision
    )
    return stage, _Pilot(
        joint,
        pilot.centre,
        pilot.weights,
        pilot.shared - np.tensordot(with_shared, with_shared, ([0, 1], [0, 1])),
        pilot.cross - with_own.mT @ with_shared,
        pilot.own - with_own.mT @ with_own,
    )


def _shared(pilot: _Pilot, varied: np.ndarray) -> Shared:
    joint = pilot.joint
    p = pilot.joint.shared
    every = np.arange(len(pilot.weights))
    slots = np.array([s for t in joint.smoothed for s in every[joint.weight_places[t]]], dtype=int)
    smoothed = np.array([c for t in joint.smoothed for c in range(p)[joint.columns[t]]], dtype=int)
    matrices = np.reshape(
        [joint.shared_precision(1.0 * (every == s)) for s in slots], (len(slots), p, p)
    )
    total = pilot.shared + joint.shared_precision(pilot.weights)
    earlier = pilot.places(varied).ravel()
    coupling = pilot.cross[:, varied].reshape(len(earlier), p)
    return _packed(
        Shared,
        pilot.shared,
        joint.shared_precision(np.where(np.isin(every, slots), 0, pilot.weights)),
        matrices,
        slots,
        smoothed,
        inverse_root(total).T,
        joint.prior_mean[:p],
        total @ pilot.centre[:p] + pilot.centre[earlier] @ coupling,
        earlier,
        coupling,
    )


def _is_identity(term: GaussianTerm) -> bool:
    return term.structure.diagonal and len(term.structure.matrices) == 1


def _grouped(terms: list[GaussianTerm]) -> list[list[GaussianTerm]]:
    """Put the two layers of a BYM prior together: the data see only their sum."""
    groups: list[list[GaussianTerm]] = []
    for term in terms:
        first = groups[-1][0] if groups else term
        if (
            groups
            and first.design is term.design
            and len(first.structure.matrices) == 1
            and _is_identity(term)
        ):
            groups[-1].append(term)
        else:
            groups.append([term])
    return groups


def _basis(term: GaussianTerm) -> np.ndarray:
    structure = term.structure
    if _is_identity(term):
        # Any rotation will do. This one stays near the areas themselves, but gives their mean,
        # which the data cannot tell from the intercept, a coordinate of its own.
        return reflection(np.ones(structure.size))
    if structure.constraints is None:
        return structure.spectrum[0]
    return np.hstack([structure.constraints.T.toarray(), structure.spectrum[0]])


def _field(pilot: _Pilot, terms: list[GaussianTerm], shared_upper: np.ndarray) -> AreaStage:
    joint = pilot.joint
    columns = _columns(pilot.joint, terms)
    basis = _basis(terms[0])
    areas = joint.areas
    k = len(columns)
    first = 0
    spectra = np.zeros((2, areas, k))
    slots = np.zeros((2, k), int)
    free = np.ones((areas, k))
    for term in terms:
        span = slice(first, first + term.width)
        structure = term.structure
        count = len(structure.matrices)
        skipped = structure.size - structure.rank
        spectra[:count, skipped:, span] = structure.spectrum[1][:, :, None]
        slots[:count, span] = joint.weights_of(np.arange(len(pilot.weights)), term)
        free[:skipped, span], first = 0, span.stop

    own = pilot.own[:, columns][:, :, columns]
    lost = np.tensordot(basis, pilot.cross[:, columns] @ shared_upper, (0, 0))
    blocks = np.tensordot(basis**2, own, (0, 0)) - lost @ lost.mT
    # Rounding can leave a mode that the intercept absorbs just short of semi-definite.
    blocks += 1e-9 * np.eye(k) * own.mean(axis=0)
    blocks *= free[:, :, None] * free[:, None, :]
    modes = np.linalg.solve(basis, pilot.centre[pilot.places(columns)]) * free
    linear = (
        np.matvec(blocks, modes) + np.einsum("jic,jc->ic", spectra, pilot.weights[slots]) * modes
    )
    return _packed(
        AreaStage, pilot.places(columns).T, basis, spectra.mT, slots, free.T, blocks.T, linear.T
    )
