"""Hamiltonian Monte Carlo for a posterior that is close to a standard normal.

The normal's own motion is a rotation, which is exact at any step (Shahbaba et al. 2014), and a
quarter turn gives an independent draw. Only the remainder takes steps, often one or two for a
draw, and a Metropolis test makes the chain exact. NUTS goes on to a half turn before it knows to
stop, and in 10⁵ dimensions its bookkeeping costs more than the gradients.
"""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from envepi.numerics.jit import compiled

# The angle of a trajectory. A little past a quarter turn makes up for the rejections.
_TURN = (1.45, 2.0)
# Now and then steps are shorter, so that a chain cannot stay stuck where the density is steep.
_CAREFUL, _SHORTER = 0.1, 3
_MOST_STEPS, _DIVERGENT = 256, 1000.0


class Target(Protocol):
    """One chain's view of a posterior. The first ``adapted`` coordinates may need rescaling."""

    size: int
    adapted: int

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""

    def record(self, position: np.ndarray, fresh: bool) -> Mapping[str, np.ndarray]:
        """What to keep of a draw; ``fresh`` says that it is the last position evaluated."""


@compiled
def _kick(z: np.ndarray, p: np.ndarray, gradient: np.ndarray, size: float, angle: float) -> float:
    """Push the momentum by the remainder's gradient, then rotate. Returns the kinetic energy."""
    cos, sin, energy = np.cos(angle), np.sin(angle), 0.0
    for k in range(len(z)):
        pushed = p[k] + size * (gradient[k] + z[k])
        z[k], p[k] = cos * z[k] + sin * pushed, cos * pushed - sin * z[k]
        energy += p[k] * p[k]
    return energy / 2


class HamiltonianChain:
    """The target's position is ``z``, but ``centre + scale × z`` in the adapted coordinates."""

    def __init__(
        self, target: Target, rng: np.random.Generator, tune: int, target_accept: float
    ) -> None:
        self.tune = tune
        self.target_accept = target_accept
        self.log_step = math.log(0.5)
        self.log_steps: list[float] = []
        self.history: list[tuple[np.ndarray, np.ndarray]] = []
        self.target, self.rng, self.head = target, rng, slice(target.adapted)
        self.centre, self.scale = np.zeros(target.adapted), np.ones(target.adapted)
        for attempt in range(30):
            # Wider than the posterior, if the density is finite there.
            self.z = rng.uniform(-2, 2, target.size) * 0.8**attempt
            self.value, self.gradient = self.evaluate(self.z)
            if np.isfinite(self.value):
                return
        raise ValueError("The posterior density is not finite at any starting point.")

    def position(self, z: np.ndarray) -> np.ndarray:
        position = z.copy()
        position[self.head] = self.centre + self.scale * z[self.head]
        return position

    def evaluate(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.target(self.position(z))
        gradient[self.head] *= self.scale
        return value, gradient

    def move(self, step: float) -> tuple[bool, dict[str, float]]:
        """One transition; whether it moved, and its statistics."""
        turn, careful = self.rng.uniform(*_TURN), self.rng.random() < _CAREFUL
        count = min(math.ceil(turn / step) * (_SHORTER if careful else 1), _MOST_STEPS)
        step = min(turn / count, step)
        z, p, gradient = self.z.copy(), self.rng.standard_normal(len(self.z)), self.gradient
        start = p @ p / 2 - self.value
        for k in range(count):
            _kick(z, p, gradient, step if k else step / 2, step)
            value, gradient = self.evaluate(z)
            if not np.isfinite(value):
                break
        error = float(_kick(z, p, gradient, step / 2, 0.0) - value - start)
        diverged = not error < _DIVERGENT
        chance = 0.0 if diverged else math.exp(-max(error, 0.0))
        if moved := self.rng.random() < chance:
            self.z, self.value, self.gradient = z, value, gradient
        stats = {"logp": self.value, "diverging": diverged, "acceptance_rate": chance}
        return moved, stats | {"n_steps": count, "step_size": step}

    def rescale(self, history: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Match a normal to draws and their gradients. If it is one, a few draws suffice."""
        z, gradients = np.moveaxis(np.array(history), 1, 0)
        doubt = 2 / len(history)
        variance = np.sqrt((z.var(axis=0) + doubt) / (gradients.var(axis=0) + doubt))
        centre, scale = z.mean(axis=0) + variance * gradients.mean(axis=0), np.sqrt(variance)
        self.centre, self.scale = self.centre + self.scale * centre, self.scale * scale
        self.z[self.head] = (self.z[self.head] - centre) / scale
        self.gradient[self.head] *= scale

    def step(self, tuning: bool) -> dict[str, float]:
        self.moved, stats = self.move(math.exp(self.log_step))
        if tuning:
            self.adapt(stats["acceptance_rate"])
        return stats

    def variables(self) -> Mapping[str, np.ndarray]:
        return self.target.record(self.position(self.z), self.moved)

    def adapt(self, chance: float) -> None:
        """Adapt the scales, and the step by stochastic approximation."""
        k = len(self.log_steps)
        self.log_step += (chance - self.target_accept) * 3 / math.sqrt(k + 10)
        self.log_step = min(max(self.log_step, math.log(1e-4)), math.log(_TURN[1]))
        self.log_steps.append(self.log_step)
        if k + 1 == self.tune:
            self.log_step = float(np.mean(self.log_steps[self.tune * 7 // 10 :]))

        if k >= self.tune // 10:
            self.history.append((self.z[self.head].copy(), self.gradient[self.head].copy()))
        if k in (self.tune * 3 // 10, self.tune * 7 // 10) and len(self.history) >= 20:
            self.rescale(self.history)
            self.history = []
