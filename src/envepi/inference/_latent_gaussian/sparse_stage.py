"""The sampler's last stage where a map or a walk is too long for its eigenvectors.

All the local coefficients are the pilot's normal given the shared ones, through its sparse factor.
Its mean and each term's scale follow the logs of the weights, to first order. So many levels pin
their hyperparameters down closely, and a poor approximation would cost speed and nothing else.
"""

from typing import NamedTuple

import numpy as np

from envepi.inference._latent_gaussian.conditional import Conditional


class SparseState(NamedTuple):
    """Local coefficients are ``scale * inner``, less their lean on the shared ones."""

    shift: np.ndarray
    deviation: np.ndarray
    scale: np.ndarray
    inner: np.ndarray


class SparseStage:
    """Coefficients with the same weights are a group, which has one scale."""

    def __init__(self, normal: Conditional, centre: np.ndarray) -> None:
        self._normal = normal
        self._centre = centre
        joint = normal.joint
        weights = normal.weights
        self._priors = list(joint.local_priors.values())
        self._slots = np.concatenate([prior.slots.ravel() for prior in self._priors])

        # A group is known by the slot of its first weight.
        self._group = np.zeros(joint.local, int)
        slopes = np.zeros((len(weights), len(weights)))
        self._volume = -0.5 * weights * normal.traces()
        for prior in self._priors:
            self._group[prior.places] = prior.slots_at(0, len(prior.places))
            ranks = prior.log_determinant(weights, True)[1].sum(axis=0)
            slopes[prior.slots[0], prior.slots] = self._volume[prior.slots] / ranks
        self._volume = self._volume[self._slots]
        self._slopes = slopes[:, self._slots]

        local = centre[joint.shared :]
        alone = (weights * (np.arange(len(weights)) == slot) for slot in self._slots)
        pulls = np.column_stack([self._prior_times(one, local) for one in alone])
        self._drift = -normal.solve_local(pulls) - local[:, None] * self._slopes[self._group]

    def _prior_times(self, weights: np.ndarray, local: np.ndarray) -> np.ndarray:
        return np.sum([prior.times(weights, local) for prior in self._priors], axis=0)

    def forward(self, weights: np.ndarray, z: np.ndarray, x: np.ndarray) -> SparseState:
        """Fill in the local part of ``x``."""
        normal = self._normal
        p = normal.joint.shared
        shift = np.log(weights[self._slots] / normal.weights[self._slots])
        deviation = normal.factor.colour(z[p:])
        scale = np.exp(self._slopes @ shift)[self._group]
        inner = self._centre[p:] + self._drift @ shift + deviation
        x[p:] = scale * inner - normal.lean @ (x[:p] - self._centre[:p])
        return SparseState(shift, deviation, scale, inner)

    def backward(
        self,
        state: SparseState,
        weights: np.ndarray,
        z: np.ndarray,
        x: np.ndarray,
        by_x: np.ndarray,
        by_z: np.ndarray,
        by_weight: np.ndarray,
    ) -> float:
        """The local prior's log density with the Jacobian. The gradients are passed back."""
        normal = self._normal
        p = normal.joint.shared
        pull = self._prior_times(weights, x[p:])
        value = self._volume @ state.shift - 0.5 * x[p:] @ pull
        for prior in self._priors:
            determinant, slopes = prior.log_determinant(weights, True)
            value += 0.5 * determinant
            by_weight[prior.slots] += 0.5 * slopes / weights[prior.slots]
            by_weight -= 0.5 * prior.forms(x[p:], x[p:], len(weights))

        by_local = by_x[p:] - pull
        by_x[:p] -= by_local @ normal.lean
        by_inner = state.scale * by_local
        by_scale = np.bincount(self._group, by_inner * state.inner, len(weights))
        by_shift = self._volume + by_inner @ self._drift + by_scale @ self._slopes
        by_weight[self._slots] += by_shift / weights[self._slots]

        by_z[p:] = 0
        if normal.joint.constraints is not None:
            # The noise that constraints remove stays as a standard normal that nothing sees.
            seen = normal.scale * normal.at.times(np.append(np.zeros(p), state.deviation))[p:]
            seen += self._prior_times(normal.weights, state.deviation)
            value += 0.5 * (state.deviation @ seen - z[p:] @ z[p:])
            by_inner += seen
            by_z[p:] = -z[p:]
        by_z[p:] += normal.factor.colour_transposed(by_inner)
        return float(value)
