"""The exact posterior, in coordinates where it is close to a standard normal."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from envepi.core.conditional_families import ConditionalPoisson
from envepi.core.families import Family, Phi, PoissonLogNormal
from envepi.core.hyperparameter_kernels import evaluate_hypers
from envepi.core.lognormal_kernels import lognormal_scores
from envepi.inference._latent_gaussian import stage_kernels as kernels
from envepi.inference._latent_gaussian.area_kernels import (
    AreaStage,
    FieldState,
    field_backward,
    field_forward,
)
from envepi.inference._latent_gaussian.level_kernels import (
    LevelStage,
    LevelState,
    level_backward,
    level_forward,
)
from envepi.inference._latent_gaussian.mode import Mode
from envepi.inference._latent_gaussian.operators import DesignOperator
from envepi.inference._latent_gaussian.row_kernels import stratum_scores
from envepi.inference._latent_gaussian.sparse_stage import SparseState
from envepi.inference._latent_gaussian.stages import (
    is_too_long_for_eigenvectors,
    sparse_stages,
    stages,
)
from envepi.numerics.quasi_newton import DampedBFGS

type Scored = tuple[float, np.ndarray, Phi]

# Starts lie closer to the pilot where the stages follow the hyperparameters only to first order.
_SPARSE_REACH = 0.25


def _likelihood(family: Family, dispersed: bool) -> Callable[[np.ndarray, Phi], Scored]:
    """The family's value, score and slope by ``log(phi)``, compiled where NumPy would dominate."""

    def plain(eta: np.ndarray, phi: Phi) -> Scored:
        slope = family.dispersion_slope(eta, phi) if dispersed else 0.0
        return *family.value_and_score(eta, phi), slope

    if type(family) is ConditionalPoisson:
        totals = family.totals
        stratum = family.stratum.astype(np.uint32)

        def by_stratum(eta: np.ndarray, phi: float) -> Scored:
            score = np.exp(eta)
            value = stratum_scores(score, eta, family.y, totals, stratum)
            return plain(eta, phi) if math.isnan(value) else (value, score, 0.0)

        return by_stratum
    if type(family) is PoissonLogNormal:
        y = np.array(family.y, float)
        offset = np.zeros(len(family.y))

        def by_table(eta: np.ndarray, phi: float) -> Scored:
            score = eta.copy()
            value, slope = lognormal_scores(score, offset, y, phi)
            return plain(eta, phi) if math.isnan(value) else (value, score, slope)

        return by_table
    return plain


class Transport:
    """A position holds the unconstrained hyperparameters, then noise for each latent element."""

    _fields: Sequence[AreaStage] = ()
    _plain: kernels.Plain | None = None
    _levels: Sequence[LevelStage] = ()

    def __init__(self, pilot: Mode) -> None:
        self._joint = joint = pilot.marginal.joint
        self._pilot = pilot.u
        self._predictor = DesignOperator(joint)
        self._sparse = None
        if is_too_long_for_eigenvectors(joint):
            self._shared, self._sparse = sparse_stages(pilot)
        else:
            self._fields, self._shared, self._plain, self._levels = stages(pilot)
        self._likelihood = _likelihood(joint.family, bool(joint.free_phi))
        self.size = joint.hypers.size + joint.size

    def start(self, seed: int) -> np.ndarray:
        """A starting position, scattered about the pilot."""
        rng = np.random.default_rng(seed)
        reach = 1.0 if self._sparse is None else _SPARSE_REACH
        u = self._pilot + rng.uniform(-reach, reach, len(self._pilot))
        return np.concatenate([u, rng.uniform(-2, 2, self._joint.size)])

    def rough_mode(self) -> np.ndarray:
        """The hyperparameters that are most likely where all the noise is zero.

        That density is Laplace's marginal, with the stages' approximations to the Hessian.
        """
        count = len(self._pilot)

        def density(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(np.concatenate([u, np.zeros(self._joint.size)]))
            return value, gradient[:count]

        return DampedBFGS(count).maximise(density, self._pilot, radius=8.0)[0]

    def values(self, position: np.ndarray) -> np.ndarray:
        """The hyperparameters and then the latent vector."""
        u, z = np.split(position, [len(self._pilot)])
        x = self._forward(evaluate_hypers(u, *self._joint.hypers.tables).weights, z)[0]
        return np.concatenate([self._joint.hypers.values(u), x])

    def _forward(
        self, weights: np.ndarray, z: np.ndarray
    ) -> tuple[
        np.ndarray, list[FieldState], kernels.SharedState, list[LevelState], SparseState | None
    ]:
        x = np.zeros(len(z))
        fields = [field_forward(field, weights, z, x) for field in self._fields]
        shared = kernels.shared_forward(self._shared, weights, z, x)
        if self._plain is not None:
            kernels.plain_forward(self._plain, z, x)
        levels = [level_forward(stage, weights, z, x) for stage in self._levels]
        sparse = None if self._sparse is None else self._sparse.forward(weights, z, x)
        return x, fields, shared, levels, sparse

    @np.errstate(all="ignore")
    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density up to a constant, and its gradient."""
        joint = self._joint
        count = len(self._pilot)
        weights, jacobian, value, slope = evaluate_hypers(position[:count], *joint.hypers.tables)
        z = position[count:]
        gradient = np.empty(self.size)
        by_weight = np.zeros(len(weights))
        x, fields, shared, levels, sparse = self._forward(weights, z)
        likelihood, score, by_log_phi = self._likelihood(
            self._predictor(x), weights[joint.phi_place]
        )

        by_x = self._predictor.transposed(score)
        by_z = gradient[count:]
        if self._sparse is not None and sparse is not None:
            try:
                value += self._sparse.backward(sparse, weights, z, x, by_x, by_z, by_weight)
            except np.linalg.LinAlgError:
                return -np.inf, np.zeros(self.size)
        for stage, level in zip(self._levels[::-1], levels[::-1], strict=True):
            value += level_backward(stage, level, weights, z, x, by_x, by_z, by_weight)
        if self._plain is not None:
            value += kernels.plain_backward(self._plain, x, by_x, by_z)
        value += likelihood + kernels.shared_backward(
            self._shared, shared, z, x, by_x, by_z, by_weight
        )
        for field, state in zip(self._fields, fields, strict=True):
            value += field_backward(field, state, by_x, by_z, by_weight)
        by_log_weight = by_weight * weights
        if joint.free_phi:
            by_log_weight[joint.phi_place] = by_log_phi
        gradient[:count] = slope + by_log_weight @ jacobian
        if not np.isfinite(value + gradient @ gradient):
            return -np.inf, np.zeros(self.size)
        return float(value), gradient
