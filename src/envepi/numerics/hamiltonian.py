"""Hamiltonian Monte Carlo for a posterior that is close to a standard normal.

The normal's own motion is a rotation, which can be followed exactly at any step (Shahbaba et al.
2014), and a quarter turn gives an independent draw. Here the leapfrog's kick and drift are
``tan(θ/2)`` and ``sin θ``, which turns a normal of unit covariance by exactly ``θ``, whatever its
mean. Only the remainder limits the step, so one or two often make a draw, and a Metropolis test
makes the chain exact. NUTS goes on to a half turn before it knows to stop, and in 10⁵ dimensions
its bookkeeping costs more than the gradients.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np

from envepi.numerics.jit import compiled
from envepi.numerics.step_size import StepSize, acceptance_probability

# A log density, its gradient, and whatever else was found on the way.
type Evaluation = tuple[float, np.ndarray, Any]

# An error in the energy beyond this is a divergence.
_DIVERGENT = 1000.0
# The angle of a trajectory varies by up to this share, so that it cannot resonate.
_JITTER = 0.15
# A little past a quarter turn makes up for the rejections.
_TURN = 1.725
# This share of draws take shorter steps, so that a chain cannot stay where the density is steep.
_CAREFUL = 0.1


@compiled
def _kick(z: np.ndarray, p: np.ndarray, gradient: np.ndarray, kick: float, drift: float) -> float:
    """Push the momentum and then move the position, in one pass. Returns the kinetic energy."""
    energy = 0.0
    for k in range(len(z)):
        p[k] += kick * gradient[k]
        z[k] += drift * p[k]
        energy += p[k] * p[k]
    return energy / 2


def hamiltonian_step(
    density: Callable[[np.ndarray], Evaluation],
    position: np.ndarray,
    current: Evaluation,
    step_size: float,
    rng: np.random.Generator,
    turn: float = _TURN,
    most_steps: int = 256,
) -> tuple[np.ndarray, Evaluation, dict[str, float]]:
    """One transition, through an angle of about ``turn`` in steps of at most ``step_size``.

    ``current`` is what ``density`` gives at the position. Returns both anew, and the statistics.
    """
    turn *= rng.uniform(1 - _JITTER, 1 + _JITTER)
    steps = min(math.ceil(turn / step_size), most_steps)
    angle = min(turn / steps, step_size)
    half_kick = math.tan(angle / 2)

    momentum = rng.standard_normal(len(position))
    energy = momentum @ momentum / 2 - current[0]
    proposal = position.copy()
    found = current
    for k in range(steps):
        _kick(proposal, momentum, found[1], 2 * half_kick if k else half_kick, math.sin(angle))
        found = density(proposal)
        if not np.isfinite(found[0]):
            break
    error = _kick(proposal, momentum, found[1], half_kick, 0.0) - found[0] - energy

    diverging = not error < _DIVERGENT
    acceptance = float(acceptance_probability(-error))
    if rng.random() < acceptance:
        position = proposal
        current = found
    stats = {"logp": current[0], "diverging": diverging, "acceptance_rate": acceptance}
    return position, current, stats | {"n_steps": steps, "step_size": angle}


class Target(Protocol):
    """One chain's view of a posterior. The first ``adapted`` coordinates may need rescaling."""

    size: int
    adapted: int

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""

    def record(self, position: np.ndarray, fresh: bool) -> Mapping[str, np.ndarray]:
        """What to keep of a draw; ``fresh`` says that it is the last position evaluated."""


class HamiltonianChain:
    """A chain of those steps alone, whose ``tune`` steps of warm-up also adapt the scales.

    The target's position is ``z``, but ``centre + scale × z`` in the adapted coordinates.
    """

    def __init__(
        self, target: Target, rng: np.random.Generator, tune: int, target_accept: float
    ) -> None:
        self._target = target
        self._rng = rng
        self._tune = tune
        self._step_size = StepSize(0.5, target_accept, largest=_TURN * (1 + _JITTER))
        self._adapted = slice(target.adapted)
        self._centre = np.zeros(target.adapted)
        self._scale = np.ones(target.adapted)
        self._history: list[np.ndarray] = []
        self._tuned = 0

        for attempt in range(30):
            # Wider than the posterior, if the density is finite there.
            self._z = rng.uniform(-2, 2, target.size) * 0.8**attempt
            self._current = self._density(self._z)
            if np.isfinite(self._current[0]):
                return
        raise ValueError("The posterior density is not finite at any starting point.")

    def step(self, tuning: bool) -> dict[str, float]:
        size = self._step_size.value(tuning) / (3 if self._rng.random() < _CAREFUL else 1)
        z, self._current, stats = hamiltonian_step(
            self._density, self._z, self._current, size, self._rng
        )
        self._moved = z is not self._z
        self._z = z

        if tuning:
            self._step_size.adapt(stats["acceptance_rate"])
            self._adapt_scales()
        return stats

    def variables(self) -> Mapping[str, np.ndarray]:
        return self._target.record(self._position(self._z), self._moved)

    def _position(self, z: np.ndarray) -> np.ndarray:
        position = z.copy()
        position[self._adapted] = self._centre + self._scale * z[self._adapted]
        return position

    def _density(self, z: np.ndarray) -> Evaluation:
        value, gradient = self._target(self._position(z))
        gradient[self._adapted] *= self._scale
        return value, gradient, None

    def _adapt_scales(self) -> None:
        """Twice in warm-up, match a normal to the draws and their gradients.

        If the posterior is normal, a few draws suffice.
        """
        z = self._z[self._adapted]
        gradient = self._current[1][self._adapted]
        if self._tuned >= self._tune // 10:
            self._history.append(np.array([z, gradient]))
        due = self._tuned in (self._tune * 3 // 10, self._tune * 7 // 10)
        self._tuned += 1
        if not due or len(self._history) < 20:
            return

        means = np.mean(self._history, axis=0)
        variances = np.var(self._history, axis=0) + 2 / len(self._history)
        variance = np.sqrt(variances[0] / variances[1])
        centre = means[0] + variance * means[1]
        scale = np.sqrt(variance)
        self._history.clear()

        self._centre += self._scale * centre
        self._scale *= scale
        z[:] = (z - centre) / scale
        gradient *= scale
