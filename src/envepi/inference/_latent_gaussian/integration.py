"""Integrating over the hyperparameters, by adaptive importance sampling of their marginal.

A grid or a composite design assumes a near-Gaussian marginal, and a smoothing penalty's is far
from that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from envepi.inference._latent_gaussian.conditional import Conditional
from envepi.inference._latent_gaussian.marginal import Marginal
from envepi.inference._latent_gaussian.mode import Mode, settle
from envepi.inference._latent_gaussian.passes import Rows
from envepi.numerics.importance_sampling import (
    LogDensity,
    StudentT,
    WeightedSample,
    adaptive_sample,
)
from envepi.numerics.quasi_newton import curvature

ENOUGH_POINTS = 400
_BATCH = 256
_MOST_ROUNDS = 24
_DEGREES = 6
# The working model's error, in nats, past which each point gets its own expansion.
_TOLERATED = 0.3


@dataclass(frozen=True, eq=False)
class Integration:
    """Weighted hyperparameters, and the way to the latent vector's approximation at each."""

    sample: WeightedSample[StudentT]
    conditional: Callable[[np.ndarray], Conditional]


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

    sample = _sample(working.value, mode, rng, tick)
    checks = sample.points[rng.choice(len(sample.points), size=6, p=sample.weights)]
    errors = np.array([exact_value(u) - working.value(u) for u in checks])
    if np.sqrt(np.mean(errors**2)) < _TOLERATED:
        return Integration(sample, working.conditional)
    return Integration(_sample(exact_value, mode, rng, tick), exact_conditional)


def first_proposal(mode: Mode, rng: np.random.Generator) -> StudentT:
    """A Student's t with the marginal's curvature at the mode."""
    size = len(mode.u)
    evaluate = mode.marginal.evaluate
    precision = curvature(evaluate, mode.u, evaluate(mode.u)[1])
    shape = np.linalg.inv(precision + 0.1 * np.eye(size))
    return StudentT(mode.u, shape, _DEGREES, stats.qmc.Sobol(size + 1, seed=rng))


def _sample(
    logp: LogDensity, mode: Mode, rng: np.random.Generator, tick: Callable[[], object]
) -> WeightedSample[StudentT]:
    def enough(sample: WeightedSample[StudentT]) -> bool:
        tick()
        return sample.effective_size >= ENOUGH_POINTS and len(sample.proposals) > 2

    proposal = first_proposal(mode, rng)
    at_each = partial(map, logp)
    return adaptive_sample(at_each, proposal, enough, rng, batch=_BATCH, most_rounds=_MOST_ROUNDS)
