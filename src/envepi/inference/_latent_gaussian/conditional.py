"""The Gaussian approximation of the latent vector, given the hyperparameters."""

from functools import cached_property

import numpy as np

from envepi.inference._latent_gaussian.expansion import Expansion
from envepi.inference._latent_gaussian.joint import Joint
from envepi.numerics.dense_cholesky import inverse_root, log_determinant
from envepi.numerics.sparse_cholesky import Factor


class Conditional:
    """The normal with precision ``scale H + Q``, centred one Newton step from an expansion.

    The sparse block of the areas is eliminated first, which leaves a small dense Schur complement
    for the shared coefficients.
    """

    def __init__(
        self, joint: Joint, at: Expansion, weights: np.ndarray, scale: float = 1.0
    ) -> None:
        self.joint = joint
        self.at = at
        self.weights = weights
        schur = scale * at.shared + joint.shared_precision(weights)
        self.log_determinant = 0.0
        # How the areas' coefficients fall as the shared ones rise.
        self._lean = at.cross
        if joint.own:
            flat = np.zeros(joint.pattern.size)
            flat[joint.block_places] = scale * at.own
            for term, j, places, values in joint.area_entries:
                flat[places] += joint.weights_of(weights, term)[j, :, None] * values
            self._factor = Factor(joint.pattern, flat, joint.constraints)
            self._lean = scale * self._factor.solve(at.cross)
            schur -= scale * (at.cross.T @ self._lean)
            self.log_determinant += self._factor.log_determinant
        self._root = inverse_root(schur)
        self.log_determinant += log_determinant(self._root)

        gradient = scale * at.gradient - joint.prior_times(weights, at.x - joint.prior_mean)
        self.step = self.solve(gradient)
        self.mean = at.x + self.step
        # The squared length of the step, in standard deviations.
        self.decrement = abs(float(gradient @ self.step))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector."""
        common = right[: self.joint.shared]
        local = right[self.joint.shared :]
        shared = (self._root @ (common - local @ self._lean)) @ self._root
        own = self._factor.solve(local) - self._lean @ shared if self.joint.own else local
        return np.concatenate([shared, own])

    def deviations(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal noise (size × draws), in place, into draws less their mean."""
        p = self.joint.shared
        noise[:p] = self._root.T @ noise[:p]
        if self.joint.own:
            noise[p:] = self._factor.colour(noise[p:])
            noise[p:] -= self._lean @ noise[:p]
        return noise

    @cached_property
    def shared_covariance(self) -> np.ndarray:
        return self._root.T @ self._root

    @cached_property
    def _area_covariance(self) -> np.ndarray:
        flat = self._factor.covariance()
        self.joint.pattern.add_outer(flat, self._lean @ self._root.T)
        return flat

    def covariance_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariance where the likelihood's Hessian is not zero."""
        joint = self.joint
        own = self._area_covariance[joint.block_places] if joint.own else self.at.own
        return self.shared_covariance, -self._lean @ self.shared_covariance, own

    def traces(self) -> np.ndarray:
        """``tr(Σ S)`` for the matrix ``S`` of each weight."""
        joint = self.joint
        traces = np.zeros(len(self.weights))
        for term in joint.common:
            if term.matrices:
                span = joint.columns[term]
                block = self.shared_covariance[span, span]
                traces[joint.weight_places[term]] = joint.shared_traces(term, block)
        for field, j, places, values in joint.area_entries if joint.own else ():
            joint.weights_of(traces, field)[j] = self._area_covariance[places] @ values
        return traces
