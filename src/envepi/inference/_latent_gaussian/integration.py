"""Integrating over the hyperparameters, by adaptive importance sampling of their marginal.

A grid or a composite design assumes a near-Gaussian marginal, and a smoothing penalty's is far
from that. Each round here refits a Student-t proposal to the weighted points so far, and all
points are weighted against the mixture of proposals (Cornuet et al. 2012).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.expansion import Rows
from envepi.inference._latent_gaussian.marginal import Marginal
from envepi.inference._latent_gaussian.mode import Mode, settle
from envepi.numerics.quasi_newton import curvature

ENOUGH_POINTS = 400
_ROUND, _MOST_ROUNDS, _DEGREES = 256, 24, 6
# The working model's error, in nats, past which each point gets its own expansion.
_TOLERATED = 0.3


@dataclass(frozen=True, eq=False)
class Integration:
    """Weighted hyperparameters, and the way to the latent vector's approximation at each."""

    points: np.ndarray
    weights: np.ndarray
    conditional: Callable[[np.ndarray], Conditional]

    @property
    def effective_points(self) -> float:
        return float(1 / (self.weights**2).sum())

    def resample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Indices of ``count`` points, in proportion to their weights."""
        positions = (np.arange(count) + rng.random()) / count
        return np.searchsorted(np.cumsum(self.weights), positions).clip(max=len(self.weights) - 1)


def integrate(
    rows: Rows, mode: Mode, rng: np.random.Generator, tick: Callable[[], object]
) -> Integration:
    """Sample the marginal on the working model, or exactly if spot checks show that it errs."""
    working = mode.marginal

    def exact_conditional(u: np.ndarray) -> Conditional:
        return settle(rows, working.conditional(u), tolerance=1e-3)[0]

    def exact_value(u: np.ndarray) -> float:
        if not np.isfinite(working.value(u)):
            return -np.inf
        return Marginal(rows.joint, exact_conditional(u).at, 0 * working.tilt).value(u)

    points, weights = _sample(working.value, mode, rng, tick)
    result = Integration(points, weights, working.conditional)
    checks = points[rng.choice(len(points), size=6, p=weights)]
    errors = np.array([exact_value(u) - working.value(u) for u in checks])
    if np.sqrt(np.mean(errors**2)) < _TOLERATED:
        return result
    return Integration(*_sample(exact_value, mode, rng, tick), exact_conditional)


def _sample(
    log_density: Callable[[np.ndarray], float],
    mode: Mode,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> tuple[np.ndarray, np.ndarray]:
    size, evaluate = len(mode.u), mode.marginal.evaluate
    precision = curvature(evaluate, mode.u, evaluate(mode.u)[1])
    centre, shape = mode.u, np.linalg.inv(precision + 0.1 * np.eye(size))
    sobol = stats.qmc.Sobol(size + 1, seed=rng)
    points, heights, proposals = np.empty((0, size)), np.empty(0), []
    for _ in range(_MOST_ROUNDS):
        uniform = sobol.random(_ROUND).clip(1e-9, 1 - 1e-9)
        stretch = np.sqrt(_DEGREES / stats.chi2.ppf(uniform[:, :1], _DEGREES))
        new = centre + stretch * special.ndtri(uniform[:, 1:]) @ np.linalg.cholesky(shape).T
        proposals.append(stats.multivariate_t(centre, shape, df=_DEGREES))
        points = np.vstack([points, new])
        heights = np.concatenate([heights, [log_density(u) for u in new]])
        mixture = special.logsumexp([proposal.logpdf(points) for proposal in proposals], axis=0)
        weights = special.softmax(heights - mixture)
        effective = 1 / (weights**2).sum()
        tick()
        if effective >= ENOUGH_POINTS and len(proposals) > 2:
            break
        # With few effective points, stay near the last proposal.
        trust = effective / (effective + 2 * size)
        mean = weights @ points
        spread = (points - mean).T @ ((points - mean) * weights[:, None])
        centre, shape = centre + trust * (mean - centre), shape + trust * (spread - shape)
    return points, weights
