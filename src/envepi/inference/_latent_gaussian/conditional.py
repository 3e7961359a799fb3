"""The Gaussian approximation of the latent vector, given the hyperparameters."""

from functools import cached_property

import numpy as np

from envepi.core.designs import chunks
from envepi.inference._latent_gaussian.expansion import Covariance, Expansion
from envepi.inference._latent_gaussian.joint import Joint
from envepi.numerics.dense_cholesky import inverse_root, log_determinant
from envepi.numerics.sparse_cholesky import Factor

# Draws are made so many at a time, which keeps their working copies small.
_DRAWS = 256
# Two intrinsic terms can trade their levels, which only their constraints forbid. This share of the
# data's information keeps the pivots positive until those apply, and the rounding far below it.
_JITTER = 1e-8


class Conditional:
    """The normal with precision ``scale H + Q``, centred one Newton step from an expansion.

    The sparse block of the local coefficients is eliminated first, which leaves a small dense Schur
    complement for the shared ones.
    """

    def __init__(
        self, joint: Joint, at: Expansion, weights: np.ndarray, scale: float = 1.0
    ) -> None:
        self.joint = joint
        self.at = at
        self.weights = weights
        self.scale = scale
        schur = scale * at.shared + joint.shared_precision(weights)
        self.log_determinant = 0.0
        if joint.local:
            flat = np.zeros(joint.pattern.size)
            flat[joint.block_places] = scale * at.own
            if at.links is not None:
                at.links.entries.add_to(flat, scale)
            flat[joint.constrained_places] *= 1 + _JITTER
            for entries, slots in joint.prior_entries:
                entries.add_to(flat, weights[slots])
            self.factor = Factor(joint.pattern, flat)
            self._half_lean = self.factor.substitute(at.cross)
            self._half_lean *= scale
            schur -= self.factor.form(self._half_lean, self._half_lean)
            self.log_determinant += self.factor.log_determinant
        self._root = inverse_root(schur)
        self.log_determinant += log_determinant(self._root)

        gradient = scale * at.gradient - joint.prior_times(weights, at.x - joint.prior_mean)
        self.step = self.solve(gradient)
        self.mean = at.x + self.step
        # The squared length of the step, in standard deviations.
        self.decrement = abs(float(gradient @ self.step))

    @cached_property
    def lean(self) -> np.ndarray:
        """How the local coefficients fall as the shared ones rise."""
        if not self.joint.local:
            return self.at.cross
        return self.factor.back_substitute(self._half_lean.copy())

    def lean_times(self, shared: np.ndarray) -> np.ndarray:
        """``lean @ shared``. For a few columns, that is quicker than forming `lean`."""
        if shared.size > len(shared) ** 2:
            return self.lean @ shared
        return self.factor.back_substitute(self._half_lean @ shared)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector."""
        common = right[: self.joint.shared]
        if not self.joint.local:
            return (self._root @ common) @ self._root
        half = self.factor.substitute(right[self.joint.shared :])
        shared = (self._root @ (common - self.factor.form(self._half_lean, half))) @ self._root
        return np.concatenate(
            [shared, self.factor.back_substitute(half - self._half_lean @ shared)]
        )

    def solve_local(self, right: np.ndarray) -> np.ndarray:
        """The covariance of the local coefficients, given the shared ones, times a vector."""
        return self.factor.solve(right)

    def deviations(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal noise (size × draws), in place, into draws less their mean."""
        p = self.joint.shared
        noise[:p] = self._root.T @ noise[:p]
        for part in chunks(noise.shape[1], _DRAWS) if self.joint.local else ():
            noise[p:, part] = self.factor.colour(noise[p:, part]) - self.lean_times(noise[:p, part])
        return noise

    @cached_property
    def shared_covariance(self) -> np.ndarray:
        return self._root.T @ self._root

    @cached_property
    def _local_covariance(self) -> np.ndarray:
        flat = self.factor.covariance()
        self.joint.pattern.add_outer(flat, self.lean @ self._root.T)
        return flat

    def _local_entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._local_covariance[self.joint.pattern.locate(rows, columns)]

    def covariance_blocks(self) -> Covariance:
        """The covariance where the likelihood's Hessian is not zero."""
        joint = self.joint
        own = self._local_covariance[joint.block_places] if joint.own else self.at.own
        shared = self.shared_covariance
        return Covariance(shared, -self.lean @ shared, own, self._local_entries)

    def variances(self) -> np.ndarray:
        """The covariance's diagonal."""
        index = np.arange(self.joint.local)
        local = self._local_entries(index, index) if index.size else np.empty(0)
        return np.concatenate([self.shared_covariance.diagonal(), local])

    def traces(self) -> np.ndarray:
        """``tr(Σ S)`` for the matrix ``S`` of each weight."""
        joint = self.joint
        traces = np.zeros(len(self.weights))
        for term in joint.common:
            if term.matrices:
                span = joint.columns[term]
                block = self.shared_covariance[span, span]
                traces[joint.weight_places[term]] = joint.shared_traces(term, block)
        for entries, slots in joint.prior_entries if joint.local else ():
            products = self._local_covariance[entries.places] * entries.values
            traces += np.bincount(slots, products, len(traces))
        return traces
