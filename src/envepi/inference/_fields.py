"""Sampler coordinates for area terms whose precision depends on hyperparameters.

In the eigenbasis of the map the prior is diagonal. The likelihood's information is not, but its
blocks on that diagonal are most of it, so each mode is whitened by its own small precision.
"""

from dataclasses import dataclass

import numpy as np

from envepi.components._terms import AreaTerm
from envepi.inference import _kernels
from envepi.inference._joint import Joint


@dataclass(frozen=True)
class FieldState:
    """A field at one position, with what its gradient needs."""

    z: np.ndarray
    modes: np.ndarray
    precision: np.ndarray
    uppers: np.ndarray
    mean: np.ndarray
    log_density: float


def grouped(terms: list[AreaTerm]) -> list[list[AreaTerm]]:
    """Put the two layers of a BYM prior together: only their sum is seen by the data."""
    groups: list[list[AreaTerm]] = []
    for term in terms:
        last = groups[-1][0] if groups else None
        layered = last is not None and last.design is term.design
        if layered and len(groups[-1][0].structure.matrices) == 1 and _is_identity(term):
            groups[-1].append(term)
        else:
            groups.append([term])
    return groups


def _is_identity(term: AreaTerm) -> bool:
    return term.structure.diagonal and len(term.structure.matrices) == 1


def _basis(term: AreaTerm) -> np.ndarray:
    structure = term.structure
    if _is_identity(term):
        # Any rotation will do. This reflection stays near the areas themselves, but gives their
        # mean, which the data cannot tell from the intercept, a coordinate of its own.
        normal = np.full(structure.size, structure.size**-0.5)
        normal[0] += 1
        return np.eye(structure.size) - np.outer(normal, normal) / normal[0]
    if structure.constraints is None:
        return structure.spectrum[0]
    return np.hstack([structure.constraints.T.toarray(), structure.spectrum[0]])


class Field:
    """Terms that share one basis. A constrained mode keeps a coordinate, which nothing sees."""

    def __init__(self, joint: Joint, terms: list[AreaTerm], weights: int) -> None:
        self.columns = np.concatenate([np.arange(joint.own)[joint.columns[t]] for t in terms])
        self._basis, self.shape = _basis(terms[0]), (joint.areas, len(self.columns))
        # The prior precision of mode i and column c is Σ_j spectra[j, i, c] weights[places[j, c]].
        self._spectra, self._places = np.zeros((2, *self.shape)), np.zeros((2, self.shape[1]), int)
        self._free, first, self._weights = np.ones(self.shape), 0, weights
        for term in terms:
            span, structure = slice(first, first + term.width), term.structure
            count, skipped = len(structure.matrices), structure.size - structure.rank
            self._spectra[:count, skipped:, span] = structure.spectrum[1][:, :, None]
            self._places[:count, span] = joint.weights_of(np.arange(weights), term)
            self._free[:skipped, span], first = 0, span.stop

    def _precision(self, weights: np.ndarray) -> np.ndarray:
        return np.einsum("jic,jc->ic", self._spectra, weights[self._places]) + (1 - self._free)

    def calibrate(
        self, own: np.ndarray, shared: np.ndarray, centre: np.ndarray, weights: np.ndarray
    ) -> None:
        """Take the pilot's information, ``own`` (per area) less ``shared sharedᵀ``, and its mean."""
        areas, k = self.shape
        blocks = (self._basis**2).T @ own[:, self.columns][:, :, self.columns].reshape(areas, -1)
        lost = (self._basis.T @ shared[:, self.columns].reshape(areas, -1)).reshape(areas, k, -1)
        blocks = blocks.reshape(areas, k, k) - lost @ lost.transpose(0, 2, 1)
        # Rounding can leave a mode that the intercept absorbs just short of semi-definite.
        blocks += 1e-9 * np.eye(k) * own[:, self.columns, self.columns].mean(axis=0)
        self._blocks = blocks * self._free[:, :, None] * self._free[:, None, :]
        modes = np.linalg.solve(self._basis, centre[:, self.columns]) * self._free
        self._linear = (
            np.einsum("icd,id->ic", self._blocks, modes) + self._precision(weights) * modes
        )

    def forward(self, z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, FieldState]:
        """The coefficients (areas × columns), and their log prior with the log Jacobian."""
        precision = self._precision(weights)
        modes, uppers, mean, jacobian = _kernels.colour_blocks(
            self._blocks, precision, self._linear, z
        )
        density = jacobian + 0.5 * (np.log(precision) - precision * modes**2).sum()
        return self._basis @ (modes * self._free), FieldState(
            z, modes, precision, uppers, mean, density
        )

    def backward(self, state: FieldState, by_own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients by ``z`` and by the weights, given the rest's by the coefficients."""
        by_modes = (self._basis.T @ by_own) * self._free - state.precision * state.modes
        by_z, by_precision = _kernels.colour_blocks_back(
            state.uppers, state.mean, state.z, by_modes
        )
        by_precision += 0.5 * (1 / state.precision - state.modes**2)
        slopes = np.einsum("jic,ic->jc", self._spectra, by_precision)
        return by_z, np.bincount(self._places.ravel(), slopes.ravel(), self._weights)
